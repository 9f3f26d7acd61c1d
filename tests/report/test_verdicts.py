"""Whatever is derived from a fit that is not ok says so, in every format."""

import pickle

import docx
import openpyxl
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from matplotlib.text import Text
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

import elnoise
from elnoise import Report, ReportFrame

from support import caught, fit, simulate, simulate_varying

FAILED = "FAILED, do not trust this fit"
ROW = {"x1": [1.0], "x2": [0.0]}
TABLES = {
    "summary_frame": lambda r: r.summary_frame(),
    "a slice": lambda r: r.summary_frame("proportions").round(2).iloc[1:, :2],
    "label_accuracy": lambda r: r.label_accuracy(),
    "compare_naive": lambda r: r.compare_naive(),
    "get_proportions": lambda r: r.get_proportions(),
    "label_issues": lambda r: r.label_issues(),
    "prediction": lambda r: r.get_prediction(ROW).summary_frame(),
    "margins": lambda r: r.get_margeff().summary_frame(),
    "means": lambda r: r.class_distribution("x1").mean(),
    "np_roc": lambda r: r.np_roc([0.1, 0.2]),
    "classifier": lambda r: r.np_classifier(0.1).summary_frame(),
}
OTHERS = {
    "summary": lambda r: r.summary(),
    "diagnostics": lambda r: r.diagnostics(),
    "el_test": lambda r: r.el_test("x1 = 1"),
    "test_fit": lambda r: r.test_fit(),
    "plan": lambda r: r.plan_validation(100),
    "get_margeff": lambda r: r.get_margeff(),
    "class_distribution": lambda r: r.class_distribution("x1"),
    "np_classifier": lambda r: r.np_classifier(0.1),
    "t_test": lambda r: r.t_test("x1 = 0"),
    "t_test's frame": lambda r: r.t_test("x1 = 0").summary_frame(),
    "wald_test": lambda r: r.wald_test("x1 = 0"),
    "f_test": lambda r: r.f_test("x1 = 0"),
    "wald_test_terms": lambda r: r.wald_test_terms(),
}


@pytest.fixture(scope="module")
def failed():
    with caught():
        results = fit(simulate_varying(share=0.4), validated="known")
    assert results.diagnostics().verdict.startswith(FAILED)
    return results


@pytest.fixture(scope="module")
def sound():
    results = fit(simulate(classes=2))
    assert results.diagnostics().verdict == "ok"
    return results


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES | OTHERS)
def test_the_verdict_is_shown_once_if_it_is_not_ok(failed, sound, name):
    derive = (TABLES | OTHERS)[name]
    with caught():
        value, of_sound = derive(failed), derive(sound)
    for shown in (value, pickle.loads(pickle.dumps(value)), Report("Mine", [value])):
        assert " ".join(str(shown).split()).count(FAILED) == 1
    assert name not in TABLES or isinstance(of_sound, ReportFrame)
    is_stated = name in ("summary", "diagnostics", "np_classifier")
    assert is_stated or "Diagnostics" not in str(of_sound)


@pytest.mark.slow
def test_every_format_has_it_above_the_numbers(failed, tmp_path):
    frame = failed.summary_frame()
    for suffix in ("tex", "html", "md", "csv", "txt", "docx", "xlsx"):
        frame.save(path := tmp_path / f"a.{suffix}")
        if suffix == "docx":
            text = docx.Document(path).element.xml
        elif suffix == "xlsx":
            text = str(list(openpyxl.load_workbook(path).active.values))
        else:
            text = path.read_text(encoding="utf-8")
        assert text.index(FAILED) < text.index("Intercept")
    assert FAILED in frame._repr_html_() and FAILED in str(pd.concat([frame, frame]))
    assert frame.summary().tables[0].equals(pd.DataFrame(frame))


@pytest.mark.slow
def test_wald_tests_stay_statsmodels_own(failed, sound):
    assert isinstance(failed.t_test("x1 = 0"), ContrastResults)
    assert isinstance(failed.wald_test_terms(), WaldTestResults)
    assert type(sound.t_test("x1 = 0")) is ContrastResults


def texts(artist):
    return " ".join(" ".join(text.get_text() for text in artist.findobj(Text)).split())


@pytest.mark.slow
def test_plots_have_it_under_their_own_axes(failed, sound):
    for name, arguments in {"transition": (), "fit": (), "np_roc": ([0.1, 0.2],)}.items():
        figure = getattr(failed, f"plot_{name}")(*arguments)
        assert texts(figure).count(FAILED) == 1
        pyplot.close(figure)
    left, right = Figure().subplots(1, 2)
    failed.plot_coefficients(0.05, left)
    sound.plot_coefficients(ax=right)
    assert FAILED in texts(left) and "Diagnostics" not in texts(right)


@pytest.mark.slow
def test_several_fits_name_the_one_that_failed(failed, sound):
    fits = {"good": sound, "bad": failed}
    report = elnoise.compare_fits(fits)
    assert report.as_text().splitlines()[2].startswith(f"Diagnostics of bad  {FAILED}")
    assert "x1" in report.tables[0].index and "of good" not in report.as_text()
    table = elnoise.regression_table(fits)
    assert table.tables[0].loc["Diagnostics"].tolist() == ["ok", "FAILED"]
    assert f"Diagnostics of bad: {FAILED}" in table.as_latex()


@pytest.mark.slow
def test_a_regressions_tables_have_it_too():
    data = simulate(600, classes=2).assign(known=lambda d: d["true"][:200], g=lambda d: d.index % 8)
    with caught():
        model = elnoise.NoisyGLM.from_formula("x1 ~ noisy", data, {"noisy": "known"})
        results = model.fit(cov_type="cluster", cov_kwds={"groups": data["g"]})
    results.use_t = False
    for value in (results.summary_frame(), results.t_test("noisy = 0"), results.label_accuracy()):
        assert "use with caution (clusters" in str(value)
    results.use_t = True
    assert "clusters" not in str(results.summary_frame())


@pytest.mark.slow
def test_a_bias_analysis_counts_the_verdicts_of_its_scenarios(sound):
    scenarios = sound.sensitivity({"T[1|1]": [0.78, 0.8, 0.82]})
    assert "Diagnostics:" not in str(scenarios)
    scenarios.loc[scenarios["scenario"] == 0, "diagnostics"] = f"{FAILED} (a check)"
    line, figure = "FAILED in 1 of 3 scenarios", scenarios.plot_estimates(ax=Figure().subplots())
    shown = (scenarios, scenarios.summary(), scenarios.pooled(), scenarios.pooled().summary())
    assert all(line in str(item) for item in shown) and line in texts(figure)
    assert "FAILED" not in str(scenarios[scenarios["scenario"] > 0].pooled())
