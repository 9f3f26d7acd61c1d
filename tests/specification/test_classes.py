"""Answers that are no class, rows with no label, and rates by group."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import elnoise
from elnoise import ELNoisyLogit

from support import jacobian

CLASSES = ["no", "yes"]
T = np.array([[0.86, 0.12], [0.10, 0.78], [0.04, 0.10]])  # no, yes, unsure


def answers(n=4000, seed=0, n_validated=500):
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(n)
    true = (rng.random(n) < special.expit(-0.5 + 3 * x)).astype(int)
    names = np.array([*CLASSES, "unsure"], dtype=object)
    data = pd.DataFrame({"x": x, "true": names[true]})
    for label in "abc":
        data[label] = names[rng.multinomial(1, T.T[true]).argmax(axis=1)]
    return data.assign(known=data["true"][:n_validated])


@pytest.fixture(scope="module")
def data():
    return answers()


def model(data, formula="a ~ x", **options):
    return ELNoisyLogit.from_formula(formula, data, classes=CLASSES, **options)


def reloaded(item):
    file = io.BytesIO()
    item.save(file)
    return elnoise.load(file.getvalue())


@pytest.mark.slow
@pytest.mark.parametrize("labels", ["a", "abc"])
@pytest.mark.parametrize("method", ["newton", "lbfgs", "em"])
def test_the_fit_maximises_the_likelihood_of_all_the_answers(data, labels, method):
    data = data[:1500]
    codes = [data[label].map({"no": 0, "yes": 1, "unsure": 2}).to_numpy() for label in labels]

    def loss(point):
        joint = special.softmax(np.outer(point[0] + point[1] * data["x"], [0, 1]), axis=1)
        for own, table in zip(codes, point[2:].reshape(-1, 2, 2), strict=True):
            joint *= special.softmax(np.vstack([[0, 0], table]), axis=0)[own]
        return -np.log(joint.sum(axis=1)).sum()

    start = np.r_[-0.5, 3, np.tile(np.log(T[1:] / T[0]).ravel(), len(labels))]
    results = model(data, " + ".join(labels) + " ~ x").fit(method)
    best = optimize.minimize(loss, start)
    assert results.llf == pytest.approx(-best.fun, abs=1e-5)
    assert_allclose(results.params[:2], best.x[:2], atol=1e-3)
    assert results.transition_matrix.shape == (3 * len(labels), 2)


@pytest.mark.parametrize("options", [{}, {"noise_formula": "~ x"}, {"noise_by": "b"}])
def test_derivatives_match_finite_differences(data, options):
    made = model(data[:300], validated="known", **options)
    point = np.r_[-0.3, 2, np.linspace(0.05, 0.2, len(made.data.param_names) - 2)]
    assert_allclose(made.score(point), jacobian(made.loglike, point), rtol=1e-5, atol=1e-5)
    assert_allclose(made.hessian(point), jacobian(made.score, point), rtol=1e-5, atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("formula", ["a ~ x", "a + b + c ~ x"])
@pytest.mark.parametrize("estimator", ["fit", "fit_aipw"])
def test_every_result_allows_for_the_extra_answer(data, formula, estimator):
    results = getattr(model(data, formula, validated="known"), estimator)()
    rates = results.summary_frame("transition")
    truth = np.resize(T.ravel(), len(rates))
    assert (abs(rates["estimate"] - truth) < 3.5 * rates["std_err"]).all()
    assert results.classes == CLASSES and results.diagnostics().ok
    name = rates.index[5]
    assert name.endswith("[unsure|yes]") and name in str(results.summary())
    assert results.el_test(f"{name} = 0.1").pvalue > 0.01 > results.el_test(f"{name} = 0.3").pvalue
    lower, upper = results.conf_int_el(name)
    assert lower < 0.1 < upper
    assert_allclose(results.confusion_matrix.sum(axis=1), 1)
    assert_allclose(results.predict(which="observed").sum(axis=1), len(rates) / 6)
    assert results.get_prediction(data[:2], "observed").se.shape == (2, len(rates) / 2)
    assert_allclose(results.posterior(data[-5:]), results.posterior()[-5:], atol=0.1)
    assert set(results.label_issues()["observed"]) == set(CLASSES)
    assert (
        results.np_classifier({"yes": 0.1}, delta=0.1).evaluate(data, "true")["error"].iloc[1]
        < 0.11
    )
    assert results.plan_validation(100).probabilities[500:].sum() == pytest.approx(100)
    assert results.plot_transition() and results.plot_fit() and results.plot_coefficients()
    assert str(reloaded(results).summary()) == str(results.summary())


def test_accuracy_counts_an_abstention_as_neither_right_nor_negative(data):
    results = model(data, validated="true").fit_aipw()
    said, true = data["a"], data["true"]
    expected = [
        (said[true == "yes"] == "yes").mean(),
        (said[true == "no"] == "no").mean(),
        (true[said == "yes"] == "yes").mean(),
        (true[said == "no"] == "no").mean(),
    ]
    assert_allclose(results.label_accuracy().iloc[1, 1:], expected)
    named = data[said != "unsure"]
    assert results.compare_naive().loc["w[yes]", "naive"] == pytest.approx(
        (named["a"] == "yes").mean()
    )


@pytest.mark.slow
def test_the_likelihoods_other_uses(data):
    counts = pd.crosstab(data["b"], data["true"].rename("truth"))
    results = model(data, validation_counts=counts).fit(
        cov_type="bootstrap", cov_kwds={"n_boot": 30}
    )
    assert_allclose(results.bse, model(data, validation_counts=counts).fit().bse, rtol=0.45)
    assert results.compare_naive().loc["x", "naive"] < 2 and results.llr > 0
    assert results.resid_response.shape == (len(data), 3)
    assert results.el_test("symmetric").df == 1
    assert results.el_test("T[unsure|no] = T[unsure|yes]", "bootstrap", n_boot=19).pvalue == 0.05
    known = model(data, constraints=T).fit()
    scenario = results.sensitivity(
        dict(zip(results.params.index[2:], known.params[2:], strict=True))
    )
    assert_allclose(scenario["estimate"][:2], known.params[:2], atol=1e-5)
    assert model(data, "a + b + c ~ 1").fit().test_fit().df == 26 - 13


def test_classes_set_the_order_and_are_checked(data):
    assert ELNoisyLogit.from_formula("a ~ x", data, classes=["yes", "no"]).fit().params["x"] < 0
    for classes in (["no", "maybe"], ["no"], "no", ["no", "no"]):
        with pytest.raises(elnoise.DataError, match="classes="):
            ELNoisyLogit.from_formula("a ~ x", data, classes=classes)


def test_a_value_that_is_no_class_is_pointed_out(data):
    with pytest.warns(elnoise.ELNoiseWarning, match=r"abstention.*classes=\['no', 'yes'\]"):
        ELNoisyLogit.from_formula("a + b + c ~ x", data.replace("unsure", "Inconclusive"))
    with pytest.warns(elnoise.ELNoiseWarning, match=r"no validated row.*classes="):
        made = ELNoisyLogit.from_formula("a ~ x", data.replace("unsure", "blue"), validated="known")
    with pytest.raises(elnoise.IdentificationError, match="classes="):
        made.fit_aipw()
    ELNoisyLogit.from_formula("a ~ x", data, classes=["no", "yes", "unsure"])


@pytest.mark.parametrize("other", ["I'm not sure", "[UNK]", "Cannot be determined", -100, 255])
def test_abstentions_and_codes_to_ignore_are_pointed_out(data, other):
    said = data["a"].map({"no": 0, "yes": 1, "unsure": other})
    with pytest.warns(elnoise.ELNoiseWarning, match="classes="):
        ELNoisyLogit.from_formula("a ~ x", data.assign(a=said))


def silent(seed=0, of_yes=0.35):
    data = answers(2000, seed, 300).replace("unsure", "no")
    lost = np.random.default_rng(seed + 1).random(2000) < np.where(
        data["true"] == "yes", of_yes, 0.02
    )
    data.loc[lost, ["a", "b"]] = None
    return data


@pytest.mark.slow
@pytest.mark.parametrize("labels", [["a"], ["a", "b"]])
@pytest.mark.parametrize("from_arrays", [False, True])
def test_fit_aipw_keeps_unlabelled_rows_if_some_are_validated(labels, from_arrays):
    data = silent()
    if from_arrays:
        made = ELNoisyLogit(data[labels], data[["x"]].assign(const=1), validated=data["known"])
    else:
        made = ELNoisyLogit.from_formula(" + ".join(labels) + " ~ x", data, validated="known")
    for results in (made.fit_aipw(), reloaded(made).fit_aipw(), reloaded(made.fit_aipw())):
        share = results.summary_frame("proportions").iloc[1]
        assert results.nobs == 2000 and "labelled rows only" not in str(results.summary())
        assert share["lower"] < (data["true"] == "yes").mean() < share["upper"]
    with pytest.warns(
        elnoise.IdentificationWarning, match="missing labels depend on the true class"
    ):
        assert made.fit().diagnostics().table.loc["missing labels", "status"] == "warn"


def test_no_answer_is_one_more_answer():
    data = silent()
    results = ELNoisyLogit.from_formula("a ~ x", data, validated="known").fit_aipw()
    named = model(data.fillna({"a": "nothing"}), validated="known").fit_aipw()
    assert_allclose(results.conf_int(), named.conf_int())
    assert results.transition_matrix.index[-1] == "(no label)"


@pytest.mark.slow
def test_the_summary_says_when_only_labelled_rows_are_described():
    data = silent()
    data["known"] = data["known"].where(data["a"].notna())
    made = ELNoisyLogit.from_formula("a ~ x", data, validated="known")
    for results in (made.fit(), made.fit_aipw()):
        assert "labelled rows only" in " ".join(results.summary().notes)
    at_random = ELNoisyLogit.from_formula("a ~ x", silent(of_yes=0.02), validated="known").fit()
    assert at_random.diagnostics().table.loc["missing labels", "status"] == "note"


@pytest.mark.slow
def test_a_rater_with_no_ratings_is_left_out(data):
    data = data.assign(d=data["a"].where(data["x"] > 0))
    results = model(data, "a + b + c + d ~ x", subset=data["x"] < 0).fit()
    assert results.params.equals(model(data[data["x"] < 0], "a + b + c ~ x").fit().params)
    with pytest.warns(elnoise.ELNoiseWarning, match="'d' is missing in all the rows"):
        model(data, "a + b + d ~ x", subset=data["x"] < 0)


SMOKERS = pd.DataFrame({"case": [1, 1, 0, 0], "smoke": [1, 0, 1, 0], "n": [215, 1449, 668, 4296]})
RATES = {1: [[0.99, 0.22], [0.01, 0.78]], 0: [[0.97, 0.10], [0.03, 0.90]]}


def smokers(**options):
    return ELNoisyLogit.from_formula(
        "smoke ~ case", SMOKERS, freq_weights="n", noise_by="case", **options
    )


@pytest.mark.slow
def test_differential_misclassification_gives_the_back_calculated_odds_ratio():
    results = smokers(constraints=RATES).fit()
    assert results.params["case"] == pytest.approx(0.29326, abs=1e-5)
    assert results.diagnostics().verdict == "ok"
    written = "T_1[1|1] = 0.78, T_1[0|0] = 0.99, T_0[1|1] = 0.9, T_0[0|0] = 0.97"
    assert_allclose(smokers(constraints=written).fit().params, results.params, atol=1e-8)
    drawn = results.sensitivity({"T_1[1|1]": [0.78, 0.9]}).query("parameter == 'case'")
    assert drawn["estimate"].iloc[0] == pytest.approx(0.29326, abs=1e-5)
    assert_allclose(reloaded(results).posterior(SMOKERS), results.posterior())


@pytest.mark.slow
def test_each_group_takes_its_own_validation_counts():
    counts = {group: np.multiply(table, 400).round() for group, table in RATES.items()}
    results = smokers(validation_counts=counts).fit()
    assert results.params["case"] == pytest.approx(0.29326, abs=1e-5)
    assert results.bse["case"] > 1.3 * smokers(constraints=RATES).fit().bse["case"]
    assert results.el_test("shared").pvalue < 0.001 and results.diagnostics().ok
    for options in ({}, {"validation_counts": {0: counts[0]}}):
        with pytest.raises(elnoise.IdentificationError):
            smokers(**options).fit()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Do not trust this fit. The noise rates depend")  # p = 0.008
def test_groups_with_shared_rates_are_the_plain_model(data):
    data = data.replace("unsure", "no").assign(sex=np.resize(["female", "male"], len(data)))
    plain = model(data, validated="known").fit()
    grouped = model(data, validated="known", noise_by="sex").fit()
    shared = grouped.el_test("T_female = T_male").restricted
    assert shared.llf == pytest.approx(plain.llf)
    assert shared.params["T_male[no|yes]"] == pytest.approx(plain.params["T[no|yes]"], abs=1e-6)
    assert grouped.diagnostics().verdict == "ok"
    rates = model(data, validated="true", noise_by="sex").fit_aipw().params
    men = data.query("sex == 'male' and true == 'yes'")
    assert rates["T_male[no|yes]"] == pytest.approx((men["a"] == "no").mean())
    for options in ({"formula": "a + b ~ x"}, {"noise_formula": "~ x"}):
        with pytest.raises(elnoise.DataError, match="noise_by="):
            model(data, noise_by="sex", **options)


def test_a_stray_answer_that_validation_missed_does_not_stop_the_fit(data):
    stray = data.assign(a=data["a"].mask(data.index >= 3997, "As a language model"))
    results, plain = (model(own, validated="known").fit_aipw() for own in (stray, data))
    assert_allclose(
        results.summary_frame("proportions"), plain.summary_frame("proportions"), rtol=0.05
    )
    row = results.transition_matrix.loc["As a language model"]
    assert row @ results.class_proportions == pytest.approx(3 / 4000, rel=0.02)
    with pytest.raises(elnoise.DataError, match="No row with the label 'late' is validated"):
        model(
            data.assign(a=data["a"].mask(data.index >= 3500, "late")), validated="known"
        ).fit_aipw()
