"""The scikit-learn estimator."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.ensemble import BaggingClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, GroupKFold
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator, estimator_checks_generator

import elnoise
from elnoise.sklearn import ELNoisyClassifier, noisy_log_loss

from support import caught, fit, simulate


@pytest.mark.slow
def test_check_estimator():
    with caught():  # its data are tiny or random, and the fit says so
        outcomes = check_estimator(ELNoisyClassifier())
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


@pytest.mark.slow
def test_with_a_learner_it_passes_the_checks_of_rare_classes_and_odd_input():
    words, n_run = ("equivalence", "1feature", "dtype_object", "empty_data", "y_no_nan", "fit1d"), 0
    for estimator, check in estimator_checks_generator(
        ELNoisyClassifier(learner=LogisticRegression())
    ):
        if any(word in check.func.__name__ for word in words):
            with caught():
                check(estimator)
            n_run += 1
    assert n_run == 7


@pytest.mark.slow
def test_in_a_pipeline_with_limits(two):
    x, test = two[["x1", "x2"]], simulate(20_000, classes=2, seed=1)
    labels = np.array(["no", "yes"])
    pipeline = make_pipeline(StandardScaler(), ELNoisyClassifier(l2=0, alpha={"yes": 0.05}))
    pipeline.fit(x, labels[two["noisy"]])
    assert_allclose(pipeline.predict_proba(x), fit(two).predict(), atol=1e-8)
    missed = pipeline.predict(test.loc[test["true"] == 1, x.columns]) == "no"
    assert missed.mean() == pytest.approx(0.05, abs=0.02)


def test_blank_labels_are_refused(two):
    labels = np.where(two.index < 50, "", np.array(["no", "yes"])[two["noisy"]])
    with pytest.raises(elnoise.DataError, match="blank labels"):
        ELNoisyClassifier().fit(two[["x1", "x2"]], labels)


def test_collinear_features_are_left_out(two):
    x = np.c_[two[["x1", "x2"]], OneHotEncoder(sparse_output=False).fit_transform(two[["site"]])]
    with pytest.warns(elnoise.ELNoiseWarning, match="left out: 'x4'"):
        found = ELNoisyClassifier(l2=0).fit(x, two["noisy"])
    assert_allclose(found.predict_proba(x), fit(two, "noisy ~ x1 + x2 + site").predict(), atol=1e-8)


@pytest.mark.slow
def test_sample_weights_are_repeated_rows_at_any_scale(two):
    two = two[:1200]
    x, y, counts = two[["x1", "x2"]], two["noisy"], np.resize([0, 1, 3], len(two))
    rows = two.index.repeat(counts)
    repeated = ELNoisyClassifier(l2=4).fit(x.loc[rows], y[rows])
    weighted = ELNoisyClassifier(l2=4).fit(x, y, sample_weight=counts)
    assert_allclose(weighted.results_.params, repeated.results_.params, atol=1e-7)
    assert_allclose(weighted.results_.bse, repeated.results_.bse, atol=1e-7)
    halved = ELNoisyClassifier(l2=2).fit(x, y, sample_weight=counts / 2)
    assert_allclose(halved.predict_proba(x), repeated.predict_proba(x), atol=1e-7)
    with pytest.raises(elnoise.DataError, match="negative"):
        ELNoisyClassifier().fit(x, y, sample_weight=-counts)


def test_the_results_take_the_features_as_they_are(two):
    x = two[["x1", "x2"]].assign(twice=2 * two["x1"])
    for given, others in ((x, [x[["x2", "x1"]]]), (x.to_numpy(), [])):
        with pytest.warns(elnoise.ELNoiseWarning, match="left out"):
            fitted = ELNoisyClassifier().fit(given, two["noisy"])
        for new in (given, x.to_numpy(), *others):
            assert_allclose(fitted.results_.predict(new), fitted.predict_proba(given))


def test_labels_in_another_order_are_not_paired_by_position(two):
    two.index = "row" + two.index.astype(str)
    with pytest.raises(elnoise.DataError, match="different orders"):
        ELNoisyClassifier().fit(two[["x1", "x2"]], two["noisy"].sort_values())


def test_features_that_cannot_identify_the_noise_give_a_plain_logit_and_say_so(two):
    x = two[["x1"]] > 0
    with pytest.warns(elnoise.IdentificationWarning, match="no noise"):
        assert_allclose(ELNoisyClassifier().fit(x, two["noisy"]).transition_matrix_, np.eye(2))
    with pytest.raises(elnoise.IdentificationError):
        ELNoisyClassifier(l2=0).fit(x, two["noisy"])


@pytest.mark.slow
def test_a_learner_takes_texts_sparse_rows_and_frames_with_gaps(two):
    two, y = two[:600], two["noisy"][:600].to_numpy()
    texts = [f"a{a:.0f} b{b:.0f}" for a, b in zip(2 * two["x1"] + 9, two["x2"] + 9, strict=True)]
    frame = two[["x1", "site"]].assign(x1=two["x1"].mask(two.index % 5 == 0))[::-1]
    by_name = make_column_transformer((SimpleImputer(), ["x1"]), (OneHotEncoder(), ["site"]))
    for x, labels, learner in (
        (texts, y, make_pipeline(CountVectorizer(), MultinomialNB())),
        (CountVectorizer().fit_transform(texts), y, MultinomialNB()),
        (frame, y[::-1], make_pipeline(by_name, LogisticRegression())),
    ):
        with caught():
            fitted = ELNoisyClassifier(learner=learner, alpha=0.3)
            fitted.fit(x, labels, sample_weight=np.arange(600) > 0)
        assert fitted.results_.nobs == 599 and np.isfinite(fitted.predict_proba(x)).all()
        assert fitted.score(x, labels) > 0.6
        assert (pickle.loads(pickle.dumps(fitted)).predict(x) == fitted.predict(x)).all()


@pytest.mark.slow
def test_a_class_too_rare_to_cross_fit_gives_a_warning(two):
    y = two["noisy"][:200].mask(two.index[:200] < 2, 2)
    with caught() as said:
        ELNoisyClassifier(learner=KNeighborsClassifier()).fit(two[["x1"]][:200], y)
    assert any("too rare" in str(item.message) for item in said)


def test_validated_rows_and_groups_give_fit_aipw(two):
    names, x = np.array(["no", "yes"]), two[["x1", "x2"]]
    y, groups = names[two["noisy"]], two.index // 10
    checked = np.where(two.index % 5 == 0, names[two["true"]], None)
    expected = elnoise.ELNoisyLogit(y, x.assign(const=1), validated=checked).fit_aipw(
        0.2, cov_type="cluster", cov_kwds={"groups": groups}
    )
    fitted = ELNoisyClassifier(alpha={"no": 0.1})
    fitted.fit(x, y, validated=checked, validation_prob=0.2, groups=groups)
    assert_allclose(fitted.predict_proba(x), expected.predict(), atol=1e-6)
    assert fitted.results_.bse["x1"] == pytest.approx(expected.bse["x1"], rel=1e-4)
    assert (
        fitted.predict(x) == expected.np_classifier({"no": 0.1}).predict(x.assign(const=1))
    ).all()
    with pytest.warns(elnoise.ELNoiseWarning, match="no effect"):
        ELNoisyClassifier(l2=5).fit(x, y, validated=checked)
    with pytest.raises(elnoise.DataError, match="one value for each"):
        fitted.fit(x, y, validated=checked[:9])
    with pytest.raises(elnoise.DataError, match="needs validated="):
        fitted.fit(x, y, validation_prob=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("routing", [False, True])
def test_validated_rows_pass_through_a_search_of_a_pipeline(two, routing):
    x, y, checked = two[["x1", "x2"]], two["noisy"], two["true"].where(two.index % 5 == 0)
    given = {"validated": checked, "validation_prob": pd.Series(0.2, two.index)}
    given["groups"], last = two.index // 10, ELNoisyClassifier()
    with sklearn.config_context(enable_metadata_routing=routing):
        if routing:
            last.set_fit_request(validated=True, validation_prob=True, groups=True)
        pipeline = sklearn.pipeline.Pipeline([("scale", StandardScaler()), ("last", last)])
        grid, cv = {"last__random_state": [0]}, GroupKFold(2) if routing else 2
        search = GridSearchCV(pipeline, grid, scoring=noisy_log_loss, cv=cv, error_score="raise")
        search.fit(x, y, **{("" if routing else "last__") + k: v for k, v in given.items()})
    alone = ELNoisyClassifier(random_state=0).fit(x, y, **given)
    assert_allclose(search.predict_proba(x), alone.predict_proba(x), atol=1e-6)
    assert search.best_estimator_[-1].results_.cov_type == "cluster"
    assert noisy_log_loss(search, x, y) == pytest.approx(noisy_log_loss(alone, x, y))


def test_noisy_log_loss_is_the_likelihood_of_the_noisy_labels(three):
    x, y = three[["x1", "x2"]], three["noisy"]
    fitted, plain = ELNoisyClassifier(l2=0).fit(x, y), GaussianNB().fit(x, y)
    assert noisy_log_loss(fitted, x, y) == pytest.approx(fitted.results_.llf / len(y))
    assert noisy_log_loss(plain, x, y) == pytest.approx(-log_loss(y, plain.predict_proba(x)))
    with caught():
        bag = BaggingClassifier(ELNoisyClassifier(), 1, random_state=0).fit(x, y)
    with pytest.raises(elnoise.DataError, match="no one matrix"):
        noisy_log_loss(bag, x, y)


@pytest.mark.slow
def test_noisy_log_loss_chooses_the_correction_where_log_loss_does_not(three):
    grid = {"constraints": [None, "no_noise"]}
    for scoring, chosen in ((noisy_log_loss, None), ("neg_log_loss", "no_noise")):
        search = GridSearchCV(ELNoisyClassifier(), grid, scoring=scoring, cv=2, refit=False)
        assert search.fit(three[["x1", "x2"]], three["noisy"]).best_params_["constraints"] == chosen


@pytest.mark.slow
def test_features_too_rare_for_the_validated_rows_are_learned_first(two):
    x, checked = two[["x1", "x2"]].assign(rare=two.index % 100 == 1), two["true"][::5]
    with pytest.warns(elnoise.ELNoiseWarning, match="scores of a ridge logit"):
        fitted = ELNoisyClassifier(alpha=0.1).fit(
            x, two["noisy"], validated=checked.reindex(x.index)
        )
    assert fitted.predict(x[two["true"] == 0]).mean() == pytest.approx(0.1, abs=0.03)


@pytest.mark.slow
def test_a_limit_warns_of_any_caution_but_the_ridges():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2000, 2))

    def labels(slope):
        true = (slope * X[:, 0] > rng.logistic(size=2000)).astype(int)
        return elnoise.datasets.corrupt_labels(true, [[0.9, 0.1], [0.1, 0.9]], rng)

    sure = ELNoisyClassifier(alpha=0.1).fit(X, labels(4.0))
    assert sure.classifier_.verdict == "use with caution (penalty)"
    n_warned = 0
    for weak in [labels(1.0) for _ in range(6)]:
        with caught() as found:
            verdict = ELNoisyClassifier(alpha=0.1).fit(X, weak).classifier_.verdict
        said = [item for item in found if "limits may not hold" in str(item.message)]
        assert len(said) == (verdict != sure.classifier_.verdict)
        n_warned += sum("use with caution" in str(item.message) for item in said)
    assert n_warned >= 3
