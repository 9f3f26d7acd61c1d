"""Each family against statsmodels, R and finite differences."""

import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from regression_data import survey, truly
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.tools.numdiff import approx_fprime

from elnoise import (
    ELNoiseError,
    ELNoiseWarning,
    NoisyGLM,
    NoisyOrderedModel,
    NoisyPHReg,
)

from support import shared

families, links = sm.families, sm.families.links
DATA = survey(800).assign(
    grade=lambda d: np.digitize(d["y"], [3.9, 4.4, 4.9]),
    yes=lambda d: d["count"].clip(upper=6),
    no=lambda d: 7 + d.index % 3 - d["yes"],
    years=lambda d: (4 * d["time"] / (1 + d["t_true"])).round(),
    entered=lambda d: d.index % 3 * 0.3,
)
ALL, SOME = {"t": "t_true"}, {"t": "t_known"}
WILMS = "trel ~ noisy + I(stage > 2) + age"


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("y", families.Gaussian()),
        ("y", families.Gamma(links.Log())),
        ("y", families.InverseGaussian(links.Log())),
        ("count", families.NegativeBinomial(alpha=0.4)),
        ("count", families.Tweedie(var_power=1.4)),
        ("yes + no", families.Binomial()),
        ("yes + no", families.Binomial(links.LogLog())),
    ],
)
def test_with_every_row_validated_a_glm_is_statsmodels(response, family):
    formula = f"{response} ~ t * x + sex"
    ours = NoisyGLM.from_formula(formula, DATA, ALL, family).fit()
    theirs = smf.glm(formula, truly(DATA), family=family).fit(cov_type="HC0", tol=1e-12)
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-6, atol=1e-9)
    assert_allclose(ours.scale, theirs.scale)
    assert_allclose(ours.cov_params(np.eye(5)), ours.cov_params())
    limits = theirs.get_prediction(DATA[:3]).conf_int()
    assert_allclose(ours.get_prediction(DATA[:3]).conf_int(), limits, rtol=1e-6)


def test_a_proportion_with_its_trials_as_frequencies_is_successes_and_failures():
    data, binomial = DATA.eval("n = yes + no"), families.Binomial()
    with pytest.warns(ELNoiseWarning, match="each row's trials"):
        model = NoisyGLM.from_formula("I(yes / n) ~ t + x", data, SOME, binomial, freq_weights="n")
    pair = NoisyGLM.from_formula("yes + no ~ t + x", data, SOME, binomial).fit()
    assert_allclose(model.fit().summary_frame(), pair.summary_frame())


def test_a_probits_distribution_is_read():
    def params(link):
        return NoisyGLM.from_formula("sick ~ t", DATA, SOME, families.Binomial(link)).fit().params

    assert_allclose(params(links.Probit(dbn=stats.logistic)), params(links.Logit()))
    with pytest.raises(ELNoiseError, match="with that dbn"):
        params(links.Probit(dbn=stats.t(3)))


def test_a_far_discordant_row_counts_in_a_probit():
    data = DATA.assign(x=DATA["x"].mask(DATA.index == 0, 40.0))
    data["high"] = (DATA["x"] + DATA["y"] > 4.4) & (data.index > 0)
    res = NoisyGLM.from_formula("high ~ t + x", data, ALL, families.Binomial(links.Probit())).fit()
    design, sign = sm.add_constant(data[["t_true", "x"]]).to_numpy(), 2 * data["high"] - 1

    def loglike(params):
        return special.log_ndtr(sign * (design @ params)).sum()

    assert_allclose(approx_fprime(res.params.to_numpy(), loglike, centered=True), 0, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("column", ["t", "event"])
def test_a_steep_cloglog_is_fitted(column):
    rng, slopes = np.random.default_rng(0), []
    for _ in range(10):
        data = pd.DataFrame({"x": rng.normal(size=2000), "t": rng.integers(2, size=2000)})
        data["event"] = 1 * (rng.exponential(size=2000) < np.exp(data.eval("1.5*x + 0.5*t - 1")))
        data["known"] = data[column][:500]
        data[column] ^= rng.random(2000) < 0.1
        family = families.Binomial(links.CLogLog())
        res = NoisyGLM.from_formula("event ~ t + x", data, {column: "known"}, family).fit()
        slopes.append((res.params["x"] - 1.5) / res.bse["x"])
    assert np.abs(slopes).max() < 3


def test_an_offset_for_new_rows_replaces_the_models_exposure():
    res = NoisyGLM.from_formula("count ~ t", DATA, SOME, families.Poisson(), exposure="time").fit()
    assert_allclose(res.predict(DATA, offset=np.log(DATA["time"])), res.predict(DATA))


def test_risks_at_the_boundary_are_named():
    data = DATA.assign(high=DATA["x"] + DATA["y"] > 4.4)
    model = NoisyGLM.from_formula("high ~ t + x", data, ALL, families.Binomial(links.Log()))
    with pytest.raises(ELNoiseError, match=r"reach the boundary.*Poisson"):
        model.fit()


def test_ratios_are_named_for_what_they_are():
    for response, name in {"sick": "Risk ratios", "count": "Rate ratios"}.items():
        res = NoisyGLM.from_formula(f"{response} ~ t", DATA, SOME, families.Poisson()).fit()
        assert name in str(res.summary(exponentiate=True))
    assert "Hazard ratios" in str(NoisyPHReg.from_formula("time ~ t", DATA, SOME).fit().summary())


@pytest.mark.parametrize(
    ("formula", "options", "values"),
    [
        (WILMS, {}, [1.380577, 0.087313, 0.510200, 0.079779, 0.065293, 0.014951]),
        (WILMS, {"strata": "study"}, [1.380862, 0.087299, 0.508834, 0.079872, 0.065061, 0.014939]),
        ("years", {}, [1.357179, 0.086208, 0.494998, 0.079032, 0.068229, 0.014572]),
        (
            "years",
            {"ties": "breslow"},
            [1.264471, 0.078531, 0.453311, 0.074598, 0.068263, 0.013527],
        ),
    ],
)
def test_with_every_row_validated_cox_is_rs_coxph(formula, options, values):
    data = shared("wilms_histology.csv")
    formula = WILMS.replace("trel", "np.ceil(trel)") if formula == "years" else formula
    res = NoisyPHReg.from_formula(
        formula, data, {"noisy": "gold"}, status="relaps", **options
    ).fit()
    assert_allclose(res.summary_frame().iloc[:, :2].to_numpy().ravel(), values, atol=1e-6)


def test_a_case_cohort_sample_is_as_precise_as_rs_raked_fit():
    data = shared("wilms_histology.csv")
    is_validated = data.index % np.where(data["relaps"], 2, 10) == 0
    prob = pd.Series(is_validated).groupby(data["relaps"]).transform("mean")
    validated = {"noisy": data["gold"].where(is_validated)}
    res = NoisyPHReg.from_formula(WILMS, data, validated, status="relaps").fit(prob)
    raked, errors = [1.435527, 0.513104, 0.076824], np.array([0.137897, 0.090147, 0.018132])
    assert (abs(res.params - raked) < errors / 2).all() and (res.bse < 1.1 * errors).all()
    weighted = res.compare_naive()["validated"]
    assert_allclose(weighted, [1.406661, 0.641510, 0.100052], atol=1e-5)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_with_entry_strata_and_an_offset_is_statsmodels(ties):
    given = {"status": "sick", "entry": "entered", "strata": "sex", "offset": "y"}
    ours = NoisyPHReg.from_formula("years ~ t * x", DATA, ALL, ties=ties, **given).fit()
    given = {name: DATA[column].to_numpy() for name, column in given.items()}
    theirs = smf.phreg("years ~ t * x", truly(DATA), ties=ties, **given).fit()
    assert_allclose(ours.params, theirs.params, rtol=1e-6)


def test_a_cox_summary_counts_the_events_and_those_left_out():
    whole = str(NoisyPHReg.from_formula("time ~ t", DATA, ALL, status="sick").fit().summary())
    assert re.search(rf"Events +{DATA['sick'].sum()}\n", whole) and "left out" not in whole
    data = survival(np.random.default_rng(0), 1.0)
    model = NoisyPHReg.from_formula("time ~ t", data, rates={"t": [[0.9, 0.2], [0.1, 0.8]]})
    assert "left out" in str(model.fit().summary())


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_corrected_partial_likelihood_has_its_gradient(ties):
    given = {"rates": {"t": "sensitivity = 0.9, specificity = 0.9"}, "entry": "entered"}
    model = NoisyPHReg.from_formula("years ~ t + x", DATA, status="sick", ties=ties, **given)
    data, coef = model.fit()._equations.regression, np.array([0.2, -0.1])
    slopes = approx_fprime(coef, lambda at: data.evaluate(at)[0], centered=True)
    assert_allclose(data.evaluate(coef)[1], slopes, rtol=1e-6)


def survival(rng, slope, n=1500):
    """No censoring, so that the late risk sets are small, and hold no exposed row."""
    x, true = rng.normal(size=n), 1 * (rng.random(n) < 0.35)
    said, time = 1 * (rng.random(n) < 0.1 + 0.7 * true), rng.exponential(np.exp(-slope * true - x))
    return pd.DataFrame({"x": x, "t": said, "true": true, "time": time, "s": np.arange(n) % 50})


@pytest.mark.slow
def test_small_risk_sets_leave_no_bias_and_matched_pairs_are_refused():
    rng, rates = np.random.default_rng(0), {"t": "sensitivity = 0.8, specificity = 0.9"}

    def slope(data):
        return (
            NoisyPHReg.from_formula("time ~ t + x", data, rates=rates, strata="s").fit().params["t"]
        )

    assert np.mean([slope(survival(rng, 0.7)) for _ in range(25)]) == pytest.approx(0.7, abs=0.06)
    with pytest.raises(ELNoiseError, match="too small to be corrected"):
        slope(survival(rng, 0.7).assign(s=np.arange(1500) // 2))


@pytest.mark.slow
def test_a_strong_hazard_ratio_has_a_standard_error_near_its_spread():
    rng = np.random.default_rng(1)
    samples = (survival(rng, 1.6) for _ in range(20))
    fits = [
        NoisyPHReg.from_formula("time ~ t + x", d, {"t": d["true"][:200]}).fit() for d in samples
    ]
    spread = np.sqrt(np.mean([(res.params["t"] - 1.6) ** 2 for res in fits]))
    assert 0.7 < np.median([res.bse["t"] for res in fits]) / spread < 1.5


def test_cox_counts_act_as_repeated_rows():
    counts = 1 + DATA.index.to_numpy() % 3
    weighted, repeated = (
        NoisyPHReg.from_formula("years ~ t + x", data, ALL, status="sick", freq_weights=own).fit()
        for data, own in ((DATA, counts), (DATA.loc[DATA.index.repeat(counts)], None))
    )
    assert_allclose(weighted.summary_frame(), repeated.summary_frame())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("time ~ x", {"status": "t"}, "misclassified event indicator"),
        ("time ~ x", {"status": DATA["t"]}, "misclassified event indicator"),
        ("Surv(time, sick) ~ t", {}, "whose status="),
        ("time ~ t + t:np.log(time)", {}, "on both sides"),
        ("t ~ x", {}, "time 't' is misclassified"),
        ("time ~ t", {"status": "count"}, "1 for an event"),
        ("time ~ t", {"entry": "y"}, "not before the time"),
        ("time ~ 0 + C(t)", {}, "no intercept"),
        ("time ~ t + sex", {"strata": "sex"}, r"sex\[T.m\]' does not vary"),
    ],
)
def test_cox_refuses(formula, options, message):
    with pytest.raises(ELNoiseError, match=message):
        NoisyPHReg.from_formula(formula, DATA, SOME, **options).fit()


@pytest.mark.slow
@pytest.mark.parametrize("distr", ["logit", "probit"])
def test_with_every_row_validated_the_ordinal_model_is_statsmodels(distr):
    ours = NoisyOrderedModel.from_formula("grade ~ t * x + sex", DATA, ALL, distr=distr).fit()
    model = OrderedModel.from_formula("grade ~ t * x + sex", truly(DATA), distr=distr)
    theirs = model.fit(ours.params.to_numpy() + 0.02, "newton", disp=False, cov_type="HC0")
    assert list(ours.params.index) == [name.replace(".0", "") for name in theirs.params.index]
    assert_allclose([ours.params, ours.bse], [theirs.params, theirs.bse], rtol=1e-3, atol=1e-6)
    assert_allclose(ours.predict(DATA), theirs.predict(DATA), atol=1e-6)
    slopes = approx_fprime(theirs.params.to_numpy(), lambda p: model.predict(p)[0], centered=True)
    errors = np.sqrt(np.diag(slopes @ ours.cov_params().to_numpy() @ slopes.T))
    assert_allclose(ours.get_prediction(truly(DATA)[:1]).se.iloc[0], errors, rtol=1e-4)


def test_text_levels_need_a_stated_order():
    with pytest.raises(ELNoiseError, match="State the order"):
        NoisyOrderedModel.from_formula("u ~ x", DATA, "u_known")
    up, down = (
        NoisyOrderedModel.from_formula("u ~ x", DATA.astype({"u": order}), "u_known").fit()
        for order in (pd.CategoricalDtype(list(own), ordered=True) for own in ("abc", "cba"))
    )
    assert down.params.index.tolist() == ["x", "c/b", "b/a"]
    assert_allclose(up.params["x"], -down.params["x"], rtol=0.01)
