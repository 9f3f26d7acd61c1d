"""Models, fits and simulated data."""

import numpy as np
from argument_values import halve, other, refused
from sklearn.naive_bayes import GaussianNB

import elnoise
import elnoise.sklearn
from elnoise import ELNoisyLogit, datasets
from elnoise.sklearn import ELNoisyClassifier, noisy_log_loss

from support import FORMULA, LOPSIDED


def rows(data, results, aipw, folder):
    x, y, known = data[["x1", "x2"]], data["noisy"], data["true"][:150]
    design, counts = x.assign(const=1.0), 1 + data.index % 3
    options = {
        "missing": refused("raise"),
        "reference": 1,
        "constraints": "symmetric",
        "freq_weights": counts,
        "sampling_weights": counts,
        "validated": known,
        "noise_formula": "~ x1",
        "validation_counts": [[90, 20], [10, 80]],
        "classes": [1, 0],
        "noise_by": data["site"],
        "learner": GaussianNB(),
        "encode": refused(False),
    }
    gaps = data.assign(x1=data["x1"].where(data.index > 0))
    yield (
        "ELNoisyLogit.__init__",
        ELNoisyLogit,
        {"endog": y.where(y.index > 0), "exog": design},
        {"endog": 1 - y, "exog": design.drop(columns="x2"), **options},
    )
    doubled = other({"f": np.negative}, formula="noisy ~ f(x1)", eval_env={"f": halve})
    yield (
        "ELNoisyLogit.from_formula",
        ELNoisyLogit.from_formula,
        {"formula": FORMULA, "data": gaps},
        {"formula": "noisy ~ x1", "data": data, "subset": data.index > 9, "eval_env": doubled}
        | options,
    )
    model = ELNoisyLogit.from_formula(FORMULA, data)
    bootstrap = {"cov_type": "bootstrap", "cov_kwds": {"n_boot": 3}}
    covariance = {"cov_type": "HC1", "cov_kwds": other({"n_boot": 4}, **bootstrap)}
    start = np.array([0, 1, 0, 0.1, 0.1])
    yield (
        "ELNoisyLogit.fit",
        model.fit,
        {},
        {"method": "lbfgs", "l2": 1, "diag_penalty": 5, "n_starts": 2, "maxiter": 1}
        | {"shrink_rates": refused(5.0)}
        | {"tol": other(0.1, method="em")}
        | {"start_params": other(start, n_starts=1), "rng": other(1, **bootstrap), **covariance}
        | {"n_jobs": other(2, **bootstrap), "disp": other(True, **bootstrap)},
    )
    yield (
        "ELNoisyLogit.fit_aipw",
        lambda learner=None, **settings: ELNoisyLogit.from_formula(
            FORMULA, data, validated=known, learner=learner
        ).fit_aipw(**settings),
        {},
        {"validation_prob": 0.25, "auxiliary": "~ site", "rng": 1, **covariance}
        | {"n_jobs": other(2, learner=GaussianNB()), "disp": other(True, learner=GaussianNB())},
    )
    for name in ("loglike", "score", "score_obs", "hessian", "information", "predict"):
        others = {"params": 2 * start} | ({"exog": x[:3]} if name == "predict" else {})
        yield f"AtParams.{name}", getattr(model, name), {"params": start}, others
    yield (
        "ELNoisyClassifier.__init__",
        lambda **settings: ELNoisyClassifier(**settings).fit(x, y),
        {},
        {"l2": 0, "constraints": "symmetric", "diag_penalty": 5, "alpha": 0.1}
        | {"weights": other({1: 3}, alpha=0.1), "delta": other(0.1, alpha=0.1)}
        | {"random_state": other(1, l2="cv"), "learner": GaussianNB()}
        | {"n_jobs": other(2, learner=GaussianNB()), "encode": other(False, learner=GaussianNB())},
    )
    estimator, checked = ELNoisyClassifier().fit(x, y), known.reindex(data.index)
    yield (
        "noisy_log_loss",
        noisy_log_loss,
        {"estimator": estimator, "X": x, "y": y},
        {"estimator": GaussianNB().fit(x, y), "X": -x, "y": 1 - y, "sample_weight": counts},
    )
    yield (
        "ELNoisyClassifier.fit",
        ELNoisyClassifier().fit,
        {"X": x, "y": y},
        {"X": -x, "y": 1 - y, "sample_weight": counts, "groups": data.index // 10}
        | {"validated": checked, "validation_prob": other(0.5, validated=checked)},
    )
    for name in ("predict", "predict_proba"):
        yield f"ELNoisyClassifier.{name}", getattr(estimator, name), {"X": x}, {"X": -x}
    yield (
        "make_binary",
        datasets.make_binary,
        {"n": 50},
        {"case": "C", "n": 51, "m0": other(0.6, m1=0.1), "m1": 0.4, "rng": 1},
    )
    yield (
        "make_multiclass",
        datasets.make_multiclass,
        {"n": 50},
        {"design": "b", "n": 51, "eta": 0.5, "rng": 1, "transition": LOPSIDED},
    )
    yield (
        "corrupt_labels",
        datasets.corrupt_labels,
        {"labels": y, "transition": 0.1},
        {"labels": 1 - y, "transition": 0.3, "rng": 1},
    )
    yield (
        "InfeasibleError.__init__",
        elnoise.InfeasibleError,
        {"message": "a"},
        {"message": "b", "nearest": {0: 0.1}, "relaxation": 0.1},
    )
