"""The choice of the solver, and of the number of starts."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from types import ModuleType

from .._utils.errors import ELNoiseError, check_choice, check_count
from .._utils.limits import MAX_ITERATIONS, MAX_STARTS, check_limit
from ..optimize import em, newton
from ..optimize.large import lbfgs
from ..optimize.multistart import N_STARTS, Maximiser
from ..optimize.newton import Solution
from ..optimize.problem import Problem
from .options import FitOptions

METHODS = ("auto", "newton", "lbfgs", "em")
_SOLVERS: dict[str, tuple[ModuleType, Callable[..., Solution]]] = {
    "newton": (newton, Problem.maximise_by_newton),
    "lbfgs": (lbfgs, Problem.maximise_by_lbfgs),
    "em": (em, em.maximise_by_em),
}


def choose_method(options: FitOptions, problem: Problem) -> str:
    """The solver's name. Newton's method stands in where L-BFGS cannot take the constraints."""
    check_choice("method", options.method, METHODS)
    if options.method == "em" and problem.noise.varies:
        raise ELNoiseError(
            "method='em' is the paper's algorithm, which updates constant rates. With "
            "noise_formula= use method='newton'."
        )
    if options.method == "em":
        return "em"
    return "lbfgs" if replace(problem, solver=options.method).uses_lbfgs else "newton"


def with_solver(problem: Problem, method: str) -> Problem:
    """`problem` with the solver that refits use after a fit by `method`."""
    return replace(problem, solver="lbfgs" if method == "lbfgs" else "newton")


def maximiser(method: str, options: FitOptions) -> Maximiser:
    """The solver, with the user's tolerance and iterations."""
    solver, maximise = _SOLVERS[method]
    tol = solver.TOLERANCE if options.tol is None else options.tol
    if not isinstance(tol, float | int) or not tol > 0:
        raise ELNoiseError(f"tol must be a positive number; got {tol!r}.")
    maxiter = solver.MAXITER
    if options.maxiter is not None:
        maxiter = check_count("maxiter", options.maxiter, 0)
        check_limit("iterations (maxiter)", maxiter, MAX_ITERATIONS)
    return partial(maximise, tol=tol, maxiter=maxiter)


def count_starts(method: str, options: FitOptions, problem: Problem) -> int:
    """The number of starts, the user's own included."""
    if options.n_starts is not None:
        check_limit("starts (n_starts)", check_count("n_starts", options.n_starts), MAX_STARTS)
        return int(options.n_starts)
    # With the rates known or shrunk there is little to be found from further starts.
    is_settled = options.shrink_rates or problem.constraints.fixed_cells.all()
    if method == "em" or options.start_params is not None or is_settled:
        return 1
    return N_STARTS if problem.has_cheap_starts else 1
