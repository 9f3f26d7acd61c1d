"""A regression with a misclassified column."""

import numpy as np
import statsmodels.api as sm
from argument_values import halve, other, refused
from scipy import stats

from elnoise import NoisyGLM, NoisyOrderedModel, NoisyPHReg


def rows(data, results, aipw, folder):
    data = data.assign(checked=data["true"][:200], y=(data["x1"] > 0) + data.index % 3)
    counts, poisson = 1 + data.index % 3, sm.families.Poisson()
    gaps, formula = data.assign(x2=data["x2"].where(data.index > 0)), "y ~ noisy + x2 + site"
    doubled = other({"f": np.negative}, formula="y ~ noisy + f(x2)", eval_env={"f": halve})
    known = {"validated": None, "rates": {"noisy": "sensitivity = 0.9, specificity = 0.8"}}
    shared = {"formula": "y ~ noisy", "data": data, "validated": {"noisy": "true"}, "offset": "x1"}
    shared |= {"subset": data.index > 9, "missing": refused("raise"), "eval_env": doubled}
    shared |= {"freq_weights": counts, "sampling_weights": counts, "reference": other(1, **known)}
    shared["rates"] = other({"noisy": "sensitivity = 0.95, specificity = 0.9"}, **known)
    counted = {"validated": None, "validation_counts": {"noisy": [[90, 10], [10, 90]]}}
    shared["validation_counts"] = other({"noisy": [[80, 10], [20, 90]]}, **counted)
    shared["noise_by"] = refused("site")
    of_cox = {
        "status": data.index % 2,
        "entry": data["y"] - 1.5,
        "strata": "flag",
        "ties": "breslow",
    }
    for kind, own in (
        (NoisyGLM, {"family": poisson, "exposure": other(counts, family=poisson)}),
        (NoisyPHReg, of_cox),
        (NoisyOrderedModel, {"distr": "probit"}),
    ):
        usual = {"formula": formula, "data": gaps, "validated": {"noisy": "checked"}}
        yield f"{kind.__name__}.from_formula", kind.from_formula, usual, shared | own
    yield (
        "RegressionResults.sensitivity",
        NoisyGLM.from_formula(formula, data, **known).fit().sensitivity,
        {"rates": {"sensitivity": stats.beta(90, 10)}, "n_draws": 2},
        {
            "rates": {"sensitivity": 0.9},
            "n_draws": 3,
            "alpha": 0.1,
            "rng": 1,
            "n_jobs": 2,
            "disp": True,
        },
    )
    model = NoisyGLM.from_formula(formula, data, {"noisy": "checked"}, poisson)
    bootstrap = other({"n_boot": 4}, cov_type="bootstrap", cov_kwds={"n_boot": 3})
    yield (
        "RegressionModel.fit",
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
        "BaseResults.summary",
        wide.summary,
        {},
        {"alpha": 0.1, "odds_ratios": True, "digits": 1, "names": {"x2": "Age"}, "full": True}
        | {"exponentiate": True},
    )
