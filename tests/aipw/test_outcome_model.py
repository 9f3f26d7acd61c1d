"""The first stage: its solver, its columns, and the variance that it expects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from elnoise._utils.linalg import indicators
from elnoise.engine.validated.stratified_logit import StratifiedLogit
from elnoise.optimize.fractional_logit import FractionalLogit, class_ridge


@pytest.mark.parametrize(("n_classes", "width"), [(2, 0), (2, 3), (4, 2)])
def test_the_stratified_logit_is_the_dense_one(n_classes, width):
    rng = np.random.default_rng(0)
    x = np.vstack([indicators(rng.integers(5, size=200), 5), rng.normal(size=(width, 200))])
    outcomes = indicators(rng.integers(n_classes, size=200), n_classes)
    weights, offset = rng.uniform(0.5, 2, 200), rng.normal(size=(n_classes, 200))
    precision = linalg.block_diag(np.diag(rng.uniform(0.1, 1, 5)), np.eye(width) + 0.5)
    dense = FractionalLogit(x, outcomes, weights, offset, class_ridge(precision, n_classes)).fit()
    logit = StratifiedLogit(x, 5, outcomes, weights, precision, offset)
    coef, information = logit.fit(np.zeros(dense.coef.shape))
    assert_allclose(coef, dense.coef, atol=1e-8)
    right = rng.normal(size=(*coef.shape, 2))
    expected = np.linalg.solve(dense.information, right.reshape(-1, 2))
    assert_allclose(information.solve(right).reshape(-1, 2), expected, atol=1e-5)
