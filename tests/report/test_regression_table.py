"""regression_table: its numbers against each fit's own, its rows, and its pages."""

import pickle
import re
import shutil
import subprocess

import docx
import numpy as np
import openpyxl
import patsy
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from matplotlib.figure import Figure
from statsmodels.miscmodels.ordinal_model import OrderedModel

import elnoise
from elnoise import ELNoiseError, regression_table

from support import NearestMean, caught, fit, simulate

FORMULA = "noisy ~ x1 + site + x2"
FOOTER = ["Observations", "Validated rows", "Diagnostics"]


@pytest.fixture(scope="module")
def data():
    data = simulate(1500, classes=2)
    time = np.random.default_rng(0).exponential(size=len(data))
    return data.assign(known=data["true"][:300], time=time, count=(3 * time).astype(int))


@pytest.fixture(scope="module")
def fits(data):
    model = elnoise.ELNoisyLogit.from_formula(FORMULA, data, validated="known")
    glm = elnoise.NoisyGLM.from_formula(
        FORMULA, data, {"noisy": "known"}, family=sm.families.Binomial()
    )
    naive = smf.logit(FORMULA, data).fit(disp=False)
    return {"Naive": naive, "MLE": model.fit(), "AIPW": model.fit_aipw(), "GLM": glm.fit()}


def cells(*args, **options):
    (frame,) = regression_table(*args, **options).tables
    return frame if frame.columns.nlevels == 1 else frame.droplevel(1, axis=1)


def ratio_cell(results, name, alpha=0.05):
    low, high = np.exp(results.conf_int(alpha).loc[name])
    return f"{np.exp(results.params[name]):.2f} ({low:.2f}, {high:.2f})"


def test_each_cell_is_its_fits_own_estimate_in_the_formulas_order(fits):
    table = cells(fits, exponentiate=True, alpha=0.1)
    assert list(table.index) == ["x1", "site", "north", "south", "west", "x2", *FOOTER]
    for name, results in fits.items():
        for row, column in {"x1": "x1", "west": "site[T.west]", "x2": "x2"}.items():
            assert table.loc[row, name] == ratio_cell(results, column, 0.1)
    assert set(table.loc["north"]) == {"Ref."} and set(table.loc["site"]) == {""}
    assert table.loc["Validated rows"].tolist() == ["", "300", "300", "300"]
    assert table.loc["Diagnostics", "AIPW"] == "ok" and set(table.loc["Observations"]) == {"1,500"}


def test_standard_errors_and_stars(fits):
    naive = fits["Naive"]
    table = cells(naive, show="std_err")["Estimate (SE)"]
    for row, name in {"Intercept": "Intercept", "x1": "x1", "west": "site[T.west]"}.items():
        stars = "*" * sum(naive.pvalues[name] < level for level in (0.1, 0.05, 0.01))
        assert table[row] == f"{naive.params[name]:.3f}{stars} ({naive.bse[name]:.3f})"
    assert "***" in table["x1"] and "*" not in table["west"]
    assert "*" not in str(regression_table(naive, show="std_err", stars=False))


def test_a_narrow_interval_gets_more_decimals(data):
    results = smf.logit("noisy ~ x1", data.assign(x1=1000 * data["x1"])).fit(disp=False)
    assert len(set(re.findall(r"[\d.]+", cells(results, True).iloc[0, 0]))) == 3


def test_terms_left_out_share_a_row(data, fits):
    short = smf.logit("noisy ~ x1 + x2", data).fit(disp=False)
    table = cells([short, fits["Naive"]], include="x1")
    assert list(table.index) == ["x1", "Controls: x2", "Fixed effects: site", "Observations"]
    assert table.loc["Fixed effects: site"].tolist() == ["No", "Yes"]
    with pytest.raises(ELNoiseError, match=r"'age', but the terms are .*'site'"):
        regression_table(fits, include="age")


def test_fits_that_spell_a_term_differently_share_its_rows(data):
    first = smf.ols("x2 ~ x1 * site", data).fit()
    second = smf.ols("x2 ~ C(site, Treatment('west')) * x1", data).fit()
    design = patsy.dmatrix("x1 * site", data, return_type="dataframe")
    matrix = sm.OLS(data["x2"], design.rename(columns={"Intercept": "const"})).fit()
    table = cells([first, second, matrix], digits=4)
    assert table["(1)"].equals(table["(3)"].rename("(1)"))
    assert (table.loc["north", "(1)"], table.loc["west", "(2)"]) == ("Ref.", "Ref.")
    slope = second.params["C(site, Treatment('west'))[T.south]:x1"]
    assert table.loc["x1 × south", "(2)"].startswith(f"{slope:.4f}")
    assert len(cells([first, second], include="site:x1").filter(like="×", axis=0)) == 4


def test_a_matrix_column_that_starts_like_a_term_keeps_its_own_row(data):
    design = data[["x1"]].assign(**{"x1:x2 squared": data["x2"] ** 2})
    both = [smf.ols("time ~ x1 + x2", data).fit(), matrix := sm.OLS(data["time"], design).fit()]
    table = cells(both, digits=4)["(2)"]
    assert all(table[name].startswith(f"{value:.4f}") for name, value in matrix.params.items())


def test_each_class_has_a_section_and_names_reach_classes_and_levels():
    data = simulate(1500).assign(dose=lambda d: d.index % 2)
    formula = "noisy ~ x1 + C(dose) + site"
    naive, ours = (
        smf.mnlogit(formula, data).fit(disp=False),
        fit(data, formula, constraints="no_noise"),
    )
    names = {0: "Well", 1: "Mild", 2: "Severe", "dose[0]": "None", "west": "West", "x1": "Age"}
    table = cells([naive, ours], True, names=names)
    rows = ["Age", "dose", "None", "1", "site", "north", "south", "West"]
    assert list(table.index[:18]) == ["Mild vs Well", *rows, "Severe vs Well", *rows]
    expected = [f"{value:.2f}" for value in np.exp(naive.params.loc["x1"])]
    for column in table:
        assert [cell.split()[0] for cell in table.loc["Age", column]] == expected


@pytest.mark.parametrize(
    ("make", "ratio"),
    [
        (lambda d: smf.poisson("count ~ x1", d).fit(disp=False), "Rate ratio"),
        (lambda d: smf.poisson("noisy ~ x1", d).fit(disp=False), "Risk ratio"),
        (lambda d: smf.negativebinomial("count ~ x1", d).fit(disp=False), "Rate ratio"),
        (lambda d: smf.phreg("time ~ x1", d).fit(), "Hazard ratio"),
        (
            lambda d: smf.glm(
                "time ~ x1", d, family=sm.families.Gamma(sm.families.links.Log())
            ).fit(),
            "Ratio of means",
        ),
        (
            lambda d: OrderedModel(d["count"].clip(0, 2), d[["x1"]], distr="logit").fit(
                method="bfgs", disp=False
            ),
            "Odds ratio",
        ),
    ],
)
def test_statsmodels_ratios_are_named_and_nothing_else_is_exponentiated(data, make, ratio):
    results = make(data[:300])
    slope = np.asarray(results.params)[list(results.model.exog_names).index("x1")]
    table = cells(results, True)[f"{ratio} (95% CI)"]
    assert list(table.index) == ["x1", "Observations"] and table["Observations"] == "300"
    assert table["x1"].startswith(f"{np.exp(slope):.2f} (")


def test_opposite_outcomes_are_told_apart(data, fits):
    table = cells([fits["Naive"], fit(data, FORMULA, reference=1, constraints="no_noise")])
    assert table.loc["Outcome"].tolist() == ["noisy", "noisy = 0"]


@pytest.mark.slow
def test_refusals(data, fits):
    twice = sm.OLS(data["time"], data[["x1", "x2"]].set_axis(["x", "x"], axis=1)).fit()
    with caught():
        learned = fit(data, "noisy ~ x1 + x2", learner=NearestMean())
    for message, arguments in {
        "needs the logit or the log link": {"fits": twice, "exponentiate": True},
        "columns with one name": {"fits": twice},
        "calibrate the learner": {"fits": learned},
        "Give what fit": {"fits": fits["Naive"].model},
        "at least one": {"fits": []},
        "label may hold only": {"fits": fits, "label": "a}b"},
    }.items():
        with pytest.raises(ELNoiseError, match=message):
            regression_table(**arguments)


@pytest.mark.slow
def test_word_has_one_table_within_the_page_and_names_stay_text(fits, tmp_path):
    report = regression_table(fits, True, names={"x1": "=1+1", "west": "<b>50% & $x_1$"})
    report.save(tmp_path / "a.docx")
    (table,) = docx.Document(tmp_path / "a.docx").tables
    assert len(table.columns) == 5 and sum(c.width.inches for c in table.columns) < 6.51
    rows = {row.cells[0].text: row.cells for row in table.rows}
    assert rows["=1+1"][2].text == ratio_cell(fits["MLE"], "x1")
    assert rows["<b>50% & $x_1$"][0].paragraphs[0].paragraph_format.left_indent > 0
    report.save(tmp_path / "a.xlsx")
    sheet = openpyxl.load_workbook(tmp_path / "a.xlsx").active
    assert all(cell.data_type != "f" for row in sheet for cell in row)
    assert "<b>" not in report.as_html() + report.as_markdown() and "'=1+1" in report.as_csv()
    assert pickle.loads(pickle.dumps(report)).as_latex() == report.as_latex()


def test_latex_has_a_caption_a_label_and_booktabs_on_request(fits):
    plain = regression_table(fits, caption="Odds of 5% loss").as_latex()
    assert r"\caption{Odds of 5\% loss}\label{tab:odds-of-5-loss}" in plain
    ruled = regression_table(fits, label="tab:a", booktabs=True).as_latex()
    assert r"\toprule" not in plain and r"\hline" not in ruled and r"\label{tab:a}" in ruled


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize(("n_levels", "is_one_page"), [(6, True), (40, False)])
def test_four_fits_of_three_classes_compile_within_the_page(tmp_path, n_levels, is_one_page):
    data = simulate(1500).assign(area=lambda d: "area_number_" + (d.index % n_levels).astype(str))
    naive = smf.mnlogit("noisy ~ x1 + area + x2", data).fit(disp=False)
    text = regression_table([naive] * 4, True, names={"x1": "Age & $x_1$"}).as_latex()
    page = rf"\documentclass[12pt]{{article}}\begin{{document}}{text}\end{{document}}"
    (tmp_path / "a.tex").write_text(page)
    command = ["pdflatex", "-interaction=nonstopmode", "a.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and not re.search("Overfull|Float too large", done.stdout)
    assert ("(1 page" in done.stdout) == is_one_page and text.count("Ref.") == 8


@pytest.mark.slow
def test_a_report_takes_tests_and_reports(fits):
    results = fits["MLE"]
    ratio, joint = results.el_test("symmetric"), results.wald_test("x1 = 0, x2 = 0")
    parts = {
        "A": ratio,
        "B": results.t_test("x1 = x2"),
        "C": joint,
        "D": fits["Naive"].f_test("x1 = 0"),
        "E": results.wald_test_terms(),
        "F": results.compare_naive().summary(digits=1),
        "G": regression_table(fits, True),
    }
    report = elnoise.Report("All", parts)
    _, of_ratio, of_t, of_joint, of_f, of_terms, *_ = report.tables
    assert of_ratio["p-value"].item() == ratio.pvalue
    assert of_t["estimate"].item() == pytest.approx(results.params["x1"] - results.params["x2"])
    assert of_joint.iloc[0].tolist() == [joint.statistic, "2", joint.pvalue]
    assert of_f["df"].item() == "1, 1495" and of_terms.loc["site", "df"] == 2
    assert all(f"\n{caption}\n" in str(report) for caption in parts)
    assert parts["F"].as_text().splitlines()[-1] in str(report)
    assert report.notes[-1] == parts["G"].notes[-1]
    assert "Empirical likelihood ratio test\n" in str(elnoise.Report("One", ratio))


def test_a_test_saves_as_its_summary(fits, tmp_path):
    test = fits["MLE"].test_fit()
    test.save(tmp_path / "a.md")
    assert (tmp_path / "a.md").read_text(encoding="utf-8") == test.summary().as_markdown()


@pytest.mark.slow
@pytest.mark.parametrize(("response", "ratio"), [("count", "Rate ratio"), ("sick", "Risk ratio")])
def test_our_regressions_ratios_have_one_name_everywhere(data, response, ratio):
    rows = data.assign(sick=(data["time"] > 1.5).astype(int))
    results = elnoise.NoisyGLM.from_formula(
        f"{response} ~ noisy + x2", rows, {"noisy": "known"}, family=sm.families.Poisson()
    ).fit()
    assert cells(results, True).loc["x2", f"{ratio} (95% CI)"] == ratio_cell(results, "x2")
    assert f"\n{ratio}s\n" in str(elnoise.compare_fits([results], exponentiate=True))
    ax = Figure().subplots()
    results.plot_coefficients(ax=ax, exponentiate=True)
    assert ax.get_xlabel() == ratio.lower()


def test_a_frame_of_odds_ratios_is_saved_under_that_name(fits):
    assert fits["MLE"].summary_frame("odds_ratios").summary().title == "Odds ratios"
