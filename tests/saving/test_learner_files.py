"""Saved learners: no trace of a row after remove_data, and estimates that outlive a pickle."""

import io
import json
import sys
import zipfile

import numpy as np
import pytest
import sklearn
from sklearn.naive_bayes import GaussianNB

import elnoise
from elnoise import ELNoiseError, ELNoiseWarning

from support import ROOT, NearestMean, caught, fit, simulate


def saved(fitted, **options):
    file = io.BytesIO()
    fitted.save(file, **options)
    return file.getvalue()


def longest_array(content):
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
        arrays = [np.load(io.BytesIO(archive.read(name))) for name in names]
    return max(array.size for array in arrays if array.dtype != np.uint8)  # which are pickles


@pytest.fixture(scope="module")
def learned():
    with caught():
        return fit(simulate(1000, 2), learner=GaussianNB())


@pytest.mark.slow
def test_nothing_for_each_row_remains(learned):
    assert longest_array(saved(learned)) >= 1000
    assert longest_array(saved(learned, remove_data=True)) < 100
    with caught():
        assert longest_array(saved(learned.np_classifier(0.1))) < 100
    loaded = elnoise.load(saved(learned))
    loaded.remove_data()
    assert loaded._layout.learner.keys is None and learned._layout.learner.keys is not None


@pytest.mark.parametrize("name", ["learner_lean", "learner_rule"])
def test_an_old_file_drops_its_hashes_when_saved_again(name):
    old = (ROOT / "tests" / "data" / "format_3_objects" / f"{name}.elnoise").read_bytes()
    assert longest_array(saved(elnoise.load(old))) < 100 < longest_array(old)


@pytest.mark.slow
def test_the_estimates_open_without_the_learners_class(learned, monkeypatch):
    content, new = saved(learned), simulate(5, 2, seed=1)
    with monkeypatch.context() as patch:
        patch.delattr(sys.modules["sklearn.naive_bayes"], "GaussianNB")
        versions = f"saved with sklearn {sklearn.__version__}, and here there is 9.9"
        patch.setattr(sklearn, "__version__", "9.9")
        with pytest.warns(ELNoiseWarning, match=f"cannot score new rows.*{versions}"):
            loaded = elnoise.load(content)
        assert str(loaded.summary()) == str(learned.summary())
        assert loaded.posterior().equals(learned.posterior())
        for call in (lambda: loaded.predict(new), loaded.model.fit):
            with pytest.raises(ELNoiseError, match=versions):
                call()
        again = saved(loaded)
    assert elnoise.load(again).predict(new).equals(learned.predict(new))


def test_a_learner_that_would_not_load_is_not_saved(monkeypatch):
    model = elnoise.ELNoisyLogit.from_formula("noisy ~ x1", simulate(50, 2), learner=NearestMean())
    monkeypatch.setattr(NearestMean, "__reduce__", lambda self: (int, ("no",)), raising=False)
    with pytest.raises(ELNoiseError, match="form that would load"):
        saved(model)


def test_a_file_records_the_release_that_saved_it(learned):
    with zipfile.ZipFile(io.BytesIO(saved(learned))) as archive:
        assert json.loads(archive.read("state.json"))["release"] == elnoise.__version__
