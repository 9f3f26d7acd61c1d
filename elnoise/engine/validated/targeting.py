"""The targeting step: from an outcome model to pseudo-outcomes whose totals are unbiased.

This is augmented inverse-probability weighting (AIPW; Robins, Rotnitzky and Zhao 1994,
doi:10.1080/01621459.1994.10476818) in the form of targeted maximum likelihood estimation (van der
Laan and Rubin 2006, doi:10.2202/1557-4679.1043). With V marking the validated rows, Y their class,
p the selection probability, w = 1/p − 1 and q the outcome model's probabilities, the pseudo-outcome
of a row is

    z = V Y + (1 − V) q + V w (Y − q).

First q is shifted, by a logit in the label and the covariates h, until Σ V w h (Y − q) = 0.
The last term then drops out of every total over h. So the coefficients, the shares and one label's
rates are those of rows imputed with probabilities: shares are in [0, 1] and the logit has a root.

A weak prior on the shift along the covariates keeps q inside (0, 1) where a few validated rows all
have one class. It is worth about half a row, and is left out of the information.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._utils.linalg import Array, class_probabilities, covariance_deficit, inverse_root, softmax
from ...optimize.fractional_logit import EXACT, class_ridge
from .sample import ValidationSample
from .stratified_logit import BorderedInformation, StratifiedLogit

_NEVER = -1000.0  # log odds whose probability is exactly 0
_JITTER = 1e-8  # a ridge, per unit of weight, for directions in which no probability can move
# The prior's precision for the log odds of a group of rows is 1/2, whatever the group's size. A
# continuous column gets the sum over all the columns, so the total stops growing at this many.
_MAX_PRIOR_COLUMNS = 5
_PRIOR_KEPT = 0.1  # the share of the prior that counts as information where the rows give none


def _prior(sample: ValidationSample, weights: Array) -> Array:
    """The ridge on the shift: Σ leverage × weight × (x − mean)(x − mean)' on the covariates."""
    precision = np.eye(sample.n_strata + len(sample.x) - 1) * _JITTER * weights.mean()
    if len(sample.x) > 1:
        rows = sample.validated
        x = sample.x[:, rows]
        root = inverse_root((x * weights) @ x.T)
        leverage = ((root.T @ x) ** 2).sum(axis=0) * weights
        mass = leverage * weights / sample.counts[rows] * min(1, _MAX_PRIOR_COLUMNS / len(x))
        centred = x[1:] - (x[1:] @ mass / mass.sum())[:, None]
        precision[sample.n_strata :, sample.n_strata :] += (centred * mass) @ centred.T
    return precision


@dataclass(frozen=True)
class Targeted:
    """An outcome model that balances on the labels and the covariates."""

    sample: ValidationSample
    fitted: Array  # q, classes × rows
    logit: StratifiedLogit | None  # of the shift; None if every row is validated

    @cached_property
    def imputed(self) -> Array:
        """The imputed classes × rows: the true class where it is known, and q elsewhere."""
        imputed = self.fitted.copy()
        imputed[:, self.sample.validated] = self.sample.truth
        return imputed

    @cached_property
    def fitted_validated(self) -> Array:
        """q on the validated rows."""
        return self.fitted[:, self.sample.validated]

    @cached_property
    def weights(self) -> Array:
        """The weight of the unvalidated rows that each validated row stands for."""
        return self.sample.weights[self.sample.validated] * self.sample.inverse_odds

    @cached_property
    def information(self) -> BorderedInformation:
        """Minus the derivative of Σ V w h (Y − q) in the shift, plus the prior."""
        assert self.logit is not None
        return self.logit.information(self.fitted_validated)

    @cached_property
    def bread(self) -> BorderedInformation:
        """`information` without the prior, except for some where it would be next to 0."""
        assert self.logit is not None
        slopes = slice(self.sample.n_strata, None)
        prior = class_ridge(self.logit.precision[slopes, slopes], self.sample.n_classes)
        schur = self.information.schur - prior
        extra = covariance_deficit(schur, _PRIOR_KEPT * prior)
        return replace(self.information, schur=schur + extra @ extra.T)

    @cached_property
    def pseudo_outcomes(self) -> Array:
        """z, classes × rows. One Newton step removes the imbalance that the prior left."""
        sample, z = self.sample, self.imputed.copy()
        if self.logit is None:
            return z
        residuals, q = sample.truth - self.fitted_validated, self.fitted_validated
        shift = self.bread.solve((residuals[1:] * self.weights) @ self.logit.x.T)
        change = np.pad(shift @ self.logit.x, [(1, 0), (0, 0)])
        residuals -= q * (change - (q * change).sum(axis=0))
        z[:, sample.validated] += sample.inverse_odds * residuals
        return z


def targeted(sample: ValidationSample, logits: Array) -> Targeted:
    """Shift the outcome model that has these log odds until it balances."""
    rows, n_strata = sample.validated, sample.n_strata
    if sample.is_complete:
        return Targeted(sample, softmax(logits.copy()), None)
    weights, h = sample.weights[rows] * sample.inverse_odds, sample.balanced(rows)
    seen = (h[:n_strata] * sample.counts[rows] * (weights > 0)) @ sample.truth.T
    # Balance gives a probability of 0 to a class that no validated row of the label has.
    never = np.where((seen == 0) & seen.any(axis=1, keepdims=True), _NEVER, 0.0).T
    offset, prior = logits + never.take(sample.labels, axis=1), _prior(sample, weights)
    logit = StratifiedLogit(h, n_strata, sample.truth, weights, prior, offset[:, rows])
    shift = logit.fit(np.zeros((sample.n_classes - 1, len(h))), EXACT * weights.mean())[0]
    offset[1:] += shift.take(sample.labels, axis=1)
    return Targeted(sample, class_probabilities(shift[:, n_strata:], sample.x[1:], offset), logit)
