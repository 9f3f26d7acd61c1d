"""The posterior of the true class and, with several labels, its calibration on validated rows.

Real raters err on the same rows, so a fit that takes them to be independent counts their evidence
too often. Temperature scaling undoes that: the posterior ω becomes ω^(1/t), normalised, which keeps
the classes' order. The temperature t maximises the likelihood of the validated rows' true classes.

References
----------
Guo, Pleiss, Sun and Weinberger (2017). On calibration of modern neural networks. ICML.
"""

from dataclasses import replace

import numpy as np
from scipy import optimize, special

from .._utils.linalg import UNDERFLOW, Array, softmax
from ..inference.estimates import FIXED, Estimates
from ..likelihood.misclassification import column_sums
from ..specification.predictor import Predictor
from ..specification.spec import Layout, Rows

MIN_VALIDATED = 20  # rows; with fewer, the temperature costs a correct model too much precision
_TEMPERATURES = (1.0, 50.0)  # under 1, a few rows that all happen to be right would sharpen it
_MIN_RATE = 1e-4  # no temperature would soften the certainty that a rate estimated at 0 gives


def posterior(
    layout: Layout, estimates: Estimates, rows: tuple[Array, Array | None, Array], is_new: bool
) -> Array:
    """The classes × rows of posteriors, for `rows` given as design, noise design and labels."""
    params, temperature = estimates.params.copy(), estimates.temperature
    if temperature is not None:
        rates = layout.noise.rates(params[layout.n_coef :])[:, :, 0]
        rates = np.where(estimates.cell_state == FIXED, rates, np.maximum(rates, _MIN_RATE))
        rates /= column_sums(rates, layout.n_values)
        params[layout.n_coef :] = layout.noise.from_matrix(rates)
    omega = Predictor(layout, params).posterior(*rows)
    if estimates.shrinkage is not None and not is_new:
        omega = estimates.shrinkage.left_out(omega)
    return omega if temperature is None else softmax(special.xlogy(1 / temperature, omega))


def row_posterior(layout: Layout, estimates: Estimates, rows: Rows) -> Array:
    """The posterior of the fit's own rows. That of a validated row is certain."""
    omega = posterior(layout, estimates, (rows.design, rows.noise_design, rows.all_labels), False)
    if rows.known is None:
        return omega
    return np.where(rows.known >= 0, np.arange(len(omega))[:, None] == rows.known, omega)


def calibrated(layout: Layout, estimates: Estimates, rows: Rows) -> Estimates:
    """`estimates` with a temperature, if a row has several labels and enough are validated."""
    if layout.labels_per_row == 1 or rows.known is None:
        return estimates
    validated = np.flatnonzero(rows.known >= 0)
    if (len(validated) if rows.counts is None else rows.counts[validated].sum()) < MIN_VALIDATED:
        return estimates
    omega = row_posterior(layout, replace(estimates, temperature=1.0), replace(rows, known=None))
    logs, known = np.log(np.maximum(omega[:, validated], UNDERFLOW)), rows.known[validated]
    weights = None if rows.weights is None else rows.weights[validated]

    def log_loss(temperature: float) -> float:
        of_truth = special.log_softmax(logs / temperature, axis=0)[known, np.arange(len(known))]
        return -np.average(of_truth, weights=weights)

    best = optimize.minimize_scalar(log_loss, bounds=_TEMPERATURES, method="bounded")
    return replace(estimates, temperature=float(best.x))
