"""benchmarks/paper.py reads UCI's own files, and goes on without them."""

import numpy as np
import pandas as pd
import paper
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import harness
from support import shared


def write_landsat(folder, classes, n_values=36):
    values = np.arange(len(classes) * n_values).reshape(len(classes), -1)
    rows = np.c_[values, classes]
    np.savetxt(folder / "sat.trn", rows[:-2], fmt="%d")
    np.savetxt(folder / "sat.tst", rows[-2:], fmt="%d")
    return values


def test_landsat_keeps_its_split_and_has_no_class_6(tmp_path, monkeypatch):
    values = write_landsat(tmp_path, [1, 2, 3, 4, 5, 7, 7, 4])
    monkeypatch.setattr(harness, "DATA", tmp_path)
    train, test, _ = paper.real_draw(np.random.default_rng(0), "landsat", 0.0)
    assert train["true"].tolist() == [0, 1, 2, 3, 4, 5] and test["true"].tolist() == [5, 3]
    assert_array_equal(pd.concat([train, test]).filter(like="x"), values)


@pytest.mark.parametrize(("classes", "n_values"), [([1, 6, 2, 3], 36), ([1, 2, 3, 4], 35)])
def test_a_file_that_is_not_landsat_is_refused(tmp_path, classes, n_values):
    write_landsat(tmp_path, classes, n_values)
    with pytest.raises(SystemExit, match=r"sat\.trn needs 36 values"):
        paper.read_real("landsat", tmp_path)


@pytest.mark.slow
def test_dry_bean_is_read_from_the_workbook(tmp_path):
    beans = pd.DataFrame(
        {"Area": [28395, 41000], "Extent": [0.76, 0.7], "Class": ["SEKER", "CALI"]}
    )
    beans.to_excel(tmp_path / "Dry_Bean_Dataset.xlsx", index=False)
    pd.testing.assert_frame_equal(paper.read_real("dry_bean", tmp_path), beans)
    beans.drop(columns="Class").to_excel(tmp_path / "Dry_Bean_Dataset.xlsx", index=False)
    with pytest.raises(SystemExit, match="needs a column Class"):
        paper.read_dry_bean(tmp_path)


def test_absent_data_are_skipped_with_their_address(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(harness, "DATA", tmp_path)
    harness.run_parts(paper.PARTS, paper.parse(["real", "--output", str(tmp_path)]))
    said = capsys.readouterr().out
    assert "sat.trn and sat.tst from https://" in said and "Dataset.xlsx from https://" in said


def test_full_gives_the_papers_repetitions_unless_others_are_named():
    full, mixed = paper.parse(["--full"]), paper.parse(["--full", "--reps", "7"])
    assert (full.reps, full.binary_reps, full.real_reps) == (500, 500, 100)
    assert (mixed.reps, mixed.real_reps) == (7, 100)


@pytest.mark.slow
def test_the_reading_of_landsat_gives_the_papers_oracle():
    shared("landsat.csv")
    train, test, formula = paper.real_draw(np.random.default_rng(0), "landsat", 0.1)
    with harness.quiet():
        rule = paper.fit(train, "Oracle", formula, l2=10).np_classifier(*paper.REAL["landsat"])
    errors = paper.errors(rule, paper.standardised_apart(test, train))
    found = paper.measured(errors, paper.REAL["landsat"], test)
    assert_allclose(list(found.values()), [-0.096, -0.016, 0.233], atol=5e-4)
