"""Example data: the paper's simulated designs, simulated misclassification, and one real survey.

Simulated frames have covariates ``x1``, ``x2``, ..., the observed label ``noisy`` and the true
label ``true``. Their ``attrs`` hold the ``formula`` that the paper fits and, where it is the
right model, the true ``coef`` as a list of terms for each class but the first.
"""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import linalg

from ._utils.errors import DataError, ELNoiseError, check_choice, check_count
from ._utils.limits import MAX_CLASSES, MAX_SIMULATED, check_limit
from ._utils.linalg import Array, Seed, generator
from ._utils.types import ClassMatrix, Convertible
from .data import categories, frames
from .likelihood.misclassification import uniform_matrix
from .specification.restrictions import class_matrix

__all__ = ["corrupt_labels", "load_affairs", "make_binary", "make_multiclass"]

_BINARY_COV = linalg.toeplitz([2.0, -1.0, 0.0])
# The means of Tian and Feng. Those printed in the paper make its own problems infeasible.
_THREE_MEANS = np.array([[-1, 2, 1, 1, 1], [1, 1, 0, 2, 0], [2, -1, -1, 0, 0]])
_FOUR_MEANS = np.array([[1, -2, 0, -1, 1], [-1, 1, -2, -1, 1], [2, 0, -1, 1, -1], [1, 0, 1, 2, -2]])
# design: means, the shared covariance, each class's multiple of it, the class proportions
_MULTICLASS = {
    "a": (_THREE_MEANS, np.eye(5), np.ones(3), np.array([0.3, 0.3, 0.4])),
    "b": (_FOUR_MEANS, linalg.toeplitz(0.1 ** np.arange(5)), np.ones(4), np.arange(1, 5) / 10),
    "c": (_THREE_MEANS, np.eye(5), np.arange(1.0, 4.0), np.array([0.3, 0.3, 0.4])),
}


def _frame(
    x: Array, noisy: Array, true: Array, coef: Array | None, radius: bool = False
) -> pd.DataFrame:
    names = [f"x{j + 1}" for j in range(x.shape[1])]
    frame = pd.DataFrame(x, columns=names).assign(noisy=noisy, true=true)
    squares = [f"I({' + '.join(f'{name}**2' for name in names)})"] if radius else []
    frame.attrs["formula"] = f"noisy ~ {' + '.join(names + squares)}"
    if coef is not None:
        frame.attrs["coef"] = coef.tolist()
    return frame


def _normal_coef(means: Array, cov: Array, spread: Array, shares: Array) -> Array:
    """The logit of normal classes, with a term in the squared radius if their spreads differ."""
    slopes = means @ np.linalg.inv(cov) / spread[:, None]
    level = np.log(shares) - (slopes * means).sum(axis=1) / 2 - len(cov) * np.log(spread) / 2
    coef = np.column_stack([level, slopes])
    if np.ptp(spread) > 0:
        coef = np.column_stack([coef, -0.5 / spread])
    return coef[1:] - coef[0]


def _draw(true: Array, matrix: Array, rng: np.random.Generator) -> Array:
    uniform, observed = rng.random(len(true)), np.zeros(len(true), dtype=int)
    for edges in np.cumsum(matrix, axis=0)[:-1]:
        observed += uniform >= edges[true]
    return observed


def _n_rows(n: int, per_unit: int = 1) -> int:
    n_rows = per_unit * check_count("n", n)
    check_limit("simulated rows", n_rows, MAX_SIMULATED, "Draw several frames, with other seeds.")
    return n_rows


def _checked(transition: Any, classes: tuple[Any, ...]) -> Array:
    matrix = class_matrix(transition, classes, "transition")
    if not ((matrix >= 0).all() and np.allclose(matrix.sum(axis=0), 1)):
        raise ELNoiseError(
            "transition must hold probabilities, with each column (a true class) summing to 1."
        )
    return matrix


def make_binary(
    case: str = "A", n: int = 1000, m0: float = 0.9, m1: float | None = None, rng: Seed = None
) -> pd.DataFrame:
    """Simulate one of the paper's two-class designs.

    Parameters
    ----------
    case : {"A", "B", "C"}
        Normal classes, for which the logit is right; uniform discs; or t with 15 degrees of
        freedom.
    n : int
        The number of rows under each observed label, so the frame has ``2 * n``.
    m0, m1 : float
        P(true = 0 | observed = 0) and P(true = 0 | observed = 1), by default ``1 - m0``.
    rng : int or numpy.random.Generator, optional
        The seed; the default is fixed.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> from elnoise import datasets
    >>> datasets.make_binary(n=500).shape
    (1000, 5)
    """
    check_choice("case", case, ("A", "B", "C"))
    m1 = 1 - m0 if m1 is None else m1
    if not 0 <= m1 < m0 <= 1:
        raise ELNoiseError(f"The design needs 0 <= m1 < m0 <= 1; got m0={m0} and m1={m1}.")
    random, size = generator(rng), _n_rows(n, 2)
    noisy = random.permutation(size) % 2
    true = (random.random(size) >= np.where(noisy, m1, m0)).astype(int)
    if case == "B":
        radius, angle = np.sqrt(random.random(size)), random.uniform(0, 2 * np.pi, size)
        x = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    else:
        x = random.standard_normal((size, 3)) @ np.linalg.cholesky(_BINARY_COV).T
    if case == "C":
        x /= np.sqrt(random.chisquare(15, (size, 1)) / 15)
    means, shares = np.outer([0, 1], np.ones(3)), np.array([m0 + m1, 2 - m0 - m1]) / 2
    coef = _normal_coef(means, _BINARY_COV, np.ones(2), shares) if case == "A" else None
    return _frame(x + true[:, None], noisy, true, coef)


def make_multiclass(
    design: str = "a",
    n: int = 5000,
    eta: float = 0.1,
    rng: Seed = None,
    *,
    transition: ClassMatrix | None = None,
) -> pd.DataFrame:
    """Simulate one of the paper's multiclass designs.

    Parameters
    ----------
    design : {"a", "b", "c"}
        Three normal classes; four with correlated covariates; or three with unequal variances.
    n : int
        The number of rows.
    eta : float
        The share of labels redrawn uniformly, so each wrong label has probability ``eta / K``.
    rng : int or numpy.random.Generator, optional
        The seed; the default is fixed.
    transition : array_like, optional
        T (observed × true) to use in place of `eta`.

    Returns
    -------
    pandas.DataFrame

    Examples
    --------
    >>> from elnoise import datasets
    >>> datasets.make_multiclass(n=500).attrs["formula"]
    'noisy ~ x1 + x2 + x3 + x4 + x5'
    """
    check_choice("design", design, _MULTICLASS)
    means, cov, spread, shares = _MULTICLASS[design]
    classes, random = tuple(range(len(shares))), generator(rng)
    transition = uniform_matrix(len(classes), eta) if transition is None else transition
    matrix = _checked(transition, classes)
    true = random.choice(len(classes), _n_rows(n), p=shares)
    x = random.standard_normal((n, 5)) @ np.linalg.cholesky(cov).T
    x = means[true] + np.sqrt(spread)[true, None] * x
    coef = _normal_coef(means, cov, spread, shares)
    return _frame(x, _draw(true, matrix, random), true, coef, radius=design == "c")


def corrupt_labels(
    labels: pd.Series | Convertible | ArrayLike, transition: ClassMatrix | float, rng: Seed = None
) -> pd.Series | Array:
    """Draw noisy labels from true ones, by nondifferential misclassification.

    Parameters
    ----------
    labels : array_like
        The true labels. Missing ones stay missing.
    transition : array_like, data frame or float
        T, with rows observed and columns true, in the sorted order of the labels or labelled by
        them; or the share of labels to redraw uniformly.
    rng : int or numpy.random.Generator, optional
        The seed; the default is fixed.

    Returns
    -------
    pandas.Series or numpy.ndarray
        A Series under the same index if `labels` is one.

    Examples
    --------
    >>> from elnoise import datasets
    >>> datasets.corrupt_labels([0, 1, 1], [[0, 1], [1, 0]]).tolist()
    [1, 0, 0]
    """
    given, transition = frames.as_pandas(labels), frames.as_pandas(transition)
    if np.ndim(given) != 1:
        raise DataError("labels must hold one label for each row.")
    values = pd.Series(given)
    classes = categories.group_codes(values, "labels")[1]
    if isinstance(transition, pd.DataFrame):
        # polars' column names are always text, so the labels keep their own spelling.
        named = [
            (name, categories.match_label(name, classes)) for name in transition.columns.tolist()
        ]
        classes = tuple(name if k is None else classes[k] for name, k in named)
    check_limit("classes", len(classes), MAX_CLASSES, "Are the labels a measurement?")
    if isinstance(transition, Real):
        transition = uniform_matrix(len(classes), float(transition))
    true = categories.label_codes(values, classes, "labels")
    # A stream of its own, so that the draws are unrelated to data simulated from the same seed.
    random = np.random.default_rng([int(generator(rng).integers(2**63)), 1])
    drawn = pd.Index(classes)[_draw(true, _checked(transition, classes), random)]
    noisy = pd.Series(drawn, index=values.index, name=values.name).where(true >= 0)
    if isinstance(values.dtype, pd.CategoricalDtype) and set(classes) <= set(values.cat.categories):
        noisy = noisy.astype(values.dtype)
    return noisy if isinstance(labels, pd.Series) else noisy.to_numpy()


def load_affairs() -> pd.DataFrame:
    """Load Fair's (1978) survey of 6,366 married women, which ships with statsmodels.

    Returns
    -------
    pandas.DataFrame
        statsmodels' columns, and ``affair``: 1 if the respondent reported any affair, else 0.

    Examples
    --------
    >>> from elnoise import datasets
    >>> int(datasets.load_affairs()["affair"].sum())
    2053
    """
    from statsmodels.datasets import fair

    frame = fair.load_pandas().data
    return frame.assign(affair=(frame["affairs"] > 0).astype(int))
