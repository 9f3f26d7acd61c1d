"""Estimates, tests and predictions."""

from argument_values import other, refused
from scipy import stats

from elnoise import validation_size

from support import FORMULA, fit


def rows(data, results, aipw, folder):
    level, rows = {"alpha": 0.2}, data[:3]
    yield "BaseResults.conf_int", results.conf_int, {}, level
    yield "LogitState.summary_frame", results.summary_frame, {}, {"part": "drm", **level}
    first, second = {"r_matrix": "x1 = 2"}, {"r_matrix": "x2 = -1"}
    yield "t_test", results.t_test, first, second | {"use_t": True}
    yield "wald_test", results.wald_test, first, second | {"use_f": True}
    yield "f_test", results.f_test, first, second
    yield (
        "wald_test_terms",
        results.wald_test_terms,
        {},
        {"skip_single": True, "extra_constraints": [("two", "x1 = 2")], "combine_terms": ["x"]},
    )
    drawn = {"method": "bootstrap"}
    yield (
        "ELNoisyLogitResults.el_test",
        results.el_test,
        {"hypothesis": "T[0|1] = 0.2", "n_boot": 9},
        {"hypothesis": "x1 = 2", "n_boot": other(10, **drawn), "rng": other(1, **drawn), **drawn}
        | {"n_jobs": other(2, **drawn), "disp": other(True, **drawn)},
    )
    yield (
        "AIPWResults.el_test",
        aipw.el_test,
        {"hypothesis": "x1 = 2"},
        {"hypothesis": "x1 = 3", "method": refused("bootstrap")},
    )
    for each in (results, aipw):
        yield "LogitState.conf_int_el", each.conf_int_el, {"name": "x2"}, {"name": "x1", **level}
    yield (
        "ELNoisyLogitResults.sensitivity",
        results.sensitivity,
        {"rates": {"T[0|1]": stats.uniform(0.1, 0.1)}, "n_draws": 2},
        {"rates": {"T[0|1]": 0.2}, "n_draws": 3, "rng": 1, "n_jobs": 2, "disp": True, **level},
    )
    for name in ("predict", "get_prediction"):
        others = {"data": rows, "which": "observed", "exog": rows}
        yield f"{name}", getattr(results, name), {}, others
    for name in ("conf_int", "summary_frame"):
        yield f"Prediction.{name}", getattr(results.get_prediction(rows), name), {}, level
    yield "predict_transition", results.predict_transition, {}, {"data": rows}
    yield (
        "posterior",
        results.posterior,
        {"data": rows},
        {"data": data[3:6], "observed": 1 - rows["noisy"]},
    )
    yield (
        "get_margeff",
        fit(data, f"{FORMULA} + flag").get_margeff,
        {},
        {"at": "mean", "dummy": True, "scale": "ratio", "by": "flag"},
    )
    yield "MarginalEffects.summary_frame", results.get_margeff().summary_frame, {}, level
    yield (
        "get_proportions",
        results.get_proportions,
        {},
        {"by": "site", "alpha": other(0.2, by="site"), "contrast": other("ratio", by="site")},
    )
    by_site = {"by": "site", "contrast": other("ratio", by="site"), **level}
    yield "label_accuracy", results.label_accuracy, {}, by_site
    study = {"margin": 0.05, "prevalence": 0.3, "sensitivity": 0.9, "specificity": 0.8}
    others = {"margin": 0.04, "prevalence": 0.4, "sensitivity": 0.8, "specificity": 0.9, "n": 900}
    by_matrix = {"sensitivity": None, "specificity": None, "transition": [[0.9, 0.2], [0.1, 0.8]]}
    others["transition"] = other([[1, 0.2], [0, 0.8]], **by_matrix)
    yield "validation_size", validation_size, study, others
    within = results.class_distribution
    yield "class_distribution", within, {"covariate": "x1"}, {"covariate": "x2"}
    yield "ClassDistribution.mean", within("x1").mean, {}, level
    yield "ClassDistribution.cdf", within("x1").cdf, {"points": 0}, {"points": 1, **level}
    yield "ClassDistribution.quantile", within("x1").quantile, {}, {"q": 0.1, **level}
    margin = other(0.06, n=None, of="w[1]", margin=0.05)
    yield (
        "plan_validation",
        aipw.plan_validation,
        {"n": 50},
        {"n": 60, "of": "x1", "margin": margin},
    )
    yield "ValidationPlan.draw", results.plan_validation(50).draw, {}, {"rng": 1}
