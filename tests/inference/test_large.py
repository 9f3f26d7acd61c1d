"""Models too large for a Hessian, against the same models with one."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from elnoise import ELNoiseError, ELNoisyLogit, datasets
from elnoise.inference.covariance import sandwich
from elnoise.optimize import constraints, problem
from elnoise.optimize.large import objective

import designs
from support import caught


def classes(n, n_columns, n_classes, apart):
    rng = np.random.default_rng(0)
    true = rng.integers(n_classes, size=n)
    means = rng.normal(0, apart / np.sqrt(n_columns), (n_classes, n_columns))
    x = means[true] + rng.standard_normal((n, n_columns))
    same = np.eye(n_classes)  # a class is confused with its two neighbours alone
    rates = 0.85 * same + 0.1 * np.roll(same, 1, axis=0) + 0.05 * np.roll(same, -1, axis=0)
    return datasets.corrupt_labels(true, rates, rng), np.column_stack([np.ones(n), x])


@pytest.fixture(scope="module")
def arrays():
    return classes(5000, 4, 4, apart=2.5)


@pytest.fixture(scope="module")
def dense(arrays):
    with caught():
        results = ELNoisyLogit(*arrays).fit(method="newton")
    assert results.on_bound.any() and results.bse.notna().any()
    return results


@pytest.fixture
def light(arrays, dense, monkeypatch):
    """The same model, with the thresholds lowered until it counts as huge."""
    monkeypatch.setattr(constraints, "_MANY_PARAMETERS", 0)
    monkeypatch.setattr(problem, "_CHEAP_HESSIAN", 0)
    monkeypatch.setattr(objective, "_MIN_WORK_IN_SINGLE", 0)
    monkeypatch.setattr(sandwich, "MAX_UNASKED_OPERATIONS", 0)
    monkeypatch.setattr(sandwich, "USUAL_STEPS", 0)
    monkeypatch.setattr("elnoise.diagnostics.score_test.MAX_UNASKED_OPERATIONS", 0)
    with caught():
        results = ELNoisyLogit(*arrays).fit()
    monkeypatch.setattr(sandwich.Curvature, "of", None)  # any use of the whole inverse fails
    return results


def test_single_precision_leaves_no_trace_in_the_estimates(light, dense):
    assert light.mle_retvals["method"] == "lbfgs"
    assert light.llf == pytest.approx(dense.llf, abs=1e-6)
    assert_allclose(light.params, dense.params, atol=1e-3)
    assert (light.on_bound == dense.on_bound).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "restriction", ["T[0|1] = 0.03", "T[2|2] = 0.9", "x1[2] = 1", "w[3] = 0.2"]
)
def test_one_error_needs_no_inverse(dense, restriction, request):
    exact = dense.t_test(restriction)
    ours = request.getfixturevalue("light").t_test(restriction)
    assert_allclose(ours.effect, exact.effect, atol=1e-3)
    # The two allow for the rates at 0 by different approximations to their profiles.
    assert_allclose(ours.sd, exact.sd, rtol=0.05)


@pytest.mark.slow
def test_one_rates_test_and_interval_need_no_inverse(dense, request):
    at_zero = dense.on_bound.idxmax()
    asked = [
        lambda results: results.el_test("T[0|1] = 0.03").pvalue,
        lambda results: results.el_test(f"{at_zero} = 0.02").pvalue,
        lambda results: results.conf_int_el("T[0|1]"),
        lambda results: results.conf_int_el(at_zero),
    ]
    exact, light = [ask(dense) for ask in asked], request.getfixturevalue("light")
    for ask, value in zip(asked, exact, strict=True):
        assert_allclose(ask(light), value, rtol=0.02, atol=1e-9)


@pytest.fixture(scope="module")
def huge():
    with caught():
        return ELNoisyLogit(*classes(2000, 20, 90, apart=8)).fit(l2=10)


@pytest.mark.slow
def test_what_needs_no_covariance_works_past_its_limit(huge):
    assert huge.converged and len(huge.params) > 9000
    assert_allclose(huge.predict().mean(), huge.class_proportions, atol=1e-9)
    assert len(huge.label_issues()) == 2000
    short, whole = str(huge.summary()), str(huge.summary(full=True))
    assert len(short.splitlines()) < 140 and len(whole.splitlines()) > 9000
    assert "method='newton'" not in short and "test_fit()" not in short  # both would be refused


@pytest.mark.slow
@pytest.mark.parametrize(
    "ask",
    [
        lambda results: results.bse,
        lambda results: results.get_margeff(),
        lambda results: results.test_fit(),
        lambda results: results.get_prediction(),
        lambda results: results.model.fit(method="newton"),
        lambda results: results.model.fit(cov_type="bootstrap"),
    ],
)
def test_what_needs_it_is_refused_before_any_work(huge, ask, monkeypatch):
    monkeypatch.setattr("elnoise.postestimation.margins.changes", None)
    with pytest.raises(ELNoiseError, match="one square matrix, and the limit is 7,000"):
        ask(huge)


def test_rates_of_zero_are_not_listed_as_confusions():
    with caught():
        text = str(ELNoisyLogit(*classes(600, 2, 6, 3), constraints="no_noise").fit().summary())
    assert "largest confusions" not in text and "Every noise rate is 0" in text


@pytest.mark.slow
def test_errors_that_were_asked_for_are_shown_and_kept(arrays, monkeypatch):
    monkeypatch.setattr(problem, "_CHEAP_HESSIAN", 0)
    monkeypatch.setattr(sandwich, "MAX_UNASKED_OPERATIONS", 0)
    results = ELNoisyLogit(*arrays).fit(method="lbfgs")
    assert "not computed" in str(results.summary())
    errors = results.bse
    assert "not computed" not in str(results.summary())
    results.remove_data()
    assert results.bse.equals(errors)


@pytest.mark.slow
@pytest.mark.parametrize("part", ["proportions", "coef", "drm"])
def test_a_short_table_needs_no_inverse(dense, part, request):
    expected = dense.summary_frame(part)
    table = request.getfixturevalue("light").summary_frame(part)
    assert_allclose(table["std_err"], expected["std_err"], rtol=0.05)  # as for one error, above


@pytest.mark.slow
def test_a_crowd_too_large_for_a_covariance_has_intervals():
    wide, data = designs.crowd(np.random.default_rng(0), 2000, 200, 9, coef=(-0.5, 1.0))
    wide = wide.mask(wide.notna() & (np.random.default_rng(1).random(wide.shape) < 0.05), 2.0)
    model = ELNoisyLogit(wide, data[["const", "x"]], classes=[0, 1], validated=data["true"][:60])
    with caught(), pytest.MonkeyPatch.context() as patch:
        patch.setattr(sandwich, "MAX_UNASKED_OPERATIONS", 0)
        patch.setattr("elnoise.diagnostics.score_test.MAX_UNASKED_OPERATIONS", 0)
        patch.setattr(sandwich.Curvature, "of", None)
        patch.setattr("elnoise.inference.tables._LARGE_CROWD", 500)
        results = model.fit(shrink_rates=True)
        asks = (
            lambda: results.summary_frame("proportions")["std_err"],
            lambda: results.get_prediction(data[["const", "x"]][:3]).se,
            lambda: results.get_margeff().margeff_se,
        )
        found = [ask() for ask in asks]
    results.cov_params()
    for ask, errors in zip(asks, found, strict=True):
        assert_allclose(errors, ask(), rtol=1e-3)
