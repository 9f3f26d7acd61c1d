"""The saved format: a zip of ``state.json`` and NumPy arrays.

Records go by the tags in `records` and their field names, never by module paths.
"""

import contextlib
import dataclasses
import datetime
import io
import json
import zipfile
from collections.abc import Callable, Iterator
from typing import IO, Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
from scipy import sparse

from .._utils.errors import ELNoiseError, warn
from ..formula.factors import Unavailable
from ..formula.snapshots import is_code, is_own_function
from ..learners.basis import LearnedBasis
from .records import RECORDS, VERSION, build_record, migrated
from .variables import Unreadable, import_path, imported, pickled, unpickled, version_of

_TAGS = {kind: tag for tag, kind in RECORDS.items()}
_CLASSIFIERS = ("estimator", "models")  # the fields of records that hold the user's classifiers
Lookup = Callable[[str], Any]  # the loader's own object of a name, or None


class _Writer:
    """Turns a state into JSON, in which a list is a tag and its arguments, and arrays."""

    def __init__(
        self, with_code: bool, arrays: dict[str, np.ndarray], has_rows: bool = False
    ) -> None:
        self.with_code, self.arrays, self.has_rows = with_code, arrays, has_rows
        self.has_pickles = self.has_unreadable = False

    def _array(self, array: np.ndarray) -> list[Any]:
        name = f"{len(self.arrays)}.npy"
        self.arrays[name] = array
        return ["array", name]

    def _zone(self, zone: datetime.tzinfo) -> Any:
        """A time zone by its name, by its offset, or, as dateutil's must be, whole."""
        if isinstance(zone, datetime.timezone):
            return ["offset", zone.utcoffset(None).total_seconds(), zone.tzname(None)]
        name = zone.key if type(zone) is ZoneInfo else getattr(zone, "zone", None)  # pytz's
        return name or self._pickle(zone)

    def _column(self, values: pd.Series | pd.Index) -> list[Any]:
        dtype = values.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            parts = (np.asarray(values.array.codes), dtype.categories, bool(dtype.ordered))
            return ["categorical", *map(self.encode, parts)]
        if isinstance(dtype, pd.DatetimeTZDtype):
            utc = values.array.tz_convert(None).to_numpy()
            return ["zoned", self._array(utc), self._zone(dtype.tz)]
        if isinstance(dtype, pd.IntervalDtype):
            ends = (values.array.left, values.array.right)
            return ["intervals", *map(self.encode, ends), dtype.closed]
        if isinstance(dtype, np.dtype) and dtype.kind != "O":
            return self._array(values.to_numpy())
        try:
            codes, uniques = pd.factorize(values)
        except (TypeError, NotImplementedError):  # cells that are lists
            return self._pickle(values.array)
        return ["coded", self._array(codes), self.encode(uniques.tolist()), str(dtype)]

    def _variable(self, name: str, value: Any) -> Any:
        """One of the caller's objects in a formula: data by value, and a function by name."""
        if isinstance(value, Unavailable):
            return ["reference", name, None, ""]
        if (path := import_path(value)) is not None:
            reference = ["reference", name, *path]
            if self.with_code and (is_own_function(value) or path[0] is None):
                with contextlib.suppress(ELNoiseError):
                    return ["either", _Writer(True, self.arrays)._pickle(value), reference]
            return reference
        writer = _Writer(True, self.arrays)
        encoded = writer.encode(value)
        # What a pickle needs may be absent where it is loaded, and the estimates must still open.
        return ["either", encoded, ["reference", name, None, ""]] if writer.has_pickles else encoded

    def encode(self, value: Any) -> Any:
        """`value` as JSON."""
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = value.item()
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float:
            return value if np.isfinite(value) else ["float", str(value)]
        if type(value) is Unreadable:
            self.has_unreadable = True
            return ["pickle", *map(self.encode, value.stored)]
        if type(value) is LearnedBasis and not self.has_rows:  # a row's hash can be read back
            value = value.without_rows()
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
        if type(value) in (set, frozenset):  # whose order changes from one process to the next
            return [type(value).__name__, *map(self.encode, sorted(value, key=repr))]
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return self._array(value)
        if isinstance(value, sparse.csr_array | sparse.csr_matrix):
            parts = (value.data, value.indices, value.indptr)
            tag = "sparse" if isinstance(value, sparse.csr_array) else "sparse matrix"
            return [tag, *map(self._array, parts), *map(int, value.shape)]
        return self._pandas(value) or self._pickle(value)

    def _pandas(self, value: Any) -> list[Any] | None:
        if isinstance(value, pd.RangeIndex):
            return ["range", value.start, value.stop, value.step, self.encode(value.name)]
        if isinstance(value, pd.MultiIndex):
            levels = map(value.get_level_values, range(value.nlevels))
            return ["levels", *map(self.encode, levels)]
        if isinstance(value, pd.Index):
            return ["index", self._column(value), self.encode(value.name)]
        if isinstance(value, pd.Series):
            return ["series", self._column(value), *map(self.encode, (value.name, value.index))]
        if isinstance(value, pd.DataFrame):
            columns = [self._column(column) for _, column in value.items()]
            return ["frame", self.encode(value.index), self.encode(value.columns), *columns]
        if isinstance(value, pd.Interval):
            return ["interval", self.encode(value.left), self.encode(value.right), value.closed]
        if isinstance(value, pd.Period):
            return ["period", str(value), value.freqstr]
        if isinstance(value, pd.Timestamp):
            return ["timestamp", value.isoformat(), value.tz and self._zone(value.tz)]
        return None

    def _pickle(self, value: Any) -> list[Any]:
        """Anything else, such as the user's own classifier."""
        self.has_pickles = True
        python, content = pickled(value, self.with_code)
        library = type(value).__module__.partition(".")[0]
        stored = (np.frombuffer(content, dtype=np.uint8), python, {library: version_of(library)})
        return ["pickle", *map(self.encode, stored)]


def _from_codes(codes: np.ndarray, uniques: list[Any], dtype: str) -> Any:
    values = pd.Series([*uniques, np.nan], dtype=object).take(codes)
    try:
        return values.to_numpy() if dtype == "object" else values.astype(dtype).array
    except (TypeError, ValueError, ImportError, NotImplementedError):  # this pandas lacks the dtype
        return values.to_numpy()


def _series(values: Any, name: Any = None, index: pd.Index | None = None) -> pd.Series:
    return pd.Series(values, index, values.dtype, name, copy=False)


def _frame(index: pd.Index, names: pd.Index, *columns: Any) -> pd.DataFrame:
    frame = pd.DataFrame(dict(enumerate(map(_series, columns))), pd.RangeIndex(len(index)))
    return frame.set_axis(index).set_axis(names, axis=1)


def _timestamp(text: str, zone: Any = None) -> pd.Timestamp:
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


def _fixed_zone(seconds: float, name: str) -> datetime.timezone:
    zone = datetime.timezone(datetime.timedelta(seconds=seconds))
    return zone if zone.tzname(None) == name else datetime.timezone(zone.utcoffset(None), name)


def _zoned(utc: np.ndarray, zone: Any) -> Any:
    # Format 1 wrote str(zone), which for dateutil's and pytz's is not a name that pandas knows.
    if isinstance(zone, str) and zone.endswith(")"):
        zone = zone.partition("zoneinfo/")[2].rstrip("')") or "UTC"
    return pd.DatetimeIndex(utc, tz="UTC").tz_convert(zone).array


_BUILDERS: dict[str, Callable[..., Any]] = {
    "categorical": pd.Categorical.from_codes,
    "coded": _from_codes,
    "float": float,
    "frame": _frame,
    "frozenset": lambda *items: frozenset(items),
    "index": lambda v, name: pd.Index(v, dtype=v.dtype, name=name, tupleize_cols=False),
    "interval": pd.Interval,
    "intervals": pd.arrays.IntervalArray.from_arrays,
    "levels": lambda *levels: pd.MultiIndex.from_arrays(levels),
    "list": lambda *items: list(items),
    "offset": _fixed_zone,
    "period": pd.Period,
    "pickle": unpickled,
    "range": lambda *span: pd.RangeIndex(*span[:3], name=span[3]),
    "series": _series,
    "set": lambda *items: set(items),
    "sparse": lambda *parts: sparse.csr_array(parts[:3], shape=parts[3:]),
    "sparse matrix": lambda *parts: sparse.csr_matrix(parts[:3], shape=parts[3:]),
    "timestamp": _timestamp,
    "tuple": lambda *items: items,
    "zoned": _zoned,
}


class _Reader:
    """Turns the JSON of `_Writer` back into a state, and notes what it could not restore."""

    def __init__(self, array: Callable[[str], np.ndarray], given: Lookup, around: Lookup) -> None:
        self.given, self.around = given, around
        self.builders = _BUILDERS.copy()
        self.builders.update(array=array, reference=self._reference)
        self.lacking: dict[str, Unavailable] = {}
        self.unreadable: list[Unreadable] = []

    def _classifier(self, node: Any) -> Any:
        """The user's classifier, or a tuple of them. The estimates must open without it."""
        if node is not None and node[0] == "tuple":
            return tuple(map(self._classifier, node[1:]))
        try:
            return self.decode(node)
        except ELNoiseError as error:
            message = f"This fit has its estimates, but cannot score new rows. {error}"
            self.unreadable.append(Unreadable(tuple(map(self.decode, node[1:])), message))
            return self.unreadable[-1]

    def _reference(self, name: str, module: str | None, path: str) -> Any:
        """A function saved by name: from the namespace given, its module, or else the caller."""
        value = self.given(name)
        if value is None and module is not None:
            value = imported(module, path)
        # With neither module nor path it was data: a variable of that name is unrelated.
        if value is None and (module or path):
            candidate = self.around(name)
            value = candidate if callable(candidate) or is_code(candidate) else None
        return self.lacking.setdefault(name, Unavailable(name)) if value is None else value

    def decode(self, node: Any) -> Any:
        """The inverse of `_Writer.encode`."""
        if not isinstance(node, list):
            return node
        tag, *rest = node
        if tag == "record":
            fields = {
                name: self._classifier(item) if name in _CLASSIFIERS else self.decode(item)
                for name, item in rest[1].items()
            }
            return build_record(rest[0], fields)
        if tag == "dict":
            return {self.decode(key): self.decode(item) for key, item in rest}
        if tag == "either":
            with contextlib.suppress(ELNoiseError):
                return self.decode(rest[0])
            return self.decode(rest[1])
        return self.builders[tag](*map(self.decode, rest))


def write(file: IO[bytes], kind: str, state: dict[str, Any], with_code: bool = False) -> None:
    """Write an object's state; `with_code` adds the user's functions, for this Python only."""
    arrays: dict[str, np.ndarray] = {}
    writer = _Writer(with_code, arrays, state.get("model", state).get("rows") is not None)
    encoded = writer.encode(state)
    header = {"format": "elnoise", "version": VERSION, "release": version_of("elnoise")}
    text = json.dumps(header | {"kind": kind, "state": encoded})
    reader = _Reader(arrays.__getitem__, Unavailable, Unavailable)
    try:  # a save that succeeds must load
        reader.decode(encoded)
        if reader.unreadable and not writer.has_unreadable:
            raise ELNoiseError(reader.unreadable[0].message)
    except Exception as error:
        raise ELNoiseError(
            f"This cannot be saved in a form that would load ({error}). If the data have an "
            "unusual index, use reset_index(drop=True) and refit."
        ) from None
    # A bare ZipInfo has no clock time, so that the same fit gives the same bytes.
    with zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(zipfile.ZipInfo(name), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)
        archive.writestr(zipfile.ZipInfo("state.json"), text)


@contextlib.contextmanager
def reporting_damage() -> Iterator[None]:
    """Damage can break a reader anywhere, so whatever it raises becomes our error."""
    try:
        yield
    except (ELNoiseError, Warning):
        raise
    except MemoryError:
        raise ELNoiseError("The file is damaged, or too large for the memory here.") from None
    except Exception as error:
        raise ELNoiseError(
            f"This is not a file from elnoise's save(), or it is damaged ({error!s:.200}). Open a "
            "file from pickle or joblib with that same library."
        ) from None


def read(file: Any, given: Lookup, around: Lookup) -> tuple[str, dict[str, Any]]:
    """The kind and the state of a saved object."""
    with reporting_damage(), zipfile.ZipFile(file) as archive:
        content = json.loads(archive.read("state.json"))
        kind, version = content.get("kind"), content["version"]
        if version > VERSION:
            raise ELNoiseError(
                f"This file has format version {version}, newer than the version {VERSION} that "
                f"this elnoise reads. Upgrade elnoise to {content.get('release', 'the latest')}."
            )
        reader = _Reader(lambda name: np.load(io.BytesIO(archive.read(name))), given, around)
        state = migrated(kind, reader.decode(content["state"]), version)
    for lacking in reader.lacking.values():
        warn(lacking.message)
    if reader.unreadable:
        warn(reader.unreadable[0].message)
    return kind, state
