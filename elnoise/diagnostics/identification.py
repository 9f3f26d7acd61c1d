"""Identification checks: whether the data determine the parameters. None needs a refit.

With one label, the rates are identified by *anchor rows*: those that the covariates put in one
class with a probability near 1, so that their labels show that class's column of T.
"""

import itertools
from collections.abc import Sequence

import numpy as np
from scipy import linalg, spatial, special

from .._utils.errors import listing
from .._utils.linalg import TINY, Array
from ..inference.covariance.sandwich import Curvature, Fit
from ..inference.estimates import FIXED, FREE, ON_BOUND, Estimates, Quantities
from ..inference.intervals import normal_quantile
from ..inference.wald import chi_square
from ..likelihood.loglike import split
from ..optimize.multistart import is_switched
from ..optimize.newton import Solution
from ..optimize.polyhedron import FEASIBLE, unmoved
from ..specification.preparation import count_patterns, patterns_needed
from ..specification.spec import Rows
from .checks import Check, check, grade, untestable

# The thresholds are rules of thumb, as (warn, fail). docs/calibration.md measures how they do.
_ENOUGH_KNOWN = 10  # rows of known class that say something about a rate
_ANCHOR_ROWS = 10.0  # fewer sure rows than this could be so by chance
_ANCHOR_REACH = (0.9, 0.75)  # the probability of their class that those rows reach
_ANCHOR_LOWER_LIMIT = 0.8  # its lower confidence limit
_SLOPES_PVALUE = (0.001, 0.05)
_MIN_SINGULAR_VALUE = (0.1, 0.01)
_CONDITION = 1e7  # beyond it the inverse has lost half its digits
_INFLATION = (5.0, 20.0)
_TYPO_ROWS = 3  # a label in so few rows may be a typing error
_CLASS_ROWS = (20.0, 3.0)  # in the smallest class, where the rates are known
_NOISY_CLASS_ROWS = (40.0, 3.0)  # one label with estimated rates says about half as much
_RATED_CLASS_ROWS = (20.0, 1.0)  # several labels can show that a single row is of a class
_SAME_MAXIMUM = 0.01  # a gap in log-likelihood that the solver's tolerance can leave
_CLOSE_RIVAL = 2.0  # about the gap at which a 5% test rejects
_RICH = 50  # patterns that count as plenty, or 3 times those needed
_NAMED_SHARE = 0.01  # of a flat direction, for a parameter to be named in it
_FEW_COPIES = 0.01  # a smaller share of recalled rows barely moves the rates
_SAMPLED_ROWS = 500  # whose neighbours are found, in the search for near copies
_FAR_NEIGHBOUR = 20  # the rank of a neighbour that is taken to be no copy
_CLOSE = 0.25  # the share of that neighbour's distance within which a row may be a copy
_EXCESS_AGREEMENT = 0.1  # a smooth boundary makes close labels agree more too, but by less
_COPIES_Z = 4.0  # in standard errors; it is high because pairs of rows can be counted twice

_OTHER_SOURCES = (
    "Add covariates that predict the true class, give known rates in constraints=, or give "
    "validated= rows under every label"
)
_NOT_BY_COVARIATES = "The rates do not rest on the covariates alone."
_RIDGE = "with a ridge (l2=1, or l2='cv')"
_NEGATIVE_COUNT = (
    "Check the fixed rates: if they imply more misclassified rows than a group has, its corrected "
    "count is negative."
)
_ENDINGS = {  # a solver's status: the finding, and the remedy
    "converged": ("The fit converged to a finite maximum.", ""),
    "runaway": (
        "The fit did not converge: the slopes diverge to infinity, because the covariates "
        "separate the classes once noise explains the exceptions.",
        f"Fit {_RIDGE}, or with fewer covariates or levels.",
    ),
    "maxiter": (
        "The fit did not converge: too few iterations.",
        f"Raise maxiter, or fit {_RIDGE}.",
    ),
    "stalled": ("The fit did not converge: no step improves it.", f"Fit {_RIDGE}."),
}


def unpinned_classes(fit: Fit, estimates: Estimates) -> Array:
    """The classes whose rates only the covariates, or other labels, can determine.

    Rows validated under a label show which classes give it. A class's rates follow only if that
    is known for every label that it can give. Another study's rows of the class show them directly.
    """
    problem, layout = fit.problem, fit.layout
    is_free = (estimates.cell_state != FIXED).any(axis=0)
    validated, outside = problem.sample.validated, problem.outside_counts
    if validated.any():
        possible = ~problem.constraints.zero_cells
        settled = (validated.sum(axis=1) >= _ENOUGH_KNOWN) | (possible.sum(axis=1) <= 1)
        is_rare = validated.sum(axis=0) < _ENOUGH_KNOWN
        is_free &= (possible & ~settled[:, None]).any(axis=0) | is_rare
    if outside is not None:
        sizes = layout.by_label(outside).sum(axis=1)  # one table will do, or one for each group
        is_free &= (sizes.min(axis=0) if layout.noise_by else sizes.max(axis=0)) < _ENOUGH_KNOWN
    return is_free


class _Checks:
    def __init__(self, fit: Fit, estimates: Estimates, rows: Rows) -> None:
        self.fit, self.estimates, self.rows = fit, estimates, rows
        self.layout, self.sample = fit.layout, fit.problem.sample
        self.quantities = Quantities(self.layout, estimates)
        # Three labels identify their rates alone, and two need only that the classes' shares move.
        most = self.layout.labels_per_row
        most = most if most == 1 else int((rows.all_labels >= 0).sum(axis=1).max())
        self.needs_slopes = unpinned_classes(fit, estimates) & (most < 3)
        self.needs_anchors = self.needs_slopes & (most == 1)
        self.more_information = (
            f"{_OTHER_SOURCES}; or simplify noise_formula=."
            if self.layout.noise.varies
            else f"{_OTHER_SOURCES}, or validation_counts=; sensitivity() shows what depends on "
            "the rates."
        )

    def _label(self, k: int | np.integer) -> str:
        return listing([self.layout.classes[k]])

    def convergence(self) -> Check:
        finding, remedy = _ENDINGS[self.fit.solution.status]
        is_fixed = self.estimates.cell_state == FIXED
        has_noise = (self.quantities.transition[self.layout.is_error] > 0).any()
        if self.fit.solution.status == "runaway" and is_fixed.all() and has_noise:
            remedy = f"{_NEGATIVE_COUNT} {remedy}"
        return check("convergence", "fail" if remedy else "ok", np.nan, finding, remedy)

    def starts(self, others: Sequence[Solution]) -> Check:
        best = self.fit.solution.at.value
        gaps = [(best - o.at.value, o) for o in others if abs(best - o.at.value) > _SAME_MAXIMUM]
        gaps = [(gap, o) for gap, o in gaps if o.converged or o.status == "runaway"]
        if not gaps:
            return check("starts", "ok", 0.0, "No start found a different maximum.")
        gap, rival = min(gaps, key=lambda item: item[0])
        kind = "another maximum" if rival.converged else "divergent slopes"
        if is_switched(self.fit.problem, rival):
            kind += " with the classes' names swapped"
        finding = (
            f"The starts disagree: one found {kind}, {abs(gap):.2f} "
            f"{'lower' if gap > 0 else 'higher'} in log-likelihood."
        )
        remedy = "Refit with more n_starts and with a ridge (l2=), and compare the results."
        return check("starts", "warn" if gap < _CLOSE_RIVAL else "note", gap, finding, remedy)

    def distinct_slopes(self) -> Check:
        name, n_classes, width = "distinct slopes", self.layout.n_classes, self.sample.n_columns
        if width == 1:
            return check(name, "ok", np.nan, "The model has no slopes.")
        n_coef = self.layout.n_coef
        cov = self.fit.curvature.cov[:n_coef, :n_coef]
        cov = cov.reshape((n_classes - 1, width) * 2)[:, 1:, :, 1:]
        cov = np.pad(cov, [(1, 0), (0, 0), (1, 0), (0, 0)])
        slopes = np.pad(split(self.fit.theta, self.layout.noise)[0][:, 1:], [(1, 0), (0, 0)])
        pvalues = {}
        for j, k in itertools.combinations(range(n_classes), 2):
            spread = cov[j, :, j] + cov[k, :, k] - cov[j, :, k] - cov[k, :, j]
            statistic, _ = chi_square(slopes[j] - slopes[k], spread)
            pvalues[j, k] = special.chdtrc(width - 1, statistic)
        (j, k), worst = max(pvalues.items(), key=lambda item: item[1])
        status = grade(worst, *_SLOPES_PVALUE)
        if status != "ok" and not self.needs_slopes[[j, k]].any():
            status = "note"
        finding = f"The slopes of {self._label(j)} and {self._label(k)} are not clearly different"
        finding = "The slopes of every two classes differ" if status == "ok" else finding
        remedy = (
            f"Merge the classes, or add covariates that tell them apart. {self.more_information}"
        )
        return check(name, status, worst, f"{finding} (p = {worst:.2g}).", remedy)

    def richness(self) -> Check:
        is_free = self.fit.problem.constraints.n_free == self.fit.problem.size
        if self.sample.n_columns == 1 and is_free and self.needs_slopes.all():
            finding = (
                "No row has three labels and there is no covariate, so the data cannot tell the "
                "classes' shares from the labels' accuracy."
            )
            remedy = "Give some rows a third label, or add a covariate or validated rows."
            return check("rich design", "warn", 1, finding, remedy)
        if not self.needs_anchors.any():
            return check("rich design", "ok", np.nan, _NOT_BY_COVARIATES)
        needed = patterns_needed(self.fit.problem)
        enough = max(3 * needed, _RICH)
        patterns = min(count_patterns(self.rows, enough), enough)
        status = "ok" if patterns == enough else "warn" if patterns <= needed else "note"
        count = f"at least {patterns}" if patterns == enough else patterns
        finding = f"The covariates take {count} distinct values; the free parameters need {needed}."
        remedy = "The rates rest on few comparisons. A continuous covariate would add many."
        return check("rich design", status, patterns, finding, remedy)

    def confusion(self) -> list[Check]:
        if self.fit.empty_classes.any():
            return []
        matrix = self.quantities.confusion
        least = np.linalg.svd(matrix, compute_uv=False).min()
        finding = f"The smallest singular value of M is {least:.2g}"
        if grade(least, *_MIN_SINGULAR_VALUE) != "ok" and not self.needs_anchors.any():
            # A rare class makes M near singular too. That harms only rates that rest on anchors.
            of_rates = np.linalg.svd(self.quantities.transition, compute_uv=False).min()
            least, finding = max(least, of_rates), f"{finding}, and that of T is {of_rates:.2g}"
        remedy = "Some observed labels say nearly the same about the true class. Merge them."
        rank = check("rank of M", grade(least, *_MIN_SINGULAR_VALUE), least, f"{finding}.", remedy)
        if self.layout.raters or self.layout.non_classes:
            return [rank]
        inverse = np.linalg.pinv(matrix)
        wrong = np.where(np.eye(len(matrix), dtype=bool), -inverse, inverse).max()
        signs = check(
            "signs of inverse M",
            "note" if wrong > FEASIBLE else "ok",
            wrong,
            f"The inverse of M {'lacks' if wrong > FEASIBLE else 'has'} a positive diagonal with "
            "no positive entry off it.",
            "None needed: the pattern is sufficient, not necessary, and sparse noise breaks it.",
        )
        return [rank, signs]

    def information(self) -> Check:
        name, curvature = "information", self.fit.curvature
        if not curvature.flat.size:
            condition = curvature.condition
            finding = f"The information has full rank; its condition number is {condition:.3g}."
            status = "warn" if condition > _CONDITION and self.layout.labels_per_row < 3 else "ok"
            return check(name, status, condition, finding, self.more_information)
        rows = self.fit.scale.matrix(self.fit.problem.size)
        share = np.linalg.norm(rows @ linalg.orth(curvature.flat), axis=1)
        share /= np.linalg.norm(rows, axis=1)
        order = np.argsort(-share, kind="stable")
        order = order[share[order] > _NAMED_SHARE * share.max()]
        names = listing([self.layout.param_names[i] for i in order])
        if self.layout.raters and not curvature.flat[: self.layout.n_coef].any():
            finding = f"Some labels have too few rows to determine {names}."
            remedy = "Do not interpret those rates; the other estimates do not depend on them."
            return check(name, "note", np.inf, finding, remedy, in_summary=True)
        finding = f"The information is singular: the likelihood is flat along {names}."
        remedy = f"Their standard errors are meaningless. {self.more_information}"
        return check(name, "fail", np.inf, finding, remedy)

    def anchors(self, with_limits: bool) -> Check:
        """Each class needs rows that are surely in it, and not just by the luck of the slopes."""
        name, classes = "anchor rows", np.flatnonzero(self.needs_anchors)
        if not len(classes):
            return check(name, "ok", np.nan, _NOT_BY_COVARIATES)
        coef, (reach, places) = split(self.fit.theta, self.layout.noise)[0], _anchors(self.fit)
        k = classes[reach[classes].argmin()]
        status, limits = grade(reach[k], *_ANCHOR_REACH), ""
        if with_limits:
            lower = np.array([self._lower_limit(int(j), coef, *places[j]) for j in classes])
            if status == "ok" and lower.min() < _ANCHOR_LOWER_LIMIT:
                status, k = "warn", classes[lower.argmin()]
            limits = f" (lower confidence limit {lower[classes == k][0]:.3f})"
        finding = (
            f"The ten rows surest to be {self._label(k)} have a probability of at least "
            f"{reach[k]:.3f}{limits}"
        )
        if status != "ok":
            finding += ", so its noise rates are weakly identified: they are extrapolated"
        return check(name, status, reach[k], finding + ".", self.more_information)

    def _lower_limit(self, k: int, coef: Array, number: int, position: int) -> float:
        """The lower 95% limit of one row's π_k, on the logit scale."""
        block, curvature, n_coef = self.sample.blocks[number], self.fit.curvature, coef.size
        proba = block.rescaled((np.arange(len(block.index)) == position) * 1.0).proba(coef)[:, 0]
        rest = np.where(np.arange(len(proba)) == k, 0.0, np.maximum(proba, TINY))
        # ∂ logit π_k / ∂η_j = 1[j = k] − π_j / (1 − π_k) 1[j ≠ k]
        slope = np.kron((np.eye(len(proba))[k] - rest / rest.sum())[1:], block.x[:, position])
        variance = slope @ curvature.inverse[:n_coef, :n_coef] @ slope
        log_odds = np.log(max(proba[k], TINY) / rest.sum())
        return float(special.expit(log_odds - normal_quantile(0.05) * np.sqrt(max(variance, 0))))

    def inflation(self) -> Check:
        fit, n_coef = self.fit, self.layout.n_coef
        face = fit.curvature.directions
        of_coef = face[:, ~face[n_coef:].any(axis=0)]
        known = Curvature.of(fit.information, of_coef, self.sample.total)
        rows = np.pad(fit.scale.matrix(n_coef), [(0, 0), (0, self.layout.noise.size)])
        rows = rows[~unmoved(rows, known.directions)]
        free, held = (((rows @ each.cov) * rows).sum(axis=1) for each in (fit.curvature, known))
        ratio = np.sqrt((free / held).max(initial=1.0))
        finding = f"Estimating T multiplies the coefficients' standard errors by up to {ratio:.3g}."
        status = grade(ratio, *_INFLATION)
        if status != "ok" and self.sample.n_columns == 1 and not self.needs_slopes.any():
            status = "note"  # the share's interval is then a profile, which holds all the same
        return check("cost of estimating T", status, ratio, finding, self.more_information)

    def bounds(self) -> Check:
        held = (self.estimates.cell_state == ON_BOUND) & (self.quantities.transition < 1 - FEASIBLE)
        names = [self.layout.cell_name(answer, k) for answer, k in np.argwhere(held).tolist()]
        names += [self.layout.proportion_names[k] for k in np.flatnonzero(self.fit.empty_classes)]
        findings = [f"On a bound: {listing(names)}."] if names else []
        is_joint = False
        if self.fit.problem.constraints.large_box is None:
            region = self.fit.problem.region
            rows = region.above.matrix[region.tight(self.fit.theta)]
            only_free = ~rows[:, self.estimates.param_state == ON_BOUND].any(axis=1)
            is_joint = bool(rows[only_free][:, self.estimates.param_state == FREE].any())
        if is_joint and len(self.fit.problem.constraints.above):
            findings.append("An inequality on several parameters binds.")
        finding = " ".join(findings) or "No rate is on a bound."
        remedy = "The standard errors and intervals allow for it; for tests, use el_test."
        status, shown = "note" if findings else "ok", len(findings) > bool(names)
        return check("rates on a bound", status, len(names), finding, remedy, in_summary=shown)

    def diagonal(self) -> Check:
        name, n_classes = "dominant diagonal", self.layout.n_classes
        tables = self.layout.by_label(self.quantities.transition)[:, :n_classes]
        margins = np.diagonal(tables, 0, 1, 2) - (tables - np.eye(n_classes)).max(axis=1)
        margin = margins.max(axis=0)  # one good label is enough to name a class
        k = margin.argmin()
        if margin[k] > 0:
            finding = "Every class gets its own label more often than any other."
            if tables.shape[0] > 1 and margins.min() <= 0:
                finding = "Every class has a label that names it more often than any other class."
            return check(name, "ok", margin[k], finding)
        finding = f"True class {self._label(k)} gets another label at least as often as its own."
        remedy = "Check that the class means what its name says."
        if not self.layout.noise.varies:
            own = f"T[{self.layout.labels[k]}|{self.layout.labels[k]}]"
            remedy += f" If it must, say so with constraints='{own} >= 0.5'."
        is_free = unpinned_classes(self.fit, self.estimates)[k]
        return check(name, "warn" if is_free else "note", margin[k], finding, remedy)

    def class_sizes(self) -> Check:
        name, observed = "class sizes", np.zeros(self.layout.n_values + 1)
        for labels in self.rows.all_labels.T:
            observed += np.bincount(labels + 1, self.rows.counts, len(observed))
        rarest = observed[1:][: self.layout.n_classes].argmin()
        has_slopes = self.sample.n_columns > 1
        if observed[1 + rarest] <= _TYPO_ROWS:
            finding = f"The label {self._label(rarest)} occurs in {observed[1 + rarest]:g} rows."
            remedy = "If it is a typing error, correct it; otherwise merge it with another."
            return check(name, "fail", observed[1 + rarest], finding, remedy)
        sizes = self.sample.total * self.quantities.proportions
        k = sizes.argmin()
        finding = f"The smallest true class, {self._label(k)}, has about {sizes[k]:,.0f} rows."
        rules = _NOISY_CLASS_ROWS if (self.estimates.cell_state != FIXED).any() else _CLASS_ROWS
        status = grade(sizes[k], *(_RATED_CLASS_ROWS if self.layout.labels_per_row > 1 else rules))
        if status != "ok" and not has_slopes and not unpinned_classes(self.fit, self.estimates)[k]:
            status = "note"  # nothing is estimated within the class
        remedy = "Merge it with a similar class, or collect more rows."
        return check(name, status, sizes[k], finding, remedy)

    def sparse_cells(self) -> list[Check]:
        if (cells := self.fit.cells) is None:
            return []
        names = [self.layout.cell_name(*cell) for cell in self.layout.noise.cells[cells.shrunk]]
        finding = "Every cell has enough rows for its slopes."
        if names:
            finding = f"A ridge shrinks the slopes of {listing(names)}, which have few rows."
        remedy = "Do not interpret those slopes. Fix a cell at 0 if it cannot occur."
        status = "note" if names else "ok"
        return [check("sparse cells", status, len(names), finding, remedy, in_summary=True)]

    def functional_form(self) -> list[Check]:
        """How much the noise formula's slopes inflate the coefficients' standard errors."""
        noise, n_coef = self.layout.noise, self.layout.n_coef
        width = noise.size // len(noise.cells)
        if not self.needs_anchors.any() or width == 1:
            return []
        face = self.fit.curvature.directions
        slopes = n_coef + np.flatnonzero(np.arange(noise.size) % width)
        level = face[:, ~face[slopes].any(axis=0)]
        known = Curvature.of(self.fit.information, level, self.sample.total)
        free, held = (np.trace(each.cov[:n_coef, :n_coef]) for each in (self.fit.curvature, known))
        ratio = np.sqrt(free / held) if held else 1.0  # a share of 0 holds the only coefficient
        label = self._label(self.needs_anchors.argmax())
        finding = (
            f"With few or no validated rows to show the rates of {label}, "
            "only the two formulas' functional form separates a covariate's effect on the noise "
            "from its effect on the class. The varying rates multiply the coefficients' standard "
            f"errors by {ratio:.2g}."
        )
        remedy = (
            "Validate rows under every label, or keep the model's covariates out of noise_formula."
        )
        return [check("functional form", "warn", ratio, finding, remedy)]

    def penalty(self) -> list[Check]:
        if not self.fit.problem.penalised:
            return []
        finding = (
            "The penalty biases the estimates, so the intervals are not confidence intervals, and "
            "the p-values are not valid."
        )
        remedy = "Use this fit to predict. For inference, fit without l2= and diag_penalty=."
        return [check("penalty", "warn", self.estimates.l2, finding, remedy)]

    def learner(self) -> list[Check]:
        if self.layout.learner is None or not self.needs_anchors.any():
            return []
        why = "one label cannot tell the learner's mistakes from noise, so T may overstate it"
        return [untestable("the learner's mistakes", why, "Validate some rows; use fit_aipw().")]

    def near_copies(self) -> list[Check]:
        """McNemar's test of whether very close rows share labels more often than neighbours do."""
        x, labels, basis = self.rows.features, self.rows.labels, self.layout.learner
        remedy = "Name each row's unit with cov_type='cluster', cov_kwds={'groups': ...}."
        if basis is not None and (share := basis.split_copies) > _FEW_COPIES:
            finding = f"{share:.0%} of the rows have copies in other folds, with the same label."
            return [check("near copies", "fail", share, finding, remedy)]
        if x is None or self.fit.sampling.clustered or len(x) <= _FAR_NEIGHBOUR:
            return []
        x = x / np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1.0)
        rows = np.arange(0, len(x), -(-len(x) // _SAMPLED_ROWS))
        distance, index = spatial.KDTree(x).query(x[rows], [2, _FAR_NEIGHBOUR + 1])
        # Exact copies do no harm, since they are kept in one fold.
        is_close = (distance[:, 0] > 0) & (distance[:, 0] < _CLOSE * distance[:, 1])
        near, far = (labels[index] != labels[rows, None])[is_close].T
        excess = far.sum() - near.sum()
        chance = max(_COPIES_Z * np.sqrt(np.sum(near != far)), _EXCESS_AGREEMENT * len(near))
        if excess <= max(chance, near.sum()):
            return []
        finding = (
            f"About {is_close.mean():.0%} of the rows have a near copy, and {1 - near.mean():.0%} "
            "of those share its label. A learner can recall such labels from other folds, so its "
            "errors look too low."
        )
        return [check("near copies", "fail", is_close.mean(), finding, remedy)]


class _Surest:
    """The rows with the highest probability of each class, gathered block by block."""

    def __init__(self, n_classes: int) -> None:
        self._parts: list[Array] = []  # probability, weight, block, position; each classes × rows
        self._classes = np.arange(n_classes)[:, None]

    def add(self, number: int, proba: Array, weights: Array | None) -> None:
        # With weights under 1, more of them are needed to make up the weight.
        count = _ANCHOR_ROWS / (1.0 if weights is None else min(np.median(weights) / 4, 1.0))
        count = int(min(count, proba.shape[1]))
        top = np.argpartition(proba, -count, axis=1)[:, -count:]
        own = np.ones(top.shape) if weights is None else weights[top]
        blocks = np.full(top.shape, number)
        self._parts.append(np.array([proba[self._classes, top], own, blocks, top]))

    def reached(self, weight: float) -> tuple[Array, Array]:
        """The probability that rows of total `weight` reach, and the block and position there."""
        rows = np.concatenate(self._parts, axis=2)
        rows = rows[:, self._classes, np.argsort(-rows[0], axis=1, kind="stable")]
        rank = np.minimum((np.cumsum(rows[1], axis=1) < weight).sum(axis=1), rows.shape[2] - 1)
        last = rows[:, self._classes[:, 0], rank]
        return last[0], last[2:].T.astype(int)


def _anchors(fit: Fit) -> tuple[Array, Array]:
    """For each class, the probability that its anchor rows reach, and where the last of them is."""
    coef, surest = split(fit.theta, fit.layout.noise)[0], _Surest(fit.layout.n_classes)
    for number, block in enumerate(fit.problem.sample.blocks):
        surest.add(number, block.proba(coef), block.weights)
    return surest.reached(_ANCHOR_ROWS)


def has_anchors(fit: Fit) -> Array:
    """The classes that the covariates predict surely enough for one label to show its rates."""
    return _anchors(fit)[0] > _ANCHOR_REACH[0]


def rests_on_learner(fit: Fit, estimates: Estimates, rows: Rows) -> bool:
    """Whether some rates are known only from where a learner's scores level off."""
    return bool(_Checks(fit, estimates, rows).learner())


def basic_checks(
    fit: Fit, estimates: Estimates, rows: Rows, others: Sequence[Solution]
) -> tuple[Check, ...]:
    """The checks that need no information matrix."""
    checks = _Checks(fit, estimates, rows)
    return (
        checks.convergence(),
        checks.starts(others),
        checks.richness(),
        *checks.confusion(),
        checks.bounds(),
        checks.diagonal(),
        checks.class_sizes(),
        *checks.sparse_cells(),
        *checks.penalty(),
        *checks.learner(),
        *checks.near_copies(),
    )


def information_checks(fit: Fit, estimates: Estimates, rows: Rows) -> tuple[Check, ...]:
    """The checks that read the information, or as much of them as can be had without it."""
    checks = _Checks(fit, estimates, rows)
    if not fit.is_cheap:
        return (checks.anchors(with_limits=False),)
    return (
        # A learner separates some classes wholly, where a Wald test has no power (Hauck-Donner).
        *([checks.distinct_slopes()] if fit.problem.learned is None else []),
        checks.information(),
        checks.anchors(with_limits=True),
        checks.inflation(),
        *checks.functional_form(),
    )
