"""The types of the public arguments."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Protocol, TypeAlias

import pandas as pd
from numpy.typing import ArrayLike


class Convertible(Protocol):
    """A polars or Arrow table or column."""

    def to_pandas(self) -> Any:
        """Return the pandas equivalent."""


class Learner(Protocol):
    """A classifier with scikit-learn's interface."""

    def fit(self, features: Any, labels: Any, /) -> Any:
        """Train on rows × columns."""

    def predict_proba(self, features: Any, /) -> Any:
        """Return rows × classes."""


Label: TypeAlias = Hashable
# A table with named columns.
Data: TypeAlias = pd.DataFrame | Convertible | Mapping[str, Any] | Sequence[Mapping[str, Any]]
# Rows to predict for: a table, one row, or an array for a model that was made from arrays.
NewData: TypeAlias = Data | pd.Series | ArrayLike
# A column's name, or one value for each row.
PerRow: TypeAlias = str | pd.Series | Convertible | ArrayLike
# Observed labels in the rows, true classes in the columns.
ClassMatrix: TypeAlias = pd.DataFrame | Convertible | ArrayLike
# Restrictions such as "T[1|0] = 0", a structure's name, or a matrix for T.
Hypothesis: TypeAlias = str | Sequence[str] | ClassMatrix
# Restrictions, or statsmodels' R or (R, q).
Contrast: TypeAlias = str | Sequence[str] | ArrayLike | tuple[ArrayLike, ArrayLike]
ByClass: TypeAlias = Mapping[Any, float] | pd.Series | Sequence[float]
Params: TypeAlias = pd.Series | ArrayLike
