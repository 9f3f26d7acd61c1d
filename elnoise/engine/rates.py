"""A misclassified column's rates from outside the data: stated, or counted in another study."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._utils.errors import ConstraintError, listing
from .._utils.linalg import Array
from ..data.categories import find_label
from ..formula.design_info import matrix_design_info
from ..specification.inputs import Options
from ..specification.preparation import model_constraints
from ..specification.restrictions import fixed_at, parse_constraints
from ..specification.scale import Scale
from ..specification.spec import Layout
from ..specification.validation_counts import read_counts
from .misclassified import Misclassified

_MAX_CONDITION = 1e8  # of a T that can still be inverted


@dataclass(frozen=True)
class Rates:
    """One column's transition matrix in each group of ``noise_by``. It is saved."""

    layout: Layout  # the names of its classes, groups and cells
    transition: Array  # groups × labels × true classes
    sizes: Array  # groups × true classes: the other study's rows; 0 where the rates are stated

    @property
    def is_informative(self) -> bool:
        """Whether every T can be inverted, and its label is better than chance."""
        is_regular = np.linalg.cond(self.transition, 1) < _MAX_CONDITION
        return bool((is_regular & (np.linalg.slogdet(self.transition)[0] > 0)).all())


def read_rates(
    column: Misclassified, options: Options, noise_by: str | None, groups: tuple[str, ...]
) -> Rates:
    """The column's rates. Those of a true class are all stated, or else all counted."""
    name, classes, given = column.name, tuple(column.classes.tolist()), options.reference
    given = given.get(name) if isinstance(given, Mapping) else given
    reference = 0 if given is None else find_label(given, classes, "reference=")
    layout = Layout(classes, reference, matrix_design_info(["Intercept"]), raters=groups)
    layout = replace(layout, noise_by=noise_by, is_reference_chosen=given is not None)
    stated: Any = parse_constraints((options.constraints or {}).get(name), layout)
    counts = read_counts((options.validation_counts or {}).get(name), layout, str(name), None)
    is_named = np.ravel(abs(layout.parts(stated.forms.matrix)[1]).sum(axis=0)) > 0
    shape = (layout.n_labels, len(classes), len(classes))
    counts = np.zeros(shape) if counts is None else counts.reshape(shape)
    sizes = counts.sum(axis=1) * ~is_named.reshape(shape).any(axis=1)
    cells = np.flatnonzero(layout.by_label(layout.is_error) & (sizes > 0)[:, None])
    shares = (counts / sizes.clip(1)[:, None]).ravel()[cells]
    stated += fixed_at(layout, layout.n_params + cells, shares)
    allowed = model_constraints(layout, stated, Scale.identity(len(classes), 1))
    if allowed.n_free > layout.n_coef:
        each = "" if noise_by is None else f" in each group of {noise_by!r}"
        raise ConstraintError(
            f"Some rates of {name!r} are not given. The corrected score needs every rate of each "
            f"true class ({listing(classes)}){each}: state them in rates=, as in 'sensitivity = "
            "0.8, specificity = 0.95', or give that class's rows in validation_counts=."
        )
    transition = layout.noise.rates(allowed.interior[layout.n_coef :]).reshape(shape)
    if not (rates := Rates(layout, transition.clip(0, 1), sizes)).is_informative:
        raise ConstraintError(
            f"With these rates the label {name!r} is no better than chance. Sensitivity plus "
            "specificity must be above 1, and T has the true classes in its columns."
        )
    return rates
