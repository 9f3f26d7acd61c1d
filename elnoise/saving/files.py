"""Saving and loading. pickle and joblib go through the same format."""

from __future__ import annotations

import inspect
import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any, ClassVar, Self

from .._utils.errors import ELNoiseError
from ..report.destination import replacing
from . import archive

File = str | os.PathLike[str] | IO[bytes]
_KINDS: dict[str, type[Saved]] = {}
_CHUNK_BYTES = 2**20  # bytes written to a stream at a time
# The packages whose frames lie between a load and the code that asked for it.
_LOADERS = ("elnoise", "pickle", "joblib", "copy", "cloudpickle", "statsmodels", "multiprocessing")


def _from_caller(name: str) -> Any:
    """What `name` means to the code that asked for the load."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] in _LOADERS:
        frame = frame.f_back
    return None if frame is None else frame.f_locals.get(name, frame.f_globals.get(name))


def restore(kind: str, state: dict[str, Any]) -> Any:
    """The object of the given kind that has `state`."""
    return _KINDS[kind]._restore(state)


def _seekable(file: Any) -> IO[bytes]:
    """An open file as a zip reader needs it: a pipe is read to its end."""
    if isinstance(file, io.TextIOBase) or not hasattr(file, "read"):
        raise ELNoiseError(
            f"Give load() a path, bytes, or a file opened with 'rb'; got {type(file).__name__}."
        )
    return file if getattr(file, "seekable", bool)() else io.BytesIO(file.read())


def _send(content: memoryview, file: Any) -> None:
    """Write to a stream, which if unbuffered may take only part at a time."""
    if isinstance(file, io.TextIOBase) or not hasattr(file, "write"):
        raise ELNoiseError(
            f"Give save() a path, or a file opened with 'wb'; got {type(file).__name__}."
        )
    while len(content):
        piece = content[:_CHUNK_BYTES].tobytes()
        taken = file.write(piece)
        content = content[(taken or 0) if isinstance(file, io.RawIOBase) else len(piece) :]
    if hasattr(file, "flush"):
        file.flush()


def load(file: File | bytes, namespace: Mapping[str, Any] | None = None) -> Any:
    """Load saved results, a classifier or a model.

    Loading a file can run code, so load only files that you trust: it may hold pickles and name
    modules to import, and its formula is code that runs on new data.

    Parameters
    ----------
    file : path, binary file or bytes
        What ``save`` wrote.
    namespace : dict, optional
        The formula's own functions, by name. Those not given are imported or taken from the
        caller; one that is still lacking is named in a warning, and again when it is needed.
        The data that a formula refers to are in the file, and are never looked up.

    Returns
    -------
    ELNoisyLogitResults, AIPWResults, NoisyGLMResults, NPClassifier, ELNoisyLogit or NoisyGLM

    Examples
    --------
    >>> import io
    >>> import elnoise
    >>> data = elnoise.datasets.make_binary()
    >>> results = elnoise.ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", data).fit()
    >>> file = io.BytesIO()
    >>> results.save(file)
    >>> elnoise.load(file.getvalue()).params.equals(results.params)
    True
    """
    if isinstance(file, str | os.PathLike):
        with Path(file).expanduser().open("rb") as opened:
            return load(opened, namespace)
    source = io.BytesIO(file) if isinstance(file, bytes | bytearray | memoryview) else file
    kind, state = archive.read(_seekable(source), (namespace or {}).get, _from_caller)
    with archive.reporting_damage():
        return restore(kind, state)


class Saved:
    """Gives a class ``save``, ``load`` and pickling, from its `_state` and `_restore`."""

    _kind: ClassVar[str]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_kind" in vars(cls):
            _KINDS[cls._kind] = cls

    def _state(self) -> dict[str, Any]:
        raise NotImplementedError

    @classmethod
    def _restore(cls, state: dict[str, Any]) -> Saved:
        raise NotImplementedError

    def save(self, fname: File) -> None:
        """Save to a path or a binary file. If saving fails, an existing file stays whole.

        Parameters
        ----------
        fname : path or binary file
            Where to write; a pipe will do. Read it with `load` or `elnoise.load`.

        Examples
        --------
        >>> import io
        >>> from elnoise import ELNoisyLogit, datasets
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary())
        >>> model.save(io.BytesIO())
        """
        if not isinstance(fname, str | os.PathLike):
            _send(self._content().getbuffer(), fname)
            return
        with replacing(fname) as file:
            if file.seekable():
                archive.write(file, self._kind, self._state())
            else:  # zipfile would lay a pipe's bytes out differently
                _send(self._content().getbuffer(), file)

    def _content(self, with_code: bool = False) -> io.BytesIO:
        file = io.BytesIO()
        archive.write(file, self._kind, self._state(), with_code)
        return file

    @classmethod
    def load(cls, fname: File, namespace: Mapping[str, Any] | None = None) -> Self:
        """Load an object of this class, as `elnoise.load` does.

        Loading a file can run code, so load only files that you trust.

        Parameters
        ----------
        fname : path or binary file
            What `save` wrote.
        namespace : dict, optional
            The formula's own functions, by name.

        Returns
        -------
        object
            An instance of this class. A file that holds another kind is refused.

        Examples
        --------
        >>> import io
        >>> from elnoise import ELNoisyLogit, datasets
        >>> model = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary())
        >>> file = io.BytesIO()
        >>> model.save(file)
        >>> ELNoisyLogit.load(io.BytesIO(file.getvalue())).formula
        'noisy ~ x1 + x2 + x3'
        """
        loaded = load(fname, namespace)
        if not isinstance(loaded, cls):
            raise ELNoiseError(f"The file holds a {type(loaded).__name__}. Use elnoise.load.")
        return loaded

    def __reduce__(self) -> tuple[Any, ...]:
        # A pickle may go to a worker, which has none of the user's functions.
        return load, (self._content(with_code=True).getvalue(),)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self.__copy__()  # the state is never changed in place
