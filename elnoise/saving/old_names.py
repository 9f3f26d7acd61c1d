"""What old pickles name: former module paths, and the solver's state that format 1 held."""

import importlib
import sys
import types
from typing import Any

import numpy as np
import pandas as pd

from ..formula.design_info import DesignInfo
from ..likelihood.row_blocks import Sample
from ..optimize.polyhedron import Linear
from ..specification.spec import Restrictions, Rows, Spec
from .records import Outcome1, migrated


class _Bare:
    """Holds the fields of a class that no longer exists."""


# A module that old pickles name, and where its contents are now.
_MOVED = {
    "_errors": "_utils.errors",
    "core.likelihood": "likelihood.loglike",
    "core.newton": "optimize.newton",
    "core.noise": "likelihood.misclassification",
    "core.problem": "optimize.problem",
    "core.region": "optimize.polyhedron",
    "core.sample": "likelihood.row_blocks",
    "core.varying": "optimize.sparse_cells",
    "design.problems": "specification.scale",
    "design.recipe": "formula.design_info",
    "design.spec": "specification.spec",
    "face.outputs": "",
    "inference.averages": "postestimation.class_distributions",
    "inference.influence": "inference.covariance.sandwich",
    "results.aipw_results": "results.aipw",
}
# The classes that were renamed or removed.
_FORMER_CLASSES = {"Recipe": DesignInfo, "Statements": Restrictions} | dict.fromkeys(
    ("Fitted", "Scheme", "Averages", "Distribution"), _Bare
)


def register() -> None:
    """Make the old paths importable."""
    for old, new in _MOVED.items():
        source = importlib.import_module(f"elnoise.{new}".rstrip("."))
        classes = {name: item for name, item in vars(source).items() if isinstance(item, type)}
        for path in (f"elnoise.{old.partition('.')[0]}", f"elnoise.{old}"):
            module = sys.modules.setdefault(path, types.ModuleType(path))
        vars(module).update(classes | _FORMER_CLASSES)


def results_inside(distribution: Any) -> dict[str, Any]:
    """The state of results, from the solver's view of them that a ClassDistribution pickled."""
    old, estimates = distribution.averages.fitted, distribution.averages.estimates
    layout, scheme, to_user = old.layout, old.scheme, vars(old.scale)["to_user"]
    sample: Sample = old.problem.sample
    width, to_solver = sample.n_columns, np.linalg.inv(to_user)
    # A row's log odds are x'θ for the solver, and design'(to_user θ) for the user.
    first = to_user[:width, : layout.n_coef].reshape(width, -1, width)
    sign, equation = (1, layout.others[0]) if layout.reference == 0 else (-1, layout.reference)
    columns = sign * first[:, equation - 1]
    design = np.linalg.solve(columns.T, sample.gather(lambda block: block.x)).T
    noise_design = None
    if layout.noise_design is not None:
        own = slice(layout.n_coef, layout.n_coef + len(layout.noise_design.names))
        z = sample.gather(lambda block: np.asarray(block.z))
        noise_design = np.linalg.solve(to_user[own, own].T, z).T
    labels = sample.gather(lambda block: np.full(len(block.index), block.label))
    known = np.full(len(labels), -1)
    for block in sample.blocks:
        known[block.index] = -1 if block.allowed is None else block.allowed.argmax(axis=0)
    weights = None if sample.blocks[0].weights is None else sample.row_weights
    index = pd.RangeIndex(len(labels))
    rows = Rows(index, labels, design, noise_design, scheme.counts, weights, known, {})
    region = vars(old.problem)["region"]
    forms = region.equal + region.above
    forms = Linear(forms.matrix @ to_solver, forms.rhs).padded(layout.n_variables)
    constraints = Restrictions(forms, np.arange(len(forms)) < len(region.equal), ("",) * len(forms))
    spec = Spec(
        layout=layout,
        constraints=constraints,
        response="",
        formula=None,
        noise_formula=None,
        observed=sample.label_totals,
        n_dropped=0,
        validated=sample.validated,
        freq_weighted=scheme.counts is not None,
        survey_weighted=scheme.survey,
    )
    outcome = Outcome1(estimates, (), scheme.groups)
    return migrated("results", {"model": {"spec": spec, "rows": rows}, "outcome": outcome}, 1)
