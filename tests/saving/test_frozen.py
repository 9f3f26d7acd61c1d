"""What users saved in each format still opens, and gives what it gave. Never regenerate the files.

`READINGS` has a row for each frozen object: its name, and a function that reads numbers from it.
The row is run on `name.elnoise` and on `name.pickle`, whichever the folder has, and the numbers
must be those under that name in the folder's `values.json`.
"""

import inspect
import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import elnoise
from elnoise.sklearn import ELNoisyClassifier

from support import DATA

X = pd.DataFrame({"x1": [-1.0, 0.2, 1.5], "x2": [0.3, -0.4, 1.0]})
NEW = X.assign(grade=["low", "mid", "top"], site="north", noisy=[0, 1, 1])


def joined(*parts):
    return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts])


def refitted_params(model):
    return model.fit().params


def with_shares(results):
    test = results.el_test("x2 = -1")
    shares = results.summary_frame("proportions")[["estimate", "std_err"]]
    return joined(results.params, results.bse, shares, results.predict(NEW), test.statistic)


def without_rows(results):
    tables = (results.summary_frame(part) for part in ("coef", "transition", "proportions"))
    return joined(*tables, results.predict(NEW), results.diagnostics().ok)


def with_rows(results):
    return joined(without_rows(results), results.el_test("x2 = -1").statistic, results.nobs)


def estimates(results):
    return joined(results.params, results.predict(NEW), "x1" in str(results.summary()))


def with_intervals(results):
    return joined(estimates(results), results.conf_int(), results.diagnostics().ok)


def with_errors(results):
    return joined(results.params, results.bse, results.predict(NEW), len(results.summary().tables))


def with_rates(results):
    return joined(with_errors(results), results.transition_matrix, results.class_proportions)


def with_margins(results):
    return joined(with_errors(results), results.get_margeff().margeff)


def of_estimator(fitted):
    return joined(fitted.predict_proba(X), fitted.predict(X))


def of_test(test):
    return joined(test.statistic, test.pvalue, test.summary().tables[1])


def with_both_fits(test):
    return joined(test.statistic, test.pvalue, test.restricted.params, test.unrestricted.bse)


def of_distribution(within):
    tables = within.mean(), within.cdf([0.0]), within.quantile([0.5])
    return joined(*(table["estimate"] for table in tables), *(t["std_err"] for t in tables[:2]))


def of_rule(rule):
    return joined(rule.errors, rule.predict(NEW), len(rule.summary().tables))


def of_report(report):
    return joined(report.tables[1], "x2" in report.as_latex())


def of_infeasible(error):
    return joined(error.nearest[0], error.relaxation)


def of_bias_analysis(draws):
    pooled = draws.pooled(odds_ratios=True)
    return joined(pooled.select_dtypes("number"), "beta" in str(pooled.summary()))


READINGS = {
    "format_1_objects": {
        "model": refitted_params,
        "varying": with_shares,
        "clustered": with_shares,
        "estimator": of_estimator,
        "el_test": with_both_fits,
        "el_test_share": with_both_fits,
        "test_fit": of_test,
        "diagnostics": lambda checks: joined(checks.ok, checks.table["value"]),
        "prediction": lambda prediction: prediction.summary_frame(),
        "prediction_linear": lambda prediction: prediction.summary_frame(),
        "effects": lambda effects: effects.summary().tables[0],
        "distribution": of_distribution,
        "distribution_varying": of_distribution,
        "sensitivity": lambda frame: frame.pooled(),
        "report": of_report,
        "error": of_infeasible,
        "rule": lambda rule: joined(rule.errors, rule.errors_se, rule.predict([[0.3, 0.7]])),
    },
    "format_2_objects": {
        "model": refitted_params,
        "formula_values": with_rows,
        "outside_counts": with_rows,
        "several_labels": with_rows,
        "strata": with_rows,
        "model_free": with_rows,
        "model_free_lean": without_rows,
        "bound_lean": without_rows,
        "cell_rule": lambda rule: joined(rule.errors, rule.errors_se, rule.predict(NEW)),
        "model_free_rule": lambda rule: joined(rule.errors, rule.predict(NEW)),
        "plan": lambda plan: joined(plan.precision, plan.validation_prob[:9], plan.draw(0).sum()),
        "frame": lambda frame: joined(frame, "naive" in frame.summary().as_latex()),
        "comparison": lambda report: joined(report.tables[0], "x2" in str(report)),
        "ratios": lambda effects: effects.summary_frame(),
        "model_free_test": lambda test: joined(test.statistic, test.pvalue),
    },
    "format_2_kinds": {
        "model": refitted_params,
        "results": with_intervals,
        "lean": with_intervals,
        "varying": with_intervals,
        "bootstrap": with_intervals,
        "clusters_with_t": with_intervals,
        "aipw": estimates,
        "aipw_bootstrap": estimates,
        "aipw_several": estimates,
        "aipw_lean": with_intervals,
        "rule": of_rule,
        "rule_held_out": of_rule,
        "rule_umbrella": of_rule,
        "rule_of_probabilities": lambda rule: joined(rule.errors, rule.predict([[0.3, 0.7]])),
        "estimator": of_estimator,
        "el_test": lambda test: joined(of_test(test), test.restricted.params),
        "el_test_share": lambda test: joined(of_test(test), test.restricted.bse),
        "test_fit": of_test,
        "diagnostics": lambda checks: joined(checks.ok, checks.table["value"], "ok" in str(checks)),
        "prediction": lambda prediction: prediction.summary_frame(),
        "effects": lambda effects: effects.summary().tables[0],
        "distribution": lambda within: joined(within.mean(), within.cdf([0.0])),
        "distribution_aipw": lambda within: within.mean()["estimate"],
        "sensitivity": lambda frame: frame.pooled()[["estimate", "std_err", "lower", "upper"]],
        "plan": lambda plan: joined(plan.precision, plan.draw(0).sum(), len(plan.summary().tables)),
        "frame": lambda frame: joined(frame, "naive" in frame.as_markdown()),
        "report": of_report,
        "infeasible": of_infeasible,
        "errors_and_warnings": lambda items: [isinstance(item, ValueError) for item in items],
        "no_likelihood": lambda error: isinstance(error, AttributeError),
    },
    "format_3_objects": {
        "answers": with_rates,
        "rates_by_group": with_rates,
        "shrunk_rates": with_rates,
        "unlabelled_model": lambda model: model.fit_aipw().params,
        "unlabelled": with_rates,
        "clusters_with_t": lambda results: joined(with_rates(results), results.conf_int()),
        "learner_model": lambda model: model.fit().transition_matrix,
        "learner": with_rates,
        "learner_lean": with_rates,
        "learner_aipw": with_rates,
        "learner_rule": lambda rule: joined(rule.errors, rule.predict(NEW)),
        "glm_model": refitted_params,
        "glm": lambda results: joined(with_errors(results), results.compare_naive()),
        "glm_lean": lambda results: joined(with_errors(results), results.conf_int()),
        "bias_analysis": of_bias_analysis,
    },
    "format_4_objects": {
        "cox_model": refitted_params,
        "cox": with_margins,
        "ordinal_model": refitted_params,
        "ordinal": with_margins,
        "outside_rates": lambda results: joined(with_margins(results), results.label_accuracy()),
        "trials": with_margins,
        "tweedie_lean": lambda results: joined(with_errors(results), results.get_proportions()),
        "aipw": estimates,
        "prediction": lambda prediction: prediction.summary_frame(),
    },
}
# Refits and profile intervals are solved afresh, and stop at the solvers' tolerance.
SOLVER_TOLERANCE = {"rtol": 1e-4, "atol": 1e-6}
TIGHTER_TOLERANCES = {"format_1_objects": {"rtol": 1e-6, "atol": 1e-8}}
# A saved model is refitted with today's outcome model. For these two, the tolerance is under a
# twentieth of each standard error.
REFITTED = ("format_3_objects/glm_model", "format_3_objects/unlabelled_model")
REFITTED_TOLERANCE = {"rtol": 5e-3}
# The positions of numbers that are not compared. With its rows, an AIPW fit gets today's standard
# errors, and the intervals and tests of those.
RECOMPUTED = {"format_2_objects/model_free": [*np.flatnonzero(np.arange(36) % 4), -2]}

FILES = sorted(
    f"{path.parent.name}/{path.name}"
    for suffix in ("elnoise", "pickle")
    for path in DATA.glob(f"format_*/*.{suffix}")
)


def opened(file):
    if file.endswith(".elnoise"):
        return elnoise.load(DATA / file)
    content = (DATA / file).read_bytes()
    if b"pandas.core" in content and int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("it holds frames that pandas 3 pickled")
    return pickle.loads(content)


@pytest.mark.parametrize("file", FILES)
def test_frozen_files_open_whole(file):
    key = file.partition(".")[0]
    folder, name = key.split("/")
    found = joined(READINGS[folder][name](opened(file)))
    saved = joined(json.loads((DATA / folder / "values.json").read_text())[name])
    found, saved = (np.delete(values, RECOMPUTED.get(key, [])) for values in (found, saved))
    tolerance = TIGHTER_TOLERANCES.get(folder, SOLVER_TOLERANCE)
    assert_allclose(found, saved, **REFITTED_TOLERANCE if key in REFITTED else tolerance)


def test_every_row_has_a_file():
    rows = {f"{folder}/{name}" for folder, names in READINGS.items() for name in names}
    assert rows == {file.partition(".")[0] for file in FILES}


def test_every_public_class_is_frozen():
    items = [opened(file) for file in FILES if file.endswith(".pickle")]
    items += opened("format_2_kinds/errors_and_warnings.pickle")
    public = [getattr(elnoise, name) for name in elnoise.__all__] + [ELNoisyClassifier]
    assert set(filter(inspect.isclass, public)) <= {type(item) for item in items}


def test_old_aipw_results_drop_the_likelihoods_fields():
    files = [file for file in FILES if "aipw" in file]
    old = [item for item in map(opened, files) if isinstance(item, elnoise.AIPWResults)]
    assert old and not any(hasattr(results._estimates, "llf") for results in old)
