"""Classifiers from a fit: their errors on true labels, and their guarantees."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import elnoise
from elnoise import datasets
from elnoise.neyman_pearson.umbrella import order_index

from support import fit

LIMITS = {0: 0.1, 1: 0.15}
DISTANCE = np.sqrt(5)  # between the classes of case A


def own_fit(data, **options):
    return fit(data, data.attrs["formula"], **options)


@pytest.fixture(scope="module")
def design_a():
    return own_fit(datasets.make_multiclass("a", 10_000)), datasets.make_multiclass(
        "a", 60_000, rng=1
    )


@pytest.fixture(scope="module")
def clean_a():
    """Case A's classes at Sobol points, which measure an error as well as 80,000 random rows."""
    cov = linalg.toeplitz([2.0, -1.0, 0.0])
    x = stats.qmc.MultivariateNormalQMC(np.zeros(3), cov, seed=0).random(4096)
    frame = pd.DataFrame(np.r_[x, x + 1], columns=["x1", "x2", "x3"])
    return frame.assign(true=np.repeat([0, 1], len(x)))


def test_umbrella_index_is_nprocs():
    assert [order_index(m, 0.05, 0.05) for m in (58, 59, 100, 500, 1000)] == [
        None,
        59,
        99,
        484,
        962,
    ]


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "er"}, {"solver": "hooke-jeeves"}, {"method": "er", "solver": "hooke-jeeves"}],
)
@pytest.mark.slow
def test_limits_hold_on_true_labels(design_a, options):
    results, test = design_a
    rule = results.np_classifier(LIMITS, **options)
    found = rule.evaluate(test, "true")
    assert (found["excess"].dropna().abs() < 3 * rule.errors_se[:2]).all()
    assert found.loc[2, "error"] == pytest.approx(0.035, abs=0.015)
    assert rule.summary_frame()["binds"].tolist() == [True, True, False]


def test_plug_in_is_np_rule_on_the_fitted_probabilities(design_a):
    results, test = design_a
    ours, theirs = (
        results.np_classifier(LIMITS, "overall"),
        elnoise.np_rule(results.predict(), LIMITS, "overall"),
    )
    assert ours.predict(test).equals(theirs.predict(results.predict(test)))
    assert ours.objective == pytest.approx(ours.errors @ results.class_proportions)


@pytest.mark.slow
def test_two_class_guarantees(clean_a):
    errors = []
    for seed in range(100):
        data = datasets.make_binary(rng=seed)
        ours, plain = (own_fit(data, constraints=c, n_starts=1) for c in (None, "no_noise"))
        umbrella = {"method": "umbrella", "delta": 0.1}
        rules = [
            ours.np_classifier(0.1),
            ours.np_classifier(0.1, delta=0.1),
            ours.np_classifier(0.1, **umbrella),
            plain.np_classifier(0.1, confusion=[[0.9, 0.1], [0.1, 0.9]], **umbrella),
            plain.np_classifier(0.1, confusion_bounds=(0.93, 0.07), **umbrella),
            plain.np_classifier(0.1, **umbrella),
        ]
        errors.append([rule.evaluate(clean_a, "true")["error"] for rule in rules])
    violations, second = (
        (np.array(errors)[..., 0] > 0.1).mean(axis=0),
        np.mean(errors, axis=0)[:, 1],
    )
    assert 0.35 < violations[0] < 0.65 and violations[1:].max() < 0.2 and violations[1] > 0.02
    assert second[0] == pytest.approx(stats.norm.cdf(stats.norm.ppf(0.9) - DISTANCE), abs=0.006)
    assert second[0] < second[1] < second[2] < second[4] < second[5]


@pytest.mark.slow
def test_delta_tightens_each_limit_by_z_standard_errors(design_a):
    rule = design_a[0].np_classifier(LIMITS, delta=0.1)
    error, spread = rule.errors[:2], rule.errors_se[:2]
    upper = stats.logistic.cdf(stats.logistic.ppf(error) + 1.28155 * spread / (error * (1 - error)))
    for_bias = (np.array([0.1, 0.15]) - upper) / spread  # at most half a standard error more
    assert (for_bias > 0).all() and (for_bias < 0.5).all()
    assert "probability 0.9" in str(rule)


def test_umbrella_with_the_users_classifier_and_the_other_class(clean_a):
    scorer = LinearDiscriminantAnalysis()
    results = own_fit(datasets.make_binary(n=5000))
    for options in ({"scorer": scorer}, {}):
        rule = results.np_classifier({1: 0.1}, method="umbrella", **options)
        found = rule.evaluate(clean_a, "true")["error"]
        assert 0.06 < found[1] < 0.105 and found[0] < 0.25
    assert not hasattr(scorer, "coef_")


def test_umbrella_says_how_many_rows_it_needs():
    results = own_fit(datasets.make_binary(n=110), constraints="no_noise")
    with pytest.raises(elnoise.DataError, match="59 calibration rows, so at least 118 rows"):
        results.np_classifier(0.05, method="umbrella")


def test_roc_follows_the_true_curve():
    frame = own_fit(datasets.make_binary(n=5000)).np_roc([0.02, 0.1, 0.3])
    truth = stats.norm.cdf(DISTANCE - stats.norm.isf(frame["alpha"]))
    assert (np.abs(frame["power"] - truth) < 3 * frame["std_err"]).all()


@pytest.mark.slow
def test_roc_errors_match_the_spread_over_samples():
    fits = (own_fit(datasets.make_binary(rng=seed), n_starts=1) for seed in range(80))
    frames = [results.np_roc([0.1]) for results in fits]
    power, error = np.array([frame.loc[0, ["power", "std_err"]] for frame in frames]).T
    assert error.mean() == pytest.approx(power.std(), rel=0.2)


@pytest.mark.slow
def test_tradeoff_marks_the_feasible_region(design_a):
    frame = design_a[0].np_tradeoff({0: [0.01, 0.1, 0.2], 1: 0.15})
    assert frame["feasible"].tolist() == [False, True, True]
    assert frame["objective"][1] == pytest.approx(design_a[0].np_classifier(LIMITS).objective)
    assert frame["objective"][2] < frame["objective"][1]


def test_held_out_limits_are_tightened_by_z_standard_errors(design_a):
    frame = design_a[0].np_classifier(LIMITS, method="er", delta=0.1).summary_frame()[:2]
    assert_allclose(frame["working_limit"] + 1.28155 * frame["std_err"], [0.1, 0.15], atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options", [{"delta": 0.05}, {"method": "er"}, {"method": "er", "delta": 0.1}]
)
def test_the_nearest_limits_work(three_fit, options):
    with pytest.raises(elnoise.InfeasibleError) as raised:
        three_fit.np_classifier({0: 0.02, 1: 0.02}, **options)
    assert three_fit.np_classifier(raised.value.nearest, **options).feasible


@pytest.mark.slow
def test_hooke_jeeves_sees_limits_that_are_just_infeasible(three_fit):
    with pytest.raises(elnoise.InfeasibleError) as raised:
        three_fit.np_classifier({0: 0.02, 1: 0.02})
    limits = {k: limit - 0.002 for k, limit in raised.value.nearest.items()}
    with pytest.raises(elnoise.InfeasibleError):
        three_fit.np_classifier(limits, solver="hooke-jeeves")


@pytest.mark.slow
def test_a_clean_fit_gets_tongs_umbrella():
    for seed in range(30):
        results = own_fit(datasets.make_binary(n=150, rng=seed)[:283], constraints="no_noise")
        assert "labels are clean" in results.np_classifier(0.05, method="umbrella").guarantee
