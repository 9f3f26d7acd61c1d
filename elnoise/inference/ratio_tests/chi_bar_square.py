"""The null distribution of the likelihood ratio: chi-square, chi-bar-square or Rao-Scott.

By Chernoff's theorem the statistic tends to dist²(Z, C₀) − dist²(Z, C₁), where C₀ and C₁ are the
cones that approximate the hypothesis and the model at the truth, Z is normal, and distance is
measured by the information. So the limit is

- a chi-square, if both cones are linear spaces;
- a mixture of chi-squares, the chi-bar-square, if the hypothesis is one-sided or puts a
  misclassification rate on its bound;
- a weighted sum of chi-squares, as in the Rao-Scott test, if clusters, weights or a penalty make
  the scores' covariance differ from the information. The weights are generalised design effects.

Each is a chi-square, the squared length of a standard normal vector, times a function of that
vector's direction. Averaging over a fixed set of directions gives all three from one formula.

References
----------
Self and Liang (1987). Asymptotic properties of maximum likelihood estimators and likelihood ratio
tests under nonstandard conditions. Journal of the American Statistical Association 82, 605-610.

The manual of R's survey package, on ``regTermTest(method="LRT")``, for the Rao-Scott test.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg, special, stats

from ..._utils.linalg import SINGULAR, TINY, Array, inverse_root
from ...likelihood.loglike import Order, row_scores
from ...likelihood.penalties import Term
from ...likelihood.row_blocks import Block
from ...optimize.polyhedron import TIGHT, nonnegative_fit, unmoved
from ...optimize.problem import Problem
from ..covariance.conjugate_gradient import Solver
from ..covariance.sandwich import Fit, centred, weighted_parts
from ..covariance.survey_design import Sampling
from ..intervals import chi_square_tail
from .restricted_fit import Null

NO_EVIDENCE = 1e-8  # a ratio under this is the solver's rounding
_RANK_TOL = 1e-8  # a smaller singular value of whitened unit vectors is rounding
_ANGLES = 720  # directions on a circle; they give a p-value to about three digits
_SOBOL_POINTS = 2048  # directions on a sphere; they give a p-value to a few per cent
_MAX_CONE_RESTRICTIONS = 250  # with more, a large model's projections on the cones are too slow
_MAX_DESIGN_EFFECTS = 3  # in a large model, each design effect costs about as much as a fit


@dataclass(frozen=True)
class NullDistribution:
    """A chi-square with `df` degrees of freedom, times a factor drawn from `factors`."""

    df: int
    factors: Array
    on_bound: bool
    adjusted_for: tuple[str, ...]
    design_df: int | None = None  # with it the chi-square becomes df × F, as for a Wald test
    conservative: bool = False  # whether it ignores bounds that would make the ratio smaller

    def pvalue(self, statistic: float) -> float:
        """The probability of a statistic at least as large."""
        if statistic < NO_EVIDENCE:
            return 1.0
        positive = self.factors[self.factors > SINGULAR]
        tails = chi_square_tail(statistic / positive, self.df, self.design_df if self.df else None)
        return float(tails.sum() / len(self.factors))

    @property
    def name(self) -> str:
        """The distribution, in words."""
        name = "chi-bar-square" if self.on_bound else "chi-square"
        name = f"{name} (conservative)" if self.conservative else name
        reasons = " and ".join(self.adjusted_for)
        return f"{name}, adjusted for {reasons}" if reasons else name


def _unit_vectors(size: int) -> Array:
    """Directions spread evenly over the unit sphere, and the same in every call."""
    if size == 1:
        return np.array([[-1.0], [1.0]])
    if size == 2:
        angles = (np.arange(_ANGLES) + 0.5) * 2 * np.pi / _ANGLES
        return np.column_stack([np.cos(angles), np.sin(angles)])
    uniform = stats.qmc.Sobol(size, seed=0).random(_SOBOL_POINTS)
    points = special.ndtri(uniform.clip(SINGULAR, 1 - SINGULAR))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    return np.vstack([points, -points])


def _cone_distances(points: Array, equal: Array, above: Array) -> Array:
    """Squared distances from points to the cone where equal·d = 0 and above·d ≥ 0."""
    fixed = linalg.orth(equal.T, rcond=_RANK_TOL) if len(equal) else equal.T
    out = ((points @ fixed) ** 2).sum(axis=1)
    normals = above.T - fixed @ (fixed.T @ above.T)
    normals = normals[:, np.linalg.norm(normals, axis=0) > _RANK_TOL]
    for i in np.flatnonzero((points @ normals < 0).any(axis=1)):
        out[i] += np.sum((normals @ nonnegative_fit(normals, -points[i])) ** 2)
    return out


def adjustments(fit: Fit) -> tuple[str, ...]:
    """The reasons for a Rao-Scott adjustment: clusters, weights, a penalty or a learner."""
    problem = fit.problem
    applies = {
        "the penalty": problem.penalised or problem.noise_ridge is not None,
        "the learner's calibration": problem.learned is not None,
    }
    return fit.sampling.features + tuple(name for name in applies if applies[name])


def score_meats(
    problem: Problem, theta: Array, directions: Array, sampling: Sampling
) -> tuple[Array, Array]:
    """The covariance of the summed scores along `directions`, in a simple sample and by design."""
    sample, simple = problem.sample, Sampling(counts=problem.sample.row_weights)
    parts = list(weighted_parts(sample, lambda b: row_scores(theta, problem.noise, b, directions)))
    return simple.meat(parts), sampling.meat(centred(parts, sample))


def _score_covariances(fit: Fit, theta: Array, terms: Array) -> tuple[Array, Array, Array]:
    """The information and the sampling covariance of the scores, and the moments' Jacobian.

    The moments' averages are treated as further parameters. The scores' outer product stands in for
    the Hessian, which need not be definite at a bound.
    """
    problem, size = fit.problem, len(theta)
    sample, moments = problem.sample, problem.moments(theta, terms)
    mean, jacobian = np.zeros(0), np.zeros((0, size))
    if len(terms):
        mean, jacobian = (part / sample.total for part in moments.total(sample))

    def values(block: Block) -> Array:
        scores = row_scores(theta, problem.noise, block)
        return np.vstack([scores, moments.rows(block) - mean[:, None]]) if len(terms) else scores

    model_based = Sampling(counts=sample.row_weights).meat(weighted_parts(sample, values))
    model_based[:size, size:] = model_based[size:, :size] = 0.0
    design_based = model_based.copy()
    if not fit.sampling.independent:
        design_based = fit.sampling.meat(centred(list(weighted_parts(sample, values)), sample))
        design_based *= replace(fit.sampling, cov_type="HC0").correction(sample.total, size)
    # A penalty adds information and no variance. Another study's counts add both.
    model_based[:size, :size] -= problem.beside_rows(theta, Order.HESSIAN).hessian
    design_based[:size, :size] += problem.outside_information(theta)
    shifts = fit.biases @ model_based[:size, :size]
    design_based[:size, :size] += shifts.T @ shifts
    jacobian = np.hstack([jacobian, model_based[size:, size:] / sample.total])
    return model_based, design_based, jacobian


def _cones_are_cheap(fit: Fit, null: Null) -> bool:
    """Whether the projections on a large model's cones take only a few seconds."""
    return fit.is_cheap and len(null.equalities) + len(null.inequalities) <= _MAX_CONE_RESTRICTIONS


def _design_effects(fit: Fit, null: Null, theta: Array) -> Array:
    """Design effects: the variance of each restriction's efficient score, over its information.

    If there are many restrictions, only an evenly spaced few are measured.
    """
    problem, sample, forms = fit.problem, fit.problem.sample, null.equalities + null.inequalities
    forms = forms[np.unique(np.linspace(0, len(forms) - 1, _MAX_DESIGN_EFFECTS).astype(int))]
    named = np.ravel(abs(forms.matrix).sum(axis=0))[problem.size :] > 0
    solver = Solver(problem, theta, freed=named)
    jacobian = problem.constraints.on_parameters(forms).matrix
    directions = solver.bread(jacobian)
    model_based, design_based = score_meats(problem, theta, directions, fit.sampling)
    design_based *= replace(fit.sampling, cov_type="HC0").correction(sample.total, len(directions))
    design_based = np.diag(model_based if fit.sampling.independent else design_based)
    design_based = design_based + np.sum((jacobian @ fit.biases.T) ** 2, axis=1)

    def curvature(terms: tuple[Term, ...]) -> Array:
        return np.array([sum(term.curvature(theta, d) for term in terms) for d in directions])

    information = np.diag(model_based) + curvature(problem.terms)
    return (design_based + curvature(problem.outside_data)) / np.maximum(information, TINY)


def _for_large_model(fit: Fit, null: Null, theta: Array) -> NullDistribution:
    """The distribution for bounds on the rates of a model too large to form the information.

    A single one-sided restriction gives ½χ²₀ + ½χ²₁. With several, the chi-square on all of them is
    conservative. The statistic is scaled by the mean design effect (first-order Rao-Scott).
    """
    full, restricted = fit.problem.constraints.box, null.constraints.box  # each parameter's bounds
    assert full is not None and restricted is not None
    newly_fixed = restricted.fixed & ~full.fixed
    on_bound = (restricted.lower <= full.lower + TIGHT) | (restricted.upper >= full.upper - TIGHT)
    one_sided = len(null.inequalities) > 0 or bool((newly_fixed & on_bound).any())
    df, reasons = full.n_free - restricted.n_free + len(null.inequalities), adjustments(fit)
    effects = _design_effects(fit, null, theta) if reasons else np.ones(1)
    effect = effects[effects > SINGULAR].mean() if (effects > SINGULAR).any() else 1.0
    is_mixture, is_conservative = one_sided and df == 1, one_sided and df > 1
    factors = np.array([0.0, effect] if is_mixture else [effect])
    return NullDistribution(df, factors, is_mixture, reasons, fit.sampling.t_df, is_conservative)


def null_distribution(fit: Fit, null: Null, theta: Array) -> NullDistribution:
    """The distribution for `null`, whose restricted estimate is `theta`.

    Inequalities are taken at their least favourable point, where all bind. A nuisance parameter is
    treated as known if it is on its bound in both fits, and otherwise as interior.
    """
    is_large = null.constraints.large_box is not None
    if is_large and not len(null.terms) and not _cones_are_cheap(fit, null):
        return _for_large_model(fit, null, theta)
    region, extra = fit.problem.region, len(null.terms)
    tight = region.above.slack(theta) <= TIGHT
    forced = tight & unmoved(region.above.matrix, null.constraints.region.directions)
    vacuous = null.above.slack(region.interior) > 0
    vacuous &= unmoved(null.above.matrix, region.directions)
    named = np.vstack([null.equal.matrix, null.above.matrix]).any(axis=0)
    held = tight & region.tight(fit.theta) & ~forced
    held &= ~((region.above.matrix != 0) <= named).all(axis=1)
    basis = linalg.block_diag(region.face(held), np.eye(extra))

    def padded(rows: Array) -> Array:
        return np.pad(rows, [(0, 0), (0, extra)])

    bounds = padded(region.above.matrix[forced])
    equal, above = padded(null.equal.matrix), padded(null.above.matrix[~vacuous])
    reasons = adjustments(fit)
    if not (reasons or len(bounds) or len(above) or null.one_sided.any()):
        df = region.directions.shape[1] - null.constraints.region.directions.shape[1] + extra
        return NullDistribution(df, np.ones(1), False, (), fit.sampling.t_df)
    information, design_based, jacobian = _score_covariances(fit, theta, null.terms)
    equal = np.vstack([equal, bounds, jacobian[~null.one_sided]])
    above = np.vstack([above, jacobian[null.one_sided]])

    # In coordinates where the information is the identity, keep the span of the constraints.
    root = basis @ inverse_root(basis.T @ information @ basis)

    def whitened(rows: Array) -> Array:
        rows = rows[~unmoved(rows, basis)] @ root
        return rows / np.linalg.norm(rows, axis=1, keepdims=True)

    equal, above, bounds = whitened(equal), whitened(above), whitened(bounds)
    if not len(equal) + len(above):
        return NullDistribution(0, np.ones(1), False, reasons)
    span = linalg.orth(np.vstack([equal, above]).T, rcond=_RANK_TOL)
    values, vectors = np.linalg.eigh(span.T @ root.T @ design_based @ root @ span)
    points = _unit_vectors(span.shape[1]) @ (vectors * np.sqrt(values.clip(0))) @ vectors.T
    factors = _cone_distances(points, equal @ span, above @ span)
    factors -= _cone_distances(points, bounds[:0] @ span, bounds @ span)
    on_bound = bool(len(bounds) + len(above))
    return NullDistribution(span.shape[1], factors, on_bound, reasons, fit.sampling.t_df)
