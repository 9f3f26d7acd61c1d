"""Numerical derivatives of a formula's terms in a variable, and a search for discontinuities."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import DataError
from .._utils.linalg import Array
from ..data.dtypes import plain
from ..formula.design_info import DesignInfo, Factor
from ..formula.r_syntax import aliases_in

_GRID_POINTS = 200  # jumps are sought between so many quantiles, and as many even steps
_BACKGROUND_ROWS = 8  # rows at which a term's other variables are held, in turn
_SPLIT_SHARE = 0.4871  # not a half, so that no trial point is a round number
_BISECTIONS = 32  # these narrow an interval to about 1e-10 of its width
_LOOK_BACK = 10  # over this many bisections, a continuous change falls by far more than half
_JUMP_TOL = 1e-6  # a change under this share of a term's range is not a jump
_STEP = 1e-5  # of a central difference, in standard deviations: about the cube root of epsilon
_STEP_RATIO = 16  # a second step this much smaller shows where the first is too coarse
_RELATIVE_STEP = 1e-4  # the step there, as a share of the value: log(x) bends on the scale of x
_SLOPE_TOL = 1e-4  # slopes from the two steps agree if their relative difference is under this
_DIVERGENCE_RATIO = 1.1  # a slope that grows by this factor at the finer step is infinite


def has_jump(
    design_info: DesignInfo, factor: Factor, columns: Mapping[Any, pd.Series], name: Any
) -> bool:
    """Whether a numeric factor jumps, or is undefined, within the range of the column `name`.

    Each interval of a grid is bisected again and again, keeping the part where the factor changes
    most. A smooth factor's change goes to 0, and a jump's does not.
    """
    values = columns[name]
    shares = np.linspace(0, 1, _GRID_POINTS)
    common = values.value_counts().index[:_GRID_POINTS]  # x == 0 jumps at a single point
    even = values.min() + shares[1:-1] * float(values.max() - values.min())
    grid = np.unique(np.concatenate([np.quantile(values, shares), even, common]))
    used = [design_info.columns[alias] for alias in aliases_in(factor.code)]
    fitted = design_info.encoded(factor, columns, len(values))
    backgrounds = np.zeros(1, dtype=int)
    if len(used) > 1:
        order = np.argsort(fitted[:, 0])
        backgrounds = order[np.linspace(0, len(order) - 1, _BACKGROUND_ROWS).astype(int)]
    rows = np.repeat(backgrounds, len(grid) - 1)
    others = {other: plain(columns[other].take(rows)) for other in used}
    size = np.ptp(fitted, axis=0)
    size[size == 0] = 1.0

    def at(points: Array) -> Array:
        moved = {**others, name: pd.Series(points, name=name)}
        return design_info.encoded(factor, moved, len(rows)) / size

    low, high = np.tile(grid[:-1], len(backgrounds)), np.tile(grid[1:], len(backgrounds))
    changes = []
    try:
        at_low, at_high = at(low), at(high)
        for _ in range(_BISECTIONS):
            middle = low + _SPLIT_SHARE * (high - low)
            at_middle = at(middle)
            if len(used) == 1 and np.isnan(at_middle).any():  # a lookup, such as x.map(table)
                return True
            left, right = (np.abs(at_middle - end).max(axis=1) for end in (at_low, at_high))
            go_left = left / _SPLIT_SHARE > right / (1 - _SPLIT_SHARE)
            low, high = np.where(go_left, low, middle), np.where(go_left, middle, high)
            at_low = np.where(go_left[:, None], at_low, at_middle)
            at_high = np.where(go_left[:, None], at_middle, at_high)
            changes.append(np.where(go_left, left, right))
            if not (changes[-1] > _JUMP_TOL).any():
                return False
    except DataError:
        return len(used) == 1  # with several columns, the trial rows may just be out of range
    return bool(((changes[-1] > _JUMP_TOL) & (changes[-1] > changes[-_LOOK_BACK] / 2)).any())


def design_slopes(
    build: Callable[[Array], Array], values: Array, observed: Array, curved: bool
) -> Array | None:
    """The derivative of each row of the design in a variable, or None if some row has none.

    `build` makes the design from the variable, and is linear in it unless `curved`. The derivative
    is taken at `values`, with steps that suit the variable's `observed` values.
    """
    if not curved:
        return build(np.ones(len(values))) - build(np.zeros(len(values)))

    def central(step: Array | float) -> Array:
        # Stay inside the observed range, past which splines and logs are undefined.
        upper = np.minimum(values + step, max(values.max(), observed.max()))
        lower = np.maximum(values - step, min(values.min(), observed.min()))
        return (build(upper) - build(lower)) / (upper - lower)[:, None]

    step = max(_STEP * observed.std(), 4 * _STEP_RATIO * np.spacing(np.abs(values).max()))
    try:
        slopes, finer = central(step), central(step / _STEP_RATIO)
        if np.isnan(slopes).any():
            return None
        typical = np.ptp(build(observed), axis=0) / observed.std()
        coarse = np.abs(slopes - finer) > _SLOPE_TOL * (np.abs(slopes) + typical)
        if not coarse.any():
            return slopes
        relative = np.minimum(step / _STEP_RATIO**2, _RELATIVE_STEP * np.abs(values))
        relative = np.maximum(relative, 4 * _STEP_RATIO * np.spacing(np.abs(values)))
        steps = np.where(coarse.any(axis=1) & (values != 0), relative, step)
        small, smaller = central(steps), central(steps / _STEP_RATIO)
        diverges = np.abs(smaller) > _DIVERGENCE_RATIO * np.abs(small)  # as sqrt's slope does at 0
        if (coarse & diverges).any():
            return None
        return np.where(coarse, small, slopes)
    except DataError:
        return None
