"""Tests of nondifferential errors, and of each class's sensitivity and predictive values."""

import numpy as np
import pytest
from regression_data import survey
from scipy import stats
from statsmodels.stats.proportion import proportions_ztest

from elnoise import ConstraintError, ELNoiseError, ELNoisyLogit

from support import caught

pytestmark = pytest.mark.slow
DATA = survey(1200)


def model(formula="u ~ x", validated="u_known", data=DATA, **options):
    return ELNoisyLogit.from_formula(formula, data, validated=validated, **options)


def test_constant_noise_of_known_classes_is_the_robust_score_test_in_each():
    statistic = 0
    for _, rows in DATA.groupby("t_true"):
        products = (rows["t"] - rows["t"].mean()) * (rows["y"] - rows["y"].mean())
        statistic += products.sum() ** 2 / (products**2).sum()
    test = model("t ~ y", "t_true").fit_aipw().el_test("constant_noise")
    assert (test.statistic, test.df) == (pytest.approx(statistic), 2)
    n_errors = (DATA["t"] != DATA["t_true"]).sum()
    assert test.pvalue == pytest.approx(stats.f.sf(statistic / 2, 2, n_errors))


def test_constant_noise_finds_errors_that_follow_a_covariate():
    data = survey(12_000)  # t's errors follow y, and u's nothing
    assert model("t ~ y", "t_known", data).fit_aipw().el_test("constant_noise").pvalue < 0.001
    test = model("u ~ y", data=data).fit_aipw().el_test("constant_noise")
    assert test.df == 6 and test.pvalue > 0.05
    with pytest.raises(ConstraintError, match="needs a covariate"):
        model("u ~ 1").fit_aipw().el_test("constant_noise")


def test_a_predictive_value_of_known_classes_has_the_score_test_of_a_proportion():
    res, hits = model(validated="u_true").fit_aipw(), DATA["u_true"][DATA["u"] == "b"] == "b"
    for relation, side in (("=", "two-sided"), (">=", "smaller")):
        theirs = proportions_ztest(hits.sum(), len(hits), 0.88, side, prop_var=0.88)[1]
        assert res.el_test(f"PPV[b] {relation} 0.88").pvalue == pytest.approx(theirs)
    assert res.el_test("PPV[b] <= 0.88").pvalue == 1


@pytest.mark.parametrize("method", ["fit", "fit_aipw"])
def test_each_measure_is_rejected_at_the_end_of_its_interval(method):
    res = getattr(model(), method)()
    table = res.label_accuracy(alpha=0.1).droplevel("label")
    for name, row in {"specificity[a]": 1, "NPV[c]": 11, "accuracy": 12, "kappa": 13}.items():
        lower, upper = table.iloc[row, 2:]
        assert res.el_test(f"{name} <= {lower:.9f}").pvalue == pytest.approx(0.05)
        assert res.el_test(f"{name} = {upper:.9f}").pvalue == pytest.approx(0.1)
    by_name, by_cell = (res.el_test(f"{name} >= 0.97") for name in ("sensitivity[b]", "T[b|b]"))
    assert by_name.statistic == by_cell.statistic > 0
    for hypothesis, message in (
        ("PPV >= 0.8", "estimates no 'PPV'"),
        ("PPV[d] >= 0.8", "Name a row"),
        ("PPV[a] >= 80", "between 0 and 1"),
        ("PPV[a] = PPV[b]", "alone against a number"),
        ("specificity[a] >= 0.8, x[b] = 0", "alone against a number"),
    ):
        with pytest.raises(ELNoiseError, match=message):
            res.el_test(hypothesis)


def test_names_with_two_classes_several_labels_or_a_covariate_of_the_same_name():
    flips = np.random.default_rng(1).random(len(DATA)) < 0.25
    data = DATA.assign(second=DATA["t_true"] ^ flips, accuracy=DATA["x"])
    with caught():
        res = model("t + second ~ accuracy", "t_known", data).fit()
    for first, second in (("specificity_t[0]", "T_t[1|1]"), ("PPV_second", "NPV_second[0]")):
        tests = [res.el_test(f"{name} = 0.8") for name in (first, second)]
        assert tests[0].statistic == pytest.approx(tests[1].statistic)
    z = (res.params["accuracy"] - 0.5) / res.bse["accuracy"]
    assert res.el_test("accuracy = 0.5").pvalue == pytest.approx(
        2 * stats.norm.sf(abs(z)), abs=0.03
    )
