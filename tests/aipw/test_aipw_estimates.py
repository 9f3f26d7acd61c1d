"""fit_aipw's estimates and covariance, against other software and by invariance."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special, stats

from elnoise import ELNoisyLogit
from elnoise.engine.logit.equations import Equations
from elnoise.engine.validated.sample import ValidationSample
from elnoise.engine.validated.source import ValidatedRows
from elnoise.inference.covariance.survey_design import Sampling

from support import FORMULA, shared, simulate, simulate_varying


def aipw(data, formula=FORMULA, validated="known", model=None, **options):
    model = ELNoisyLogit.from_formula(formula, data, validated=validated, **(model or {}))
    return model.fit_aipw(**options)


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("cov_type", ["HC0", "cluster"])
def test_with_every_row_validated_it_is_the_plain_logit(classes, cov_type):
    data = simulate(600, classes)
    kwds = {"groups": np.arange(600) // 10} if cov_type == "cluster" else None
    ours = aipw(data, validated="true", cov_type=cov_type, cov_kwds=kwds)
    plain = (sm.Logit if classes == 2 else sm.MNLogit).from_formula("true ~ x1 + x2", data)
    extra = {"cov_kwds": kwds} if kwds else {}
    theirs = plain.fit(disp=False, cov_type=cov_type, **extra)
    frame = ours.summary_frame("coef")
    assert_allclose(frame["estimate"], np.ravel(theirs.params, "F"), rtol=1e-7)
    assert_allclose(frame["std_err"], np.ravel(theirs.bse, "F"), rtol=1e-5)
    for matrix, axis in ((ours.transition_matrix, "columns"), (ours.confusion_matrix, "index")):
        assert_allclose(matrix, pd.crosstab(data["noisy"], data["true"], normalize=axis))


def test_the_reference_class_an_offset_and_marginal_effects_match_the_plain_logit():
    data = simulate(600, 2)
    ours = aipw(data, "noisy ~ x1 + offset(x2)", "true", {"reference": 1})
    x = sm.add_constant(data["x1"])
    theirs = sm.Logit(1 - data["true"], x, offset=data["x2"]).fit(disp=False, cov_type="HC0")
    assert_allclose(
        ours.summary_frame()[["estimate", "std_err"]].T, [theirs.params, theirs.bse], 1e-5
    )
    theirs = sm.Logit.from_formula("true ~ x1 + x2", data).fit(disp=False, cov_type="HC0")
    effects = aipw(data, validated="true").get_margeff(at="mean")
    assert_allclose(effects.margeff_se, theirs.get_margeff(at="mean").margeff_se, rtol=1e-4)


@pytest.mark.slow
def test_survey_values():
    """From R's survey 4.1-1; see the README of the shared data."""
    design = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}
    design["model"] = {"sampling_weights": "weight"}
    data = shared("nhanes_smoking.csv").join(shared("nhanes_smoking_design.csv"))
    res = aipw(data, "noisy ~ age + female + log_cadmium", "gold", **design)
    rates = [0.0159564, 0.3000832], [0.0021100, 0.0155155]
    assert_allclose(res.params, [5.0005951, -0.0560365, -1.7006283, 2.7357077, *rates[0]], 1e-4)
    assert_allclose(res.bse, [0.1996163, 0.0026829, 0.0751146, 0.0859596, *rates[1]], 1e-4)
    assert_allclose(res.summary_frame("proportions").iloc[1, :2], [0.2383069, 0.0076586], 1e-4)
    half = res.conf_int().loc["age", 1] - res.params["age"]
    assert half == pytest.approx(stats.t.ppf(0.975, 45) * res.bse["age"])
    data = shared("nhanes_bmi.csv").join(shared("nhanes_bmi_design.csv"))
    shares = aipw(data, "noisy ~ 1", "gold", **design).summary_frame("proportions")
    assert_allclose(shares["estimate"], [0.3966330, 0.3188860, 0.2844809], 1e-4)
    assert_allclose(shares["std_err"], [0.0091627, 0.0057231, 0.0076594], 1e-4)


def test_politeness_agrees_with_surveys_calibrated_share():
    data = shared("politeness.csv")
    data["known"] = data["gold"].where(data["labelled"] == 1)
    alone = aipw(data, "noisy ~ 1").summary_frame("proportions").iloc[1]
    assert alone["estimate"] == pytest.approx(0.5023274, abs=1e-6)
    assert alone["std_err"] == pytest.approx(0.0197348, rel=0.002)
    res = aipw(data, "noisy ~ f3 + f10 + f8")
    share = res.summary_frame("proportions").iloc[1]
    assert abs(share["estimate"] - 0.5023274) < 0.005 and share["std_err"] < 1.02 * 0.0197348
    validated = res.compare_naive()["validated"]
    assert_allclose(validated[:4], [-0.182409, 0.290200, 0.278690, 2.120709], atol=1e-5)


@pytest.mark.slow
def test_a_useless_outcome_model_still_covers():
    """The model is drawn at random, and selection depends on a column that nothing else sees."""
    rng, n, covered = np.random.default_rng(0), 1500, []
    for _ in range(300):
        x, hidden = np.vstack([np.ones(n), rng.normal(size=n)]), rng.normal(size=n)
        true = (rng.random(n) < special.expit(x[1])).astype(int)
        labels = np.where(rng.random(n) < special.expit(x[1] - 2), 1 - true, true)
        prob = 0.1 + 0.3 * special.expit(hidden + 3 * (true - 0.5))
        known, ones = np.where(rng.random(n) < prob, true, -1), np.ones(n)
        sample = ValidationSample(2, labels, ones, ones, Sampling(), known, x, prob)
        equations = Equations.solve(ValidatedRows(sample, 2, rng.normal(size=(2, n)), False))
        estimate = equations.linearised(np.eye(len(equations.estimates)))
        errors = np.sqrt(np.diag(equations.engine.sandwich(estimate)))[[0, 1, -1]]
        covered.append(np.abs(equations.estimates[[0, 1, -1]] - [0, 1, 0.5]) < 1.96 * errors)
    assert_allclose(np.mean(covered, axis=0), 0.95, atol=0.035)


@pytest.mark.slow
def test_given_probabilities_undo_a_selection_that_the_default_cannot():
    data, rng = simulate(20_000, 2), np.random.default_rng(1)
    data["p"] = np.where(data["true"] + rng.normal(size=len(data)) > 0.5, 0.15, 0.03)
    data["known"] = data["true"].where(rng.random(len(data)) < data["p"])
    given, default = (
        aipw(data, "noisy ~ 1", validation_prob=p).summary_frame("proportions").iloc[1]
        for p in ("p", None)
    )
    assert given["lower"] < data["true"].mean() < given["upper"]
    assert default["lower"] > data["true"].mean()


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.slow
def test_row_order_and_seed_matter_only_through_the_folds(classes):
    data = simulate_varying(3000, classes)
    res = aipw(data)
    assert res.params.equals(aipw(data).params)
    for other in (aipw(data.iloc[::-1]), aipw(data, rng=5)):
        assert 0 < ((other.params - res.params) / res.bse).abs().max() < 0.25
        assert_allclose(other.bse, res.bse, rtol=0.05)


def test_class_names_and_units_do_not_matter():
    data = simulate_varying(3000, 3)
    renamed = data.assign(x1=1e4 * data["x1"] + 7)
    for name in ("noisy", "known"):
        renamed[name] = data[name].map({0: "c", 1: "b", 2: "a"})
    res, other = aipw(data), aipw(renamed, model={"reference": "c"})
    assert_allclose(other.predict().iloc[:, ::-1], res.predict(), atol=0.01)
    assert other.bse["x1[b]"] == pytest.approx(res.bse["x1[1]"] / 1e4, rel=0.03)


@pytest.mark.slow
def test_frequency_weights_match_repeated_rows():
    data = simulate_varying(4000).assign(x1=lambda d: d["x1"].round().clip(-1, 1))
    table = data.groupby(["x1", "noisy", "known"], dropna=False).size().reset_index(name="count")
    long, short = (
        aipw(data, "noisy ~ x1"),
        aipw(table, "noisy ~ x1", model={"freq_weights": "count"}),
    )
    assert short.nobs == 4000 and ((short.params - long.params) / long.bse).abs().max() < 0.1
    assert_allclose(short.bse, long.bse, rtol=0.02)
    assert_allclose(short.conf_int_el("x1"), long.conf_int_el("x1"), atol=0.02)


@pytest.mark.slow
def test_auxiliary_columns_narrow_the_intervals_and_their_gaps_drop_no_row():
    data, rng = simulate_varying(3000), np.random.default_rng(2)
    data["hint"] = np.exp(3 * data["true"] + rng.normal(size=3000))
    data.loc[::7, "hint"], data.loc[::5, "site"], data.loc[3, "hint"] = np.nan, None, -1.0
    plain = aipw(data)
    logs = data[["hint"]].where(data[["hint"]] > 0).map(np.log)
    for auxiliary in ("~ log(hint) + site", logs, logs.to_numpy(), logs["hint"]):
        res = aipw(data, auxiliary=auxiliary)
        assert res.nobs == 3000 and list(res.params.index) == list(plain.params.index)
        assert (res.bse < 0.9 * plain.bse).all()
    named, dot = (aipw(data.drop(columns="true"), auxiliary=a) for a in (["site", "hint"], "~ ."))
    assert_allclose(dot.params, named.params, atol=0.2)  # '.' leaves the validated classes out


def test_several_labels_all_help_and_each_has_its_rates():
    data, rng = simulate_varying(4000), np.random.default_rng(3)
    for name, rate in (("b", 0.03), ("c", 0.35)):
        data[name] = (data["true"] ^ (rng.random(4000) < rate)).where(rng.random(4000) < 0.9)
    res = aipw(data, "noisy + b + c ~ x1 + x2")
    assert (res.bse[:3] < 0.85 * aipw(data).bse[:3]).all()
    frame = res.summary_frame("transition")
    truth = [pd.crosstab(data[n], data["true"], normalize="columns") for n in ("noisy", "b", "c")]
    assert (abs(frame["estimate"] - np.ravel(truth)) < 3 * frame["std_err"]).all()
    assert_allclose(res.transition_matrix.groupby("label").sum(), 1)
    assert res.el_test("T_b[1|0] = T_c[1|0]").pvalue < 1e-6


@pytest.mark.slow
def test_clusters_widen_the_errors_and_the_bootstrap_agrees():
    data = simulate_varying(400, share=0.4)
    copies = data.loc[data.index.repeat(4)].rename_axis("family").reset_index()
    single, kwds = aipw(data), {"groups": "family"}
    clustered = aipw(copies, cov_type="cluster", cov_kwds=kwds)
    assert_allclose(clustered.bse[:3], single.bse[:3], rtol=0.15)
    assert clustered.conf_int_el("w[1]") == pytest.approx(single.conf_int_el("w[1]"), abs=0.01)
    resampled = aipw(copies, cov_type="bootstrap", cov_kwds=kwds | {"n_boot": 150})
    assert resampled.cov_kwds["n_boot"] == 150 and not resampled.bse.equals(clustered.bse)
    assert_allclose(resampled.bse, clustered.bse, rtol=0.3)


def test_a_cell_with_no_validated_error_gets_an_exact_limit():
    data = simulate(5000, 2, matrix=[[1, 0.2], [0, 0.8]])
    data["known"] = data["true"].where(data.groupby("noisy").cumcount() < 100)
    res = aipw(data)
    rates, purity = res.summary_frame("transition"), res.summary_frame("confusion")
    assert rates.loc["T[1|0]", "estimate"] == 0 == rates.loc["T[1|0]", "lower"]
    hidden = stats.beta.ppf(0.975, 1, 100) * data["noisy"].mean()
    limit = hidden / (hidden + res.class_proportions[0])
    assert rates.loc["T[1|0]", "upper"] == pytest.approx(limit)
    assert rates.loc["T[0|0]", "lower"] == pytest.approx(1 - limit)
    assert (purity["upper"] > purity["lower"]).all()
    assert res.el_test(f"T[1|0] = {limit}").pvalue == pytest.approx(0.05, abs=0.01)
    assert res.el_test("T[1|0] = 0").pvalue == 1 and res.el_test("T[0|1] = 0").pvalue == 0


def test_labels_that_look_perfect_are_not_trusted_beyond_the_validated_rows():
    data = simulate(50_000, 2, matrix=[[1, 0], [0, 1]])
    with pytest.warns(match="None of the 100 validated rows disagrees"):
        res = aipw(data, "noisy ~ 1", data["true"][:100])
    added = 2 / 104  # Agresti and Coull's estimate, from no misclassified row in 100
    error = res.summary_frame("proportions").loc["w[1]", "std_err"]
    assert error == pytest.approx(np.sqrt(added * (1 - added) / 104), rel=0.05)


def test_a_subgroup_with_no_validated_row_gets_a_wide_interval():
    data = simulate_varying(3000, 3)
    data["group"] = np.where(data["known"].isna() & (data.index < 30), "few", data["site"])
    frame = aipw(data).get_proportions(by="group")
    widths = (frame["upper"] - frame["lower"]).groupby("group").min()
    assert widths["few"] > 3 * widths["north"]
    assert_allclose(frame["estimate"].groupby("group").sum(), 1)
    truth = pd.crosstab(data["group"], data["true"], normalize="index").to_numpy().ravel()
    assert (abs(frame["estimate"] - truth) < 3 * frame["std_err"]).all()


def test_copies_in_a_cluster_do_not_tighten_the_limit_of_an_empty_cell():
    data = simulate(1000, 2, matrix=[[1, 0.2], [0, 0.8]]).assign(known=lambda d: d["true"][::4])
    copies = data.loc[data.index.repeat(4)].rename_axis("family").reset_index()
    fits = aipw(data), aipw(copies, cov_type="cluster", cov_kwds={"groups": "family"})
    single, clustered = (r.summary_frame("transition").loc["T[1|0]", "upper"] for r in fits)
    assert clustered == pytest.approx(single, rel=0.05)
