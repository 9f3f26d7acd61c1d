"""Outside rates as a source of pseudo-outcomes: the corrected score.

If the label l has the probability T[l, k] in class k, whatever the row's other values, then the
column z = T⁻¹[:, l] has the expectation of the true class's indicator (Nakamura 1990,
doi:10.1093/biomet/77.1.127; Zucker and Spiegelman 2008, doi:10.1002/sim.3159). Several columns are
taken to err independently, so their T is a Kronecker product. The sampling error of counted rates
enters by the delta method, through dz = −T⁻¹ (dT) z.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Self

import numpy as np

from .._utils.linalg import TINY, Array, blocks, indicators
from ..diagnostics.checks import Check, check, untestable
from ..inference.accuracy import Measures
from ..inference.covariance.survey_design import standard_errors
from .core import Engine, Linearised
from .rates import Rates
from .validated.rare_errors import unseen_rows

_ROUNDING = 1e-12  # a corrected share that is 0 may come out this far below it
# The estimates divide by the corrected class shares. As with any ratio, they are biased and skewed
# unless those are several standard errors above 0. For the counted rates' error, which does not
# fall with more rows, this many give Fieller's g = (1.96 se / share)² of 0.15.
_MIN_COUNTS_ERRORS = 5.0
_MIN_STD_ERRORS = 2.5  # for the whole error; with fewer, the share's interval nearly reaches 0
_MANY_COEFFICIENTS = 0.05  # of the rows; the noise in z biases the estimates by about that share


def _joint(rates: Sequence[Rates], n_groups: int) -> Array:
    """Groups × labels × classes: the T of several columns together."""
    one: Array = np.ones((1, 1))
    tables = ((own.transition[g] for own in rates) for g in range(n_groups))
    return np.array([reduce(np.kron, own, one) for own in tables])


@dataclass(frozen=True)
class OutsideRates(Engine):
    """The engine whose pseudo-outcomes invert each group's T."""

    rates: tuple[Rates, ...]  # of each misclassified column
    group_of: Array  # each row's group of ``noise_by``

    @cached_property
    def transition(self) -> Array:
        """T, as groups × labels × classes."""
        return _joint(self.rates, len(self.rates[0].transition))

    @cached_property
    def _inverse(self) -> Array:
        return np.linalg.inv(self.transition)

    @cached_property
    def _cells(self) -> Array:
        """Each row's group and label, as one code."""
        return self.group_of * self.sample.n_classes + self.sample.labels

    def label_totals(self, rows: Array | bool = True) -> Array:
        """Groups × labels: the weight of the rows, or of those that a mask marks."""
        totals = np.bincount(self._cells, self.sample.weights * rows, self.transition[:, 0].size)
        return totals.reshape(len(self.transition), -1)

    def class_totals(self, rows: Array | bool = True) -> Array:
        """Groups × classes: the same after the correction, which is the matrix method."""
        return np.einsum("gkl,gl->gk", self._inverse, self.label_totals(rows))

    @cached_property
    def pseudo_outcomes(self) -> Array:
        return np.hstack(list(self._inverse)).take(self._cells, axis=1)

    @cached_property
    def posterior(self) -> Array:
        """The label's predictive values in the row's group, by Bayes' rule."""
        joint = self.transition * self.class_totals().clip(TINY)[:, None]
        return np.vstack(list(joint / joint.sum(axis=2, keepdims=True)))[self._cells].T

    def added_variance(self, estimate: Linearised, direct: Array | float = 0.0) -> Array:
        """The other study's sampling error. `direct` is any slope in T that is not through z."""
        size, (n_groups, n_classes, _) = len(estimate.value), self.transition.shape
        cov, totals = np.zeros((size, size)), np.zeros((n_classes, size, n_groups * n_classes))
        if not any(own.sizes.any() for own in self.rates):
            return cov
        for rows in blocks(self.sample.n_rows, n_classes * (size + n_groups)):
            members = indicators(self._cells[rows], totals.shape[2]) * self.sample.weights[rows]
            totals += estimate.influence(rows) @ members.T
        totals, inverse = totals.reshape(n_classes, size, n_groups, -1), self._inverse
        by_class = np.einsum("kjgl,gml->kjgm", totals, inverse)
        slopes = direct - np.einsum("gkl,kjgm->jglm", inverse, by_class)
        for c, own in enumerate(self.rates):
            before, after = _joint(self.rates[:c], n_groups), _joint(self.rates[c + 1 :], n_groups)
            axes = (before.shape[1], own.transition.shape[1], after.shape[1]) * 2
            by_column = slopes.reshape(size, -1, *axes)
            of_own = np.einsum("jgalbAmB,gaA,gbB->jglm", by_column, before, after)
            # Each column of T is a multinomial sample. With few errors counted, its variance is
            # taken with unseen ones added, as for validated rows.
            counts = own.transition * own.sizes[:, None]
            counts += unseen_rows(counts) / (axes[1] - 1)
            shares = counts / counts.sum(axis=1, keepdims=True)
            of_own -= (of_own * shares).sum(axis=2, keepdims=True)
            of_own *= np.sqrt(shares * (own.sizes > 0)[:, None] / counts.sum(axis=1, keepdims=True))
            cov += of_own.reshape(size, -1) @ of_own.reshape(size, -1).T
        return cov

    def accuracy(self, measures: Measures, answers: Array, groups: Array) -> tuple[Array, Array]:
        """The table is Σ z_k T[l, k]: z depends on the label, so it cannot be tallied by that."""
        totals = np.array([self.class_totals(groups == s) for s in range(groups.max() + 1)])
        values, slopes = measures.at(np.einsum("sgk,glk->skl", totals, self.transition))
        by_cell = np.einsum("jskl,glk->kjsg", slopes, self.transition)
        estimate = Linearised(
            values.ravel(),
            lambda rows: by_cell[..., groups[rows], self.group_of[rows]] * (groups[rows] >= 0),
        )
        direct = np.einsum("jskl,sgk->jglk", slopes, totals)
        return values, self.sandwich(estimate) + self.added_variance(estimate, direct)

    def resampled(self, seed: np.random.SeedSequence) -> tuple[Self, Array]:
        """The rates are held fixed."""
        factor = self.sample.sampling.resample(self.sample.n_rows, np.random.default_rng(seed))
        rows = np.flatnonzero(factor)
        sample = self.sample.rescaled(factor)
        return replace(self, sample=sample, group_of=self.group_of[rows]), rows

    def contradiction(self, strata: dict[str, Array | bool], names: Sequence[object]) -> str | None:
        """Why the rates cannot have given these labels, if a corrected count is negative.

        `strata` holds masks of rows, by words that describe them. `names` are the classes'.
        """
        totals = np.array([self.class_totals(rows) for rows in strata.values()])
        if totals.min() >= -_ROUNDING * totals.max():
            return None
        stratum, group, k = np.unravel_index(totals.argmin(), totals.shape)
        labelled = [self.label_totals(rows) for rows in strata.values()]
        shares = np.array([own[group] / own[group].sum() for own in labelled if own[group].any()])
        layout, where = self.rates[0].layout, [*strata][stratum]
        where += f" in {layout.noise_by} = {layout.raters[group]}" if layout.raters else ""
        allowed = f"other classes' rates of that label averaging under {shares[:, k].min():.3g}"
        if len(names) == 2:
            specificity, sensitivity = shares.max(axis=0)[[layout.reference, 1 - layout.reference]]
            allowed = (
                f"a sensitivity above {sensitivity:.3g} and a specificity above {specificity:.3g}"
            )
        return (
            f"The rates contradict the data: among {where}, errors alone would give more labels "
            f"of {names[int(k)]!r} than there are, so that class's corrected count is negative. "
            f"These labels allow {allowed}."
        )

    def checks(self) -> list[Check]:
        """The assumption that no data here can test, and the limits of the approximation."""
        why = (
            "the estimates assume that the given rates hold in these rows, and are the same "
            "whatever the other variables (nondifferential misclassification, but for noise_by=)"
        )
        remedy = "Vary the rates with sensitivity(), or validate some rows."
        checks = [untestable("assumed rates, nondifferential errors", why, remedy)]
        members = indicators(self.group_of, len(self.transition))[:, None]
        shares, cov = self.class_moments(lambda rows: members[..., rows])
        known = replace(self, rates=tuple(replace(own, sizes=0 * own.sizes) for own in self.rates))
        of_counts = cov - known.class_moments(lambda rows: members[..., rows])[1]
        least, counted = (
            (shares.ravel() / (standard_errors(v) + TINY)).min() for v in (cov, of_counts)
        )
        finding = f"The rarest class's corrected share is {least:.2g} standard errors above 0."
        remedy = (
            "Errors could explain many of its labels, so the estimates may be biased. Use "
            "better-known rates, above all the specificity, or vary them with sensitivity()."
        )
        status = "warn" if least < _MIN_STD_ERRORS or counted < _MIN_COUNTS_ERRORS else "ok"
        checks.append(check("rare class", status, least, finding, remedy))
        if self.n_params > _MANY_COEFFICIENTS * (n_rows := self.sample.counts.sum()):
            finding = f"{self.n_params:,} parameters for {n_rows:,.0f} rows bias the estimates."
            checks.append(check("many terms", "warn", self.n_params, finding, "Use fewer terms."))
        return checks
