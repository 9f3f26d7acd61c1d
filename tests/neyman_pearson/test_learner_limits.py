"""Rules from a learner and one label: their limits, and what they say of themselves."""

import numpy as np
import pandas as pd
import pytest
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer

import elnoise
from elnoise import ELNoisyLogit, datasets

NOISE = [[0.9, 0.2], [0.1, 0.8]]
ADDITIVE = make_pipeline(SplineTransformer(), LogisticRegression())
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The limits may not hold")]


def wavy(n, rng, scale=1.0, shift=0.0):
    x = rng.standard_normal((n, 5))
    log_odds = 3 * np.sin(1.5 * x[:, 0]) + 2 * x[:, 1] * x[:, 2] + 1.5 * (abs(x[:, 3]) - 0.8)
    true = (scale * log_odds + shift > rng.logistic(size=n)).astype(int)
    return x, true, np.asarray(datasets.corrupt_labels(true, NOISE, rng))


@pytest.fixture(scope="module")
def additive():
    """A learner that cannot see an interaction, and so takes its own mistakes for noise."""
    rng = np.random.default_rng(0)
    x, _, noisy = wavy(10_000, rng)
    return x, noisy, ELNoisyLogit(noisy, x, learner=ADDITIVE).fit(), wavy(20_000, rng)


def test_the_limit_holds_on_average_where_the_fits_own_probabilities_pass_it(additive):
    (test, true, _), rng, errors = additive[-1], np.random.default_rng(1), []
    for _ in range(15):  # the mean then has a standard error of about 0.004
        x, _, noisy = wavy(10_000, rng)
        res = ELNoisyLogit(noisy, x, learner=ADDITIVE).fit()
        plug_in = elnoise.np_rule(res.predict(), {1: 0.05}).evaluate(res.predict(test), true)
        rule = res.np_classifier({1: 0.05})
        errors.append([rule.evaluate(test, true)["error"][1], plug_in["error"][1]])
    ours, plain = np.mean(errors, axis=0)
    assert 0.035 < ours < 1.3 * 0.05 < plain
    assert res.np_tradeoff({1: 0.05})["objective"][0] == pytest.approx(rule.objective)


def test_it_says_what_it_rests_on_unless_the_rates_are_known(additive):
    x, noisy, res, _ = additive
    assert "not checked: the learner's mistakes" in res.diagnostics().verdict
    assert not res.diagnostics().verdict.startswith("ok")
    assert "One label cannot test" in res.np_classifier({1: 0.05}, delta=0.1).guarantee
    known = "T[1|0] = 0.1, T[0|1] = 0.2"
    rule = ELNoisyLogit(noisy, x, learner=ADDITIVE, constraints=known).fit().np_classifier(0.1)
    assert "learner's mistakes" not in rule.verdict and "One label" not in rule.guarantee


@pytest.mark.parametrize("method", ["cx", "er", "umbrella"])
def test_a_saved_rule_keeps_its_scale(additive, method, tmp_path):
    _, _, res, (test, true, noisy) = additive
    rule = res.np_classifier({1: 0.1}, method=method)
    rule.save(tmp_path / "rule")
    again = elnoise.load(tmp_path / "rule")
    table = again.evaluate(test, noisy_labels=noisy)
    pd.testing.assert_frame_equal(table, rule.evaluate(test, noisy_labels=noisy))
    assert 0.04 < again.evaluate(test, true)["error"][1] < 0.13


def test_delta_is_no_more_cautious_than_ignoring_the_noise():
    x, _, noisy = wavy(2000, np.random.default_rng(1))
    rule = ELNoisyLogit(noisy, x, learner=ADDITIVE).fit().np_classifier({1: 0.05}, delta=0.1)
    naive_limit = 0.05 - 1.282 * np.sqrt(0.05 * 0.95 / noisy.sum())
    assert rule.summary_frame()["noisy_error"][1] > naive_limit - 2 / noisy.sum()


def test_a_rare_class_is_not_spread_over_the_other_rows():
    rng = np.random.default_rng(2)
    (x, _, noisy), (test, true, _) = (wavy(n, rng, 1.6, -8.2) for n in (4000, 20_000))
    booster = HistGradientBoostingClassifier(max_iter=60, max_leaf_nodes=8)
    res = ELNoisyLogit(noisy, x, learner=booster).fit()
    errors = res.np_classifier({1: 0.1}).evaluate(test, true)["error"]
    plug_in = elnoise.np_rule(res.predict(), {1: 0.1}).evaluate(res.predict(test), true)["error"]
    assert errors[1] < 0.13 and errors[0] < plug_in[0] - 0.1


def test_near_copies_are_named_unless_they_are_declared():
    rng = np.random.default_rng(3)
    x, _, noisy = (np.repeat(values, 5, axis=0) for values in wavy(400, rng))
    x += 0.05 * rng.standard_normal(x.shape)
    model = ELNoisyLogit(noisy, x, learner=ADDITIVE)
    with pytest.warns(elnoise.IdentificationWarning, match="near copy, and 100% of those"):
        model.fit()
    declared = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(2000) // 5})
    assert "near copies" not in declared.diagnostics().verdict
    relabelled = datasets.corrupt_labels(np.repeat(x[::5, 0] > 0, 5).astype(int), NOISE, rng)
    independent = ELNoisyLogit(relabelled, x, learner=ADDITIVE).fit()
    assert "near copies" not in independent.diagnostics().verdict
