"""learner=: out-of-fold scores as the design."""

import io

import joblib
import learners
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special
from sklearn.compose import make_column_transformer
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis, QuadraticDiscriminantAnalysis
from sklearn.dummy import DummyClassifier
from sklearn.ensemble import ExtraTreesClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.naive_bayes import GaussianNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures, StandardScaler
from sklearn.svm import LinearSVC

import elnoise
from elnoise import DataError, ELNoiseError, ELNoiseWarning, ELNoisyLogit, datasets, np_rule
from elnoise.likelihood.loglike import Order
from elnoise.likelihood.penalties import Ridge
from elnoise.optimize.problem import blank
from elnoise.sklearn import ELNoisyClassifier

from support import FORMULA, LOPSIDED, caught, fit, jacobian, shared, simulate

RATES = np.array([[0.92, 0.2], [0.08, 0.8]])


def disc(n=3000, seed=0):
    """Class 1 fills a disc, so that no line separates the classes."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal((n, 2))
    true = (rng.random(n) < special.expit(6 - 4 * (x**2).sum(axis=1))).astype(int)
    noisy = datasets.corrupt_labels(true, RATES, rng)
    return pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], "true": true, "noisy": noisy})


def forest():
    return ExtraTreesClassifier(25, min_samples_leaf=3)


def scores(results):
    return pd.DataFrame(results.model.exog, results.predict().index, results.model.exog_names)


class Recorder:
    """No scikit-learn object. It keeps what it was trained on, and always says one thing."""

    def __init__(self, answer=(0.5, 0.5)):
        self.answer = answer

    def fit(self, x, y, sample_weight=None):
        self.x, self.weights = x, sample_weight
        return self

    def predict_proba(self, x):
        return np.tile(self.answer, (len(x), 1))


def trained(results):
    return results._layout.learner.models


@pytest.fixture(scope="module")
def learned():
    return fit(disc(), learner=forest())


@pytest.mark.slow
def test_a_round_boundary_is_learned_with_its_rates_and_its_limit(learned):
    test, table = disc(20_000, 1), learned.summary_frame("transition")
    assert learned.diagnostics().ok
    assert (table["lower"] < RATES.ravel()).all() and (RATES.ravel() < table["upper"]).all()
    # Over 15 seeds the two rates miss by 0.017 and 0.028 (root mean square).
    errors = table["std_err"][["T[1|0]", "T[0|1]"]] / [0.017, 0.028]
    assert errors.between(0.8, 2.5).all()
    assert learned.class_proportions[1] == pytest.approx(test["true"].mean(), abs=0.03)
    errors = learned.np_classifier({1: 0.05}).evaluate(test, "true")["error"]
    best = special.expit(6 - 4 * (test["x1"] ** 2 + test["x2"] ** 2))
    proba = np.column_stack([1 - best, best])
    bayes = np_rule(proba, {1: errors[1]}).evaluate(proba, test["true"])["error"]
    assert errors[1] == pytest.approx(0.05, abs=0.02) and errors[0] < bayes[0] + 0.05


@pytest.mark.slow
def test_ratio_tests_agree_with_the_intervals_and_need_no_bootstrap(learned):
    lower, upper = learned.summary_frame("transition").loc["T[0|1]", ["lower", "upper"]]
    ends = learned.conf_int_el("T[0|1]")
    assert ends == pytest.approx((lower, upper), abs=0.1 * (upper - lower))
    test = learned.el_test(f"T[0|1] = {ends[1]}")
    assert test.pvalue == pytest.approx(0.05, abs=0.02) and "calibration" in test.distribution
    assert learned.el_test("no_noise").pvalue < 0.01


@pytest.mark.slow
def test_no_rows_label_reaches_its_own_score():
    data = disc(400)
    changed = data.assign(noisy=data["noisy"].where(data.index != 7, 1 - data["noisy"]))
    with caught():
        before, after = (scores(fit(d, learner=KNeighborsClassifier(3))) for d in (data, changed))
    assert (before.loc[7] == after.loc[7]).all() and not before.equals(after)


@pytest.mark.parametrize("copies", [1, 3])
@pytest.mark.slow
def test_a_learner_that_memorises_does_no_harm(copies):
    data = simulate(classes=2)
    linear = fit(data)
    repeated = pd.concat([data] * copies, ignore_index=True)
    results = fit(repeated, learner=KNeighborsClassifier(1))
    assert np.allclose(results.transition_matrix, linear.transition_matrix, atol=0.01)
    assert np.abs(results.predict(data) - linear.predict(data)).mean(axis=None) < 0.02


def test_training_rows_given_again_get_their_out_of_fold_scores(learned):
    data = disc()
    assert np.allclose(learned.predict(data), learned.predict())
    assert np.allclose(learned.posterior(data[::-1]), learned.posterior()[::-1])
    assert np.allclose(learned.model.predict(learned.params, data), learned.predict())


def test_new_rows_are_scored_one_by_one_and_gaps_stay_gaps(learned):
    new = pd.DataFrame({"x1": [0.0, np.nan, 3.0], "x2": 0.1}, index=list("abc"))
    proba = learned.predict(new)[1]
    assert proba["a"] > 0.9 and np.isnan(proba["b"]) and proba["c"] < 0.1
    assert learned.predict(new[2:])[1]["c"] == pytest.approx(proba["c"])
    assert learned.np_classifier({1: 0.1}).predict(new).fillna(-1).tolist() == [1, -1, 0]


def test_clusters_stay_whole_and_weights_reach_the_learner():
    data = simulate(600, 2).assign(school=lambda d: d.index // 20, w=lambda d: 1 + d.index % 3)
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "school"}}
    with caught():
        results = fit(data, learner=Recorder(), sampling_weights="w", **clustered)
    for model in trained(results):
        rows = data.set_index("x1").loc[model.x[:, 0]]
        assert len(rows) == 480 and (rows["school"].value_counts() == 20).all()
        assert np.allclose(model.weights, rows["w"] / 2)


@pytest.mark.slow
def test_weights_pass_through_pipelines_and_searches_or_their_loss_is_told():
    data = simulate(classes=2).assign(w=lambda d: np.where(d["x2"] > 0, 9, 1))
    plain = scores(fit(data, learner=GaussianNB(), sampling_weights="w"))
    search = GridSearchCV(GaussianNB(), {"var_smoothing": [1e-9]}, cv=2)
    for wrapped in (make_pipeline(StandardScaler(), GaussianNB()), search):
        found = scores(fit(data, learner=wrapped, sampling_weights="w"))
        assert np.allclose(found, plain, atol=1e-5)
    assert not np.allclose(scores(fit(data, learner=GaussianNB())), plain, atol=0.01)
    with pytest.warns(ELNoiseWarning, match="takes no sample_weight"):
        fit(data, learner=KNeighborsClassifier(), sampling_weights="w")


@pytest.mark.slow
def test_results_depend_on_no_order_of_rows_or_number_of_workers(learned):
    learner, state = forest(), np.random.get_state()[1].copy()  # noqa: NPY002
    with joblib.parallel_config("threading"):
        shuffled = fit(disc().sample(frac=1, random_state=0), learner=learner, n_jobs=2)
    assert np.allclose(shuffled.params, learned.params, atol=1e-6)
    assert learner.random_state is None and not hasattr(learner, "estimators_")
    assert not np.allclose(fit(disc(), learner=learner, rng=1).params, learned.params, atol=1e-3)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.slow
def test_a_pipeline_gets_the_columns_by_name():
    squares = make_column_transformer((PolynomialFeatures(), ["x1", "x2"]))
    results = fit(disc(), learner=make_pipeline(squares, LogisticRegression()))
    assert "ColumnTransformer + LogisticRegression" in str(results.summary())
    assert results.predict({"x1": [0, 2], "x2": [0, 0]})[1].round().tolist() == [1, 0]


@pytest.mark.slow
def test_arrays_need_no_constant_and_the_estimator_agrees(learned):
    data, new = disc(), disc(50, 1)
    x, y = data[["x1", "x2"]], data["noisy"]
    results = ELNoisyLogit(y.to_numpy(), x.to_numpy(), learner=GaussianNB()).fit()
    by_formula = fit(data, learner=GaussianNB()).predict(new)
    assert np.allclose(results.predict(new[["x1", "x2"]].to_numpy()), by_formula, atol=0.05)
    twice = x.assign(again=x["x1"])  # collinear features are the learner's business
    with caught():
        estimator = ELNoisyClassifier(learner=forest(), alpha={1: 0.05}).fit(twice, y)
    assert (estimator.predict(twice) == data["true"]).mean() > 0.85


@pytest.mark.slow
def test_three_classes_with_constraints_cells_and_another_reference(three):
    three["noisy"] = three["noisy"].map(dict(enumerate("abc")))
    options = {"learner": QuadraticDiscriminantAnalysis(), "constraints": "T[a|b] = 0.03"}
    results, other = fit(three, **options), fit(three, reference="c", **options)
    assert results.transition_matrix.loc["a", "b"] == pytest.approx(0.03)
    assert np.allclose(results.transition_matrix, LOPSIDED, atol=0.05)
    assert np.allclose(other.predict(), results.predict(), atol=1e-4)
    test = simulate(20_000, seed=1)
    rule = results.np_classifier({"a": 0.1, ("b", "c"): 0.03})
    errors = rule.evaluate(test, test["true"].map(dict(enumerate("abc"))))
    assert errors["excess"].dropna().abs().max() < 0.03


@pytest.mark.slow
def test_several_labels_with_gaps_and_an_answer_that_is_no_class():
    data, rng = disc(), np.random.default_rng(5)
    second = pd.Series(datasets.corrupt_labels(data["true"], 0.3, rng)).astype(object)
    data["second"] = second.mask(rng.random(3000) < 0.1, "unsure").mask(rng.random(3000) < 0.3)
    model = ELNoisyLogit.from_formula(
        "noisy + second ~ x1 + x2", data, classes=[0, 1], learner=forest()
    )
    results = model.fit()
    assert np.allclose(results.transition_matrix.loc["noisy"][:2], RATES, atol=0.04)
    assert (results.posterior().idxmax(axis=1) == data["true"]).mean() > 0.93


@pytest.mark.slow
def test_validated_rows_hold_the_limit_under_noise_that_no_model_fits():
    data, test, rng = disc(4000), disc(20_000, 1), np.random.default_rng(2)
    missed = (data["true"] == 1) & (rng.random(4000) < np.where(data["x1"] > 0.5, 0.6, 0.05))
    data["noisy"], data["known"] = data["true"].mask(missed, 0), data["true"][:800]
    model = ELNoisyLogit.from_formula(FORMULA, data, validated="known", learner=forest())
    results = model.fit_aipw()
    errors = results.np_classifier({1: 0.1}).evaluate(test, "true")["error"]
    assert errors[1] == pytest.approx(0.1, abs=0.03) and errors[0] < 0.25  # a line has over 0.7
    text = str(results.summary())
    assert "ExtraTreesClassifier" in text and "score 1" not in text


@pytest.mark.slow
@pytest.mark.parametrize("slope", [0, 0.8])
def test_classes_that_overlap_everywhere_are_not_ok(slope):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((2000, 2)), columns=["x1", "x2"])
    true = (rng.random(2000) < special.expit(slope * data["x1"])).astype(int)
    with caught():
        results = fit(data.assign(noisy=datasets.corrupt_labels(true, 0.2, rng)), learner=forest())
    assert not results.diagnostics().ok and "anchor rows" in results.diagnostics().verdict


@pytest.mark.slow
def test_a_learner_that_learns_nothing_leaves_the_linear_scores(two):
    results = fit(two, learner=DummyClassifier())
    assert results.model.exog_names == ["Intercept", "linear score 1"]
    assert np.allclose(results.transition_matrix, fit(two).transition_matrix, atol=0.01)


@pytest.mark.slow
def test_nothing_shows_the_calibration_as_effects(learned):
    text = str(learned.summary())
    assert "ExtraTreesClassifier, cross-fitted in 5 folds" in text and "score 1" not in text
    assert learned.compare_naive().index.tolist() == ["w[0]", "w[1]"]
    assert learned.sensitivity({"T[1|1]": 0.8})["parameter"].tolist() == ["w[0]", "w[1]"]
    assert "score 1" not in str(elnoise.compare_fits({"forest": learned, "again": learned}))
    for call in (
        learned.get_margeff,
        learned.plot_coefficients,
        lambda: learned.summary(odds_ratios=True),
        lambda: learned.summary_frame("odds_ratios"),
    ):
        with pytest.raises(ELNoiseError, match="no meaning with learner="):
            call()


@pytest.mark.slow
def test_the_rest_of_the_results_work(learned):
    data = disc()
    top = learned.label_issues().index[:200]
    assert (data["noisy"] != data["true"])[top].mean() > 0.9
    errors = learned.np_classifier(0.1).evaluate(disc(20_000, 1), "true")["error"]
    assert 0.8 < learned.np_roc([0.1])["power"].item() < 1 - errors[1]  # it errs towards less noise
    shares = learned.get_proportions(by=data["x1"] > 1)
    assert shares["estimate"].iloc[-1] == pytest.approx(
        data["true"][data["x1"] > 1].mean(), abs=0.05
    )
    for plot in (learned.plot_transition, learned.plot_fit, learned.plot_np_roc):
        assert plot().axes
    for method in ("er", "umbrella"):
        rule = learned.np_classifier({1: 0.1}, method=method)
        assert rule.evaluate(disc(5000, 1), "true")["error"].max() < 0.25


@pytest.mark.slow
@pytest.mark.parametrize("remove_data", [False, True])
def test_saved_results_and_classifiers_predict_as_before(learned, remove_data):
    file, second, new = io.BytesIO(), io.BytesIO(), disc(50, 1)
    learned.save(file, remove_data=remove_data)
    loaded = elnoise.load(io.BytesIO(file.getvalue()))
    assert loaded.predict(new).equals(learned.predict(new))
    assert str(loaded.summary()) == str(learned.summary())
    rule = learned.np_classifier({1: 0.1})
    rule.save(second)
    assert elnoise.load(io.BytesIO(second.getvalue())).predict(new).equals(rule.predict(new))
    if not remove_data:
        assert np.allclose(loaded.model.fit().params, learned.params)


class Failing(Recorder):
    def fit(self, x, y):
        raise ValueError("out of luck")


@pytest.mark.parametrize(
    ("learner", "formula", "message"),
    [
        (LinearSVC(), FORMULA, "has no predict_proba.*CalibratedClassifierCV"),
        (GaussianNB, FORMULA, "not a class"),
        (Recorder((np.nan, np.nan)), FORMULA, "gave NaN"),
        (Recorder((2.0, -1.0)), FORMULA, "not probabilities"),
        (Recorder((1.0,)), FORMULA, "one column for each class"),
        (Failing(), FORMULA, "failed in fold 1, with ValueError: out of luck"),
        (Recorder(), "noisy ~ 1", "needs covariates"),
        (Recorder(), "noisy ~ x1 + offset(x2)", "no offset"),
    ],
)
def test_a_learner_that_cannot_serve_is_refused(learner, formula, message):
    with pytest.raises(ELNoiseError, match=message):
        fit(disc(200), formula, learner=learner)


def test_a_class_too_rare_for_the_folds_is_refused():
    data = disc(200).assign(school=lambda d: d.index // 10)
    data.loc[:3, "noisy"] = 2
    with pytest.raises(DataError, match=r"label 2 is too rare.* 4 rows"):
        fit(data, learner=GaussianNB())
    data.loc[:7, "noisy"] = 2
    with pytest.raises(DataError, match="8 rows, all in one fold"):
        fit(data, learner=GaussianNB(), cov_type="cluster", cov_kwds={"groups": "school"})


def test_an_untrained_model_has_no_likelihood():
    with pytest.raises(ELNoiseError, match="once the learner is trained"):
        ELNoisyLogit.from_formula(FORMULA, disc(200), learner=forest()).loglike([0, 0.1, 0.1])


def test_a_costly_limit_is_named_with_what_relaxing_it_buys():
    """Class 0 is apart, but 2% of its probability lies thinly over the other rows."""
    tail = np.linspace(0.0005, 0.0015, 950)
    proba = np.vstack([np.tile([1.0, 0.0], (50, 1)), np.column_stack([tail, 1 - tail])])
    with pytest.warns(ELNoiseWarning, match=r"0\.01 on 0 is costly: at 0\.03 .* to 0\.000"):
        rule = np_rule(proba, {0: 0.01})
    assert rule.objective > 0.3 and "is costly" in str(rule.summary())
    assert np_rule(proba, {0: 0.03}).objective == pytest.approx(0)
    with pytest.raises(elnoise.InfeasibleError, match="Raising only the limit on 0, to"):
        np_rule(proba, {0: 0.01, 1: 0.05})


@pytest.mark.slow
def test_a_separate_class_takes_in_none_of_the_others_wrong_labels():
    """These labels have a lower maximum, in which the Bombay beans' limit costs all the others."""
    shared("dry_bean.csv")
    x, true, noisy, *_ = learners.draw(np.random.default_rng([3680845363, 1]), "Dry Bean")
    results = ELNoisyLogit(noisy, x, learner=LinearDiscriminantAnalysis()).fit(n_starts=1)
    assert results.predict()[1][true != 1].sum() < 0.01 * np.sum(true == 1)
    with pytest.warns(elnoise.IdentificationWarning, match="test of fit"):
        assert results.np_classifier(*learners.PROBLEMS["Dry Bean"]).objective < 0.15


def test_a_lighter_ridge_is_the_best_split_between_two_ridges():
    rng = np.random.default_rng(0)
    heavy, directions = Ridge(np.diag([0.0, 2, 3, 5]), 3), rng.normal(size=(2, 2, 4))
    light, coef = heavy.lighter_along(directions, 0.1), rng.normal(size=(2, 4))

    def penalty(ridge, beta):
        return -ridge.add_to(beta.ravel(), blank(8, Order.VALUE))

    weight = 0.1 * max(penalty(heavy, direction) for direction in directions)
    best = optimize.minimize(
        lambda d: penalty(heavy, coef - np.tensordot(d, directions, 1)) + weight * d @ d, [0, 0]
    )
    assert penalty(light, coef) == pytest.approx(best.fun) != pytest.approx(penalty(heavy, coef))
    at = blank(8, Order.HESSIAN)
    light.add_to(coef.ravel(), at)
    assert at.gradient == pytest.approx(-jacobian(lambda beta: penalty(light, beta), coef.ravel()))
    assert at.hessian @ coef.ravel() == pytest.approx(at.gradient)


@pytest.mark.slow
def test_the_solvers_agree_on_a_learners_calibration():
    model = ELNoisyLogit.from_formula(FORMULA, simulate(1500), learner=GaussianNB())
    assert model.fit("lbfgs").params.to_numpy() == pytest.approx(model.fit().params, abs=2e-3)
