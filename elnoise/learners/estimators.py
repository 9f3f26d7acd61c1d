"""Inspecting, copying and training a user's classifier, without importing scikit-learn."""

import contextlib
import copy
import inspect
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._utils.linalg import Array


def settings(estimator: Any) -> dict[str, Any]:
    """An estimator's parameters, with those of the estimators inside it."""
    return dict(estimator.get_params() if hasattr(estimator, "get_params") else vars(estimator))


def components(estimator: Any) -> list[Any]:
    """The estimator and every estimator or splitter inside it, a grid's candidates included."""
    found: dict[int, Any] = {}
    pending = [estimator]
    while pending:
        item = pending.pop()
        if isinstance(item, Mapping | list | tuple):
            pending += item.values() if isinstance(item, Mapping) else item
        elif id(item) in found or isinstance(item, type):
            continue
        elif hasattr(item, "fit") or hasattr(item, "get_n_splits"):
            found[id(item)] = item
            pending += settings(item).values()
    return list(found.values())


def seeded_copy(estimator: Any, seed: int) -> Any:
    """A clone, or failing that a copy, seeded wherever the user left `random_state` unset."""
    clone = getattr(estimator, "__sklearn_clone__", None)
    model = copy.deepcopy(estimator) if clone is None else clone()
    shared = set(map(id, components(estimator)))  # a FrozenEstimator's clone is the user's own
    for part in components(model):
        if id(part) not in shared:
            own = ((key, value) for key, value in settings(part).items() if "__" not in key)
            unset = {key: seed for key, v in own if key.endswith("random_state") and v is None}
            part.set_params(**unset) if hasattr(part, "set_params") else vars(part).update(unset)
    return model


def is_trained(model: Any, rows: Any) -> bool:
    """Whether any component has scikit-learn's fitted attributes, or `model` tells `rows` apart."""
    if any(hasattr(p, "classes_") or hasattr(p, "n_features_in_") for p in components(model)):
        return True
    with contextlib.suppress(Exception):  # an untrained model may fail in any way
        return bool(np.ptp(np.asarray(model.predict_proba(rows)), axis=0).any())
    return False


def takes_gaps(estimator: Any) -> bool:
    """Whether the estimator holds an imputer, or a classifier whose tags allow NaN."""
    for part in components(estimator):
        with contextlib.suppress(AttributeError):  # it has no tags
            is_classifier = hasattr(part, "predict_proba") and not hasattr(part, "steps")
            if "Imputer" in type(part).__name__:
                return True
            if is_classifier and part.__sklearn_tags__().input_tags.allow_nan:
                return True
    return False


def weight_argument(estimator: Any) -> str | None:
    """The name under which the estimator's `fit` takes weights, if it does."""
    if hasattr(estimator, "steps"):
        name, last = estimator.steps[-1]
        return (inner := weight_argument(last)) and f"{name}__{inner}"
    parameters = inspect.signature(estimator.fit).parameters
    if "sample_weight" in parameters:
        return "sample_weight"
    # A grid search passes keywords on to its `estimator`, and an ensemble to all its `estimators`.
    members = getattr(estimator, "estimators", [("", getattr(estimator, "estimator", None))])
    names = {weight_argument(member) for _, member in members if hasattr(member, "fit")}
    passes_on = any(p.kind == p.VAR_KEYWORD for p in parameters.values())
    return names.pop() if passes_on and len(names) == 1 else None


def train(model: Any, table: Any, labels: Array, weights: Array | None) -> None:
    """Fit `model`, giving any weights to its classifiers if they take them."""
    name = None if weights is None else weight_argument(model)
    if name is None or (sklearn := sys.modules.get("sklearn")) is None:
        model.fit(table, labels, **({name: weights} if name else {}))
        return
    try:
        with sklearn.config_context(enable_metadata_routing=False):
            model.fit(table, labels, **{name: weights})
    except ValueError as error:  # some wrappers pass weights on only by metadata routing
        if "enable_metadata_routing" not in str(error):
            raise
        with sklearn.config_context(enable_metadata_routing=True):
            for part in components(model):
                for setter in ("set_fit_request", "set_score_request"):
                    with contextlib.suppress(AttributeError, TypeError):  # it takes no weights
                        getattr(part, setter)(sample_weight=hasattr(part, "predict"))
            model.fit(table, labels, sample_weight=weights)
