"""Detecting separation, where slopes diverge to infinity, without the Hessian."""

import numpy as np

from .._utils.linalg import Array, generator
from ..likelihood.row_blocks import Sample
from .large.hessian_products import Information
from .large.objective import LogLike, Point

# Information per row, on the solver's scale, below which a direction counts as flat.
FLAT = 1e-9
# A log odds beyond which a probability is 0 or 1 for the purposes of the data.
SATURATED = 15.0
# L-BFGS can meet its tolerance under separation sooner than Newton does, but not before this.
_MIN_LOG_ODDS = 8.0
_NO_VARIANCE = 0.01  # rows' worth of Σ π (1 − π) under which a class is separated from the rest
_PROBE_TOLERANCE = 1e-7  # well under a random vector's share in one direction, which is 1 / size
_PROBE_STEPS = 300
_STILL_MOVING = 0.1  # log odds: under separation Newton's step is 1, and at a maximum it is 0


def largest_log_odds(coef: Array, sample: Sample) -> float:
    """The largest log odds against the first class, of either sign, in any row."""
    return max(float(np.abs(coef @ block.x).max()) for block in sample.blocks)


def _least_variance(sample: Sample, point: Point) -> float:
    """The least Σ π (1 − π) of any class, counted in rows if their weights average under 1."""
    return float(point.sums.variance[:, 0].min() / min(sample.total / sample.size, 1.0))


def is_separated(loglike: LogLike, point: Point) -> bool:
    """Whether some class has only probabilities of 0 or 1, at a point `with_curvature`."""
    can_separate = not loglike.l2 and loglike.sample.n_columns > 1
    return can_separate and _least_variance(loglike.sample, point) < _NO_VARIANCE


def diverges(loglike: LogLike, point: Point, at_rest: bool) -> bool:
    """Whether saturated probabilities leave the coefficients a direction with no curvature.

    One step of inverse iteration from a random vector finds such a direction. The estimate diverges
    if it is flat or, at a point where the solver has stopped, if Newton's step along it is long.
    """
    sample, n_coef = loglike.sample, loglike.n_coef
    coef = loglike.parts(point.position)[0]
    if sample.n_columns == 1 or largest_log_odds(coef, sample) < _MIN_LOG_ODDS:
        return False
    point = loglike.at(point.position, with_curvature=True)
    if loglike.l2:  # only an intercept can diverge, and it empties its class
        return _least_variance(sample, point) < _NO_VARIANCE**2
    if is_separated(loglike, point):
        return True
    information = Information(loglike, point, np.zeros(len(point.position) - n_coef, dtype=bool))
    pull = np.zeros(len(point.position))
    pull[:n_coef] = generator(None).standard_normal(n_coef)
    flat = FLAT * sample.total
    solved = information.solved(pull, _PROBE_TOLERANCE, _PROBE_STEPS, flat)
    if solved.curvature < flat:
        return solved.curvature > -flat or at_rest
    if not at_rest:
        return False
    move = solved.move
    step = move * (point.gradient @ move) / (pull @ move)
    return largest_log_odds(loglike.parts(step)[0], sample) > _STILL_MOVING
