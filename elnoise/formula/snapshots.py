"""Copies of the caller's objects, so that editing one later does not change a fit."""

import contextlib
import copy
import dis
import functools
import inspect
import re
import sys
import sysconfig
import types
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from ..data.dtypes import COPY_ON_WRITE, as_decimals, plain, plain_value
from ..data.frames import as_pandas

_STANDARD = sysconfig.get_path("stdlib")
_INSTALLED = re.compile(r"[/\\](site|dist)-packages[/\\]")


def is_code(value: Any) -> bool:
    """Whether `value` is a function, a class or a module, as opposed to data."""
    owner = getattr(value, "__self__", None)
    if inspect.isroutine(value) and owner is not None and not is_code(owner):
        return False  # table.get holds its table
    return inspect.isroutine(value) or isinstance(value, type | types.ModuleType | np.ufunc)


def is_ordinary(value: Any) -> bool:
    """Whether `value` is plain data, which runs none of the user's code."""
    containers = dict | list | tuple | set | frozenset | range | np.ndarray
    return np.isscalar(value) or isinstance(value, containers | pd.Series | pd.Index | pd.DataFrame)


def _is_installed(file: str) -> bool:
    return file.startswith((_STANDARD, "<frozen")) or bool(_INSTALLED.search(file))


def is_own_function(value: Any) -> bool:
    """Whether `value` is a function of the user's, and not of an installed library."""
    return isinstance(value, types.FunctionType) and not _is_installed(value.__code__.co_filename)


def library_name(value: Any) -> str | None:
    """The name of a callable that a library defines beside its class, as SciPy does ``norm``."""
    module = sys.modules.get(type(value).__module__)
    if not callable(value) or not _is_installed(str(getattr(module, "__file__", ""))):
        return None
    return next((name for name, item in vars(module).items() if item is value), None)


def _global_names(code: types.CodeType) -> Iterator[str]:
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield step.argval
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _global_names(constant)


def _function(function: types.FunctionType, done: dict[int, Any]) -> types.FunctionType:
    """A function that reads copies of the variables that `function` reads now."""
    read = list(_global_names(function.__code__))
    if {"globals", "eval"} & set(read):  # what it reads cannot be told
        return function
    names = [name for name in read if name in function.__globals__]
    basics = ("__builtins__", "__name__", "__package__")
    scope = {name: function.__globals__[name] for name in basics if name in function.__globals__}
    cells = tuple(types.CellType() for _ in function.__closure__ or ())
    clone = types.FunctionType(function.__code__, scope, function.__name__, None, cells)
    done[id(function)] = clone
    scope.update({name: _copied(function.__globals__[name], done) for name in names})
    for cell, source in zip(cells, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # a variable not yet assigned
            cell.cell_contents = _copied(source.cell_contents, done)
    clone.__defaults__ = _copied(function.__defaults__, done)
    clone.__kwdefaults__ = _copied(function.__kwdefaults__, done)
    clone.__qualname__, clone.__module__ = function.__qualname__, function.__module__
    vars(clone).update(vars(function))
    return clone


def _copied(value: Any, done: dict[int, Any]) -> Any:
    if id(value) in done:
        return done[id(value)]
    if isinstance(value, types.FunctionType):
        return _function(value, done) if is_own_function(value) else value
    if is_code(value) or library_name(value) or type(value) is object:  # or a sentinel
        return value
    if isinstance(value, types.BuiltinMethodType):  # deepcopy would keep the same owner
        return getattr(_copied(value.__self__, done), value.__name__)
    if isinstance(value, functools.partial):
        arguments, options = _copied(value.args, done), _copied(value.keywords, done)
        return functools.partial(_copied(value.func, done), *arguments, **options)
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.copy(deep=not COPY_ON_WRITE)
    try:
        return copy.deepcopy(value, done)
    except Exception:  # such as a connection; `check_unchanged` will notice if it changes
        return value


def _normalised(value: Any) -> Any:
    """Data with its bytes and floats read as a column's are, so that the two compare."""
    if type(value) is dict:
        return {_normalised(key): _normalised(item) for key, item in value.items()}
    if type(value) in (list, tuple, set, frozenset):
        return type(value)(map(_normalised, value))
    if isinstance(value, np.ndarray) and value.dtype.kind == "f":
        return as_decimals(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "SO":
        return np.frompyfunc(plain_value, 1, 1)(value)
    if isinstance(value, pd.Series):
        index = value.index
        if index.inferred_type in ("bytes", "floating"):
            index = index.map(plain_value)
        return plain(value).set_axis(index)
    return plain_value(value)


def snapshot(value: Any) -> Any:
    """One of the caller's objects as it is now."""
    return _normalised(_copied(as_pandas(value), {}))
