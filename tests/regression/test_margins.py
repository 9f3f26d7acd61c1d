"""A regression's margins, ``by=`` and ``at=``, and the agreement of the two ways in."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from regression_data import survey, truly

import elnoise
from elnoise import ELNoiseError, ELNoisyLogit, NoisyGLM, NoisyOrderedModel

from support import ROOT

DATA, LOGIT, SOME = survey(1000), sm.families.Binomial(), {"t": "t_known"}


def test_with_every_row_validated_they_are_statsmodels():
    ours = NoisyGLM.from_formula("sick ~ t + x", DATA, {"t": "t_true"}, LOGIT).fit()
    theirs = smf.logit("sick ~ t + x", truly(DATA)).fit(disp=False, cov_type="HC0")
    for at in ("mean", "overall"):
        effects, reference = ours.get_margeff(at, dummy=True), theirs.get_margeff(at, dummy=True)
        assert_allclose(effects.margeff, reference.margeff, rtol=1e-6)
        # Ours also allow for the sampling of the covariates that are averaged over.
        assert_allclose(effects.margeff_se, reference.margeff_se, rtol=0.01)


def test_in_a_linear_model_they_are_the_coefficients():
    res = NoisyGLM.from_formula("y ~ t * x", DATA, SOME).fit()
    by_class, at_two = res.get_margeff(by="t"), res.get_margeff(at={"x": 2})
    for effects, row, text in ((by_class, (1, "x"), "x + t:x"), (at_two, "t", "t + 2 * t:x")):
        test = res.t_test(text)
        assert_allclose(effects.margeff[row], test.effect)
        # Each estimate has its own small-sample correction.
        assert_allclose(effects.margeff_se[row], test.sd, rtol=0.01)


@pytest.mark.parametrize("kind", ["fit_aipw", "glm", "ordinal"])
def test_by_and_at_average_the_predictions(kind):
    data, terms = DATA.assign(grade=np.digitize(DATA["y"], [4, 4.6])), "x * sex + I(x**2) + time"
    if kind == "fit_aipw":
        res = ELNoisyLogit.from_formula(f"t ~ {terms}", data, validated=SOME).fit_aipw()
    elif kind == "glm":
        model = NoisyGLM.from_formula(
            f"count ~ t + {terms}", data, SOME, sm.families.Poisson(), exposure="y"
        )
        res = model.fit()
    else:
        res = NoisyOrderedModel.from_formula(f"grade ~ t + {terms}", data, SOME).fit()
    rows, z = data[data["sex"] == "m"].assign(time=1.5), res.pseudo_outcomes()

    def mean(x):
        parts = (np.reshape(res.predict(rows.assign(x=x, t=k)), (len(rows), -1)) for k in z)
        return sum(
            z.loc[rows.index, k] @ np.asarray(part)[:, -1] for k, part in zip(z, parts, strict=True)
        ) / len(rows)

    at, name = {"x": 1, "time": 1.5}, ("m", "x[2]" if kind == "ordinal" else "x")
    slope = (mean(1 + 1e-5) - mean(1 - 1e-5)) / 2e-5
    assert_allclose(res.get_margeff(at, by="sex").margeff[name], slope, rtol=1e-5)
    assert_allclose(res.get_margeff(at, by="sex", scale="ratio").margeff[name], mean(2) / mean(1))
    with pytest.raises(ELNoiseError, match="at= names 'age'"):
        res.get_margeff({"age": 1})


@pytest.mark.slow
def test_standard_errors_of_subgroup_effects_match_the_jackknife():
    data = DATA[:150].assign(grade=np.digitize(DATA["y"][:150], [4, 4.6]))

    def effects(rows):
        model = NoisyOrderedModel.from_formula("grade ~ t + x", rows, {"t": "t_true"})
        return model.fit().get_margeff(by="t")

    left_out = np.array([effects(data.drop(i)).margeff for i in data.index])
    assert_allclose(effects(data).margeff_se, left_out.std(axis=0) * 149**0.5, rtol=0.1)


def test_both_ways_in_give_the_same_numbers():
    logit = ELNoisyLogit.from_formula("t ~ x + sex", DATA, validated=SOME).fit_aipw()
    glm = NoisyGLM.from_formula("t ~ x + sex", DATA, "t_known", LOGIT).fit()
    for table in (
        lambda res: res.summary_frame("odds_ratios"),
        lambda res: res.get_proportions(by="sex"),
        lambda res: res.get_margeff(scale="ratio").summary_frame(),
    ):
        assert_allclose(table(glm), table(logit), rtol=0.005)
    assert_allclose(glm.pseudo_outcomes(), logit.pseudo_outcomes(), atol=1e-6)


@pytest.mark.slow
def test_few_clusters_get_the_jackknife_and_students_t():
    data = DATA.assign(g=DATA["g"] % 10, level=lambda d: d["g"] ** 2)
    clustered, rates = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}, {"t": "no_noise"}

    def model(rows):
        return NoisyGLM.from_formula("y ~ t + level", rows, rates=rates)

    res = model(data).fit(**clustered)
    changes = np.array([model(data[data["g"] != g]).fit().params - res.params for g in range(10)])
    assert_allclose(res.cov_params(), 0.9 * changes.T @ changes)
    assert_allclose(res.get_margeff().margeff_se, res.bse[1:])
    logit = ELNoisyLogit.from_formula("t ~ level", data, validated=SOME).fit_aipw(**clustered)
    glm = NoisyGLM.from_formula("t ~ level", data, SOME, LOGIT).fit(**clustered)
    assert res.use_t and logit.use_t and glm.df_resid_inference == 9
    assert_allclose(glm.conf_int(), logit.conf_int()[:2], rtol=1e-4)


@pytest.mark.parametrize("n_missed", [0, 1])
def test_a_rate_near_one_has_one_interval(n_missed):
    data = DATA.assign(t=DATA["t"] | DATA["t_true"])
    data.loc[data.index[data["t_known"] == 1][:n_missed], "t"] = 0
    logit = ELNoisyLogit.from_formula("t ~ x", data, validated=SOME).fit_aipw()
    glm = NoisyGLM.from_formula("t ~ x", data, SOME, LOGIT).fit()
    limits = glm.summary().tables[2].iloc[0, 2:]
    assert_allclose(limits, logit.summary_frame("transition").iloc[3, 2:], atol=1e-6)


def test_a_column_alone_is_refused_if_it_may_be_a_covariates():
    with pytest.raises(ELNoiseError, match="must be a dict"):
        NoisyGLM.from_formula("sick ~ t + x", DATA, "t_known", LOGIT)


def test_a_fit_saved_without_its_covariates_says_to_refit():
    old = elnoise.load(ROOT / "tests/data/format_3_objects/glm.elnoise")
    with pytest.raises(ELNoiseError, match="Refit"):
        old.get_margeff()
