"""Word and Excel in a journal's words, and names= beside the model's symbols."""

import docx
import numpy as np
import openpyxl
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import elnoise
from elnoise import ELNoisyLogit, datasets

from support import fit


def word_rows(report, tmp_path):
    report.save(tmp_path / "a.docx")
    tables = docx.Document(tmp_path / "a.docx").tables
    return [[cell.text for cell in row.cells] for table in tables for row in table.rows]


def row_names(report, tmp_path):
    return {row[0] for row in word_rows(report, tmp_path)}


@pytest.mark.slow
def test_headings_and_rows(binary_fit, tmp_path):
    report = binary_fit.summary(0.1, digits=2, names={"w[0]": "Healthy"})
    rows, ends = word_rows(report, tmp_path), binary_fit.conf_int(0.1).loc["x1"]
    by_name = {row[0]: row for row in rows}
    assert ["", "Estimate", "SE", "z", "p-value", "90% CI"] in rows
    assert by_name["x1"][-1] == f"{ends[0]:.2f} to {ends[1]:.2f}"
    assert by_name["False negative rate"][1] == f"{binary_fit.params['T[0|1]']:.2f}"
    assert {"Sensitivity", "Healthy", "Proportion of class 1"} < set(by_name)
    report.save(tmp_path / "a.xlsx")
    cells = list(openpyxl.load_workbook(tmp_path / "a.xlsx").active.values)
    assert ("p-value", "90% CI lower", "90% CI upper") in [row[4:7] for row in cells]
    assert next(row for row in cells if row[0] == "x1")[5:7] == pytest.approx(tuple(ends))
    assert not any(mark in str(rows) + str(cells) for mark in ("|", "w[", "[0.05"))
    assert "P>|z|" in report.tables[1] and "w[1]" in report.as_text()


@pytest.mark.slow
def test_a_covariate_named_like_a_symbol_is_a_covariate(two, tmp_path):
    data = two.rename(columns={"site": "w"})
    results = fit(data, "noisy ~ 0 + w + x1", constraints="no_noise")
    names = {"w": "Ward"}
    reports = [results.summary(names=names), elnoise.compare_fits([results], names=names)]
    reports.append(results.sensitivity({"T[1|1]": 0.9}).pooled().summary(names=names))
    for report in reports:
        assert {"Ward[north]", "Proportion of class 1"} < row_names(report, tmp_path)
        assert "w[1]" in report.as_text()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Do not trust this fit")  # two true classes are merged
def test_levels_classes_and_other_answers(three, tmp_path):
    data = three[:900].replace({"noisy": {0: "t", 1: "z", 2: "unsure"}})
    results = ELNoisyLogit.from_formula(
        "noisy ~ C(site, Treatment('west')) + x1",
        data,
        classes=["t", "z"],
        validated=data["true"].map({0: "t", 1: "z", 2: "z"})[:400],
    ).fit()
    for report in (results.summary(), elnoise.compare_fits([results])):
        assert {"site (north)", "Labelled unsure when truly z"} < row_names(report, tmp_path)
    ax = results.plot_transition(Figure().subplots()).axes[0]
    assert [len(ax.get_xticks()), ax.get_yticklabels()[-1].get_text()] == [2, "unsure"]
    rates = elnoise.Report("", results.transition_matrix).as_text()
    assert f"{results.transition_matrix.loc['t', 'z']:.4f}" in rates  # z is no statistic here


@pytest.mark.slow
def test_names_reach_the_labels_inside_symbols(two, tmp_path):
    data = two[:600].assign(again=datasets.corrupt_labels(two["true"][:600], 0.2))
    results, names = fit(data, "noisy + again ~ x1"), {"again": "Dr Li", "T": "Time"}
    for report in (results.summary(names=names), elnoise.compare_fits([results], names=names)):
        assert "T_Dr Li[1|" in report.as_text() and "T_again" not in report.as_text()
    assert "Sensitivity (Dr Li)" in row_names(results.summary(names=names), tmp_path)
    grouped = ELNoisyLogit.from_formula(
        "noisy ~ x1", two, noise_by="site", constraints="no_noise"
    ).fit()
    report = grouped.summary(names={"site": "Clinic", "west": "Bath"})
    assert "Specificity (Clinic = Bath)" in row_names(report, tmp_path)


def test_an_extreme_odds_ratio_leaves_the_others_readable():
    frame = pd.DataFrame({"odds ratio": [5.25e76, 1.5, 3e-9], "upper": [np.inf, 2.0, 1.0]})
    cells = elnoise.Report("", frame, digits=2).as_csv().splitlines()[3:]
    assert cells == ["0,5.25e+76,inf", "1,1.50,2.00", "2,3.00e-09,1.00"]


@pytest.mark.slow
@pytest.mark.parametrize("how", ["fit", "fit_aipw"])
@pytest.mark.parametrize("noise_by", [None, "site"])
def test_every_table_and_plot_has_room_for_an_answer_that_is_no_class(two, how, noise_by, tmp_path):
    data = two[:900].assign(noisy=two["noisy"].mask(two.index % 11 == 0, 2))
    options = {"classes": [0, 1], "validated": data["true"][:400], "noise_by": noise_by}
    results = getattr(ELNoisyLogit.from_formula("noisy ~ x1 + x2", data, **options), how)()
    summary = results.summary(odds_ratios=True)
    assert "leaves out 9.1% of rows" in " ".join(summary.notes)
    others = results.compare_naive(), results.label_accuracy(), results.get_proportions("site")
    for report in (summary, elnoise.compare_fits([results]), *others):
        assert not any(mark in str(word_rows(report, tmp_path)) for mark in ("|", "w[", "[0.0"))
    rates = results.transition_matrix.to_numpy()
    maps = [ax for ax in results.plot_transition(Figure().subplots()).axes if ax.images]
    assert_allclose(np.vstack([ax.images[0].get_array() for ax in maps]), rates)
    floor, ceiling = results.plot_fit(ax=Figure().subplots()).axes[0].lines[-2:]
    assert_allclose([floor.get_ydata()[0], ceiling.get_ydata()[0]], rates[1])
