"""Summaries, their exports, other packages' tables, and plots."""

import csv
import html
import io
import shutil
import subprocess

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from support import FORMULA, fit, simulate

NAMES = ["<b>", "a_b & 5%", "x^2", "a|b", "=1+1"]


@pytest.fixture(scope="module")
def awkward():
    """Everything that displays, from a fit with names that mean something in each format."""
    data = simulate().rename(columns={"x1": "x^2", "x2": "=1+1"})
    data["noisy"] = data["noisy"].map({0: "<b>", 1: "a_b & 5%", 2: "a|b"})
    results = fit(data, "noisy ~ `x^2` + `=1+1`")
    return [
        results,
        results.summary(),
        results.el_test("T[a|b|<b>] = 0.05"),
        results.test_fit(),
        results.diagnostics(),
        results.np_classifier({"<b>": 0.2}, delta=0.1),
        results.get_margeff(),
        results.class_distribution("x^2"),
    ]


def test_text_html_and_markdown_keep_names_as_text(awkward):
    summary = awkward[1]
    for name in NAMES:
        assert name in summary.as_text() and html.escape(name) in summary.as_html()
    for shown in awkward:
        assert (
            repr(shown) == str(shown) == shown.as_text() and shown._repr_html_() == shown.as_html()
        )
        assert "<b>" not in shown.as_html() + shown.as_markdown()
        for block in shown.as_markdown().split("\n\n"):
            assert len({line.replace(r"\|", "").count("|") for line in block.splitlines()}) == 1


def test_csv_holds_full_numbers_and_no_formulas(awkward):
    rows = list(csv.reader(io.StringIO(awkward[0].as_csv())))
    assert not any(cell.startswith("=") for row in rows for cell in row)
    found = [float(row[1]) for row in rows if row[:1] == ["'=1+1"]]
    assert found == awkward[0].coef.loc["=1+1"].tolist()


def test_latex_escapes_names(awkward):
    text = awkward[0].as_latex()
    for escaped in (
        r"\textless{}b\textgreater{}",
        r"a\_b \& 5\%",
        r"x\textasciicircum{}2",
        r"a\textbar{}b",
    ):
        assert escaped in text


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_latex_compiles(awkward, tmp_path):
    body = "\n\n".join(shown.as_latex() for shown in awkward)
    (tmp_path / "a.tex").write_text(
        rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
    )
    done = subprocess.run(
        ["pdflatex", "-interaction=nonstopmode", "a.tex"], cwd=tmp_path, capture_output=True
    )
    assert done.returncode == 0, done.stdout.decode(errors="replace")[-2000:]


def test_summary_contents(bound_fit, reference):
    rates = bound_fit.summary().tables[2]
    assert rates.loc["T[1|0] false positive", ""] == "on bound" and "z" not in rates
    assert rates.loc["T[1|1] sensitivity", "estimate"] == bound_fit.transition_matrix.loc[1, 1]
    shares = bound_fit.summary().tables[3]
    assert (
        shares.loc["w[1]", "observed"]
        == bound_fit.model.endog.mean()
        < shares.loc["w[1]", "corrected"]
    )
    assert "T[0|0] sensitivity" in str(fit(reference, reference=1).summary())


def test_beside_statsmodels_logit(reference, binary_fit):
    plain = smf.logit(FORMULA, reference).fit(disp=0)
    table = summary_col([plain, binary_fit], stars=True).tables[0]
    assert table.loc["x1"].tolist() == [f"{plain.params['x1']:.4f}***", "2.9049***"]
    assert table.loc["T[1|0]"].tolist() == ["", "0.0998"]
    line = next(s for s in Stargazer([plain, binary_fit]).render_latex().splitlines() if "x1" in s)
    assert f"{plain.params['x1']:.3f}" in line and "2.905$^{***}$" in line
    assert "0.100$^{}$" in Stargazer([binary_fit]).render_latex()


PLOTS = {
    "transition": lambda r, ax: r.plot_transition(ax=ax),
    "coefficients": lambda r, ax: r.plot_coefficients(ax=ax),
    "profile": lambda r, ax: r.plot_profile("T[1|0]", ax=ax),
    "region": lambda r, ax: r.plot_profile("T[1|0]", "T[0|1]", ax=ax),
    "fit": lambda r, ax: r.plot_fit(ax=ax),
    "roc": lambda r, ax: r.plot_np_roc([0.05, 0.1, 0.5], ax=ax),
    "tradeoff": lambda r, ax: r.plot_np_tradeoff({0: [0.01, 0.2], 1: [0.01, 0.3]}, ax=ax),
    "sensitivity": lambda r, ax: r.sensitivity({"T[0|1]": [0.1, 0.2]}).plot_estimates(ax=ax),
}


@pytest.mark.parametrize("name", PLOTS)
def test_plots_draw_on_the_axes_given(bound_fit, name):
    figure = Figure()
    ax = figure.subplots()
    assert PLOTS[name](bound_fit, ax) is figure and ax.has_data() and ax.get_xlabel()
    figure.savefig(io.BytesIO())


def test_plots_show_the_fits_numbers(binary_fit):
    curve = binary_fit.plot_profile("T[1|0]").axes[0].lines[0]
    for value, ratio in curve.get_xydata()[::20]:
        assert ratio == pytest.approx(binary_fit.el_test(f"T[1|0] = {value}").statistic, abs=1e-4)
    levels = [np.ravel(line.get_ydata())[0] for line in binary_fit.plot_fit().axes[0].lines[-2:]]
    assert_allclose(levels, binary_fit.transition_matrix.loc[1])
