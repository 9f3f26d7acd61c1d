"""The saved format: a zip of ``state.json`` and NumPy arrays.

Records go by the tags in `records` and their field names, never by module paths.
"""

from __future__ import annotations

import dataclasses
import importlib
import io
import json
import pickle
import types
import zipfile
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import pandas as pd

from .._errors import ELNoiseError, warn
from ..design.formula.factors import Unavailable
from .records import RECORDS, VERSION, build_record, migrated

_TAGS = {kind: tag for tag, kind in RECORDS.items()}
Lookup = Callable[[str], Any]  # the loader's own object of a name, or None


def _imported(module: str, path: str) -> Any:
    try:
        found = importlib.import_module(module)
        for part in filter(None, path.split(".")):
            found = getattr(found, part)
    except (ImportError, AttributeError, ValueError):
        return None
    return found


def _is_constant(value: Any) -> bool:
    """Whether a formula's variable is saved by value. A table may hold rows, so it is not."""
    if isinstance(value, dict):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        return all(map(_is_constant, value))
    return (
        value is None or np.isscalar(value) or (isinstance(value, np.ndarray) and value.ndim <= 1)
    )


class _Writer:
    def __init__(self, archive: zipfile.ZipFile) -> None:
        self.archive = archive

    def _array(self, array: np.ndarray) -> list[Any]:
        name = f"{len(self.archive.filelist)}.npy"
        with self.archive.open(name, "w", force_zip64=True) as member:
            np.lib.format.write_array(member, array, allow_pickle=False)
        return ["array", name]

    def _column(self, values: pd.Series | pd.Index) -> list[Any]:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            parts = (np.asarray(values.array.codes), dtype.categories, bool(dtype.ordered))
            return ["categorical", *map(self.encode, parts)]
        if isinstance(dtype, pd.DatetimeTZDtype):
            return ["zoned", self._array(values.array.tz_convert(None).to_numpy()), str(dtype.tz)]
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return self._array(values.to_numpy())
        codes, found = pd.factorize(values)
        return ["coded", self._array(codes), self.encode(found.tolist()), str(dtype)]

    def _variable(self, name: str, value: Any) -> list[Any] | Any:
        """One of the caller's objects in a formula: by value, by import path, or by name alone."""
        if _is_constant(value):
            return self.encode(value)
        module, path = getattr(value, "__module__", None), getattr(value, "__qualname__", "")
        if isinstance(value, types.ModuleType):
            module, path = value.__name__, ""
        elif isinstance(value, np.ufunc):
            path = value.__name__
            module = "numpy" if hasattr(np, path) else "scipy.special"
        importable = module not in (None, "__main__") and _imported(str(module), path) is value
        return ["reference", name, module if importable else None, path]

    def encode(self, value: Any) -> Any:
        """`value` as JSON, in which a list is a tag and its arguments."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or type(value) in (bool, int, str):
            return value
        if isinstance(value, float):
            return value if np.isfinite(value) else ["float", str(value)]
        if type(value) in _TAGS:
            fields = {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
            scope = fields.pop("scope", None)
            encoded = {name: self.encode(item) for name, item in fields.items()}
            if scope is not None:
                encoded["scope"] = ["dict", *([k, self._variable(k, v)] for k, v in scope.items())]
            return ["record", _TAGS[type(value)], encoded]
        if type(value) is dict:
            return ["dict", *([self.encode(k), self.encode(v)] for k, v in value.items())]
        if type(value) in (list, tuple):
            return [type(value).__name__, *map(self.encode, value)]
        if isinstance(value, np.ndarray) and value.dtype.kind != "O":
            return self._array(value)
        return self._pandas(value) or self._pickled(value)

    def _pandas(self, value: Any) -> list[Any] | None:
        if isinstance(value, pd.RangeIndex):
            return ["range", value.start, value.stop, value.step, self.encode(value.name)]
        if isinstance(value, pd.MultiIndex):
            return [
                "levels",
                *(self.encode(value.get_level_values(i)) for i in range(value.nlevels)),
            ]
        if isinstance(value, pd.Index | pd.Series):
            tag = "index" if isinstance(value, pd.Index) else "series"
            return [tag, self._column(value), self.encode(value.name)]
        if isinstance(value, pd.Interval):
            return ["interval", self.encode(value.left), self.encode(value.right), value.closed]
        if isinstance(value, pd.Period):
            return ["period", str(value), value.freqstr]
        return ["timestamp", value.isoformat()] if isinstance(value, pd.Timestamp) else None

    def _pickled(self, value: Any) -> list[Any]:
        """Anything else, such as the user's own classifier."""
        try:
            return ["pickle", self._array(np.frombuffer(pickle.dumps(value), dtype=np.uint8))]
        except (pickle.PicklingError, TypeError, AttributeError) as error:
            raise ELNoiseError(
                f"An object of type {type(value).__name__} in this fit cannot be saved: {error}. "
                "Define its class at the top level of a module."
            ) from None


class _Reader:
    def __init__(self, archive: zipfile.ZipFile, given: Lookup, around: Lookup) -> None:
        self.archive, self.given, self.around = archive, given, around

    def _reference(self, name: str, module: str | None, path: str) -> Any:
        found = self.given(name)
        if found is None and module is not None:
            found = _imported(module, path)
        if found is None:
            found = self.around(name)
        if found is None:
            found = Unavailable(name)
            warn(found.message)
        return found

    def decode(self, node: Any) -> Any:
        """The inverse of `_Writer.encode`."""
        if not isinstance(node, list):
            return node
        tag, *rest = node
        if tag == "record":
            return build_record(
                rest[0], {name: self.decode(item) for name, item in rest[1].items()}
            )
        if tag == "dict":
            return {self.decode(key): self.decode(item) for key, item in rest}
        builders: dict[str, Callable[..., Any]] = {
            "array": lambda name: np.load(io.BytesIO(self.archive.read(name))),
            "categorical": pd.Categorical.from_codes,
            "coded": _from_codes,
            "float": float,
            "index": lambda v, name: pd.Index(v, dtype=v.dtype, name=name, tupleize_cols=False),
            "interval": pd.Interval,
            "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
            "list": lambda *items: list(items),
            "period": pd.Period,
            "pickle": lambda data: pickle.loads(data.tobytes()),
            "range": lambda *span: pd.RangeIndex(*span[:3], name=span[3]),
            "reference": self._reference,
            "series": lambda v, name: pd.Series(v, dtype=v.dtype, name=name),
            "timestamp": pd.Timestamp,
            "tuple": lambda *items: items,
            "zoned": lambda v, zone: pd.DatetimeIndex(v, tz="UTC").tz_convert(zone).array,
        }
        return builders[tag](*map(self.decode, rest))


def _from_codes(codes: np.ndarray, found: list[Any], dtype: str) -> Any:
    values = pd.Series([*found, np.nan], dtype=object).take(codes)
    try:
        return values.to_numpy() if dtype == "object" else values.astype(dtype).array
    except (TypeError, ValueError, ImportError):  # a dtype that this pandas does not have
        return values.to_numpy()


def write(file: IO[bytes], kind: str, state: dict[str, Any]) -> None:
    """Write an object's state."""
    with zipfile.ZipFile(file, "w") as archive:
        content = {"format": "elnoise", "version": VERSION, "kind": kind}
        content["state"] = _Writer(archive).encode(state)
        archive.writestr("state.json", json.dumps(content))


def read(file: Any, given: Lookup, around: Lookup) -> tuple[str, dict[str, Any]]:
    """The kind and the state of a saved object."""
    try:
        with zipfile.ZipFile(file) as archive:
            content = json.loads(archive.read("state.json"))
            if content["version"] > VERSION:
                raise ELNoiseError(
                    f"This file has format version {content['version']}, newer than the version "
                    f"{VERSION} that this elnoise reads. Upgrade elnoise."
                )
            state = _Reader(archive, given, around).decode(content["state"])
            return content["kind"], migrated(content["kind"], state, content["version"])
    except (zipfile.BadZipFile, KeyError, json.JSONDecodeError) as error:
        raise ELNoiseError(
            f"This is not a file from elnoise's save(), or it is damaged ({error}). Open a file "
            "from pickle or joblib with that same library."
        ) from None
