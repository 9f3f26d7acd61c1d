"""What fit_aipw's results do: tests, classifiers, plans, reports and saving; and fit's check."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot as plt
from numpy.testing import assert_allclose
from scipy import special, stats
from sklearn.tree import DecisionTreeClassifier
from statsmodels.iolib.summary2 import summary_col

import elnoise
from elnoise import DataError, ELNoiseError, ELNoisyLogit

from support import FORMULA, caught, simulate, simulate_varying


def model(data, formula=FORMULA, validated="known", **options):
    return ELNoisyLogit.from_formula(formula, data, validated=validated, **options)


@pytest.fixture(scope="module")
def data():
    return simulate_varying(3000)


@pytest.fixture(scope="module")
def res(data):
    return model(data).fit_aipw()


@pytest.mark.filterwarnings("ignore:DescStat.* currently returns a plain tuple")
def test_with_every_row_validated_the_ratio_is_owens():
    data = simulate(300, 2)
    res, y = model(data, validated="true").fit_aipw(), data["true"].to_numpy(dtype=float)
    owen = sm.emplike.DescStat(y)
    test = res.el_test("w[1] = 0.35")
    assert (test.statistic, test.pvalue) == pytest.approx(owen.test_mean(0.35), rel=1e-3)
    assert res.conf_int_el("w[1]", 0.1) == pytest.approx(owen.ci_mean(0.1), abs=1e-4)
    hits, n = data["noisy"][y == 1].sum(), y.sum()
    binomial = 2 * (stats.binom.logpmf(hits, n, hits / n) - stats.binom.logpmf(hits, n, 0.65))
    one_sided = res.el_test("T[1|1] <= 0.65")
    assert one_sided.statistic == pytest.approx(binomial, rel=1e-3)
    assert one_sided.pvalue == pytest.approx(stats.chi2.sf(binomial, 1) / 2, rel=0.01)
    assert res.el_test("T[1|1] >= 0.65").pvalue == 1
    # With every coefficient fixed, the hypothesis is that the scores have a mean of 0.
    x, coef = sm.add_constant(data[["x1", "x2"]].to_numpy()), np.array([-0.5, 2.4, -1.0])
    scores = x * (y - special.expit(x @ coef))[:, None]
    test = res.el_test("Intercept = -0.5, x1 = 2.4, x2 = -1")
    expected = sm.emplike.DescStat(scores).mv_test_mean(np.zeros(3))
    assert test.df == 3 and (test.statistic, test.pvalue) == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_the_ratio_inverts_to_its_interval_and_is_near_walds(res):
    for name in ("x1", "T[1|1]", "w[0]"):
        lower, upper = res.conf_int_el(name)
        assert res.el_test(f"{name} = {upper}").pvalue == pytest.approx(0.05, abs=1e-3)
        assert_allclose(
            [lower, upper], res.t_test(f"{name} = 0.5").conf_int()[0], atol=(upper - lower) / 8
        )
    with pytest.raises(elnoise.ConstraintError):
        res.el_test("w[0] = 0.5, w[1] = 0.6")


@pytest.mark.slow
def test_classifiers_hold_their_limits_though_both_formulas_are_wrong():
    population, errors = simulate_varying(30_000, seed=100), []
    protected = population[population["true"] == 1]
    for seed in range(40):
        res = model(simulate_varying(2000, seed=2 * seed, share=0.2), "noisy ~ x1").fit_aipw()
        rules = [{}, {"delta": 0.1}, {"delta": 0.1, "method": "umbrella"}]
        calls = (res.np_classifier({1: 0.1}, **rule).predict(protected) for rule in rules)
        errors.append([(call != 1).mean() for call in calls])
    average, over = np.mean(errors, axis=0), np.mean(np.array(errors) > 0.1, axis=0)
    assert average[0] == pytest.approx(0.1, abs=0.01) and 0.25 < over[0] < 0.75
    assert (over[1:] <= 0.2).all() and average[2] < average[1] < 0.09


@pytest.mark.slow
def test_classifiers_of_three_classes_and_the_tradeoff():
    res = model(simulate_varying(6000, 3, share=0.3)).fit_aipw()
    limits, new = {1: 0.1, (2, 0): 0.05}, simulate(20_000, seed=9)
    loose, tight = (res.np_classifier(limits, delta=delta) for delta in (None, 0.05))
    rates = [pd.crosstab(new["true"], c.predict(new), normalize="index") for c in (loose, tight)]
    assert_allclose([1 - rates[0].loc[1, 1], rates[0].loc[2, 0]], [0.1, 0.05], atol=0.03)
    assert rates[1].loc[1, 1] > rates[0].loc[1, 1] and rates[1].loc[2, 0] < rates[0].loc[2, 0]
    curve = res.np_tradeoff({1: [0.1, 0.2], 2: 0.2})
    assert (curve["error[1]"] <= [0.1, 0.2]).all() and curve["objective"].is_monotonic_decreasing


def test_the_umbrella_is_an_order_statistic_of_the_validated_rows(data, res):
    protected = data[data["known"] == 1]
    allowed = stats.binom.ppf(0.05, len(protected), 0.1) - 1  # misses among the validated rows
    assert (res.np_classifier({1: 0.1}, method="umbrella").predict(protected) != 1).sum() == allowed
    tree = res.np_classifier(
        {1: 0.1}, method="umbrella", scorer=DecisionTreeClassifier(max_depth=2)
    )
    assert (tree.predict(protected) != 1).sum() < allowed  # its ties go to the protected class
    with pytest.raises(DataError, match="needs 2995 validated rows"):
        res.np_classifier({1: 0.001}, method="umbrella")
    by_label = data["true"].where(data.groupby("noisy").cumcount() < 200 + 400 * data["noisy"])
    with pytest.raises(ELNoiseError, match="simple random sample"):
        model(data, validated=by_label).fit_aipw().np_classifier({1: 0.1}, method="umbrella")


@pytest.mark.slow
@pytest.mark.parametrize("pilot", [0, 300])
def test_a_plan_beats_a_random_sample_and_predicts_its_precision(pilot):
    data = simulate(12_000, 2)
    first = data.index < pilot
    fitted = model(data, validated=data["true"].where(first) if pilot else None)
    plan = (fitted.fit_aipw() if pilot else fitted.fit()).plan_validation(1200)
    assert plan.probabilities[~first].sum() == pytest.approx(1200) and plan.probabilities.min() > 0
    before = pd.Series(first).groupby(data["noisy"]).transform("mean")
    assert_allclose(plan.validation_prob, 1 - (1 - before) * (1 - plan.probabilities))
    assert not (plan.draw() & first).any() and not plan.draw().equals(plan.draw(rng=1))

    def errors(chosen, prob):
        res = model(data, validated=data["true"].where(chosen)).fit_aipw(prob)
        return res.compare_naive()["corrected_std_err"]

    planned = np.mean([errors(first | plan.draw(seed), plan) for seed in range(4)], axis=0)
    at_random = errors(data.index < pilot + 1200, None)
    assert (planned < at_random).all()
    if pilot:  # without one it promises nothing
        assert_allclose(plan.precision["std_err"], planned, rtol=0.15)
        assert_allclose(plan.precision["random_std_err"], at_random, rtol=0.2)
    assert "1,200" in str(plan.summary())


def test_the_summary_sets_the_rivals_beside_the_fit(data, res):
    frame = res.compare_naive()
    for name, response in (("naive", "noisy"), ("validated", "known")):
        plain = sm.Logit.from_formula(f"{response} ~ x1 + x2", data).fit(disp=False, cov_type="HC0")
        assert_allclose(frame[[name, f"{name}_std_err"]][:3].T, [plain.params, plain.bse], 1e-5)
    text = str(res.summary(odds_ratios=True, digits=3, names={"x1": "Marker"}))
    assert f"{frame.loc['w[1]', 'worth']:,.0f} for the shares" in " ".join(text.split())
    assert "Marker" in text and f"{np.exp(res.params['x1']):.3f}" in text
    assert "x1" in str(summary_col([res]))


@pytest.mark.slow
def test_rows_are_ranked_and_drawn(data, res):
    issues = res.label_issues()
    wrong = (data["noisy"] != data["true"])[issues.index]
    assert wrong[:100].mean() > 0.8 and data["known"][issues.index].isna().all()
    assert issues["expected_errors"].iloc[-1] == pytest.approx(wrong.sum(), rel=0.2)
    new = data[data["known"].isna()]
    assert (res.posterior(new) - res.posterior().loc[new.index]).abs().mean(axis=None) < 0.05
    for figure in (res.plot_coefficients(), res.plot_profile("w[1]"), res.plot_np_roc([0.1, 0.3])):
        assert figure.axes[0].lines or figure.axes[0].collections
        plt.close(figure)


@pytest.mark.slow
def test_saving_keeps_everything(data, res):
    lean = io.BytesIO()
    res.save(lean, remove_data=True)
    whole, lean = pickle.loads(pickle.dumps(res)), elnoise.load(lean.getvalue())
    for loaded in (whole, lean):
        assert isinstance(loaded, elnoise.AIPWResults) and str(loaded.summary()) == str(
            res.summary()
        )
        assert_allclose(loaded.get_prediction(data[:3]).se, res.get_prediction(data[:3]).se)
    assert whole.conf_int_el("x1") == pytest.approx(res.conf_int_el("x1"))
    assert_allclose(whole.get_margeff().margeff_se, res.get_margeff().margeff_se)
    for needs_rows in (
        lambda: lean.el_test("x1 = 0"),
        lambda: lean.plan_validation(5),
        lean.label_issues,
    ):
        with pytest.raises(ELNoiseError, match="training rows"):
            needs_rows()


def test_what_needs_a_likelihood_says_so(res):
    for name in ("llf", "aic", "test_fit", "sensitivity"):
        assert not hasattr(res, name)
        with pytest.raises(ELNoiseError, match="no meaning for fit_aipw"):
            getattr(res, name)
    for call in (
        lambda: res.el_test("x1 = 0", "bootstrap"),
        lambda: res.np_classifier(0.1, method="er"),
    ):
        with pytest.raises(ELNoiseError, match="fit_aipw"):
            call()


@pytest.mark.slow
def test_the_likelihood_checks_itself_against_the_model_free_answer():
    def status(data, **options):
        with caught():
            table = model(data, **options).fit(n_starts=1).diagnostics().table
        return table.loc["model-free answer", "status"]

    varying, rng = simulate_varying(6000), np.random.default_rng(0)
    assert status(varying) == "fail" and status(varying, noise_formula="~ x1") == "ok"
    assert status(varying, validated=varying["known"].where(varying["noisy"] == 1)) == "skipped"
    statuses = []
    for seed in range(20):  # a true model with weak covariates
        weak = simulate(2000, 2, seed).assign(x1=lambda d: rng.normal(size=2000) + d["true"] / 2)
        known = weak["true"].where(weak.groupby("noisy").cumcount() < 50)
        statuses.append(status(weak, formula="noisy ~ x1", validated=known))
    assert statuses.count("ok") >= 19 and "fail" not in statuses
