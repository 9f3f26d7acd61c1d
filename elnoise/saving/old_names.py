"""The module paths that pickles made with format 1 name, and where their classes live now."""

from __future__ import annotations

import importlib
import sys
import types

_MOVED = {
    "face": "",
    "face.outputs": "",
    "core.varying": "core.sparse_cells",
    "design.problems": "design.preparation",
    "design.recipe": "design.formula.recipe",
    "inference.influence": "inference.fit",
}


def register() -> None:
    """Make the old paths importable."""
    for old, new in _MOVED.items():
        module = types.ModuleType(f"elnoise.{old}")
        source = importlib.import_module(f"elnoise.{new}".rstrip("."))
        vars(module).update({k: v for k, v in vars(source).items() if isinstance(v, type)})
        sys.modules[module.__name__] = module
