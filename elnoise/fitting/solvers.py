"""Which solver climbs, and from how many starts."""

from __future__ import annotations

from functools import partial

from .._errors import ELNoiseError, check_choice, check_count
from .._limits import MAX_ITERATIONS, MAX_STARTS, check_limit
from ..core import em, newton
from ..core.problem import Problem
from ..core.starts import N_STARTS, Climb
from .options import FitOptions

METHODS = ("auto", "newton", "em")



def choose_method(options: FitOptions, problem: Problem) -> str:
    """The solver's name."""
    check_choice("method", options.method, METHODS)
    if options.method == "em" and problem.noise.varies:
        raise ELNoiseError(
            "method='em' is the paper's algorithm, which updates constant rates. With "
            "noise_formula= use method='newton'."
        )
    return "newton" if options.method == "auto" else options.method


def climber(method: str, options: FitOptions) -> Climb:
    """The solver, with the user's tolerance and iterations."""
    solver = em if method == "em" else newton
    tol = solver.TOLERANCE if options.tol is None else options.tol
    if not isinstance(tol, float | int) or not tol > 0:
        raise ELNoiseError(f"tol must be a positive number; got {tol!r}.")
    maxiter = solver.MAXITER
    if options.maxiter is not None:
        maxiter = check_count("maxiter", options.maxiter, 0)
        check_limit("iterations (maxiter)", maxiter, MAX_ITERATIONS)
    return partial(em.climb_by_em if method == "em" else Problem.climb, tol=tol, maxiter=maxiter)


def count_starts(method: str, options: FitOptions, problem: Problem) -> int:
    """The number of starts, the user's own included."""
    if options.n_starts is not None:
        check_limit("starts (n_starts)", check_count("n_starts", options.n_starts), MAX_STARTS)
        return int(options.n_starts)
    # With the rates known there is little to be found from further starts.
    if (
        method != "newton"
        or options.start_params is not None
        or problem.constraints.fixed_cells.all()
    ):
        return 1
    return N_STARTS
