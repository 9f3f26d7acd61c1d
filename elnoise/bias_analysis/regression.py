"""Quantitative bias analysis of a regression: the corrected score under each set of rates."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._utils.errors import ConstraintError, listing
from .._utils.linalg import Array
from .._utils.parallel import run_all
from ..diagnostics.checks import verdict
from ..engine.corrected_score import OutsideRates
from ..engine.equations import RegressionEquations
from ..engine.fit import outcome_strata
from ..engine.inputs import GLMInputs
from ..engine.rates import Rates
from ..inference.covariance.bootstrap import Run
from ..inference.covariance.survey_design import standard_errors
from ..inference.intervals import wald
from .scenarios import Refit, assumed_cells, read_scenarios, tidy_frame

_SUMS_TO_ONE = 1e-6  # rates that were typed to six decimals pass


def _assuming(rates: Rates, cells: Array, values: Array) -> Rates | None:
    """The rates with some cells of T set; None if that gives no T that can be inverted.

    A column's diagonal takes up the change. If it is set itself, the other cells do, in proportion.
    """
    transition, is_set = rates.transition.copy(), np.zeros(rates.transition.shape, dtype=bool)
    transition.flat[cells], is_set.flat[cells] = values, True
    is_diagonal = np.eye(transition.shape[1], dtype=bool)
    diagonal_is_set = (is_set & is_diagonal).any(axis=1, keepdims=True)
    parts = np.where(diagonal_is_set, transition + _SUMS_TO_ONE**2, is_diagonal) * ~is_set
    parts /= parts.sum(axis=1, keepdims=True).clip(_SUMS_TO_ONE**3)
    transition += parts * (1 - transition.sum(axis=1, keepdims=True))
    is_valid = max(-transition.min(), np.abs(transition.sum(axis=1) - 1).max()) < _SUMS_TO_ONE
    assumed = replace(rates, transition=transition.clip(0), sizes=rates.sizes * ~is_set.any(axis=1))
    return assumed if is_valid and assumed.is_informative else None


def _scenario(
    base: RegressionEquations,
    strata: dict[str, Array | bool],
    cells: list[Array],
    alpha: float,
    words: str,
    values: Sequence[Array],
) -> Refit:
    """The fit when each misclassified column's `cells` have its `values`."""
    assert isinstance(base.engine, OutsideRates) and base.start is not None
    missing = np.full((5, base.engine.n_params), np.nan)
    rates = [_assuming(*own) for own in zip(base.engine.rates, cells, values, strict=True)]
    if not all(rates):
        return Refit(missing, "invalid")
    engine = replace(base.engine, rates=tuple(filter(None, rates)))
    if engine.contradiction(strata, range(engine.sample.n_classes)):
        return Refit(missing, "impossible")
    equations = replace(base, engine=engine)
    if equations.solution is None or equations.solution.divergent.any():
        return Refit(missing, "runaway")
    errors = standard_errors(engine.cov(equations.linearised()))
    columns = wald(equations.params, errors, alpha, engine.sample.sampling.t_df)
    return Refit(np.array([*columns, columns[0]]), "converged", verdict=words)


def regression_sensitivity(
    inputs: GLMInputs, equations: RegressionEquations, rates: Any, alpha: float, run: Run
) -> pd.DataFrame:
    """A frame with a row for each scenario and parameter."""
    assumed, spec, engine = read_scenarios(rates, run), inputs.spec, equations.engine
    assert isinstance(engine, OutsideRates)
    cells, values, left = [], [], set(assumed.columns)
    for name, own in zip(spec.classes, spec.rates, strict=True):
        prefix = f"{name}:"
        names = [n for n in assumed if len(spec.rates) == 1 or str(n).startswith(prefix)]
        left -= set(names)
        short = assumed[names].set_axis(
            [str(n).removeprefix(prefix).strip() for n in names], axis=1
        )
        by_name, table = assumed_cells(short, own.layout)
        variables = [variable for named in by_name.values() for variable in named]
        cells.append(np.array(variables, int) - own.layout.n_params)
        values.append(table)
    if left:
        raise ConstraintError(
            f"With several misclassified columns, put the column's name before {listing(left)}, as "
            f"in '{name}: sensitivity'."
        )
    base = RegressionEquations(equations.data, replace(engine), False, equations.solved.coef)
    words = verdict(engine.checks()[:1])
    work = partial(_scenario, base, outcome_strata(inputs), cells, alpha, words)
    refits = run_all(work, list(zip(*values, strict=True)), run.n_jobs, run.disp, "Sensitivity")
    return tidy_frame(assumed, spec.names, refits, alpha)
