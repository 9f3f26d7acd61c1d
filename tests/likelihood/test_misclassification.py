"""Validated rows, and rates that depend on covariates."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import elnoise

from support import caught, fit, shared, simulate, simulate_varying


def test_all_rows_validated_give_the_clean_logit_and_the_crosstab(three):
    results = fit(three, validated="true")
    assert_allclose(
        results.coef, smf.mnlogit("true ~ x1 + x2", three).fit(disp=0).params, atol=1e-8
    )
    table = pd.crosstab(three["noisy"], three["true"], normalize="columns")
    assert_allclose(results.transition_matrix, table, atol=1e-9)


@pytest.mark.slow
def test_all_rows_validated_give_the_noise_logits():
    data = simulate_varying()
    results = fit(data, validated="true", noise_formula="~ x1")
    for true, cell in enumerate(["T[1|0]", "T[0|1]"]):
        part = data.assign(wrong=1 * (data["noisy"] != true))[data["true"] == true]
        theirs = smf.logit("wrong ~ x1", part).fit(disp=0, cov_type="HC0")
        names = [f"{cell}:Intercept", f"{cell}:x1"]
        assert_allclose(results.params[names], theirs.params, atol=1e-7)
        assert_allclose(results.bse[names], theirs.bse, rtol=1e-5)
        assert_allclose(results.predict_transition(part)[cell], theirs.predict(part), atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("matrix", [None, [[0.9, 0, 0], [0.1, 0.8, 0], [0, 0.2, 1]]])
def test_an_intercept_only_noise_formula_is_the_constant_model(matrix):
    data = simulate(matrix=matrix)
    constant, varying = fit(data), fit(data, noise_formula="~ 1")
    assert constant.on_bound.any() == (matrix is not None)
    assert varying.llf == pytest.approx(constant.llf, abs=1e-6)
    assert varying.aic == pytest.approx(constant.aic, abs=1e-5)
    for part in ("coef", "proportions", "drm", "transition", "confusion"):
        ours, theirs = varying.summary_frame(part), constant.summary_frame(part)
        assert_allclose(ours["estimate"], theirs["estimate"], atol=1e-5)
        # Along one empty cell's profile, only constant rates let the other empty cells open.
        assert_allclose(ours, theirs, atol=1e-5 if matrix is None else 4e-3)


def test_transition_matrix_averages_within_each_true_class(varying_fit):
    rates, proba = varying_fit.predict_transition(), varying_fit.predict()
    assert varying_fit.transition_matrix.loc[0, 1] == pytest.approx(
        np.average(rates["T[0|1]"], weights=proba[1])
    )
    assert varying_fit.params["T[0|1]:x1"] == pytest.approx(
        0.9, abs=3 * varying_fit.bse["T[0|1]:x1"]
    )


def test_validated_rows_identify_a_model_and_fix_the_names(two):
    two["known"] = two["true"].where(two.index % 4 == 0)
    results = fit(two, "noisy ~ 1", validated="known")
    purity = two.groupby("noisy")["known"].mean()
    assert results.nobs == len(two)
    assert results.class_proportions[1] == pytest.approx(purity[two["noisy"]].mean())
    with pytest.warns(UserWarning, match="coded (in )?the same way"):
        backwards = fit(two.assign(noisy=1 - two["noisy"]), validated="known")
    assert backwards.params["x1"] > 2 and backwards.params["T[1|0]"] > 0.85


@pytest.mark.slow
def test_rare_and_empty_cells_do_not_wreck_the_fit():
    data = simulate(4000, matrix=[[0.9, 0.1, 0], [0.1, 0.8, 0.1], [0, 0.1, 0.9]])
    data.loc[data["x1"].where(data["true"] == 0).idxmax(), "noisy"] = 2  # one row, at an extreme
    results = fit(data, validated="true", noise_formula="~ x1 + x2")
    assert results.converged and np.abs(results.params.filter(regex=r"T.*x")).max() < 5
    assert "T[2|0]" in results.diagnostics().table.loc["sparse cells", "finding"]
    rates = results.summary_frame("transition")
    assert rates.loc["T[0|2]", "estimate"] < 1e-10 and 0 < rates.loc["T[0|2]", "upper"] < 0.01


@pytest.mark.slow
def test_cells_fixed_at_zero_have_no_parameters():
    data = simulate(classes=2, matrix=[[1, 0.2], [0, 0.8]])
    results = fit(data, noise_formula="~ x2", constraints="T[1|0] = 0")
    assert list(results.params.index[3:]) == ["T[0|1]:Intercept", "T[0|1]:x2"]
    assert results.transition_matrix.loc[1, 0] == 0
    assert results.diagnostics().table.loc["functional form", "status"] == "warn"


@pytest.mark.slow
def test_constant_noise_is_tested(varying_fit, two):
    test = varying_fit.el_test("constant_noise")
    with pytest.warns(UserWarning, match="Do not trust.*fit_aipw"):
        constant = fit(simulate_varying(), validated="known")
    assert test.statistic == pytest.approx(2 * (varying_fit.llf - constant.llf), abs=1e-6)
    assert test.df == 2 and test.pvalue < 1e-6
    assert constant.diagnostics().table.loc["constant noise", "status"] == "fail"
    assert fit(two, validated=two["true"].where(two.index < 400)).diagnostics().ok


@pytest.mark.slow
def test_inference_works_with_varying_rates(varying_fit):
    for part, name in (("transition", "T[0|1]"), ("proportions", "w[1]")):
        wald = varying_fit.summary_frame(part).loc[name]
        assert_allclose(
            varying_fit.conf_int_el(name), wald[["lower", "upper"]], atol=0.25 * wald["std_err"]
        )
    options = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 150}}
    boot = fit(simulate_varying(), validated="known", noise_formula="~ x1", **options)
    assert_allclose(boot.bse, varying_fit.bse, rtol=0.2)
    assert varying_fit.el_test("T[1|0]:x1 = 0.9", "bootstrap", n_boot=39).pvalue == pytest.approx(
        varying_fit.el_test("T[1|0]:x1 = 0.9").pvalue, abs=0.2
    )
    data = simulate_varying(20_000, seed=5)
    error = varying_fit.np_classifier(0.1).evaluate(data, "true").loc[0, "error"]
    assert error == pytest.approx(0.1, abs=0.025)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda r: r.sensitivity({"T[0|1]": 0.1}), "constant rates"),
        (lambda r: r.np_classifier(0.1, method="umbrella"), "one M"),
        (lambda r: r.el_test("no_noise"), "without noise_formula"),
        (lambda r: r.el_test("symmetric"), "wald_test"),
        (lambda r: r.model.fit(method="em"), "method='newton'"),
        (lambda r: r.model.fit(diag_penalty=1), "no meaning"),
    ],
)
def test_meaningless_combinations_are_refused(varying_fit, call, message):
    with pytest.raises(elnoise.ELNoiseError, match=message):
        call(varying_fit)


@pytest.mark.slow
def test_smoking_share_is_recovered_from_five_percent():
    data, shares, covers, rejects = shared("nhanes_smoking.csv"), [], 0, 0
    truth = (data["gold"] == "user").mean()
    for seed in range(20):
        known = data["gold"].where(np.random.default_rng(seed).random(len(data)) < 0.05)
        with caught():  # the logit's shape is refuted on most draws
            results = fit(
                data, "noisy ~ . - gold", validated=known, noise_formula="~ log_cadmium", n_starts=1
            )
        share = results.summary_frame("proportions").loc["w[user]"]
        shares.append(share["estimate"])
        covers += share["lower"] <= truth <= share["upper"]
        rejects += results.el_test("constant_noise").pvalue < 0.05
    assert np.mean(shares) == pytest.approx(truth, abs=0.01)
    assert covers >= 16 and rejects >= 18


@pytest.mark.slow
def test_a_share_of_zero_under_a_noise_formula():
    data = pd.DataFrame({"y": list("aaaaaaaaaab"), "x": [0, 0, 0, 0, 0, 0, 1, 2, 3, 0.5, 0]})
    with pytest.warns(UserWarning):
        results = fit(data, "y ~ 1", noise_formula="~ x")
        text = str(results.summary())
    assert sorted(results.class_proportions) == [0, 1] and "FAILED" in text
