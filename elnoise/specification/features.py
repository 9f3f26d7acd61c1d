"""A learner's features: the covariates encoded as numbers, or as they are in the data."""

from typing import Any

from .._utils.errors import DataError, ELNoiseError
from .._utils.linalg import Array
from ..formula.design_info import table_design_info
from ..learners.basis import CONSTANTS, LearnedBasis
from ..learners.estimators import components
from .readers import FormulaReader, MatrixReader


def read_features(
    reader: FormulaReader | MatrixReader, keep: Array, estimator: Any, encode: bool | None
) -> tuple[LearnedBasis, Array | None, Any]:
    """The untrained basis, and the rows kept: encoded, and as they are. Either may be None.

    By default they are encoded if they can be. Text that is no category is left as it is.
    """
    raw = reader.raw(keep)
    if not raw.shape[1] or set(getattr(raw, "columns", [None])) <= set(CONSTANTS):
        raise ELNoiseError("learner= needs covariates to learn from, and the model has none.")
    encode = encode if reader.is_plain else True  # the raw columns would lose the terms' meaning
    has_vectorizer = any(hasattr(part, "build_analyzer") for part in components(estimator))
    if encode or (encode is None and not has_vectorizer):
        try:
            design_info, features, order, dtype = reader.features(keep, raw)
        except DataError:
            if encode or (hasattr(raw, "dtypes") and all(d.kind != "O" for d in raw.dtypes)):
                raise
        else:
            basis = LearnedBasis.of(estimator, design_info, order=order, dtype=dtype, encode=encode)
            return basis, features, raw if design_info.pieces else None
    basis = LearnedBasis.of(estimator, table_design_info(raw), form="table", encode=encode)
    return basis, None, raw
