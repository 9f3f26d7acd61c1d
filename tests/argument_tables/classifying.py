"""Neyman-Pearson rules and curves."""

import numpy as np
from argument_values import other, refused, second_axes
from sklearn.dummy import DummyClassifier

import elnoise
import elnoise.sklearn


def rows(data, results, aipw, folder):
    umbrella, impossible = {"method": "umbrella"}, {0: 0.01, 1: 0.01}
    three = np.random.default_rng(0).dirichlet([0.3] * 3, 60)
    of_rules = {
        "alpha": 0.2,
        "weights": {1: 3},
        "on_infeasible": refused("raise", alpha=impossible, on_infeasible="warn"),
    }
    yield (
        "np_classifier",
        results.np_classifier,
        {"alpha": 0.1},
        {**of_rules, "method": "er", "delta": 0.1, "rng": other(1, method="er")}
        | {"solver": other("hooke-jeeves", method="er")}
        | {"scorer": other(DummyClassifier(), **umbrella)}
        | {"confusion": other(np.eye(2), **umbrella)}
        | {"confusion_bounds": other((1, 0), **umbrella)},
    )
    proba = results.predict()
    hard = {"proba": three, "alpha": {0: 0.15, 1: 0.15}}  # the search stops short of the optimum
    searched = {
        "solver": other("hooke-jeeves", **hard),
        "rng": other(1, solver="hooke-jeeves", **hard),
    }
    yield (
        "np_rule",
        elnoise.np_rule,
        {"proba": proba, "alpha": 0.1},
        {**of_rules, "proba": proba[:300], **searched},
    )
    rule = results.np_classifier(0.1)
    yield "NPClassifier.predict", rule.predict, {"data": data}, {"data": data[:9]}
    yield (
        "NPClassifier.evaluate",
        rule.evaluate,
        {"data": data, "true_labels": data["true"][::3], "noisy_labels": "noisy"},
        {
            "data": data.assign(x1=0.0),
            "true_labels": "true",
            "noisy_labels": 1 - data["noisy"],
            "validation_prob": 0.2 + 0.3 * data["true"],
            "level": 0.5,
        },
    )
    yield "NPClassifier.scores", rule.scores, {"data": data}, {"data": data[:9]}
    for name, usual, others in (
        ("np_roc", [0.1, 0.2], {"alpha": [0.1, 0.3], "protected": 1}),
        ("np_tradeoff", {0: [0.1, 0.2]}, {"alpha": {0: [0.1, 0.3]}, "weights": {1: 3}}),
    ):
        usual, others = {"alpha": usual}, others | {"level": 0.5}
        yield f"{name}", getattr(results, name), usual, others
        drawing = getattr(results, f"plot_{name}")
        yield f"plot_{name}", drawing, usual, others | {"ax": second_axes()}
