"""Reading the user's limits and weights, on classes and on single cells."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .._utils.errors import ConstraintError, ELNoiseError, check_choice, check_fraction, listing
from .._utils.linalg import Array
from .._utils.types import ByClass
from ..data.categories import by_class, find_label
from ..specification.restrictions import class_matrix
from .rules import Goal

# A key is a class, or a pair (true class, class it is called).
Limits: TypeAlias = Mapping[Any, float] | pd.Series | float
Weights: TypeAlias = ByClass | str | pd.DataFrame | ArrayLike | None
_Position: TypeAlias = int | tuple[int, int]


def _position(key: Hashable, classes: Sequence[Any], what: str) -> _Position:
    """The class or the cell that `key` names. A tuple that is a class's label means the class."""
    if not isinstance(key, tuple):
        return find_label(key, classes, what)
    for k, label in enumerate(classes):
        if (isinstance(label, tuple) and label == key) or str(label) == str(key):
            return k
    if len(key) != 2:
        raise ELNoiseError(
            f"{what} has the key {key!r}, which is neither a class ({listing(classes)}) nor a "
            "pair (true class, class it is called)."
        )
    true, called = (find_label(label, classes, what) for label in key)
    if true == called:
        raise ELNoiseError(
            f"{what} has the pair {key!r}, which is a right answer, not an error. For all the "
            f"errors on that class, use the key {key[0]!r}."
        )
    return true, called


def _read_limits(alpha: Limits, classes: Sequence[Any], reference: int) -> dict[_Position, float]:
    if not isinstance(alpha, Mapping | pd.Series):
        if len(classes) > 2 or np.ndim(alpha):
            raise ELNoiseError(
                f"Say which classes to protect, as in alpha={{{classes[0]!r}: 0.05}}."
            )
        alpha = {classes[reference]: alpha}
    if not len(alpha):
        raise ELNoiseError("alpha is empty. Give a limit for at least one class.")
    return {
        _position(key, classes, "alpha"): check_fraction(f"The limit alpha for {key!r}", limit)
        for key, limit in alpha.items()
    }


def _default_weights(limits: Mapping[_Position, float], size: int) -> dict[_Position, float]:
    """The mean error of the classes with no limit or, if there is none, of all the classes.

    A class with limits on only some of its cells stays in, or its other cells would cost nothing.
    """
    free = [
        k
        for k in range(size)
        if k not in limits and not all((k, j) in limits for j in range(size) if j != k)
    ]
    counted = free or range(size)
    return dict.fromkeys(counted, 1 / len(counted))


def _read_cost_matrix(weights: Any, classes: Sequence[Any]) -> dict[_Position, float]:
    try:
        matrix = class_matrix(weights, tuple(classes), "weights")
    except ConstraintError:  # its message is for T, whose true classes are in the columns
        raise ELNoiseError(
            f"A matrix of weights must hold {len(classes)} × {len(classes)} numbers, with the true "
            f"classes in its rows and the calls in its columns; got {weights!r}."
        ) from None
    if np.diag(matrix).any():
        raise ELNoiseError(
            "A matrix of weights holds the costs of errors, with the true classes in its rows, so "
            "its diagonal must be 0."
        )
    return {(k, j): matrix[k, j] for k, j in np.argwhere(matrix != 0).tolist()}


def _is_matrix(weights: Any) -> bool:
    if isinstance(weights, list | tuple):
        return len(weights) > 0 and isinstance(weights[0], list | tuple | np.ndarray)
    return len(getattr(weights, "shape", ())) == 2


def _read_weights(weights: Any, classes: Sequence[Any], shares: Array) -> dict[_Position, float]:
    given: dict[_Position, Any]
    if isinstance(weights, str):
        check_choice("weights", weights, ("overall",))
        given = dict(enumerate(shares))
    elif isinstance(weights, Mapping | pd.Series):
        given = {_position(key, classes, "weights"): value for key, value in weights.items()}
    elif _is_matrix(weights):
        given = _read_cost_matrix(weights, classes)
    else:
        given = dict(enumerate(by_class(weights, classes, "weights", 0.0)))
    try:
        values = np.array([float(value) for value in given.values()])
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if not (np.isfinite(values).all() and (values >= 0).all() and values.any()):
        raise ELNoiseError(
            f"weights must be finite numbers, at least 0 and not all 0; got {weights!r}."
        )
    return dict(zip(given, values.tolist(), strict=True))


def read_goal(
    alpha: Limits, weights: Weights, classes: tuple[Any, ...], reference: int, proportions: Array
) -> Goal:
    """Check the user's `alpha` and `weights`, and lay them out as `error_types` describes."""
    limits = _read_limits(alpha, classes, reference)
    if weights is None:
        rho = _default_weights(limits, len(classes))
    else:
        rho = _read_weights(weights, classes, proportions)
    cells = tuple(sorted(key for key in {*limits, *rho} if isinstance(key, tuple)))
    kinds: list[_Position] = [*range(len(classes)), *cells]
    return Goal(
        classes,
        limits=np.array([limits.get(kind, np.nan) for kind in kinds]),
        weights=np.array([rho.get(kind, 0.0) for kind in kinds]),
        cells=cells,
    )
