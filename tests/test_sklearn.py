"""The scikit-learn estimator."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import elnoise
from elnoise.sklearn import ELNoisyClassifier

from support import caught, fit, simulate


def test_check_estimator():
    with caught():  # its data are tiny or random, and the fit says so
        outcomes = check_estimator(ELNoisyClassifier())
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 40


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
