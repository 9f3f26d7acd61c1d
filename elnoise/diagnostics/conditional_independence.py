"""Score tests of the latent class model: conditional independence, and equal accuracy in all rows.

With the posterior ω, and e_j[l, k] = 1[label j is l] − T_j[l, k], a row's scores are

    for a covariance of labels a and b:        Σ_k ω_k Σ_l e_a[l, k] e_b[l, k]
    for an effect that all share in class k:   ω_k Σ_l ((Σ_j e_j[l, k])² − Σ_j e_j[l, k]²)
    for j's accuracy in k to vary along η_k:   ω_k e_j[k, k] η_k

The second is the score for the variance of a random effect. The fit absorbs most of such an effect,
so that no single pair shows it. Each sum is made orthogonal to the model's own scores (Neyman's
C(α)), and referred to the larger of its variance under the model and in the sample: joint errors
are rare, and each estimate alone is too small when they are too many or too few.

References
----------
Qu, Tan and Kutner (1996). Random effects models in latent class analysis for evaluating accuracy of
diagnostic tests. Biometrics 52, 797-810. That model is the alternative to the second score.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._utils.errors import DataError
from .._utils.linalg import TINY, Array, covariance_deficit, inverse_root, whitener
from ..inference.covariance.sandwich import Fit, weighted_parts
from ..inference.estimates import ON_BOUND, Estimates
from ..inference.intervals import chi_square_tail, two_sided
from ..inference.simulation import typical_sample
from ..likelihood.loglike import Order, row_scores, row_state, split
from ..likelihood.row_blocks import Block
from ..specification.spec import Rows
from .checks import Check, check, grade, skipped, untestable
from .raters import is_overfitted
from .score_test import class_directions

_PAIRS, _SHARED, _EQUAL = "independent errors", "shared errors", "equal accuracy"
_LEVEL = 0.01  # for all the pairs together, by Bonferroni's bound
_PVALUE = (0.01, 1e-4)  # warn and fail, for the other tests
_MIN_SHARED = 20  # rows that two labels must share for a normal approximation
_MAX_PAIRS = 300  # those that share most rows are tested
_MAX_ADJUSTED = 300  # parameters; with more, the unadjusted variance is used, which is larger
_MAX_UNPOOLED = 12  # labels × classes whose accuracies are tested one by one, and not pooled
_TESTABLE = 1e-6  # the share of a score's variance that the model's own scores must leave
_INTERIOR = 0.02  # how far rates are moved off their bounds, to see what the model can absorb
_FEW_LABELS = 3  # labels a row, with which the tests miss most dependence
_MIN_VALIDATED = 50  # rows that make up for so few labels
_MIN_IDENTICAL = 100  # rows on which even labels that are right 97% of the time will differ
_MAX_NAMED = 6
_VALIDATE = "validate some rows and use fit_aipw()"


def _pairs(rows: Rows) -> tuple[Array, Array]:
    """The pairs of labels to test, and the rows that each shares."""
    given = (rows.all_labels >= 0).astype(np.float32)
    shared = np.triu((given if rows.counts is None else given * rows.counts[:, None]).T @ given, 1)
    pairs = np.argwhere(shared >= _MIN_SHARED)
    pairs = pairs[np.sort(np.argsort(-shared[tuple(pairs.T)], kind="stable")[:_MAX_PAIRS])]
    return pairs, shared[tuple(pairs.T)]


@dataclass(frozen=True)
class _Scores:
    """The three kinds of score at `theta`, stacked in the order of the module's formulas."""

    fit: Fit
    pairs: Array
    theta: Array
    directions: Array  # in which the model's own parameters are free

    @cached_property
    def tables(self) -> Array:
        """T as labels × values × true."""
        noise = self.fit.problem.noise
        return self.fit.layout.by_label(noise.rates(split(self.theta, noise)[1])[:, :, 0])

    @property
    def parts(self) -> tuple[slice, slice, slice]:
        """Where each kind lies in the stack."""
        first, second = len(self.pairs), len(self.pairs) + self.fit.layout.n_classes
        return slice(first), slice(first, second), slice(second, None)

    def __call__(self, block: Block) -> Array:
        """Scores × rows. A pair's is 0 where a row lacks either label."""
        assert block.ratings is not None
        tables, (_, n_values, n_classes) = self.tables, self.tables.shape
        posterior = row_state(self.theta, self.fit.problem.noise, block).posterior
        of_pairs = np.zeros((len(self.pairs), len(block.index)))
        for number, (a, b) in enumerate(self.pairs):
            both = np.flatnonzero((block.ratings[a] >= 0) & (block.ratings[b] >= 0))
            first, second = block.ratings[a, both] % n_values, block.ratings[b, both] % n_values
            chance = tables[a, second] + tables[b, first] - (tables[a] * tables[b]).sum(axis=0)
            of_pairs[number, both] = (first == second) - (chance.T * posterior[:, both]).sum(axis=0)

        answers, given = block.incidence
        label, value = np.divmod(answers, n_values)
        # An answer that is no class only adds noise, so e is taken given that a class is named.
        named = tables[label, :n_classes]
        named = named / np.maximum(named.sum(axis=1, keepdims=True), TINY)
        errors = (value[:, None] == np.arange(n_classes))[:, :, None] - named
        errors[value >= n_classes] = 0.0
        sums = (errors.reshape(len(answers), -1).T @ given).reshape(n_classes, n_classes, -1)
        shared = (sums**2).sum(axis=0) - (errors**2).sum(axis=1).T @ given

        right = np.diagonal(errors, 0, 1, 2)[:, None]
        if len(tables) * n_classes <= _MAX_UNPOOLED:
            right = right * (label[:, None] == np.arange(len(tables)))[:, :, None]
        trends = (right.reshape(len(answers), -1).T @ given).reshape(-1, *posterior.shape)
        axes = class_directions(split(self.theta, self.fit.problem.noise)[0])
        trends = trends * posterior * (axes @ block.x[1:])
        return np.vstack([of_pairs, posterior * shared, trends.reshape(-1, len(block.index))])

    def _with_own(self, block: Block) -> Array:
        """The scores, and then the model's own."""
        if not self.directions.size:
            return self(block)
        own = row_scores(self.theta, self.fit.problem.noise, block, self.directions.T)
        return np.vstack([self(block), own])

    @cached_property
    def _under_model(self) -> tuple[Array, Array, Array]:
        """The projection to efficient scores, their covariance, and the raw scores' variances."""
        problem, along = self.fit.problem, self.directions
        typical = typical_sample(problem, self.theta, self.fit.sampling.counts, validate=True)
        parts = ((block, self._with_own(block)) for block in typical.blocks)
        cov = np.asarray(sum(block.weigh(values) @ values.T for block, values in parts))
        size = len(cov) - along.shape[1]
        residual = np.eye(size, len(cov))
        if along.size:
            of_terms = problem.beside_rows(self.theta, Order.HESSIAN).hessian
            cov[size:, size:] -= along.T @ of_terms @ along
            root = inverse_root(cov[size:, size:])
            residual[:, size:] = -cov[:size, size:] @ root @ root.T
        return residual, residual @ cov @ residual.T, np.maximum(np.diag(cov)[:size], 1.0)

    @cached_property
    def _in_sample(self) -> tuple[Array, Array]:
        """The scores' sums, and their covariance by the sampling design."""
        sample, residual = self.fit.problem.sample, self._under_model[0]
        total = np.sum([block.weigh(self(block)).sum(axis=1) for block in sample.blocks], axis=0)
        centre = total[:, None] / sample.total
        parts = weighted_parts(sample, lambda block: residual @ self._with_own(block) - centre)
        return total, self.fit.sampling.meat(parts)

    def testable(self, part: slice) -> Array:
        """The combinations of some scores that the model cannot absorb, each of variance 1."""
        _, cov, raw = self._under_model
        return whitener(cov[part, part], _TESTABLE, 1 / np.sqrt(raw[part]))

    def pvalue(self, part: slice) -> float:
        """The p-value of a joint test of some scores, or NaN if there is nothing to test."""
        if not len(basis := self.testable(part)):
            return np.nan
        total, cov = self._in_sample
        total, cov, df = basis @ total[part], basis @ cov[part, part] @ basis.T, len(basis)
        extra = covariance_deficit(cov, np.eye(df))
        statistic = total @ np.linalg.solve(cov + extra @ extra.T, total)
        return float(chi_square_tail(statistic, df, self.fit.sampling.t_df))

    def by_pair(self, shared: Array) -> pd.DataFrame:
        """A z-test for each pair."""
        part, (total, in_sample) = self.parts[0], self._in_sample
        _, cov, raw = self._under_model
        total, by_model = total[part], np.diag(cov)[part]
        z = total / np.sqrt(np.maximum(np.maximum(by_model, np.diag(in_sample)[part]), TINY))
        z[by_model <= _TESTABLE * raw[part]] = np.nan
        names = np.array(self.fit.layout.raters, dtype=object)[self.pairs]
        index = pd.MultiIndex.from_arrays(list(names.T), names=["first", "second"])
        columns = {"rows": shared.astype(int), "excess_agreement": total / shared, "z": z}
        return pd.DataFrame(columns | {"pvalue": two_sided(z, self.fit.sampling.t_df)}, index=index)


def _at_fit(fit: Fit, pairs: Array) -> _Scores:
    is_adjusted = fit.problem.size <= _MAX_ADJUSTED
    directions = fit.curvature.directions if is_adjusted else np.zeros((fit.problem.size, 0))
    return _Scores(fit, pairs, fit.theta, directions)


def pair_tests(fit: Fit, rows: Rows) -> pd.DataFrame:
    """For each pair of labels: the rows shared, and a z-test of their residual association."""
    pairs, shared = _pairs(rows)
    if not len(pairs):
        raise DataError(f"No two labels share {_MIN_SHARED} rows, so no pair can be tested.")
    return _at_fit(fit, pairs).by_pair(shared)


def _copies_check(fit: Fit, rows: Rows, pairs: Array, shared: Array) -> Check | None:
    """Find a label that was given twice, which the fit would take for two perfect labels."""
    layout, labels, problem = fit.layout, rows.all_labels.T, fit.problem
    is_given = layout.by_label(problem.constraints.fixed_cells).all(axis=(1, 2))
    known = layout.by_label(problem.sample.validated)
    n_right = np.trace(known, axis1=1, axis2=2)
    is_given |= (n_right >= _MIN_VALIDATED) & np.isclose(n_right, known.sum(axis=(1, 2)))
    for number in np.argsort(-shared, kind="stable"):
        (a, b), count = pairs[number], shared[number]
        if count < min(_MIN_IDENTICAL, problem.sample.total / 2) or (is_given[a] and is_given[b]):
            continue
        both = (labels[a] >= 0) & (labels[b] >= 0)
        if (labels[a, both] == labels[b, both]).all() and np.ptp(labels[a, both]):
            finding = (
                f"The labels {layout.raters[a]!r} and {layout.raters[b]!r} are identical in all "
                f"the {count:,.0f} rows that have both, so the fit takes them to be perfect."
            )
            remedy = "If one is a copy, drop it. If both are true, give one as validated=."
            status = "fail" if count >= _MIN_IDENTICAL else "warn"
            return check(_PAIRS, status, 0.0, finding, remedy)
    return None


def _pairs_check(tests: pd.DataFrame) -> list[Check]:
    if not len(tests):
        return []
    adjusted = (tests["pvalue"] * len(tests)).clip(upper=1)
    pvalue = adjusted.min()
    # Dependence shows as excess agreement; the fit absorbs some, which other pairs then lack.
    dependent = tests[adjusted < _LEVEL].sort_values("z", ascending=False)
    if not len(dependent):
        finding = f"No pair of labels agrees more than the classes explain (p = {pvalue:.2g})."
        return [check(_PAIRS, "ok", pvalue, finding)]
    named = [f"{a!r} and {b!r} (z = {z:.1f})" for (a, b), z in dependent["z"].items()]
    more = f", and {len(named) - _MAX_NAMED} more pairs" if len(named) > _MAX_NAMED else ""
    finding = f"The errors of some labels are dependent: {'; '.join(named[:_MAX_NAMED])}{more}."
    return [check(_PAIRS, "fail", pvalue, finding, f"Drop one of each pair, or {_VALIDATE}.")]


def _shared_check(pvalue: float, is_weak: bool) -> list[Check]:
    if np.isnan(pvalue):
        return []
    if (status := grade(pvalue, *_PVALUE)) != "ok":
        finding = (
            f"The labels tend to err on the same rows (p = {pvalue:.2g}), so the fit overstates "
            "their accuracy, and its shares are biased."
        )
        return [check(_SHARED, status, pvalue, finding, f"To allow for it, {_VALIDATE}.")]
    finding = f"The test for errors that all the labels share finds none (p = {pvalue:.2g})."
    if not is_weak:
        return [check(_SHARED, "ok", pvalue, finding)]
    remedy = (
        "With three labels a row or fewer, independence can be checked only weakly: dependence "
        "that biases the shares usually passes. More labels or validated rows would test it."
    )
    return [check(_SHARED, "note", pvalue, finding, remedy, in_summary=True)]


def _equal_check(pvalue: float) -> list[Check]:
    if np.isnan(pvalue):
        return []
    status = grade(pvalue, *_PVALUE)
    verb = "shows no trend along" if status == "ok" else "varies with"
    finding = f"The labels' accuracy {verb} the covariates (p = {pvalue:.2g})."
    remedy = f"The model takes it to be the same in all rows. Fit groups apart, or {_VALIDATE}."
    return [check(_EQUAL, status, pvalue, finding, remedy)]


def independence_checks(fit: Fit, estimates: Estimates, rows: Rows) -> tuple[Check, ...]:
    """The tests, or else the assumptions that a saturated model leaves untestable."""
    problem = fit.problem
    if fit.layout.labels_per_row == 1:
        return ()
    pairs, shared = _pairs(rows)
    if copies := _copies_check(fit, rows, pairs, shared):
        return (copies,)
    if is_overfitted(fit):
        why = "the labels' tables are overfitted, which would pass for dependence"
        return (skipped(_PAIRS, why, "Use fit(shrink_rates=True)."),)
    scores = generic = _at_fit(fit, pairs)
    most_labels = int((rows.all_labels >= 0).sum(axis=1).max())
    has_few_validated = problem.sample.validated.sum() < _MIN_VALIDATED * most_labels
    is_weak = most_labels <= _FEW_LABELS and has_few_validated
    is_restrained = (estimates.cell_state == ON_BOUND).any() or problem.prior is not None
    if is_weak and is_restrained and scores.directions.size:
        # A bound or a prior can refute a saturated model, but agreeing with one is no test.
        free = replace(fit, problem=replace(problem, prior=None))
        interior = problem.constraints.inside(fit.theta, _INTERIOR)
        generic = _Scores(free, pairs, interior, problem.region.directions)
    _, of_all, of_trends = scores.parts

    def unless_absorbed(found: list[Check], part: slice, assumption: Check) -> list[Check]:
        is_refuted = any(item.status in ("warn", "fail") for item in found)
        return found if is_refuted or len(generic.testable(part)) else [assumption]

    tests = _pairs_check(scores.by_pair(shared).dropna())
    tests += _shared_check(scores.pvalue(of_all), is_weak)
    why = "the estimates need the labels to err independently, and any dependence would fit as well"
    remedy = "Another label, a continuous covariate or validated rows would test it."
    checks = unless_absorbed(tests, slice(of_all.stop), untestable(_PAIRS, why, remedy))
    if problem.sample.n_columns > 1:
        why = (
            "the estimates need each label to be as accurate in one population as in another, and "
            "unequal accuracy would fit as well"
        )
        tests = _equal_check(scores.pvalue(of_trends))
        checks += unless_absorbed(tests, of_trends, untestable(_EQUAL, why, remedy))
    return tuple(checks)
