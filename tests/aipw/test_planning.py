"""How many rows to validate, before there are data and from a pilot."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from regression_data import survey

from elnoise import ELNoiseError, ELNoiseWarning, ELNoisyLogit, NoisyGLM, validation_size

from support import caught

pytestmark = pytest.mark.slow
DATA = survey(3000, share=0.08)


def test_with_many_errors_the_size_is_tenenbeins():
    joint = np.array([[0.8, 0.1], [0.2, 0.9]]) * [0.7, 0.3]
    within = (joint.prod(axis=1) / joint.sum(axis=1)).sum()
    rows = within / ((0.02 / 1.96) ** 2 - (0.21 - within) / 20_000)
    table = validation_size([0.02, 0.03], 0.3, 0.9, 0.8, 20_000)
    assert table.loc[0.02].tolist() == [pytest.approx(rows, rel=0.01), 2017]
    by_matrix = validation_size(0.03, [0.7, 0.3], n=20_000, transition=[[0.8, 0.1], [0.2, 0.9]])
    assert by_matrix == table.loc[0.03, "rows"]


def test_with_few_errors_the_size_gives_fit_aipws_margin():
    size, rng, halves = validation_size(0.03, 0.3, 0.99, 0.99, 2000), np.random.default_rng(0), []
    for _ in range(30):
        true = pd.Series(rng.random(2000) < 0.3)
        data = pd.DataFrame(
            {"label": 1 * (true ^ (rng.random(2000) < 0.01)), "known": 1 * true[:size]}
        )
        with caught():  # some samples show no error
            res = ELNoisyLogit.from_formula("label ~ 1", data, validated="known").fit_aipw()
        halves.append(np.ptp(res.get_proportions().iloc[1, 2:]) / 2)
    assert np.mean(halves) == pytest.approx(0.03, rel=0.07)


def test_a_margin_out_of_reach_gets_every_row_and_the_least_margin():
    with pytest.warns(ELNoiseWarning, match="all 1,000 rows give 0.0309"):  # Wilson's half-width
        assert validation_size(0.01, 0.5, 0.9, 0.9, 1000) == 1000
    res = ELNoisyLogit.from_formula("t ~ x", DATA, validated="t_known").fit_aipw()
    with pytest.warns(ELNoiseWarning, match="out of reach.* give 0.017"):
        assert (res.plan_validation(margin=0.001, of="w[1]").validation_prob == 1).all()


@pytest.mark.parametrize(
    "arguments",
    [
        {"prevalence": 30},
        {"sensitivity": 90},
        {"specificity": None},
        {"margin": -1},
        {"n": 0.5},
        {"transition": np.eye(2)},
        {"sensitivity": None, "specificity": None, "transition": [[0.8, 0.2], [0.1, 0.9]]},
    ],
)
def test_a_study_that_cannot_be_is_refused(arguments):
    usual = {"margin": 0.03, "prevalence": 0.3, "sensitivity": 0.9, "specificity": 0.8}
    with pytest.raises(ELNoiseError, match="must"):
        validation_size(**usual | arguments)


@pytest.mark.parametrize(("of", "margin"), [("w[1]", 0.025), ("t", 0.07)])
def test_a_plan_for_a_margin_meets_it(of, margin):
    def fit(chosen, prob=None):
        known = {"t": DATA["t_true"].where(chosen)}
        return NoisyGLM.from_formula("y ~ t + x", DATA, known).fit(validation_prob=prob)

    plan = fit(pilot := DATA["t_known"].notna()).plan_validation(margin=margin, of=of)
    assert_allclose(1.96 * plan.precision["std_err"], [margin], rtol=2e-3)
    res = fit(pilot | plan.draw(), plan)
    error = pd.concat([res.summary_frame(), res.summary_frame("proportions")])["std_err"][of]
    assert 1.96 * error == pytest.approx(margin, rel=0.12)


def test_a_plan_with_no_pilot_stays_near_random_and_promises_nothing():
    with caught():
        res = ELNoisyLogit.from_formula("t ~ x", DATA).fit()
    plan = res.plan_validation(300)
    assert plan.probabilities.min() >= 0.7 * 0.1 - 1e-12 and plan.precision.isna().all(axis=None)
    for arguments, message in (
        ({"margin": 0.03, "of": "w[1]"}, "validation_size"),
        ({"margin": 0.03}, "what it is of"),
        ({"n": 5, "margin": 0.03, "of": "x"}, "either"),
        ({"n": 5, "of": "age"}, "'Intercept', 'x'"),
    ):
        with pytest.raises(ELNoiseError, match=message):
            res.plan_validation(**arguments)


def test_a_likelihoods_plan_rests_on_its_pilot_and_not_on_its_rates():
    model = ELNoisyLogit.from_formula("t ~ x", DATA, validated="t_known")
    with caught():
        plans = [res.plan_validation(300) for res in (model.fit(l2=500), model.fit_aipw())]
    assert_allclose(plans[0].precision, plans[1].precision, rtol=0.01)
