"""Saved fits."""

import copy
import io
import json
import os
import pickle
import subprocess
import sys
import zipfile

import joblib
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis

import elnoise
from elnoise.saving import archive

from support import DATA, fit

FORMULA = "noisy ~ center(x1) + bs(x2, df=4, upper_bound=edge) + C(site) + np.log(size)"
edge = 6


def members(path):
    with zipfile.ZipFile(path) as file:
        return {name: file.read(name) for name in file.namelist()}


def test_a_fresh_process_gives_the_same_predictions(two, tmp_path):
    two["size"] = 1.0 + two.index % 7
    two.to_csv(tmp_path / "new.csv")
    results = fit(two, FORMULA, l2=1)
    rules = [
        results.np_classifier(0.1, delta=0.1),
        results.np_classifier(0.1, method="umbrella", scorer=LinearDiscriminantAnalysis()),
    ]
    for number, item in enumerate([results, *rules]):
        item.save(tmp_path / f"{number}.elnoise")
        joblib.dump(item, tmp_path / f"{number}.joblib")
        (tmp_path / f"{number}.pickle").write_bytes(pickle.dumps(item))
    script = """if True:
        import pickle, joblib, numpy, pandas, elnoise
        new = pandas.read_csv("new.csv", float_precision="round_trip")
        for n in range(3):
            items = [elnoise.load(f"{n}.elnoise"), joblib.load(f"{n}.joblib")]
            items.append(pickle.load(open(f"{n}.pickle", "rb")))
            numpy.save(f"{n}.npy", [item.predict(new) for item in items])
    """
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)
    for number, item in enumerate([results, *rules]):
        assert_allclose(np.load(tmp_path / f"{number}.npy"), [item.predict(two)] * 3, atol=1e-14)


@pytest.mark.parametrize("name", ["bound_fit", "varying_fit"])
def test_inference_goes_on_after_loading(request, name):
    results = request.getfixturevalue(name)
    data = pickle.dumps(results)
    loaded = pickle.loads(data)
    assert b"elnoise." not in data
    assert str(loaded.summary()) == str(results.summary())
    assert str(loaded.diagnostics()) == str(results.diagnostics())
    assert_allclose(loaded.conf_int_el("x1"), results.conf_int_el("x1"))
    assert_allclose(loaded.get_margeff().margeff_se, results.get_margeff().margeff_se)
    assert_allclose(loaded.model.fit().params, results.params)


@pytest.mark.parametrize(
    "index",
    [
        lambda n: pd.date_range("2020", periods=n, tz="Europe/Oslo", name="day").to_series().index,
        lambda n: pd.MultiIndex.from_arrays([["a", None] * (n // 2), range(n)], names=["g", None]),
        lambda n: pd.CategoricalIndex(pd.cut(range(n), 3)),
        lambda n: pd.period_range("2020", periods=n, freq="D"),
        lambda n: pd.Index([(1, "a"), 2.5] * (n // 2), dtype=object),
    ],
)
def test_indexes_and_labels_survive(two, index):
    two = two.assign(noisy=pd.cut(two["noisy"], 2), site=two["site"].astype("category")).set_axis(
        index(len(two))
    )
    results = fit(two, "noisy ~ x1 + site")
    assert_frame_equal(
        pickle.loads(pickle.dumps(results)).predict(), results.predict(), check_freq=False
    )


def test_a_function_that_the_loader_lacks_is_named(two, tmp_path):
    def build():
        def squash(values):
            return np.tanh(values / 4)

        return fit(two, "noisy ~ x1 + squash(x2)"), squash

    results, function = build()
    results.save(tmp_path / "fit")
    with pytest.warns(elnoise.ELNoiseWarning, match="'squash'"):
        loaded = elnoise.load(tmp_path / "fit")
    assert_allclose(loaded.params, results.params)
    with pytest.raises(elnoise.DataError, match="'squash', which is not defined"):
        loaded.predict(two)
    for whole in (elnoise.load(tmp_path / "fit", {"squash": function}), copy.deepcopy(results)):
        assert_allclose(whole.predict(two), results.predict())


def test_unused_columns_and_removed_rows_are_not_saved(two, tmp_path):
    two = two.assign(
        secret="patient-" + two.index.astype(str), salary=1234.5 + two["x1"], group=two.index % 50
    )
    two.loc[two["x1"] * 3 - two["x2"] < -2, "noisy"] = 0
    options = {"cov_type": "cluster", "cov_kwds": {"groups": "group"}}
    results = fit(
        two,
        validated=two["true"].where(two["noisy"] == two["true"])[:50].reindex(two.index),
        **options,
    )
    assert results.on_bound.any()
    results.save(tmp_path / "all")
    content = b"".join(members(tmp_path / "all").values())
    assert two["x1"].to_numpy()[:4].tobytes() in content
    assert not any(
        part in content for part in (b"patient-", b"salary", two["salary"].to_numpy()[:1].tobytes())
    )

    results.save(tmp_path / "lean", remove_data=True)
    arrays = [
        np.load(io.BytesIO(data))
        for name, data in members(tmp_path / "lean").items()
        if name.endswith("npy")
    ]
    assert max(array.size for array in arrays) < 100
    lean = elnoise.ELNoisyLogitResults.load(tmp_path / "lean")
    assert str(lean.summary()) == str(results.summary())
    assert str(lean.diagnostics()) == str(results.diagnostics())
    assert_frame_equal(lean.predict(two), results.predict())
    model = results.model
    results.remove_data()
    assert results.model.exog is None and model.exog is not None
    for call in (results.predict, results.label_issues, lambda: results.el_test("symmetric")):
        with pytest.raises(elnoise.ELNoiseError, match="remove_data"):
            call()


def test_a_failed_save_leaves_the_old_file(binary_fit, three_fit, tmp_path, monkeypatch):
    binary_fit.save(tmp_path / "fit")

    def fail(*_):
        raise OSError("disk full")

    monkeypatch.setattr(archive.json, "dumps", fail)
    with pytest.raises(OSError, match="disk full"):
        three_fit.save(tmp_path / "fit")
    assert os.listdir(tmp_path) == ["fit"] and elnoise.load(tmp_path / "fit").llf == binary_fit.llf


def test_newer_and_foreign_files_are_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "new", "w") as file:
        file.writestr(
            "state.json", json.dumps({"format": "elnoise", "version": archive.VERSION + 1})
        )
    with pytest.raises(elnoise.ELNoiseError, match=r"newer.*Upgrade"):
        elnoise.load(tmp_path / "new")
    with pytest.raises(elnoise.ELNoiseError, match="not a file from"):
        elnoise.load(DATA / "binary_reference.csv")


def test_files_of_format_1_open_whole():
    """Never regenerate these files: see tests/data/README.md."""
    expected = json.loads((DATA / "format_1.json").read_text())
    new = pd.DataFrame(expected["new"])
    results = elnoise.load(DATA / "format_1_results.elnoise")
    assert_allclose(results.predict(new), expected["predict"])
    assert_allclose(
        results.summary_frame("transition"), np.array(expected["transition"], dtype=float)
    )
    assert results.el_test("constant_noise").statistic == pytest.approx(
        expected["statistic"], abs=1e-6
    )
    assert (
        elnoise.load(DATA / "format_1_classifier.elnoise").predict(new).tolist()
        == expected["classes"]
    )
    lean = pickle.loads((DATA / "format_1_lean.pickle").read_bytes())
    assert_allclose(lean.conf_int(), expected["conf_int"])
    assert "on bound" in str(lean.summary())
