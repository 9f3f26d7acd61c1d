"""A regression with a misclassified column."""

import numpy as np
import statsmodels.api as sm
from argument_values import halve, other, refused

from elnoise import NoisyGLM


def rows(data, results, aipw, folder):
    data = data.assign(checked=data["true"][:200], y=(data["x1"] > 0) + data.index % 3)
    counts, poisson = 1 + data.index % 3, sm.families.Poisson()
    gaps, formula = data.assign(x2=data["x2"].where(data.index > 0)), "y ~ noisy + x2 + site"
    doubled = other({"f": np.negative}, formula="y ~ noisy + f(x2)", eval_env={"f": halve})
    yield (
        "NoisyGLM.from_formula",
        NoisyGLM.from_formula,
        {"formula": formula, "data": gaps, "validated": {"noisy": "checked"}},
        {"formula": "y ~ noisy", "data": data, "validated": {"noisy": "true"}, "family": poisson}
        | {"subset": data.index > 9, "missing": refused("raise"), "eval_env": doubled}
        | {"offset": "x1", "exposure": other(counts, family=poisson)}
        | {"freq_weights": counts, "sampling_weights": counts},
    )
    model = NoisyGLM.from_formula(formula, data, {"noisy": "checked"}, poisson)
    bootstrap = other({"n_boot": 4}, cov_type="bootstrap", cov_kwds={"n_boot": 3})
    yield (
        "NoisyGLM.fit",
        model.fit,
        {},
        {"validation_prob": 0.25, "auxiliary": "~ x1", "rng": 1}
        | {"cov_type": "HC1", "cov_kwds": bootstrap},
    )
    levels = data.assign(site="s" + (data.index % 30).astype(str))
    wide = NoisyGLM.from_formula(formula, levels, {"noisy": "checked"}, poisson).fit()
    results, new = (
        model.fit(),
        {"exog": data[3:6], "which": "linear", "offset": 1.0, "exposure": 2.0},
    )
    for name in ("predict", "get_prediction"):
        yield f"RegressionResults.{name}", getattr(results, name), {"exog": data[:3]}, new
    parts = {"part": "rate_ratios", "alpha": 0.1}
    yield "RegressionResults.summary_frame", results.summary_frame, {}, parts
    yield (
        "RegressionResults.summary",
        wide.summary,
        {},
        {"alpha": 0.1, "odds_ratios": True, "digits": 1, "names": {"x2": "Age"}, "full": True}
        | {"exponentiate": True},
    )
