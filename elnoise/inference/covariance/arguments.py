"""Reading ``cov_type`` and ``cov_kwds`` into a sampling design."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ..._utils.errors import DataError, ELNoiseError, check_choice, listing
from ..._utils.linalg import Array
from ...data import frames
from ...data.categories import group_codes
from ...specification.inputs import SampleInputs
from .survey_design import COV_TYPES, Sampling

N_BOOT = 200  # bootstrap replicates by default, enough for a standard error to about 5%
_COV_KWDS = {"cluster": ["groups", "strata"], "bootstrap": ["groups", "strata", "n_boot"]}


def _codes(
    values: pd.Series, what: str, needed: Array | slice = np.s_[:]
) -> tuple[Array, list[Any]]:
    """Codes from 0, and −1 where missing, which the rows `needed` must not be."""
    codes, names = group_codes(values, what)
    if n_missing := int((codes[needed] < 0).sum()):
        raise DataError(f"{what} is missing in {n_missing:,} rows. Fill them in, or drop them.")
    return codes, list(names)


def _source_of_loaded(inputs: SampleInputs, given: Mapping[str, Any]) -> frames.Source | None:
    """A loaded model has only its own rows, so the index of the strata stands for the data's."""
    strata = given["strata"]
    if not isinstance(strata, pd.Series) or not strata.index.is_unique:
        return None
    rows = strata.index.get_indexer(inputs.kept_rows.index)
    if (rows < 0).any() or not all(isinstance(value, pd.Series) for value in given.values()):
        return None
    return frames.Source(pd.DataFrame(index=strata.index), rows)


def _design_columns(
    inputs: SampleInputs, given: Mapping[str, Any]
) -> tuple[dict[str, pd.Series], Array]:
    """The design's columns for all the data's rows if they cover them, and the fit's positions.

    Rows that `subset` or missing values left out make the fit a domain of the design.
    """
    source, n_rows = inputs.source or _source_of_loaded(inputs, given), len(inputs.kept_rows.labels)
    if source is not None and all(
        isinstance(v, str) or np.shape(v)[:1] == (len(source.frame),) for v in given.values()
    ):
        whole = frames.select(source.frame)
        return {name: whole.values(value, name) for name, value in given.items()}, source.rows
    return {name: inputs.per_row(value, name) for name, value in given.items()}, np.arange(n_rows)


def _stratified(inputs: SampleInputs, given: Mapping[str, Any]) -> tuple[Array, Array]:
    """Each row's cluster, numbered within its stratum, and each cluster's stratum."""
    columns, used = _design_columns(inputs, given)
    stratum, names = _codes(columns["strata"], "strata", used)
    unit = np.arange(len(stratum))
    if "groups" in columns:
        unit = _codes(columns["groups"], "groups", used)[0]
    elif inputs.kept_rows.counts is not None:
        raise DataError("With freq_weights, strata need 'groups' too. Or repeat the rows.")
    # A stratum with no row in the fit adds no variance, and tells nothing about it.
    known = (unit >= 0) & np.isin(stratum, stratum[used])
    clusters, cluster = np.unique(
        stratum[known] * (unit.max() + 1) + unit[known], return_inverse=True
    )
    present, strata = np.unique(clusters // (unit.max() + 1), return_inverse=True)
    if len(lonely := present[np.bincount(strata) == 1]):
        raise DataError(
            f"The stratum {listing([names[k] for k in lonely])} has only one cluster, so its "
            "variance cannot be estimated. Merge it with a similar stratum. If you filtered the "
            "data, pass all of them with subset= instead, so that the other clusters still count."
        )
    return cluster[(np.cumsum(known) - 1)[used]], strata


def read_sampling(
    inputs: SampleInputs, cov_type: str, cov_kwds: Mapping[str, Any] | None, is_mle: bool = True
) -> Sampling:
    """The sampling design that the weights and the covariance's options describe."""
    is_survey, groups, strata = inputs.spec.survey_weighted, None, None
    choices = [c for c in COV_TYPES if c != "nonrobust" or (is_mle and not is_survey)]
    if cov_type == "nonrobust" and cov_type not in choices:
        why = "is wrong with sampling weights" if is_mle else "rests on a likelihood"
        raise ELNoiseError(f"cov_type='nonrobust' {why}. For this fit use 'HC0'.")
    check_choice("cov_type", cov_type, choices)
    if unknown := [key for key in cov_kwds or {} if key not in _COV_KWDS.get(cov_type, [])]:
        raise ELNoiseError(
            f"cov_type={cov_type!r} does not take cov_kwds {listing(unknown)}. 'cluster' takes "
            "'groups' and 'strata'; 'bootstrap' takes these and 'n_boot'."
        )
    given = {k: v for k, v in (cov_kwds or {}).items() if v is not None and k != "n_boot"}
    if cov_type == "cluster" and not given:
        raise ELNoiseError("cov_type='cluster' needs cov_kwds={'groups': a column or an array}.")
    if 2 in np.shape(given.get("groups", [])):
        raise ELNoiseError("Two-way clustering is not supported. Give groups the coarser column.")
    if "strata" in given:
        groups, strata = _stratified(inputs, given)
    elif given:
        groups, names = _codes(inputs.per_row(given["groups"], "groups"), "groups")
        if len(names) < 2:
            raise DataError("groups has only one cluster, and at least two are needed.")
    sampling = Sampling.of(cov_type, inputs.kept_rows.counts, groups, is_survey, strata)
    if sampling.design_df == 0:
        raise DataError(
            "The rows of this fit are in only one cluster of each stratum, so the design has no "
            "degrees of freedom and gives no standard error. Widen subset=, or merge strata."
        )
    return sampling
