"""Hashes of rows, by which copies stay in one fold and a training row is known again."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.linalg import Array


def exact_keys(features: Array) -> Array:
    """A 64-bit hash of each row of a dense matrix. Adding 0 turns −0 into 0."""
    frame = pd.DataFrame(np.add(features, 0.0, dtype=float))
    return np.asarray(pd.util.hash_pandas_object(frame, index=False))


def _cell_codes(values: Array) -> Array:
    """A whole number for each cell: a number's bits in single precision, or a hash of its text."""
    if values.dtype.kind not in "fiub":
        cells = np.where(pd.isna(values), "", values.astype(object))
        text = np.array([str(cell) for cell in cells.flat], dtype=object)
        return pd.util.hash_array(text).reshape(values.shape)
    with np.errstate(over="ignore", invalid="ignore"):
        single = np.add(values, 0, dtype=np.float32, casting="unsafe")
    single[np.isnan(single)] = np.nan  # NaN has many bit patterns
    return single.view(np.uint32)


def rounded_keys(table: Any) -> Array:
    """A 64-bit hash of each row of any table, which a cast to float32 or a CSV file leaves alone.

    It is a multilinear hash: the sum of the cells' codes times fixed random numbers, modulo 2⁶⁴.
    """
    if sparse.issparse(table):
        cells = _cell_codes(table.data).astype(np.uint64)
        codes = sparse.csr_array((cells, table.indices, table.indptr), table.shape)
    elif isinstance(table, pd.DataFrame):
        codes = np.column_stack([_cell_codes(np.asarray(column)) for _, column in table.items()])
    else:
        codes = _cell_codes(table).reshape(len(table), np.prod(table.shape[1:], dtype=int))
    multipliers = pd.util.hash_array(np.arange(1, codes.shape[1] + 1))
    if sparse.issparse(codes):
        return np.asarray(codes @ multipliers)
    return np.asarray(np.einsum("ij,j->i", codes, multipliers))  # casts a block at a time
