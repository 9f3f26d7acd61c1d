"""The arguments of a fit, checked."""

import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._utils.errors import ELNoiseError, listing
from .._utils.linalg import Array, Seed
from .._utils.types import ByClass, Params
from ..data.categories import by_class
from ..optimize.problem import Problem
from ..specification.restrictions import by_parameter
from ..specification.spec import Layout


@dataclass(frozen=True)
class FitOptions:
    """The arguments of ``fit``."""

    method: str
    cov_type: str
    cov_kwds: Mapping[str, Any] | None
    l2: float | str
    diag_penalty: float | ByClass
    shrink_rates: bool | float
    n_starts: int | None
    start_params: Params | None
    maxiter: int | None
    tol: float | None
    rng: Seed
    n_jobs: int | None
    disp: bool | None


def read_diag_penalty(value: float | ByClass, problem: Problem, layout: Layout) -> Array | None:
    """A count for each class, or None for no penalty."""
    n_classes = layout.n_classes
    given = [value] * n_classes if isinstance(value, numbers.Real) else value
    penalty = by_class(given, layout.classes, "diag_penalty", 0.0)
    if not (np.isfinite(penalty) & (penalty >= 0)).all():
        raise ELNoiseError(
            f"diag_penalty must be a number of at least 0, or one for each of the {n_classes} "
            f"classes; got {value!r}."
        )
    if not penalty.any():
        return None
    prior = ~layout.is_error * penalty
    if layout.noise.varies or prior[problem.constraints.zero_cells].any():
        raise ELNoiseError(
            "diag_penalty pulls constant diagonal rates towards 1, so it has no meaning with "
            "noise_formula= or with a diagonal rate fixed at 0. Leave it out."
        )
    return penalty


def read_shrink_rates(value: bool | float, problem: Problem) -> float | None:
    """The prior's strength in rows: 0 for no shrinkage, and None to choose it from the data."""
    if not isinstance(value, numbers.Real | np.bool_) or not 0 <= float(value) < np.inf:
        raise ELNoiseError(
            f"shrink_rates must be True, False or the prior's weight in rows; got {value!r}."
        )
    if value and not problem.sample.has_several_labels:
        raise ELNoiseError(
            "shrink_rates pools the tables of several raters, and here a row has one label. To "
            "pull one label's rates towards no noise, use diag_penalty=."
        )
    return None if value and isinstance(value, bool | np.bool_) else float(value)


def read_params(value: Params, layout: Layout, what: str) -> Array:
    """Parameters in the user's units and order, matched by name if they carry names."""
    params = np.asarray(by_parameter(value, layout.param_names, what), dtype=float)
    if params.shape != (layout.n_params,) or not np.isfinite(params).all():
        raise ELNoiseError(
            f"{what} needs {layout.n_params} finite values, for {listing(layout.param_names)}."
        )
    return params
