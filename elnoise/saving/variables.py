"""Saving the caller's own objects: functions by name, and anything else as a pickle."""

import importlib
import pickle
import re
import sys
import types
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from .._utils.errors import ELNoiseError
from ..formula.snapshots import is_code, library_name

# Compiled code runs only under the Python that compiled it.
PYTHON = str(sys.implementation.cache_tag)
# scikit-learn's pickles hold its version, a few opcodes after this name.
_SKLEARN_VERSION = re.compile(rb"_sklearn_version.{2,12}?(\d+\.\d+[\w.]*)", re.DOTALL)


@dataclass(frozen=True)
class Unreadable:
    """Stands for a classifier whose pickle cannot be read here. It refuses any use but saving."""

    stored: tuple[Any, ...]  # the arguments of `unpickled`
    message: str

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(name) if name.startswith("_") else ELNoiseError(self.message)


def version_of(library: str) -> str | None:
    """The version of a library that is installed, if it states one."""
    return imported(library, "__version__")


def imported(module: str, path: str) -> Any:
    """The object at a dotted `path` in a module, or None."""
    try:
        value = importlib.import_module(module)
        for part in filter(None, path.split(".")):
            value = getattr(value, part)
    except (ImportError, AttributeError, ValueError):
        return None
    return value


def import_path(value: Any) -> tuple[str | None, str] | None:
    """A function's module, if another process could import it, and its name; None for data."""
    if name := library_name(value):
        return type(value).__module__, name
    if not is_code(value):
        return None
    module, path = getattr(value, "__module__", None), getattr(value, "__qualname__", "")
    if isinstance(value, types.ModuleType):
        module, path = value.__name__, ""
    elif isinstance(value, np.ufunc):
        path = value.__name__
        module = "numpy" if hasattr(np, path) else "scipy.special"
    twin = None if module in (None, "__main__") else imported(str(module), path)
    # A fit holds a copy of the user's function, which shares its code.
    if getattr(twin, "__code__", twin) == getattr(value, "__code__", value):
        return module, path
    return None, path or value.__name__


def pickled(value: Any, with_code: bool) -> tuple[str | None, bytes]:
    """The Python that can read a pickle of `value` (None: any), and the pickle.

    `with_code` lets it hold functions and classes that no other process could import.
    """
    try:
        content = pickle.dumps(value)
        if not (with_code and b"__main__" in content):  # the script's names may be gone by then
            return None, content
    except Exception as error:  # the object's own code runs
        if not with_code:
            raise _unsaveable(value, error) from None
    import cloudpickle

    try:
        return PYTHON, cloudpickle.dumps(value)
    except Exception as error:
        raise _unsaveable(value, error) from None


def _unsaveable(value: Any, error: Exception) -> ELNoiseError:
    return ELNoiseError(
        f"An object of type {type(value).__name__} in this fit cannot be saved: {error}. "
        "Define its class at the top level of a module, and keep open files out of it."
    )


def unpickled(content: np.ndarray, python: str | None = None, saved_with: Any = None) -> Any:
    """The inverse of `pickled`. `saved_with` gives the version of the object's library."""
    if python not in (None, PYTHON):
        raise ELNoiseError(f"This pickle holds code for {python}. Load it with that Python.")
    try:
        return pickle.loads(content.tobytes())
    except Exception as error:  # the object's own code runs
        found = _SKLEARN_VERSION.search(content.tobytes())
        versions = dict(saved_with or {}) | ({"sklearn": found[1].decode()} if found else {})
        told = "".join(
            f" It was saved with {name} {version}, and here there is {version_of(name) or 'none'}."
            for name, version in versions.items()
            if version
        )
        raise ELNoiseError(
            f"The file holds an object that cannot be rebuilt here: {error}.{told} Install or "
            "define what it needs, at the version that saved it."
        ) from None
