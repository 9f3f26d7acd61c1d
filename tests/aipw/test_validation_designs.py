"""Validation as studies do it: quick versions of benchmarks/validation_designs.py."""

import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats
from statsmodels.stats.proportion import proportion_confint

from elnoise import DataError, ELNoiseWarning, ELNoisyLogit, IdentificationWarning

from support import shared

FORMULA = "noisy ~ x + g"


def draw(seed, n, missed=0.15, invented=0.05, intercept=-0.5):
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.integers(2, size=n)
    gold = rng.random(n) < special.expit(intercept + x + 0.5 * g)
    noisy, second = (gold ^ (rng.random(n) < np.where(gold, missed, invented)) for _ in range(2))
    columns = {"x": x, "g": g, "gold": gold * 1, "noisy": noisy * 1, "second": second * 1}
    return pd.DataFrame(columns | {"u": rng.random(n)})


def model(data, chosen, formula=FORMULA, **options):
    data = data.assign(known=data["gold"].where(chosen))
    return ELNoisyLogit.from_formula(formula, data, validated="known", **options)


def two_phase(seed):
    data = draw(seed, 4000, missed=0.3, invented=0.01, intercept=-2.8)
    prob = np.where(data["noisy"] | (data["x"] > 1), 0.5, 0.02)
    return model(data, data["u"] < prob).fit_aipw(prob)


@pytest.mark.slow
def test_errors_among_light_rows_do_not_vouch_for_heavy_ones():
    truth = {"Intercept": -2.8, "x": 1.0, "T[0|1]": 0.3}
    ends = (two_phase(seed).conf_int().loc[list(truth)] for seed in range(80))
    covers = [(own[0] < pd.Series(truth)) & (pd.Series(truth) < own[1]) for own in ends]
    assert np.mean(covers, axis=0).min() >= 0.9


def test_heavy_rows_with_no_error_set_the_allowance_of_a_share():
    data = draw(12, 4000, 0.0, 0.0)
    is_heavy = data["x"] < 0
    data["noisy"] ^= (~is_heavy & (data.index % 7 == 0)) * 1
    prob = np.where(is_heavy, 0.02, 0.2)
    chosen = data["u"] < prob
    lower, upper = model(data, chosen).fit_aipw(prob).get_proportions().loc[1, ["lower", "upper"]]
    rule_of_three = 3 * is_heavy.mean() / (chosen & is_heavy).sum()
    assert (upper - lower) / 2 == pytest.approx(rule_of_three, rel=0.1)


@pytest.mark.slow
def test_a_rare_outcome_keeps_its_power_and_finite_likelihood_intervals():
    samples = [draw(seed, 10_000, 0.05, 0.01, -4.6) for seed in range(20)]
    fits = [model(data, data.groupby("noisy").cumcount() < 150).fit_aipw() for data in samples]
    lower, upper = np.transpose([res.conf_int().loc["x"] for res in fits])
    assert (lower > 0).mean() >= 0.9 and ((lower < 1) & (upper > 1)).all()
    assert fits[0].conf_int_el("x") == pytest.approx((lower[0], upper[0]), abs=0.1)


@pytest.mark.slow
def test_the_bootstrap_is_no_narrower_than_the_sandwich():
    data = draw(13, 2000)
    prob = np.where(data["noisy"], 0.4, 0.05)
    fit = model(data, data["u"] < prob).fit_aipw
    ratio = fit(prob, cov_type="bootstrap", cov_kwds={"n_boot": 60}).bse / fit(prob).bse
    assert ratio.min() >= 1 - 1e-6 and 1.001 < ratio.max() < 1.3


@pytest.mark.slow
def test_whole_clusters_validated_get_the_jackknife_and_its_degrees_of_freedom():
    cluster, rng = np.arange(4000) // 20, np.random.default_rng(1)
    data = draw(0, 4000, missed=special.expit(1.5 * rng.normal(size=200) - 1.5)[cluster])
    options = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    with pytest.warns(IdentificationWarning, match="all in 12 of the clusters"):
        res = model(data, cluster < 12, "noisy ~ 1").fit_aipw(**options)
    with pytest.raises(DataError, match="all in one cluster"):
        model(data, cluster == 0, "noisy ~ 1").fit_aipw(**options)
    assert res.use_t and res.df_resid_inference == 11
    half = np.ptp(res.conf_int().loc["Intercept"]) / 2
    assert half == pytest.approx(stats.t.ppf(0.975, 11) * res.bse["Intercept"])

    def share(rows):
        purity = rows[rows.index < 240].groupby("noisy")["gold"].mean()
        return purity[rows["noisy"]].mean()

    jackknife = np.array([share(data[cluster != c]) for c in range(200)])
    error = res.summary_frame("proportions").loc["w[1]", "std_err"]
    assert error == pytest.approx(np.sqrt(199 * jackknife.var()), rel=0.1)


@pytest.fixture(scope="module")
def survey():
    data = draw(3, 3000)
    data["stratum"], data["psu"] = data.index // 200, data.index // 100
    return data.assign(region=data["stratum"] < 2, site=np.minimum(data["psu"], 1))


@pytest.mark.parametrize("design", [{"groups": "psu", "strata": "stratum"}, {"groups": "psu"}])
@pytest.mark.parametrize("method", ["fit", "fit_aipw"])
def test_a_subgroup_has_the_interval_of_the_same_subset(survey, method, design):
    def fitted(formula, **options):
        options |= {"constraints": "no_noise"} if method == "fit" else {"validated": "gold"}
        call = getattr(ELNoisyLogit.from_formula(formula, survey, **options), method)
        return call(cov_type="cluster", cov_kwds=design)

    alone = fitted("noisy ~ x", subset=survey["region"])
    alone.use_t = True
    assert alone.df_resid_inference == (2 if "strata" in design else 3)
    found = fitted("noisy ~ region").get_proportions(by="region").loc[(True, 1)]
    assert_allclose(found, alone.get_proportions().loc[1], rtol=0.005)


@pytest.mark.parametrize("method", ["fit", "fit_aipw"])
def test_one_cluster_supports_no_interval(survey, method):
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}
    res = getattr(model(survey, survey["u"] < 0.2), method)(**design)
    with pytest.warns(ELNoiseWarning, match="no standard error or interval for 0: .*one cluster"):
        frame = res.get_proportions(by="site")
    assert frame.loc[0].isna().sum().tolist() == [0, 2, 2, 2]
    assert frame.loc[1].notna().all(axis=None)
    assert "one cluster" in str(frame.summary())
    with pytest.raises(DataError, match="only one cluster of each stratum"):
        getattr(model(survey, survey["u"] < 0.9, subset=survey["psu"] == 0), method)(**design)


@pytest.mark.parametrize("rule", ["noisy != second", "abs(x) < 0.2", "(x > 0) != noisy"])
def test_selection_that_cancels_in_the_main_effects_is_seen(rule):
    data = draw(4, 3000, 0.1, 0.1, intercept=-0.25)
    chosen = data["u"] < np.where(data.eval(rule), 0.5, 0.05)
    with pytest.warns(IdentificationWarning, match="Validation depends on"):
        assert not model(data, chosen).fit_aipw(auxiliary="second").diagnostics().ok
    prob = np.where(data.eval(rule), 0.5, 0.05)
    assert model(data, chosen).fit_aipw(prob, auxiliary="second").diagnostics().ok


@pytest.mark.parametrize("method", ["fit", "fit_aipw"])
@pytest.mark.parametrize("source", ["simulated", "panchen"])
def test_a_covariates_true_values_as_the_validated_column_fail_the_verdict(method, source):
    if source == "panchen":
        data, label, known = shared("panchen.csv"), "pred_countyWrong", "countyWrong"
        formula = f"SendOrNot ~ {label} + prefecWrong + connect2b + prevalence + groupIssue"
    else:
        data, label, known, formula = draw(5, 2000), "noisy", "known", "y ~ noisy + x"
        data = data.assign(y=(data["u"] < 0.6 - 0.1 * data["gold"]) * 1, known=data["gold"][:400])
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = getattr(ELNoisyLogit.from_formula(formula, data, validated=known), method)()
    words = " ".join(str(item.message) for item in caught)
    assert f"the covariate '{label}' does" in words and "NoisyGLM" in words
    assert res.diagnostics().table.loc["validated column", "status"] == "fail"
    assert "fit_aipw" not in words + str(res.summary()) + str(res.diagnostics())


@pytest.mark.parametrize("method", ["fit", "fit_aipw"])
def test_the_wrong_column_warns_though_it_has_a_strong_effect_on_the_outcome(method):
    data = draw(5, 2000)
    data["y"] = (data["u"] < 0.3 + 0.4 * data["gold"]) * 1
    with pytest.warns(IdentificationWarning, match="hardly predicts.*'noisy' does.*NoisyGLM"):
        res = getattr(model(data, data.index < 400, "y ~ noisy + x"), method)()
    assert not res.diagnostics().ok and "fit_aipw" not in str(res.summary())


@pytest.mark.slow
def test_a_guaranteed_classifier_is_built_and_keeps_its_limit():
    everyone, missed = draw(0, 100_000, intercept=-1.5), []
    for seed in range(1, 41):
        data = draw(seed, 3000, intercept=-1.5)
        rule = model(data, data.index < 300).fit_aipw().np_classifier({1: 0.07}, delta=0.05)
        missed.append(1 - rule.predict(everyone[everyone["gold"] == 1]).mean())
    assert np.mean(np.array(missed) > 0.07) <= 0.05 + 2 * np.sqrt(0.05 * 0.95 / 40)
    assert np.mean(missed) > 0.02  # and it is not needlessly cautious


def test_a_classifier_on_nearly_collinear_scores():
    data = draw(6, 3000)
    data = data.assign(a=data["x"] + 0.01 * data["u"], b=data["x"] + 0.01 * data["g"])
    collinear, plain = (
        model(data, data.index < 400, formula).fit_aipw().np_classifier({1: 0.1}, delta=0.1)
        for formula in ("noisy ~ x + a + b", "noisy ~ x + u + g")
    )
    assert collinear.predict(data).equals(plain.predict(data))


def test_small_subgroups_are_no_wider_than_their_own_validated_rows_give():
    data = draw(7, 5000).assign(part=np.arange(5000) % 50)
    frame = model(data, data.index < 300).fit_aipw(0.06).get_proportions(by="part").xs(1, level=1)
    wilson = np.ptp(proportion_confint(3, 6, method="wilson"))
    assert (frame["upper"] - frame["lower"] <= wilson + 1e-9).all()
    assert ((frame["lower"] < data["gold"].mean()) & (data["gold"].mean() < frame["upper"])).all()


def test_a_subgroup_that_validation_happened_to_oversample_is_still_covered():
    data = draw(7, 5000).assign(inside=np.arange(5000) >= 4750)
    data.loc[data["inside"], "noisy"] = 0
    data.loc[data["inside"], "gold"] = (np.arange(250) % 5 < 3) * 1
    res = model(data, (data.index < 275) | (data.index >= 4975)).fit_aipw(0.06)
    lower, upper = res.get_proportions(by="inside").loc[(True, 1), ["lower", "upper"]]
    assert lower < 0.6 < upper


@pytest.mark.parametrize("method", ["fit", "fit_aipw"])
def test_a_separated_term_alone_loses_its_naive_estimate(method):
    data = draw(8, 2000, missed=0.4)
    data["rare"] = ((data["noisy"] == 0) & (data["u"] < 0.1)) * 1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ELNoiseWarning)  # the model of the noise is wrong
        res = getattr(model(data, data.index < 600, "noisy ~ x + rare"), method)()
    frame = res.compare_naive()
    rest = sm.Logit.from_formula("noisy ~ x", data[data["rare"] == 0])
    rest = rest.fit(disp=False, cov_type="HC0")
    assert_allclose(frame[["naive", "naive_std_err"]][:2].T, [rest.params, rest.bse], rtol=1e-5)
    assert frame.loc["rare", ["naive", "naive_std_err"]].isna().all()


def test_the_plot_has_no_legend_for_naive_points_that_are_not_there():
    data = draw(8, 2000, missed=0.4)
    data["rare"] = ((data["noisy"] == 0) & (data["u"] < 0.1)) * 1
    figure = model(data, data.index < 600, "noisy ~ rare").fit_aipw().plot_coefficients()
    assert figure.axes[0].get_legend_handles_labels()[1] == ["corrected"]


@pytest.mark.parametrize(
    ("n", "options"),
    [
        (600, {"auxiliary": "second"}),
        (600, {"cov_type": "cluster", "cov_kwds": {"strata": "g"}}),
        (600, {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 10, "groups": "cluster"}}),
        pytest.param(50_000, {"auxiliary": "second"}, marks=pytest.mark.slow),
    ],
)
def test_row_order_changes_nothing(n, options):
    data = draw(9, n, 0.03, 0.02).assign(cluster=np.arange(n) % 40)
    first, second = (
        model(rows, rows["u"] < 200 / n).fit_aipw(**options)
        for rows in (data, data.sample(frac=1, random_state=0))
    )
    assert_allclose([first.params, first.bse], [second.params, second.bse], rtol=1e-6)
    assert_allclose(*(res.diagnostics().table["value"] for res in (first, second)), rtol=1e-6)
    plans = [res.plan_validation(100).probabilities.sort_index() for res in (first, second)]
    assert_allclose(*plans, rtol=1e-6)


def test_row_order_does_not_change_a_likelihoods_plan():
    data = draw(10, 600)
    samples = data, data.sample(frac=1, random_state=0)
    plans = [model(rows, rows["u"] < 0.2).fit().plan_validation(100) for rows in samples]
    assert_allclose(*(plan.probabilities.sort_index() for plan in plans), rtol=1e-6)


def test_the_summary_says_whom_it_describes_when_unlabelled_rows_are_dropped():
    data = draw(11, 1000)
    data["noisy"] = data["noisy"].where(data.index < 900)
    text = " ".join(str(model(data, data.index < 300).fit_aipw().summary()).split())
    assert "in the rows that have a label" in text and "nothing else" not in text
