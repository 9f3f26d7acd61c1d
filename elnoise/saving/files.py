"""Saving and loading. pickle and joblib go through the same format."""

from __future__ import annotations

import inspect
import io
import os
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, ClassVar, Self

from .._errors import ELNoiseError
from . import archive

File = str | os.PathLike[str] | IO[bytes]
_KINDS: dict[str, type[Saved]] = {}
_MACHINERY = ("elnoise", "pickle", "joblib", "copy", "cloudpickle", "statsmodels")


def _from_caller(name: str) -> Any:
    """What `name` means to the code that asked for the load."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in _MACHINERY:
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get(name, frame.f_globals.get(name))


def restore(kind: str, state: dict[str, Any]) -> Any:
    """The object of the given kind that has `state`."""
    return _KINDS[kind]._restore(state)


def load(file: File | bytes, namespace: Mapping[str, Any] | None = None) -> Any:
    """Load saved results, a classifier or a model.

    A saved formula is code that runs on new data, so load only files that you trust.

    Parameters
    ----------
    file : path, binary file or bytes
        What ``save`` wrote.
    namespace : dict, optional
        The formula's own functions, by name. Those not given are imported or taken from the
        caller; one that is still lacking is named in a warning, and again when it is needed.

    Returns
    -------
    ELNoisyLogitResults, NPClassifier or ELNoisyLogit
    """
    source = io.BytesIO(file) if isinstance(file, bytes) else file
    return restore(*archive.read(source, (namespace or {}).get, _from_caller))


class Saved:
    """Gives a class ``save``, ``load`` and pickling, from its `_state` and `_restore`."""

    _kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "_kind" in vars(cls):
            _KINDS[cls._kind] = cls

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Saved:
        raise NotImplementedError

    def save(self, fname: File) -> None:
        """Save to a path or a binary file. If saving fails, an existing file stays whole."""
        if not isinstance(fname, str | os.PathLike):
            archive.write(fname, self._kind, self._state())
            return
        path = Path(fname).resolve()
        if not path.parent.is_dir():
            raise FileNotFoundError(f"Cannot save to {str(fname)!r}: its folder does not exist.")
        draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
        try:
            with draft.open("wb") as file:
                archive.write(file, self._kind, self._state())
                file.flush()
                os.fsync(file.fileno())
            if path.exists():
                shutil.copymode(path, draft)
            os.replace(draft, path)
        finally:
            draft.unlink(missing_ok=True)

    @classmethod
    def load(cls, fname: File, namespace: Mapping[str, Any] | None = None) -> Self:
        """Load an object of this class, as `elnoise.load` does."""
        found = load(fname, namespace)
        if not isinstance(found, cls):
            raise ELNoiseError(f"The file holds a {type(found).__name__}. Use elnoise.load.")
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        file = io.BytesIO()
        archive.write(file, self._kind, self._state())
        return load, (file.getvalue(),)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()  # the state is never changed in place
