"""The first stage: its solver, its columns, and the variance that it expects."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import linalg

from elnoise import ELNoisyLogit, NoisyGLM
from elnoise._utils.linalg import indicators
from elnoise.engine.validated.stratified_logit import StratifiedLogit
from elnoise.inference.covariance.survey_design import Sampling
from elnoise.optimize.fractional_logit import FractionalLogit, class_ridge, information


@pytest.mark.parametrize(("n_classes", "width"), [(2, 0), (2, 3), (4, 2)])
def test_the_stratified_logit_is_the_dense_one(n_classes, width):
    rng = np.random.default_rng(0)
    x = np.vstack([indicators(rng.integers(5, size=200), 5), rng.normal(size=(width, 200))])
    outcomes = indicators(rng.integers(n_classes, size=200), n_classes)
    weights, offset = rng.uniform(0.5, 2, 200), rng.normal(size=(n_classes, 200))
    precision = linalg.block_diag(np.diag(rng.uniform(0.1, 1, 5)), np.eye(width) + 0.5)
    dense = FractionalLogit(x, outcomes, weights, offset, class_ridge(precision, n_classes)).fit()
    logit = StratifiedLogit(x, 5, outcomes, weights, precision, offset)
    coef, curvature = logit.fit(np.zeros(dense.coef.shape))
    assert_allclose(coef, dense.coef, atol=1e-8)
    right = rng.normal(size=(*coef.shape, 2))
    expected = np.linalg.solve(dense.information, right.reshape(-1, 2))
    assert_allclose(curvature.solve(right).reshape(-1, 2), expected, atol=1e-5)


@pytest.mark.parametrize("cluster_size", [1, 4])
def test_a_clusters_own_shift_is_the_dense_newton_step(cluster_size):
    rng = np.random.default_rng(1)
    x = np.vstack([indicators(rng.integers(3, size=40), 3), rng.normal(size=(2, 40))])
    proba, scores = rng.dirichlet(np.ones(3), 40).T, rng.normal(size=(2, 40))
    logit, groups = StratifiedLogit(x, 3, proba, np.ones(40), np.eye(5)), np.arange(40)
    groups //= cluster_size
    dense = information(proba, x, np.ones(40)) + class_ridge(np.eye(5), 3)
    steps = [np.linalg.solve(dense, ((scores * (groups == g)) @ x.T).ravel()) for g in groups]
    expected = np.einsum("mkj,jm->km", np.reshape(steps, (40, 2, 5)), x)
    shift = logit.own_shift(logit.information(proba), scores, Sampling(groups=groups))
    assert_allclose(shift, expected)


@pytest.mark.filterwarnings("ignore::elnoise.IdentificationWarning")
@pytest.mark.parametrize(
    ("width", "more"),
    [(2, "+ rare + offset(x0 * x1)"), pytest.param(25, "+ C(level)", marks=pytest.mark.slow)],
)
def test_both_doors_give_one_fit_of_a_misclassified_binary_outcome(width, more):
    rng = np.random.default_rng(width)
    data = pd.DataFrame(rng.normal(size=(2000, width))).add_prefix("x")
    formula, true = f"label ~ {' + '.join(data)} {more}", data["x0"] > rng.logistic(size=2000)
    data = data.assign(label=1 * (true ^ (rng.random(2000) < 0.1)), known=1 * true[:300])
    data = data.assign(level=data.index % 4, rare=1 * (data.index % 75 == 0))
    logit = ELNoisyLogit.from_formula(formula, data, validated="known").fit_aipw()
    glm = NoisyGLM.from_formula(formula, data, "known", sm.families.Binomial()).fit()
    names = glm.params.index
    assert_allclose([glm.params, glm.bse], [logit.params[names], logit.bse[names]], rtol=1e-5)
