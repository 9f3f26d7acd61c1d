"""Comparing subgroups' shares, and the labels' accuracy with its intervals."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from regression_data import survey
from statsmodels.stats.inter_rater import cohens_kappa
from statsmodels.stats.proportion import proportion_confint

from elnoise import DataError, ELNoiseError, ELNoiseWarning, ELNoisyLogit, NoisyGLM
from elnoise.inference.accuracy import Measures

from support import caught

pytestmark = pytest.mark.slow
DATA = survey(1200).assign(site=lambda d: d.index % 3, w=lambda d: d["time"])


def model(formula="u ~ x", validated="u_true", data=DATA, **options):
    return ELNoisyLogit.from_formula(formula, data, validated=validated, **options)


def test_the_measures_slopes_are_finite_differences():
    tables = np.random.default_rng(0).uniform(1, 9, (2, 3, 4))  # the last label is no class
    measures, step = Measures(np.arange(3), np.arange(4)), 1e-6
    values, slopes = measures.at(tables)
    for cell in np.ndindex(tables.shape):
        moved = tables.copy()
        moved[cell] += step
        assert_allclose(
            (measures.at(moved)[0] - values).ravel() / step, slopes[:, *cell], atol=1e-7
        )


def test_with_every_row_validated_the_figures_are_statsmodels():
    table = model().fit_aipw().label_accuracy(alpha=0.1).droplevel("label").T
    theirs = cohens_kappa(pd.crosstab(DATA["u"], DATA["u_true"]).to_numpy())
    assert_allclose(table["all", "kappa"][:2], [theirs.kappa, theirs.std_kappa])
    agree = DATA["u"] == DATA["u_true"]
    hits = {("all", "accuracy"): agree, ("b", "PPV"): agree[DATA["u"] == "b"]}
    hits["a", "specificity"] = DATA["u"][DATA["u_true"] != "a"] != "a"
    for key, own in hits.items():
        assert_allclose(table[key][2:], proportion_confint(own.sum(), len(own), 0.1, "wilson"))


@pytest.mark.parametrize("clustered", [False, True])
def test_contrasts_are_a_regressions_on_the_subgroups(clustered):
    data = DATA.assign(hit=1.0 * (DATA["t"] == DATA["t_true"]))
    cov = {"cov_type": "cluster", "cov_kwds": {"groups": data["g"]}} if clustered else {}
    res = model("t ~ 1", "t_true", data).fit_aipw(**cov)
    cov = cov or {"cov_type": "HC0"}
    tolerance = 2e-3 if clustered else 1e-6  # the small-sample factors differ
    for contrast, fit in (("difference", smf.ols), ("ratio", smf.poisson)):
        shares = res.get_proportions("site", contrast=contrast).xs(1, level="true")
        accuracy = res.label_accuracy("site", contrast=contrast).query("measure == 'sensitivity'")
        for ours, formula, rows in (
            (shares, "t_true ~ C(site)", data),
            (accuracy.xs(1, level="class"), "hit ~ C(site)", data[data["t_true"] == 1]),
        ):
            own = cov | ({"cov_kwds": {"groups": rows["g"]}, "use_t": True} if clustered else {})
            theirs = fit(formula, rows).fit(**own, **({"disp": 0} if contrast == "ratio" else {}))
            ends = np.column_stack([theirs.params, theirs.conf_int()])[1:]
            ends = np.exp(ends) if contrast == "ratio" else ends
            assert_allclose(ours[["estimate", "lower", "upper"]], ends, atol=tolerance)
            assert_allclose(ours["pvalue"], theirs.pvalues[1:], atol=5 * tolerance)
            if contrast == "difference":
                joint = theirs.wald_test(np.eye(3)[1:], scalar=True).pvalue
                assert_allclose(ours["joint_pvalue"], joint, atol=5 * tolerance)


def test_the_joint_test_of_three_classes_does_not_depend_on_the_first_subgroup():
    res = model(validated="u_known").fit_aipw()
    tables = [res.get_proportions(by, contrast="ratio") for by in ("site", -DATA["site"])]
    assert_allclose(tables[0]["joint_pvalue"], tables[1]["joint_pvalue"].iloc[0])


@pytest.mark.parametrize("options", [{}, {"noise_formula": "~ x"}])
@pytest.mark.parametrize("method", ["fit", "fit_aipw"])
def test_the_intervals_agree_with_those_of_the_rates(method, options):
    with caught():
        res = getattr(model(validated="u_known", **options), method)()
    table = res.label_accuracy(alpha=0.05)
    assert_allclose(table["estimate"][:-2], res.label_accuracy().iloc[:, 1:].to_numpy().ravel())
    for measure, part in (("sensitivity", "transition"), ("PPV", "confusion")):
        assert_allclose(table.xs(measure, level="measure"), res.summary_frame(part)[::4], atol=2e-3)


@pytest.mark.parametrize("method", ["fit", "fit_aipw"])
def test_each_of_several_labels_has_its_own_rows(method):
    flips = np.random.default_rng(1).random(len(DATA)) < 0.25
    data = DATA.assign(second=(DATA["t_true"] ^ flips).where(DATA["site"] > 0))
    with caught():
        res = getattr(model("t + second ~ x", "t_known", data), method)()
    ours = res.label_accuracy(alpha=0.05).xs("sensitivity", level="measure").iloc[:, :2]
    assert_allclose(ours, res.summary_frame("transition").iloc[[0, 3, 4, 7], :2], atol=1e-6)


def test_noise_by_compares_the_groups_own_rates():
    with caught():
        res = model("t ~ x + sex", "t_known", noise_by="sex").fit()
    row = res.label_accuracy("sex", contrast="difference").iloc[4]
    test = res.t_test("sensitivity_m - sensitivity_f = 0")
    assert_allclose(row[["estimate", "pvalue"]], np.ravel([test.effect[0], test.pvalue]), 1e-5)


def test_a_fit_that_assumes_equal_rates_does_not_test_them():
    rates = {"t": "sensitivity = 0.86, specificity = 0.83"}
    with caught():
        fits = (
            model("t ~ x", "t_known").fit(),
            NoisyGLM.from_formula("y ~ t", DATA, rates=rates).fit(),
        )
    for res in fits:
        with pytest.warns(ELNoiseWarning, match="cannot show whether they do"):
            table = res.label_accuracy("sex", contrast="difference")
        assert table["pvalue"].isna().tolist()[:4] == [True, True, False, False]


def test_errors_that_follow_the_response_are_found():
    res = NoisyGLM.from_formula("y ~ t + x", DATA, {"t": "t_known"}).fit()
    row = res.label_accuracy(DATA["y"] > 4.5, contrast="difference").iloc[-2]
    assert 0 < row["lower"] < 0.2 - 0.08 < row["upper"]


def test_a_subgroup_with_no_error_or_no_validated_row():
    site = np.where(DATA["t_known"].isna() & (DATA.index < 100), 2, DATA.index % 2)
    data = DATA.assign(t=DATA["t"].mask(site == 0, DATA["t_true"]))
    table = model("t ~ x", "t_known", data).fit_aipw().label_accuracy(site)
    count = ((site == 0) & (data["t_known"] == 1)).sum()
    row = table.iloc[6]  # the PPV of class 1, whose limit is Clopper and Pearson's
    assert row["estimate"] == 1 and row["lower"] == pytest.approx(0.025 ** (1 / count), abs=0.002)
    assert table.loc[2].isna().all(axis=None) and "no validated row" in table.notes[0]


def test_many_subgroups_and_missing_ones():
    res, by = model("t ~ x", "t_true").fit_aipw(), (DATA["g"] % 12).where(DATA.index > 50)
    agree = (DATA["t"] == DATA["t_true"]).groupby(by).mean()
    assert_allclose(res.label_accuracy(by).xs("accuracy", level="measure")["estimate"], agree)


def test_bad_contrasts_are_refused():
    res = model("t ~ x", "t_known").fit_aipw()
    for method in (res.get_proportions, res.label_accuracy):
        with pytest.raises(DataError, match="at least two"):
            method(contrast="ratio")
        with pytest.raises(ELNoiseError, match="'difference', 'ratio'"):
            method("sex", contrast="odds")
