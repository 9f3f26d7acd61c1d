"""What users saved in format 1 still opens, and gives what it gave. Never regenerate the files."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import elnoise

from support import DATA

FOLDER = DATA / "format_1_objects"
VALUES = json.loads((FOLDER / "values.json").read_text())
NEW = pd.DataFrame({"x1": [-1.0, 0.2, 1.5], "x2": [0.3, -0.4, 1.0]})


def joined(*parts):
    return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts])


def of_results(results):
    test = results.el_test("x2 = -1")
    shares = results.summary_frame("proportions")[["estimate", "std_err"]]
    return joined(results.params, results.bse, shares, results.predict(NEW), test.statistic)


def of_test(test):
    return joined(test.statistic, test.pvalue, test.restricted.params, test.unrestricted.bse)


def of_distribution(within):
    tables = within.mean(), within.cdf([0.0]), within.quantile([0.5])
    return joined(*(table["estimate"] for table in tables), *(t["std_err"] for t in tables[:2]))


READINGS = {
    "model": lambda model: model.fit().params,
    "varying": of_results,
    "clustered": of_results,
    "estimator": lambda fitted: joined(fitted.predict_proba(NEW), fitted.predict(NEW)),
    "el_test": of_test,
    "el_test_share": of_test,
    "test_fit": lambda test: joined(test.statistic, test.pvalue, test.summary().tables[1]),
    "diagnostics": lambda checks: joined(checks.ok, checks.table["value"]),
    "prediction": lambda prediction: prediction.summary_frame(),
    "prediction_linear": lambda prediction: prediction.summary_frame(),
    "effects": lambda effects: effects.summary().tables[0],
    "distribution": of_distribution,
    "distribution_varying": of_distribution,
    "sensitivity": lambda frame: frame.pooled(),
    "report": lambda report: joined(report.tables[1], "x2" in report.as_latex()),
    "error": lambda error: joined(error.nearest[0], error.relaxation),
    "rule": lambda rule: joined(rule.errors, rule.errors_se, rule.predict([[0.3, 0.7]])),
}


def unpickled(name):
    content = (FOLDER / f"{name}.pickle").read_bytes()
    if b"pandas.core" in content and int(pd.__version__.split(".")[0]) < 3:
        pytest.skip("it holds frames that pandas 3 pickled")
    return pickle.loads(content)


@pytest.mark.parametrize("name", READINGS)
def test_pickles_open_whole(name):
    assert_allclose(joined(READINGS[name](unpickled(name))), VALUES[name], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("name", ["model", "varying", "clustered"])
def test_files_open_whole(name):
    loaded = elnoise.load(FOLDER / f"{name}.elnoise")
    assert_allclose(joined(READINGS[name](loaded)), VALUES[name], rtol=1e-6, atol=1e-8)
