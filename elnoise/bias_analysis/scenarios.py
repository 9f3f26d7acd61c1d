"""The scenarios of a quantitative bias analysis: where they come from, and how they are pooled."""

import itertools
import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special

from .._utils.errors import ConstraintError, ELNoiseError, listing, warn
from .._utils.limits import MAX_REPLICATES, check_limit
from .._utils.linalg import TINY, Array
from ..data import frames
from ..inference.covariance.bootstrap import Run
from ..inference.intervals import COLUMNS
from ..specification.restrictions import clash_hint, find_variables
from ..specification.spec import Layout

_BRACKET_ERRORS = 10.0  # standard errors round the scenarios, within which any quantile lies
_MIN_BRACKET = 1e-9  # keeps that bracket open where every standard error is 0
_MAX_STEPS = 500  # a mixture with point masses is a staircase, on which the search only halves
_ROUNDING = 1e-8  # a smaller statistic is that of the estimated rates themselves
ANALYSIS = "bias_analysis"  # in the attrs of the frame of scenarios: what its report needs to know
# Equally likely normal quantiles, from which the spread of a clipped normal is computed.
_NORMAL_POINTS = special.ndtri((np.arange(200) + 0.5) / 200)


def _is_distribution(value: Any) -> bool:
    return hasattr(value, "rvs") or hasattr(value, "icdf")


def distributions(rates: Any) -> dict[str, str]:
    """The rates that are drawn, each with its distribution as scipy would write it."""
    texts = {}
    for name, law in rates.items() if isinstance(rates, Mapping) else ():
        if hasattr(law, "dist"):
            given = [str(np.round(value, 6)) for value in law.args]
            given += [f"{key}={np.round(value, 6)}" for key, value in law.kwds.items()]
            texts[str(name)] = f"{law.dist.name}({', '.join(given)})"
        elif _is_distribution(law):
            has_text = type(law).__repr__ is not object.__repr__
            texts[str(name)] = str(law) if has_text else type(law).__name__
    return texts


def _crossed(rates: Mapping[str, Any], run: Run) -> pd.DataFrame:
    """Every combination of the listed rates, each with its own draws of the other rates."""
    drawn = {name: law for name, law in rates.items() if _is_distribution(law)}
    listed = {n: np.ravel(np.asarray(v, dtype=float)) for n, v in rates.items() if n not in drawn}
    count = math.prod(map(len, listed.values())) * (run.count if drawn else 1)
    check_limit("scenarios", count, MAX_REPLICATES)
    frame = pd.DataFrame(list(itertools.product(*listed.values())), columns=list(listed))
    if drawn:
        frame = frame.loc[frame.index.repeat(run.count)].reset_index(drop=True)
    for name, law in drawn.items():
        if not hasattr(law, "ppf") and not hasattr(law, "icdf"):
            raise ELNoiseError(
                f"{name!r} needs the distribution of one number. For a joint one such as the "
                "Dirichlet, pass its draws as a data frame, with a column for each rate."
            )
        frame[name] = (law.ppf if hasattr(law, "ppf") else law.icdf)(run.rng.random(len(frame)))
    return frame[list(rates)]


def read_scenarios(rates: Any, run: Run) -> pd.DataFrame:
    """One row for each set of assumed rates: listed values are crossed, distributions drawn."""
    rates = frames.as_pandas(rates)
    try:
        if not isinstance(rates, pd.DataFrame):
            return _crossed(dict(rates), run)
        check_limit("scenarios", len(rates), MAX_REPLICATES)
        return rates.reset_index(drop=True).astype(float)
    except ELNoiseError:
        raise
    except (TypeError, ValueError):
        raise ELNoiseError(
            "Give the assumed rates as a dict such as {'sensitivity': [0.8, 0.9]}, whose values "
            "are numbers, lists or scipy distributions, or as a data frame with a scenario in each "
            "row."
        ) from None


def _rate_variables(name: str, layout: Layout) -> list[int]:
    """The cells of T that an assumed rate sets: one, or the same one of every label."""
    variables = find_variables(name, layout)
    if not all(0 <= variable - layout.n_params < layout.n_cells for variable in variables):
        raise ConstraintError(
            f"sensitivity assumes rates such as {layout.cell_name(0, 1)!r}; {name!r} is not one."
            + clash_hint(str(name), layout)
        )
    return variables


def assumed_cells(assumed: pd.DataFrame, layout: Layout) -> tuple[dict[str, list[int]], Array]:
    """The cells of T that each assumed rate sets, and their values as scenarios × cells."""
    cells = {name: _rate_variables(name, layout) for name in assumed.columns}
    variables = [variable for name in assumed.columns for variable in cells[name]]
    if len(set(variables)) < len(variables):
        twice = max(variables, key=variables.count)
        raise ConstraintError(
            f"{listing([name for name in cells if twice in cells[name]])} name the same rate. Give "
            "it once: a name with no label or group stands for all of them."
        )
    values = assumed.to_numpy(dtype=float).repeat([len(cells[name]) for name in assumed], axis=1)
    if not len(values) or not ((values >= 0) & (values <= 1)).all():
        raise ConstraintError(
            "Assumed rates must lie between 0 and 1. For draws, use a distribution on that range, "
            "such as scipy.stats.beta."
        )
    return cells, values


@dataclass(frozen=True)
class Refit:
    """One scenario's outcome."""

    columns: Array  # estimate, std_err, lower, upper and unbounded, for each parameter
    status: str
    statistic: float = np.nan
    pvalue: float = np.nan
    verdict: str = ""


def tidy_frame(
    assumed: pd.DataFrame, names: list[str], refits: list[Refit], alpha: float
) -> pd.DataFrame:
    """A row for each scenario and parameter. It warns if some scenarios have no estimate."""
    if lost := sum(refit.status != "converged" for refit in refits):
        warn(f"{lost:,} of {len(refits):,} scenarios have no usable fit: see the column 'status'.")
    each = np.repeat(np.arange(len(assumed)), len(names))
    frame = assumed.iloc[each].rename_axis("scenario").reset_index()
    frame["parameter"] = names * len(assumed)
    columns = np.hstack([refit.columns for refit in refits])
    frame[COLUMNS] = columns[:4].T
    statistic = np.array([refit.statistic for refit in refits])
    statistic[np.abs(statistic) < _ROUNDING] = 0.0
    frame["statistic"] = statistic[each]
    frame["pvalue"] = np.array([refit.pvalue for refit in refits])[each]
    frame["rejected"] = frame["pvalue"] < alpha
    frame["status"] = np.array([refit.status for refit in refits])[each]
    frame["diagnostics"] = np.array([refit.verdict for refit in refits])[each]
    frame["unbounded"] = columns[4]
    return frame


def _total_error(part: pd.DataFrame, alpha: float, is_share: bool) -> list[float]:
    """The median, standard deviation and interval of a mixture of normals, one for each scenario.

    The normal for a share on its bound is centred on its estimate without the bound, and the
    quantiles are then clipped. The log odds of an empty class are infinite.
    """
    centre = part.get("unbounded", part["estimate"]).to_numpy()
    error = part["std_err"].fillna(0.0).to_numpy().clip(TINY)
    finite = np.isfinite(centre)
    reach = _BRACKET_ERRORS * error[finite] + _MIN_BRACKET
    span = (centre[finite] - reach).min(initial=0.0), (centre[finite] + reach).max(initial=0.0)

    def excess(value: float, level: float) -> float:
        return float(special.ndtr((value - centre) / error).mean() - level)

    def quantile(level: float) -> float:
        if excess(span[0], level) >= 0 or excess(span[1], level) <= 0:
            return -np.inf if excess(span[0], level) >= 0 else np.inf
        return optimize.brentq(excess, *span, (level,), maxiter=_MAX_STEPS)

    quantiles = [quantile(level) for level in (0.5, alpha / 2, 1 - alpha / 2)]
    spread = np.sqrt(centre.var() + np.mean(error**2)) if finite.all() else np.inf
    if is_share:
        quantiles = list(np.clip(quantiles, 0, 1))
        if (part["estimate"] != centre).any():
            spread = np.clip(centre[:, None] + np.outer(error, _NORMAL_POINTS), 0, 1).std()
    return [quantiles[0], spread, *quantiles[1:]]


def _systematic_error(part: pd.DataFrame, alpha: float) -> Array:
    """The median and the simulation interval of the scenarios' estimates."""
    estimates, levels = part["estimate"].to_numpy(), [0.5, alpha / 2, 1 - alpha / 2]
    # The log odds of an empty class are infinite, and cannot be interpolated.
    is_finite = np.isfinite(estimates).all()
    return np.quantile(estimates, levels, method="linear" if is_finite else "nearest")


def usable(frame: pd.DataFrame) -> pd.DataFrame:
    """The rows that hold an estimate."""
    return frame[frame["estimate"].notna() & (frame["status"] != "unidentified")]


def pooled(
    frame: pd.DataFrame, alpha: float, shares: Collection[str]
) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """Each parameter's total error, its systematic error alone, and a note on scenarios left out.

    `shares` names the parameters that are class proportions.
    """
    parts = {name: usable(part) for name, part in frame.groupby("parameter", sort=False)}
    parts = {name: part for name, part in parts.items() if len(part)}
    n_scenarios, notes = frame["parameter"].value_counts(), []
    lost = {name: count - len(parts.get(name, ())) for name, count in n_scenarios.items()}
    if any(lost.values()):
        whole = [name for name, count in lost.items() if not count]
        notes.append(
            f"Up to {max(lost.values()):,} of {n_scenarios.max():,} scenarios give no estimate, as "
            "when a corrected count is negative. They are left out, so the pooled intervals are "
            "too narrow" + (f", except for {', '.join(whole)}." if whole else ".")
        )
        warn(notes[0])
    total = [_total_error(part, alpha, name in shares) for name, part in parts.items()]
    systematic = [_systematic_error(part, alpha) for part in parts.values()]
    intervals = pd.DataFrame(systematic, list(parts), ["estimate", "lower", "upper"], dtype=float)
    return pd.DataFrame(total, list(parts), COLUMNS, dtype=float), intervals, notes
