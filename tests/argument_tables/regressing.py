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
    results, one, two = model.fit(), {"r_matrix": "noisy = 0"}, {"r_matrix": "x2 = 0"}
    levels = data.assign(site="s" + (data.index % 30).astype(str))
    wide = NoisyGLM.from_formula(formula, levels, {"noisy": "checked"}, poisson).fit()
    first, second = folder / "first", folder / "second"
    for name, usual, others in (
        ("summary_frame", {}, {"alpha": 0.1}),
        ("conf_int", {}, {"alpha": 0.1}),
        ("t_test", one, two | {"use_t": True}),
        ("wald_test", one, two | {"use_f": True}),
        ("f_test", one, two),
        ("wald_test_terms", {}, {"skip_single": True}),
        ("plan_validation", {"n": 50}, {"n": 60}),
        (
            "predict",
            {"exog": data[:3]},
            {"exog": data[3:6], "which": "linear", "offset": 1.0, "exposure": 2.0},
        ),
    ):
        yield f"NoisyGLMResults.{name}", getattr(results, name), usual, others
    yield (
        "NoisyGLMResults.summary",
        wide.summary,
        {},
        {"alpha": 0.1, "odds_ratios": True, "digits": 1, "names": {"x2": "Age"}, "full": True},
    )

    def saved(fname, remove_data=False):
        results.save(fname, remove_data)
        return [fname.name, fname.stat().st_size]

    yield "NoisyGLMResults.save", saved, {"fname": first}, {"fname": second, "remove_data": True}
