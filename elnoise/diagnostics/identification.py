"""Checks of whether a fit can be trusted, each with a finding and a remedy."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from .._errors import listing
from ..core.arrays import Array, class_probabilities
from ..core.likelihood import split
from ..core.newton import Solution
from ..core.noise import VaryingNoise
from ..core.region import unmoved
from ..core.starts import is_switched
from ..design.preparation import count_patterns
from ..design.spec import Rows
from ..inference.estimates import FIXED, FREE, ON_BOUND, Derived, Estimates
from ..inference.fit import Curvature, Fitted
from ..inference.wald import chi_square

_MORE_INFORMATION = (
    "Add covariates that predict the true class, give known rates in constraints=, or give "
    "validated= rows; sensitivity() shows what depends on the rates."
)
_ENOUGH_VALIDATED = 10
_RIDGE = "with a ridge (l2=1, or l2='cv')"
_ENDINGS = {  # a solver's status: the finding, and the remedy
    "converged": ("The fit converged to a finite maximum.", ""),
    "runaway": (
        "The fit did not converge: the slopes run away to infinity, because the covariates "
        "separate the classes once noise explains the exceptions.",
        f"Fit {_RIDGE}, or with fewer covariates or levels.",
    ),
    "maxiter": (
        "The fit did not converge: too few iterations.",
        f"Raise maxiter, or fit {_RIDGE}.",
    ),
    "stalled": ("The fit did not converge: no step improves it.", f"Fit {_RIDGE}."),
}


@dataclass(frozen=True)
class Check:
    """One check. The status is ok, note, warn or fail."""

    name: str
    status: str
    value: float
    finding: str
    remedy: str = ""


def _check(name: str, status: str, value: float, finding: str, remedy: str) -> Check:
    return Check(name, status, float(value), finding, "" if status == "ok" else remedy)


def _grade(value: float, warn: float, fail: float) -> str:
    """The status of a value for which larger is worse."""
    return "fail" if value >= fail else "warn" if value >= warn else "ok"


class _Checks:
    """The checks that need at most one light pass over the rows."""

    def __init__(self, fitted: Fitted, estimates: Estimates, rows: Rows) -> None:
        self.fitted, self.estimates, self.rows = fitted, estimates, rows
        self.layout, self.sample = fitted.layout, fitted.problem.sample
        self.derived = Derived(self.layout, estimates)
        # The classes whose rates the covariates alone have to determine.
        self.unanchored = (estimates.cell_state != FIXED).any(axis=0)
        self.unanchored &= self.sample.validated.sum(axis=0) < _ENOUGH_VALIDATED

    def _label(self, k: int | np.integer) -> str:
        return listing([self.layout.classes[k]])

    def convergence(self) -> Check:
        finding, remedy = _ENDINGS[self.fitted.solution.status]
        return _check("convergence", "fail" if remedy else "ok", np.nan, finding, remedy)

    def starts(self, others: Sequence[Solution]) -> Check:
        best = self.fitted.solution.at.value
        gaps = [(best - o.at.value, o) for o in others if abs(best - o.at.value) > 0.01]
        gaps = [(gap, o) for gap, o in gaps if o.converged or o.status == "runaway"]
        remedy = "Refit with more n_starts and with a ridge (l2=), and compare the results."
        if not gaps:
            return _check("starts", "ok", 0.0, "No start found a different maximum.", remedy)
        gap, rival = min(gaps, key=lambda item: item[0])
        kind = "another maximum" if rival.converged else "runaway slopes"
        if is_switched(self.fitted.problem, rival):
            kind += " with the classes' names swapped"
        finding = (
            f"The starts disagree: one found {kind}, {abs(gap):.2f} "
            f"{'lower' if gap > 0 else 'higher'} in log-likelihood."
        )
        return _check("starts", "warn" if gap < 2 else "note", gap, finding, remedy)

    def distinct_slopes(self) -> Check:
        size, width = self.layout.n_classes, self.sample.n_columns
        remedy = "Merge the classes, or add covariates that tell them apart. " + _MORE_INFORMATION
        if width == 1:
            return _check("distinct slopes", "ok", np.nan, "The model has no slopes.", remedy)
        curvature, cut = self.fitted.curvature, self.layout.n_coef
        cov = (curvature.inverse + curvature.unknown)[:cut, :cut].reshape((size - 1, width) * 2)
        cov = np.pad(cov[:, 1:, :, 1:], [(1, 0), (0, 0), (1, 0), (0, 0)])
        slopes = np.pad(split(self.fitted.theta, self.layout.noise)[0][:, 1:], [(1, 0), (0, 0)])
        pvalues = {}
        for j, k in itertools.combinations(range(size), 2):
            spread = cov[j, :, j] + cov[k, :, k] - cov[j, :, k] - cov[k, :, j]
            statistic, _ = chi_square(slopes[j] - slopes[k], spread)
            pvalues[j, k] = special.chdtrc(width - 1, statistic)
        (j, k), worst = max(pvalues.items(), key=lambda item: item[1])
        status = _grade(worst, 0.001, 0.05)
        if status != "ok" and not self.unanchored[[j, k]].any():
            status = "note"
        finding = f"The slopes of {self._label(j)} and {self._label(k)} are not clearly different"
        finding = "The slopes of every two classes differ" if status == "ok" else finding
        return _check("distinct slopes", status, worst, f"{finding} (p = {worst:.2g}).", remedy)

    def richness(self) -> Check:
        needed = -(-self.estimates.n_free // (self.layout.n_classes - 1))
        enough = max(3 * needed, 50)
        patterns = min(count_patterns(self.rows, enough), enough)
        status = "ok" if patterns == enough or not self.unanchored.any() else "note"
        status = "warn" if status == "note" and patterns <= needed else status
        finding = (
            f"The covariates take {'at least ' * (patterns == enough)}{patterns} distinct values; "
            f"the free parameters need {needed}."
        )
        remedy = "The rates rest on few comparisons. A continuous covariate would add many."
        return _check("rich design", status, patterns, finding, remedy)

    def confusion(self) -> list[Check]:
        matrix = self.derived.confusion.value
        least = np.linalg.svd(matrix, compute_uv=False).min()
        rank = _check(
            "rank of M",
            _grade(-least, -0.1, -0.01),
            least,
            f"The smallest singular value of M is {least:.2g}.",
            "Some observed labels say nearly the same about the true class. Merge them.",
        )
        inverse = np.linalg.pinv(matrix)
        wrong = np.where(np.eye(len(matrix), dtype=bool), -inverse, inverse).max()
        signs = _check(
            "signs of inverse M",
            "note" if wrong > 1e-9 else "ok",
            wrong,
            f"The inverse of M {'lacks' if wrong > 1e-9 else 'has'} a positive diagonal with no "
            "positive entry off it.",
            "None needed: the pattern is sufficient, not necessary, and sparse noise breaks it.",
        )
        return [rank, signs]

    def information(self) -> Check:
        curvature = self.fitted.curvature
        remedy = "Their standard errors are meaningless. Use a ridge (l2=). " + _MORE_INFORMATION
        if not curvature.flat.size:
            finding = (
                f"The information has full rank; its condition number is {curvature.condition:.3g}."
            )
            status = "warn" if curvature.condition > 1e7 else "ok"
            return _check("information", status, curvature.condition, finding, _MORE_INFORMATION)
        rows = self.fitted.scale.to_user
        share = np.linalg.norm(rows @ linalg.orth(curvature.flat), axis=1)
        share /= np.linalg.norm(rows, axis=1)
        order = [i for i in np.argsort(-share, kind="stable") if share[i] > 0.01 * share.max()]
        names = listing([self.layout.param_names[i] for i in order])
        finding = f"The information is singular: the likelihood is flat along {names}."
        return _check("information", "fail", np.inf, finding, remedy)

    def anchors(self) -> Check:
        name = "anchor rows"
        if not self.unanchored.any():
            return _check(name, "ok", np.nan, "Constraints or validated rows pin the rates.", "")
        coef = split(self.fitted.theta, self.layout.noise)[0]
        proba = self.sample.gather(lambda block: class_probabilities(coef, block.x))
        reach = np.array([_top(row, self.rows.weights, 10.0) for row in proba])
        k = np.where(self.unanchored, reach, np.inf).argmin()
        finding = (
            f"The ten rows surest to be {self._label(k)} have a probability of at least "
            f"{reach[k]:.3f}"
        )
        status = _grade(-reach[k], -0.9, -0.75)
        if status != "ok":
            finding += ", so its noise rates are weakly identified: they are extrapolated"
        return _check(name, status, reach[k], finding + ".", _MORE_INFORMATION)

    def inflation(self) -> Check:
        fitted, cut = self.fitted, self.layout.n_coef
        face = fitted.curvature.directions
        known = Curvature.of(
            -fitted.solution.at.hessian, face[:, ~face[cut:].any(axis=0)], self.sample.total
        )
        rows = fitted.scale.to_user[:cut]
        rows = rows[~unmoved(rows, known.directions)]
        free, held = (
            ((rows @ (c.inverse + c.unknown)) * rows).sum(1) for c in (fitted.curvature, known)
        )
        ratio = np.sqrt((free / held).max(initial=1.0))
        finding = f"Estimating T multiplies the coefficients' standard errors by up to {ratio:.3g}."
        return _check(
            "cost of estimating T", _grade(ratio, 5, 20), ratio, finding, _MORE_INFORMATION
        )

    def bounds(self) -> Check:
        held = self.estimates.cell_state == ON_BOUND
        rates = self.derived.transition.value
        cells = [self.layout.cell_name(*cell) for cell in np.argwhere(held & (rates < 1 - 1e-9))]
        region = self.fitted.problem.region
        rows = region.above.matrix[region.tight(self.fitted.theta)]
        findings = [f"On a bound: {listing(cells)}."] * bool(cells)
        if (rows[:, self.estimates.param_state == FREE] != 0).any():
            findings.append("An inequality on several parameters binds.")
        finding = " ".join(findings) or "No rate is on a bound."
        remedy = "The standard errors treat that as known; conf_int_el and el_test do not."
        return _check("rates on a bound", "note" if findings else "ok", len(cells), finding, remedy)

    def diagonal(self) -> Check:
        rates = self.derived.transition.value
        margin = np.diag(rates) - (rates - np.eye(len(rates))).max(axis=0)
        k = margin.argmin()
        if margin[k] > 0:
            finding = "Every class gets its own label more often than any other."
            return _check("dominant diagonal", "ok", margin[k], finding, "")
        finding = f"True class {self._label(k)} gets another label at least as often as its own."
        remedy = "Check that the class means what its name says, as with 'T[k|k] >= 0.5'."
        status = "warn" if self.unanchored[k] else "note"
        return _check("dominant diagonal", status, margin[k], finding, remedy)

    def class_sizes(self) -> Check:
        observed = np.bincount(self.rows.labels, self.rows.counts)
        if observed.min() <= 3:
            finding = (
                f"The label {self._label(observed.argmin())} occurs in {observed.min():g} rows."
            )
            remedy = "If it is a typing error, correct it; otherwise merge it with another."
            return _check("class sizes", "fail", observed.min(), finding, remedy)
        sizes = self.sample.total * self.derived.proportions.value
        k = sizes.argmin()
        finding = f"The smallest true class, {self._label(k)}, has about {sizes[k]:,.0f} rows."
        remedy = "Merge it with a similar class, or collect more rows."
        return _check("class sizes", _grade(-sizes[k], -20, -3), sizes[k], finding, remedy)

    def noise_formula(self) -> list[Check]:
        cells, noise = self.fitted.cells, self.layout.noise
        if cells is None or not isinstance(noise, VaryingNoise):
            return []
        names = [self.layout.cell_name(*cell) for cell in noise.cells[cells.shrunk]]
        sparse = _check(
            "sparse cells",
            "note" if names else "ok",
            len(names),
            f"A ridge shrinks the slopes of {listing(names)}, which have few rows."
            if names
            else "Every cell has enough rows for its slopes.",
            "Do not interpret those slopes. Fix a cell at 0 if it cannot occur.",
        )
        if not self.unanchored.any() or noise.n_columns == 1:
            return [sparse]
        # How much wider the coefficients' errors are for not knowing how the rates vary.
        cut, face = self.layout.n_coef, self.fitted.curvature.directions
        slopes = cut + np.flatnonzero(np.arange(noise.size) % noise.n_columns)
        level = face[:, ~face[slopes].any(axis=0)]
        known = Curvature.of(-self.fitted.solution.at.hessian, level, self.sample.total)
        spread = (
            np.trace((c.inverse + c.unknown)[:cut, :cut]) for c in (self.fitted.curvature, known)
        )
        ratio = np.sqrt(np.divide(*spread))
        finding = (
            f"With few or no validated rows of {self._label(self.unanchored.argmax())}, only the "
            "two formulas' functional form separates a covariate's effect on the noise from its "
            "effect on the class. The varying rates multiply the coefficients' errors by "
            f"{ratio:.2g}."
        )
        remedy = "Validate a subsample, or keep the model's covariates out of noise_formula."
        return [sparse, _check("functional form", "warn", ratio, finding, remedy)]


def _top(values: Array, weights: Array | None, count: float) -> float:
    """The value that rows of total weight `count` reach."""
    if weights is None:
        rank = min(int(count), len(values))
        return float(np.partition(values, -rank)[-rank])
    order = np.argsort(-values)
    rank = int(np.searchsorted(np.cumsum(weights[order]), count))
    return float(values[order[min(rank, len(order) - 1)]])


def quick_checks(
    fitted: Fitted, estimates: Estimates, rows: Rows, others: Sequence[Solution]
) -> tuple[Check, ...]:
    """The checks that every fit runs."""
    checks = _Checks(fitted, estimates, rows)
    return (
        checks.convergence(),
        checks.starts(others),
        checks.distinct_slopes(),
        checks.richness(),
        *checks.confusion(),
        checks.information(),
        checks.anchors(),
        checks.inflation(),
        checks.bounds(),
        checks.diagonal(),
        checks.class_sizes(),
        *checks.noise_formula(),
    )
