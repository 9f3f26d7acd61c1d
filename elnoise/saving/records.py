"""The records that a saved file can hold, and how those of older formats are read.

Changing a tag or a field changes the format: raise `VERSION`, and migrate here.
"""

from __future__ import annotations

from typing import Any

from ..core.region import Linear
from ..design.formula.recipe import Factor, Piece, Recipe
from ..design.predictor import Predictor
from ..design.spec import Layout, Rows, Spec, Statements
from ..diagnostics.identification import Check
from ..fitting.record import Outcome
from ..inference.estimates import Estimates
from ..neyman_pearson.from_fit import Scorer
from ..neyman_pearson.rules import Goal, Rule

VERSION = 1
RECORDS: dict[str, Any] = {
    "check": Check,
    "estimates": Estimates,
    "factor": Factor,
    "goal": Goal,
    "layout": Layout,
    "linear": Linear,
    "outcome": Outcome,
    "piece": Piece,
    "predictor": Predictor,
    "recipe": Recipe,
    "rows": Rows,
    "rule": Rule,
    "scorer": Scorer,
    "spec": Spec,
    "statements": Statements,
}


def build_record(tag: str, fields: dict[str, Any]) -> Any:
    """The record with the given tag and fields."""
    return RECORDS[tag](**fields)


def migrated(kind: str, state: dict[str, Any], version: int) -> dict[str, Any]:
    """An object's state, saved in format `version`, as the present format has it."""
    return state
