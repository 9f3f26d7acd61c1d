"""The adapter through which stargazer reads a results object."""

import importlib.util
from functools import cache
from typing import Any

import pandas as pd

from .._utils.errors import ELNoiseError


def _for_stargazer(results: Any) -> dict[str, Any]:
    from stargazer.translators.statsmodels import statsmodels_map

    limits = results.conf_int()
    data = {
        "dependent_variable": results.model.endog_names,
        "cov_names": results.params.index.to_numpy(),
        "conf_int_low_values": limits[0],
        "conf_int_high_values": limits[1],
        "resid_std_err": None,
    }
    for key, name in statsmodels_map.items():
        try:
            data[key] = getattr(results, name, None)
        except ELNoiseError:  # the pseudo-R² needs rows, which may have been removed
            data[key] = None
    pvalues: pd.Series = data["p_values"]
    # It gives three stars to NaN, which a rate's p-value is, and none to None.
    return data | {"p_values": pvalues.astype(object).where(pvalues.notna(), None)}


@cache
def register_with_stargazer(results_class: type) -> None:
    """Tell stargazer, if it is installed, how to read a class of results."""
    if importlib.util.find_spec("stargazer") is None:
        return
    try:
        from stargazer.translators import register_class
    except ImportError:  # a release from before it took other classes
        return
    register_class(results_class, _for_stargazer)
