"""Marginal effects on the probabilities of the true classes."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import DataError, ELNoiseError, check_choice
from ..core.arrays import Array
from ..design.formula.syntax import slots_in
from ..design.predictor import Predictor
from ..design.spec import Rows
from .intervals import table, wald
from .predictions import by_column, proba_slopes
from .sampling import standard_errors
from .uncertainty import Uncertainty

_CHUNK = 8192


def _chunks(n_rows: int) -> Iterator[slice]:
    return (slice(start, start + _CHUNK) for start in range(0, n_rows, _CHUNK))


@dataclass(frozen=True)
class _Contrast:
    """An effect as (π(upper) − π(lower)) / width, for designs with one variable moved."""

    name: str
    upper: Array
    lower: Array
    width: Array


def _moved(name: str, values: Array, build: Callable[[Array], Array], dummy: bool) -> _Contrast:
    if dummy and np.isin(values, (0, 1)).all():
        ones = np.ones(len(values))
        return _Contrast(name, build(ones), build(0 * ones), ones)
    step = 1e-5 * np.minimum(values.std(), np.where(values == 0, np.inf, 100 * np.abs(values)))
    # Stay inside the observed range, past which splines and logs are undefined.
    upper, lower = np.minimum(values + step, values.max()), np.maximum(values - step, values.min())
    return _Contrast(name, build(upper), build(lower), upper - lower)


def _contrasts(
    predictor: Predictor, rows: Rows, constant: Array, dummy: bool
) -> Iterator[_Contrast]:
    """One contrast for each numeric variable, and for each level of a categorical one."""
    recipe, n_rows = predictor.layout.design, len(rows.labels)
    if not recipe.pieces:
        for j in np.flatnonzero(np.ptp(rows.design, axis=0) > 0):
            if constant[j]:
                raise DataError(
                    "Marginal effects need a constant column, not dummies that sum to 1."
                )

            def with_column(values: Array, j: int = int(j)) -> Array:
                return np.where(np.arange(len(constant)) == j, values[:, None], rows.design)

            yield _moved(recipe.names[j], rows.design[:, j], with_column, dummy)
    for slot, name in recipe.columns.items():
        column = rows.columns[name]

        def build(values: Any, name: Any = name) -> Array:
            return recipe.apply({**rows.columns, name: pd.Series(values)}, n_rows)

        users = [f for f in recipe.factors if slot in f.code and f.levels is not None]
        if not users:
            if column.dtype.kind not in "fi" or column.isna().any():
                raise DataError(f"Column {name!r} is not a complete numeric column or a category.")
            yield _moved(str(name), column.to_numpy(dtype=float), build, dummy)
            continue
        # Give every row the value of a row at each level, so that all terms follow.
        factor = users[0]
        codes = recipe.encoded(factor, rows.columns, n_rows)
        shared = sum(slot in f.code for f in recipe.factors) > 1 or len(slots_in(factor.code)) > 1
        if shared and column.groupby(codes).nunique().max() > 1:
            raise DataError(
                f"{factor.name!r} groups the values of {name!r} together with other terms or "
                "columns, so it has no single marginal effect. Compute it as a column of the data."
            )
        base, *others = (
            build(column.take(np.full(n_rows, np.argmax(codes == k))).array)
            for k in range(len(factor.levels or ()))
        )
        for level, design in zip((factor.levels or ())[1:], others, strict=True):
            yield _Contrast(f"{factor.name}[T.{level}]", design, base, np.ones(n_rows))


def _average_effect(
    uncertainty: Uncertainty, predictor: Predictor, rows: Rows, contrast: _Contrast
) -> tuple[Array, Array]:
    layout = predictor.layout
    effect = (predictor.proba(contrast.upper) - predictor.proba(contrast.lower)) / contrast.width
    mass = (np.ones(len(rows.labels)) if rows.weights is None else rows.weights) / contrast.width
    slopes = np.zeros((layout.n_classes, layout.n_classes - 1, rows.design.shape[1]))
    for part in _chunks(len(mass)):
        for sign, design in ((1, contrast.upper[part]), (-1, contrast.lower[part])):
            slopes += sign * (proba_slopes(predictor, design) * mass[part]) @ design
    total = len(mass) if rows.weights is None else rows.weights.sum()
    mean, cov = uncertainty.of_means(effect, slopes.reshape(layout.n_classes, -1) / total)
    return mean, standard_errors(cov)


def _effect_at(
    predictor: Predictor,
    uncertainty: Uncertainty,
    contrast: _Contrast,
    centre: Callable[[Array], Array],
    point: Array,
) -> tuple[Array, Array]:
    """The effect at one row of the design."""
    direction = centre((contrast.upper - contrast.lower) / contrast.width[:, None])
    if (contrast.width == 1).all():
        designs, width = np.array([centre(contrast.upper), centre(contrast.lower)]), 1.0
    else:
        width = float(contrast.width.max())
        designs = point + np.outer([width / 2, -width / 2], direction)
    signs = np.array([1, -1]) / width
    jacobian = np.einsum("kmp,m->kp", by_column(proba_slopes(predictor, designs), designs), signs)
    return predictor.proba(designs) @ signs, standard_errors(uncertainty.of_coef(jacobian))


def marginal_effects(
    predictor: Predictor,
    rows: Rows,
    constant: Array,
    uncertainty: Uncertainty,
    at: str,
    dummy: bool,
    scale: str,
) -> pd.DataFrame:
    """Each variable's effect on the probability of each true class, with its standard error."""
    check_choice("scale", scale, ("difference",))
    layout = predictor.layout

    def centre(design: Array) -> Array:
        return np.average(design, axis=0, weights=rows.weights)

    names, found = [], []
    for contrast in _contrasts(predictor, rows, constant, dummy):
        names.append(contrast.name)
        if at == "overall":
            found.append(_average_effect(uncertainty, predictor, rows, contrast))
        else:
            point = centre(rows.design)
            found.append(_effect_at(predictor, uncertainty, contrast, centre, point))
    if not names:
        raise ELNoiseError("The model has no covariates, so it has no marginal effects.")
    classes = layout.others if layout.n_classes == 2 else list(range(layout.n_classes))
    if layout.n_classes > 2:
        names = [f"{name}[{layout.labels[k]}]" for k in classes for name in names]
    values: Array = np.array(found)[:, :, classes].transpose(2, 0, 1).reshape(-1, 2)
    return pd.DataFrame(values, index=names, columns=["estimate", "std_err"])


def with_tests(frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A frame of estimate and std_err, with an interval and a z-test against 0."""
    out = table(
        frame.index, *wald(frame["estimate"].to_numpy(), frame["std_err"].to_numpy(), alpha)
    )
    out["z"] = out["estimate"] / out["std_err"].where(out["std_err"] > 0)
    out["pvalue"] = 2 * special.ndtr(-out["z"].abs())
    return out
