"""What every kind of results promises: names, types, saving, ``use_t`` and ``remove_data``."""

import copy
import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from regression_data import survey
from scipy import stats

import elnoise
from elnoise import ELNoiseError, ELNoisyLogit, NoisyGLM, NoisyOrderedModel, NoisyPHReg

from support import caught

pytestmark = pytest.mark.slow
DATA = survey(900).assign(grade=lambda d: np.digitize(d["y"], [4, 4.6]))
RATES = {"rates": {"t": "sensitivity = 0.86, specificity = 0.83"}}
SOURCES = {"validated": {"validated": {"t": "t_known"}}, "rates": RATES}
MODELS = {
    "glm": (NoisyGLM, "sick", {"family": sm.families.Binomial()}),
    "cox": (NoisyPHReg, "time", {"status": "sick"}),
    "ordinal": (NoisyOrderedModel, "grade", {}),
}
KINDS = ["fit", "fit_aipw", *(f"{model} {source}" for model in MODELS for source in SOURCES)]
COLUMNS = ["estimate", "std_err", "lower", "upper"]


@pytest.fixture(scope="module", params=KINDS)
def fitted(request):
    with caught():
        if request.param.startswith("fit"):
            model = ELNoisyLogit.from_formula("t ~ x + sex", DATA, validated={"t": "t_known"})
            return getattr(model, request.param)()
        (kind, response, own), source = MODELS[request.param.split()[0]], request.param.split()[1]
        return kind.from_formula(f"{response} ~ t + x + sex", DATA, **own, **SOURCES[source]).fit()


@pytest.fixture
def res(fitted):
    return copy.copy(fitted)


def readings(res):
    """All that results still give without their rows."""
    tables = [res.conf_int(), res.cov_params(), res.summary_frame("odds_ratios")]
    tables += [res.get_proportions(), res.label_accuracy(), res.wald_test_terms().table]
    tables += [res.get_prediction(DATA[:3]).summary_frame()]
    return np.concatenate([res.params, res.pvalues, *(np.ravel(table) for table in tables)])


def test_every_public_results_class_is_tried(fitted):
    names = {name for name in elnoise.__all__ if name.endswith("Results")}
    assert type(fitted).__name__ in names and len(names) == 2 + len(MODELS)


def test_names_and_types(res):
    names = res.params.index
    for values in (res.params, res.bse, res.tvalues, res.pvalues):
        assert isinstance(values, pd.Series) and values.index.equals(names)
    assert res.cov_params().index.equals(names) and list(res.conf_int()) == [0, 1]
    assert_allclose(np.diag(res.cov_params()), res.bse**2)
    assert_allclose(res.cov_params(column="x"), res.bse["x"] ** 2)
    assert (res.nobs, res.cov_type, res.cov_kwds, res.classes) == (900, "HC0", {}, [0, 1])
    assert 900 - len(names) <= res.df_resid == res.df_resid_inference < 900
    assert res.compare_naive().loc["x", "corrected"] == res.params["x"]
    for part in ("coef", "odds_ratios", "proportions"):
        assert list(res.summary_frame(part, 0.1)) == COLUMNS
    assert_allclose(res.summary_frame("odds_ratios").loc["x"].iloc[0], np.exp(res.params["x"]))
    assert_allclose(res.t_test("x = 0").pvalue, res.pvalues["x"])
    assert_allclose(res.wald_test_terms().table.loc["x", "pvalue"], res.pvalues["x"])
    assert_allclose(res.posterior().sum(axis=1), 1)
    assert res.label_issues()["error_probability"].is_monotonic_decreasing
    assert res.get_proportions(by="sex").index.names == ["sex", "true"]
    effects = res.get_margeff(by="sex", at={"x": [0, 1]}).summary_frame()
    assert effects.index.names[:2] == ["x", "sex"] and (effects["std_err"] > 0).all()
    assert res.diagnostics().verdict in str(res.summary())
    assert "x" in str(elnoise.regression_table({"fit": res}, exponentiate=True))
    pyplot.close(res.plot_coefficients(exponentiate=True))


def test_subgroups_are_compared(res):
    for method in (res.get_proportions, res.label_accuracy):
        with caught():
            each, change = method("sex"), method("sex", contrast="difference")
        assert list(each) == COLUMNS and list(change) == [*COLUMNS, "pvalue", "joint_pvalue"]
        first, second = each["estimate"].to_numpy().reshape(2, -1)
        assert_allclose(change["estimate"], second - first, atol=1e-12)
        assert_allclose(change["pvalue"], change["joint_pvalue"], 1e-5)
    wide = res.label_accuracy()[["sensitivity", "specificity", "PPV", "NPV"]]
    assert_allclose(res.label_accuracy(alpha=0.05)["estimate"][:-2], np.ravel(wide))


def test_saving_and_pickling_change_nothing(res):
    file = io.BytesIO()
    res.save(file)
    for loaded in (elnoise.load(file.getvalue()), pickle.loads(pickle.dumps(res))):
        assert type(loaded) is type(res) and str(loaded.summary()) == str(res.summary())
        assert_allclose(readings(loaded), readings(res), atol=1e-7)
        margins = (each.get_margeff(by="sex").margeff_se for each in (loaded, res))
        assert_allclose(*margins, rtol=1e-6)


def test_use_t_reaches_every_interval_and_test(res):
    before, width = res.get_margeff().summary_frame(), np.ptp(res.conf_int().loc["x"])
    assert not res.use_t
    res.use_t = True
    quantile, after = stats.t.ppf(0.975, res.df_resid), res.get_margeff().summary_frame()
    assert_allclose(np.ptp(res.conf_int().loc["x"]) / width, quantile / stats.norm.ppf(0.975), 1e-4)
    assert_allclose(after["upper"] - after["estimate"], quantile * before["std_err"])
    assert_allclose(res.pvalues["x"], 2 * stats.t.sf(abs(res.tvalues["x"]), res.df_resid))
    assert_allclose(res.wald_test("x = 0").pvalue, res.pvalues["x"])
    assert pickle.loads(pickle.dumps(res)).use_t


def test_remove_data_keeps_what_needs_no_rows(res):
    before, text, size = readings(res), str(res.summary()), len(pickle.dumps(res))
    res.remove_data()
    assert len(pickle.dumps(res)) < size / 2 and str(res.summary()) == text
    assert_allclose(readings(pickle.loads(pickle.dumps(res))), before, atol=1e-7)
    for needs_rows in (res.get_margeff, res.posterior, res.predict, res.label_issues):
        with pytest.raises(ELNoiseError, match="remove_data"):
            needs_rows()
