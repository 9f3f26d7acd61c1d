"""NoisyGLM's estimates, against statsmodels, published values and simulation."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from regression_data import survey, truly

from elnoise import ELNoisyLogit, IdentificationError, IdentificationWarning, NoisyGLM

from support import caught, shared

links = sm.families.links
DATA = survey()
BOTH, KNOWN = {"t": "t_true", "u": "u_true"}, {"t": "t_known"}
BINOMIAL, POISSON = sm.families.Binomial(), sm.families.Poisson()


def fit(formula="y ~ t + x", data=DATA, validated=KNOWN, family=None, *, options=None, **model):
    return NoisyGLM.from_formula(formula, data, validated, family, **model).fit(**options or {})


def assert_same(ours, theirs, rtol=1e-6):
    assert ours.params.index.tolist() == theirs.params.index.tolist()
    assert_allclose(ours.params, theirs.params, rtol=rtol, atol=1e-9)
    assert_allclose(ours.bse, theirs.bse, rtol=rtol)


@pytest.mark.filterwarnings("ignore:The .* link function does not respect")
@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("y ~ t * sex + u * x", sm.families.Gaussian()),
        ("y ~ 0 + x + t:x + I(u == 'b'):time", sm.families.Gaussian()),
        ("y ~ C(t) * C(u, Sum) + bs(x, 4)", sm.families.Gaussian(links.Log())),
        ("y ~ t + u", sm.families.Gaussian(links.InversePower())),
        ("t ~ u + center(x)", sm.families.Binomial()),
        ("I(y * t) ~ u + x", sm.families.Gaussian()),
        ("sick ~ t + u + x", sm.families.Binomial(links.Probit())),
        ("sick ~ t + u + x", sm.families.Binomial(links.CLogLog())),
        ("sick ~ t + u + x", sm.families.Binomial(links.Log())),
        ("sick ~ t + u", sm.families.Binomial(links.Identity())),
        ("count ~ t + u + x", sm.families.Poisson()),
        ("count ~ t + u + x", sm.families.Poisson(links.Sqrt())),
        ("count ~ t + u", sm.families.Poisson(links.Power(0.75), check_link=False)),
    ],
)
def test_with_every_row_validated_it_is_statsmodels_glm(formula, family):
    theirs = smf.glm(formula, truly(DATA), family=family).fit(cov_type="HC0", tol=1e-13)
    ours = fit(formula, validated=BOTH, family=family)
    assert_same(ours, theirs)
    assert_allclose(ours.predict(truly(DATA)), theirs.fittedvalues, rtol=1e-6)
    assert_allclose(ours.fittedvalues, theirs.fittedvalues, rtol=1e-6)


def test_offsets_clusters_and_frequencies_are_statsmodels_too():
    data, true = DATA.assign(n=1 + DATA.index % 3), {"t": "t_true"}
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data["g"]}}
    theirs = smf.glm(
        "count ~ t + sex", truly(data), family=POISSON, offset=data["x"] / 5, exposure=data["time"]
    ).fit(**options)
    formula = "count ~ t + sex + offset(x / 10)"
    ours = fit(
        formula, data, true, POISSON, offset=data["x"] / 10, exposure="time", options=options
    )
    assert_same(ours, theirs)
    assert_allclose(ours.predict(truly(data), offset=data["x"] / 10), theirs.fittedvalues)
    repeated = smf.glm("y ~ t + x", truly(data.loc[data.index.repeat(data["n"])]))
    assert_same(fit(data=data, validated=true, freq_weights="n"), repeated.fit(cov_type="HC0"))


def test_a_stratified_survey_is_rs_svyglm():
    data = shared("nhanes_smoking.csv").join(shared("nhanes_smoking_design.csv"))
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "psu", "strata": "stratum"}}
    formula, validated = "noisy ~ age + female + log_cadmium", {"noisy": "gold"}
    res = fit(formula, data, validated, BINOMIAL, sampling_weights="weight", options=options)
    assert_allclose(res.params, [5.0005951, -0.0560365, -1.7006283, 2.7357077], atol=2e-6)
    assert_allclose(res.bse, [0.1996163, 0.0026829, 0.0751146, 0.0859596], rtol=1e-4)
    assert res.use_t and res.df_resid_inference == 45


def test_it_matches_dsls_published_example():
    formula = "SendOrNot ~ pred_countyWrong + prefecWrong + connect2b + prevalence + regionj"
    validated = {"pred_countyWrong": "countyWrong"}
    res = fit(f"{formula} + groupIssue", shared("panchen.csv"), validated, BINOMIAL)
    dsl = [2.0978, -0.2617, -1.1162, -0.0788, -0.3271, 0.1253, -2.3222]
    errors = np.array([0.3621, 0.2230, 0.2970, 0.1197, 0.1520, 0.4566, 0.3597])
    assert (np.abs(res.params - dsl) < errors / 4).all()
    assert 0.2 < res.bse["pred_countyWrong"] <= 0.225 and res.diagnostics().ok


def test_a_misclassified_outcome_of_a_logit_is_fit_aipws():
    theirs = ELNoisyLogit.from_formula("t ~ x + sex", DATA, validated="t_known").fit_aipw()
    ours = fit("t ~ x + sex", family=BINOMIAL)
    assert_allclose(ours.params, theirs.params[:3], atol=1e-3)
    assert_allclose(ours.bse, theirs.bse[:3], rtol=0.01)
    accuracy, rates = ours.label_accuracy(), theirs.summary_frame("transition")
    assert_allclose(accuracy.iloc[:, :4], theirs.label_accuracy().iloc[:, 1:], atol=1e-3)
    assert_allclose(accuracy["sensitivity_std_err"], rates["std_err"].iloc[[0, 3]], rtol=0.02)


def test_pseudo_outcomes_in_another_packages_linear_model_give_the_same():
    res = ELNoisyLogit.from_formula("t ~ x + sex", DATA, validated="t_known").fit_aipw()
    z = res.pseudo_outcomes()
    assert z.index.equals(DATA.index) and z.columns.tolist() == [0, 1]
    assert_allclose(z.sum(axis=1), 1)
    assert_allclose(z.mean(), res.class_proportions)
    theirs, ours = (
        smf.ols("z ~ x + sex", DATA.assign(z=z[1])).fit("pinv", "HC0"),
        fit("t ~ x + sex"),
    )
    assert_allclose(ours.params, theirs.params, atol=1e-3)
    assert_allclose(ours.bse, theirs.bse, rtol=0.03)


@pytest.mark.slow
def test_the_comparisons_are_statsmodels_fits_of_the_labels_and_of_the_validated_rows():
    formula, validated = "count ~ t * x + u", {"t": "t_known", "u": "u_known"}
    frame = fit(formula, validated=validated, family=POISSON).compare_naive()
    for name, data in {"naive": DATA, "validated": truly(DATA.dropna())}.items():
        theirs = smf.glm(formula, data, family=POISSON).fit(cov_type="HC0")
        assert_allclose(frame[name], theirs.params, rtol=1e-6)
        assert_allclose(frame[f"{name}_std_err"], theirs.bse, rtol=1e-6)


def test_units_names_and_the_reference_class_do_not_matter():
    usual = fit()
    words = {0: "yes", 1: "no"}  # so that the reference changes
    other = DATA.assign(
        y=1e9 * DATA["y"],
        x=2000 + DATA["x"] / 1e3,
        t=DATA["t"].map(words),
        k=DATA["t_known"].map(words),
    )
    res = fit(data=other, validated={"t": "k"})
    assert_allclose(res.params[1:] / [-1e9, 1e12], usual.params[1:], rtol=2e-3)
    assert_allclose(res.bse[1:] / [1e9, 1e12], usual.bse[1:], rtol=0.01)


@pytest.mark.slow
def test_frequency_weights_stand_for_repeated_rows():
    data = DATA.assign(n=1 + DATA.index % 3)
    with pytest.warns(IdentificationWarning, match="Validation depends"):  # repeats go together
        weighted = fit("y ~ t + x + C(g)", data, freq_weights="n")
        repeated = fit("y ~ t + x + C(g)", data.loc[data.index.repeat(data["n"])])
    assert_allclose(weighted.params["t"], repeated.params["t"], atol=0.1 * repeated.bse["t"])
    assert_allclose(weighted.bse["t"], repeated.bse["t"], rtol=0.03)


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich():
    model = NoisyGLM.from_formula("count ~ t + x", DATA, KNOWN, POISSON, exposure="time")
    drawn = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 300})
    assert_allclose(drawn.bse, model.fit().bse, rtol=0.13)  # three times 1 / √(2 × 300)
    assert drawn.cov_kwds == {"n_boot": 300, "n_failed": 0}


@pytest.mark.slow
def test_the_bootstrap_is_never_below_the_sandwich():
    model = NoisyGLM.from_formula("y ~ t + I(x * 1e8) + sex", DATA, KNOWN)
    ratios = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 10}).bse / model.fit().bse
    assert ratios.min() > 1 - 1e-9 and 1.01 < ratios.max() < 2


def draws(count, one):
    """The standardised errors of `count` fits."""
    with caught():
        return np.array([one(seed) for seed in range(count)])


def assert_standard_normal(errors):
    """Within 3.5 standard errors of a mean of 0 and a standard deviation of 1."""
    assert (np.abs(errors.mean(axis=0)) < 3.5 / len(errors) ** 0.5).all()
    assert (np.abs(errors.std(axis=0) - 1) < 3.5 / (2 * len(errors)) ** 0.5).all()


@pytest.mark.slow
def test_two_columns_validated_by_the_outcome_are_corrected():
    def one(seed):
        data = survey(1200, seed)
        prob = np.where(data["y"] > 4.7, 0.5, 0.15)
        is_checked = np.random.default_rng([1, seed]).random(len(data)) < prob
        validated = {name: data[true].where(is_checked) for name, true in BOTH.items()}
        res = fit("y ~ t + u + x", data, validated, options={"validation_prob": prob})
        return (res.params - [4, 0.15, 0.3, 0.5, 0.2]) / res.bse

    assert_standard_normal(draws(50, one))


@pytest.mark.slow
@pytest.mark.parametrize("by_group", [False, True])
def test_many_dummies_leave_no_bias_in_a_linear_model(by_group):
    """Without the correction for leverage the slope is too large by about a quarter."""

    def one(seed):
        rng, g = np.random.default_rng(seed), np.arange(1200) % (200 if by_group else 120)
        level = rng.normal(size=200)[g]
        true = 1 * (level + 2 * rng.normal(size=len(g)) > 0)
        y, t = 3 * level + true + rng.normal(size=len(g)), true ^ (rng.random(len(g)) < 0.12)
        is_checked = (rng.random(len(g)) < 0.2)[g if by_group else slice(None)]
        data = pd.DataFrame({"y": y, "t": t, "g": g, "t_known": np.where(is_checked, true, np.nan)})
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}} if by_group else {}
        res = fit("y ~ t + C(g)", data, options=options)
        return res.params["t"] - 1, res.bse["t"]

    errors, bse = draws(30, one).T
    assert_standard_normal(errors / np.sqrt(np.mean(bse**2)))


def test_another_model_needs_validated_rows_for_each_dummy():
    data = survey(3000, share=0.05).assign(g=np.arange(3000) % 100)
    with pytest.raises(IdentificationError, match=r"101 coefficients.*A linear model"):
        fit("count ~ t + C(g)", data, family=POISSON)


@pytest.mark.slow
def test_many_dummies_leave_no_bias_in_a_poisson_model():
    """The root of the equations is too large by three quarters of a standard error."""

    def one(seed):
        data = survey(2000, seed, share=0.1).assign(g=np.arange(2000) % 40)
        data["count"] = np.random.default_rng([1, seed]).poisson(np.exp(0.8 * data["t_true"]))
        res = fit("count ~ t + C(g)", data, family=POISSON)
        return res.params["t"] - 0.8, res.bse["t"]

    errors, bse = draws(40, one).T
    assert_standard_normal(errors / np.sqrt(np.mean(bse**2)))


@pytest.mark.slow
def test_many_dummies_warn_where_they_bias_the_logit_of_one_of_several_classes():
    data = survey(3000, share=0.1).assign(g=np.arange(3000) % 40)
    model = {"data": data, "validated": {"u": "u_known"}, "family": BINOMIAL}
    with pytest.warns(IdentificationWarning) as warnings:
        res = fit("I(u == 'c') ~ x + C(g)", **model)
    assert any("incidental-parameter" in str(warning.message) for warning in warnings)
    assert res.params["x"] > fit("I(u == 'c') ~ x", **model).params["x"]


@pytest.mark.slow
def test_a_plan_is_as_precise_as_it_expects():
    data = survey(4000, share=0.08)
    plan = fit(data=data).plan_validation(500)
    more = data["t_true"].where(data["t_known"].notna() | plan.draw())
    res = fit(data=data, validated={"t": more}, options={"validation_prob": plan})
    assert_allclose(res.bse, plan.precision["std_err"], rtol=0.15)
    assert plan.precision.loc["t", "std_err"] < plan.precision.loc["t", "random_std_err"]


def test_an_interaction_with_a_subgroup_of_few_validated_rows_warns():
    rank = DATA["t_known"].notna().cumsum()
    for subgroup in (rank < 30, rank >= 30):
        with pytest.warns(IdentificationWarning, match="subgroup in 't:g' has under 30"):
            assert not fit("y ~ t * g", DATA.assign(g=1 * subgroup)).diagnostics().ok
    assert fit("y ~ t * g", DATA.assign(g=1 * (rank <= 30))).diagnostics().ok


def accuracy(n_draws, response, family=None):
    """The errors of the exposure's coefficient, and its standard errors."""

    def one(seed):
        rng = np.random.default_rng(seed)
        x, true = rng.normal(size=4000), 1 * (rng.random(4000) < 0.4)
        y, truth, wrong = response(rng, true, x)
        data = pd.DataFrame({"x": x, "y": y, "t": true ^ (rng.random(4000) < wrong)})
        res = fit(data=data.assign(t_known=pd.Series(true[:400])), family=family)
        return res.params["t"] - truth, res.bse["t"]

    return draws(n_draws, one).T


@pytest.mark.slow
def test_typing_errors_in_the_response_leave_the_coverage():
    def typos(rng, true, x):
        factor = np.where(rng.random(len(x)) < 0.01, 10, 1)
        return (2 + 1.5 * true + 0.4 * x + rng.normal(size=len(x))) * factor, 1.5 * 1.09, 0.13

    errors, bse = accuracy(50, typos)
    assert np.mean(np.abs(errors) < 1.96 * bse) >= 0.92


def test_a_skewed_response_gets_intervals_no_wider_than_its_spread_needs():
    """With a label that is never wrong, the true spread is that of least squares."""
    data = truly(survey(4000, share=0.05))
    data["y"] = np.random.default_rng(1).lognormal(0.4 * data["t"], 1.5)
    with pytest.warns(IdentificationWarning, match="disagrees with its label"):
        res = fit(data=data)
    ratio = res.bse["t"] / smf.ols("y ~ t + x", data).fit(cov_type="HC0").bse["t"]
    assert 1 < ratio < 1.2


@pytest.mark.slow
def test_large_counts_where_they_are_expected_are_not_outliers():
    """With them clipped, the estimate is several times further off."""

    def counts(rng, true, x):
        return rng.poisson(np.exp(1 + 0.6 * true + 1.3 * x)), 0.6, 0.07

    errors, _ = accuracy(15, counts, family=POISSON)
    assert np.sqrt(np.mean(errors**2)) < 0.03
