"""A report of any frames: its digits, its names, and each format read back by another library."""

import csv
import io
import os
import pickle
import re
import shutil
import subprocess
import sys
import zipfile

import docx
import numpy as np
import openpyxl
import pandas as pd
import polars
import pytest
from lxml import html
from pandas.testing import assert_frame_equal

from elnoise import ELNoiseError, Report, ReportFrame
from elnoise.report.destination import replacing
from elnoise.report.tables import facts

from support import DATA

SUFFIXES = [".docx", ".xlsx", ".tex", ".html", ".md", ".csv", ".txt"]
FRAME = pd.DataFrame({"estimate": [1.23456789, -0.5], "P>|z|": [2e-9, 0.0456]}, ["age", "age:x"])
NESTED = pd.DataFrame(
    np.arange(8).reshape(2, 4) + 0.5,
    pd.MultiIndex.from_tuples([("f", 0), ("m", 1)], names=["sex", "true"]),
    pd.MultiIndex.from_product([["one", "two"], ["low", "high"]]),
)


def printed(values, digits=None, heading="a"):
    lines = Report("", [pd.DataFrame({heading: values})], digits=digits).as_markdown().splitlines()
    return [line.split("|")[2].strip().replace("&lt;", "<") for line in lines[4:]]


def saved(report, path):
    """The rows of a Word or Excel file, or the text of another."""
    report.save(path)
    if path.suffix == ".docx":
        tables = docx.Document(path).tables
        return [[cell.text for cell in row.cells] for table in tables for row in table.rows]
    if path.suffix == ".xlsx":
        rows = openpyxl.load_workbook(path).active.iter_rows()
        return [[cell for cell in row if cell.value is not None] for row in rows]
    return path.read_text("utf-8")


@pytest.mark.parametrize(
    ("values", "digits", "expected"),
    [
        ([1.23456, -0.0, np.nan, np.inf], None, ["1.2346", "0.0000", "", "inf"]),
        ([2.5, 8.11e-4], None, ["2.50000", "0.00081"]),
        ([2.5, -8.11e-4, 0.006], 2, ["2.50", "-0.0008", "0.01"]),
        ([2.6, 0.3], 0, ["3", "0.3"]),
        ([2.5, 3.1e-12], None, ["2.50e+00", "3.10e-12"]),
        ([2.5, 4e20], 1, ["2.5e+00", "4.0e+20"]),
        ([2.5, 1e-17], None, ["2.5000", "<0.0001"]),
        ([2.5, 1e-9], 10, ["2.5000000000", "0.0000000010"]),
        ([2020, 7], 2, ["2020", "7"]),
        ([12345, 1000], None, ["12,345", "1,000"]),
        (pd.array([0.5, None], dtype="Float64"), 1, ["0.5", ""]),
        ([True, False], 1, ["True", "False"]),
    ],
)
def test_a_column_has_one_notation_and_no_false_zero(values, digits, expected):
    assert printed(values, digits) == expected


def test_p_values_and_z_have_their_own_decimals():
    assert printed([0.0456, 0.0], 2, "pvalue") == ["0.046", "<0.001"]
    assert printed([0.0456, 2e-4], 5, "p-value") == ["0.04560", "0.00020"]
    assert Report("", [FRAME.set_axis(["t", "P>|t|"], axis=1)]).as_text().split()[3:6] == [
        "age",
        "1.23",
        "<0.001",
    ]
    assert printed([1.23456], None, "z") == ["1.23"] and printed([1.23456], 3, "z") == ["1.235"]


@pytest.mark.parametrize("suffix", sorted(set(SUFFIXES) - {".xlsx"}))
def test_digits_and_names_reach_every_format(suffix, tmp_path):
    report = Report("T", [FRAME], digits=2, names={"age": "Âge"})
    text = str(saved(report, tmp_path / f"a{suffix}"))
    assert re.search(r"1\.23(?!\d)", text) and "0.50" in text and "Âge:x" in text
    assert report.tables[0].loc["Âge", "estimate"] == 1.23456789 and FRAME.index[0] == "age"


def test_each_suffix_gets_its_format(tmp_path):
    report = Report("T", [FRAME])
    forms = {".TEX": "latex", ".md": "markdown", ".csv": "csv", ".txt": "text"}
    for suffix, form in forms.items():
        assert saved(report, tmp_path / f"a{suffix}") == getattr(report, f"as_{form}")()
    page = saved(report, tmp_path / "a.html")
    assert report.as_html() in page and 'charset="utf-8"' in page


@pytest.mark.parametrize(
    ("label", "expected"),
    [
        ("x[2]", "X[2]"),
        ("C(g)[T.x]", "C(G)[T.x]"),
        ("x:C(g, Treatment('a'))[T.b][2]", "X:C(G, Treatment('a'))[T.b][2]"),
        ("C(h)[T.b]:x", "H[T.b]:X"),
        ("I(x ** 2 + x1 * np.x + xx)", "I(X ** 2 + x1 * np.x + xx)"),
        ("bs(x, df=3)[0]", "bs(X, df=3)[0]"),
        ("I(df == 3)", "I(DF == 3)"),
        ("T[x|g]:T", "T[x|g]:Time"),
        ("w[x]", "w[x]"),
        ("w[T.b]:w", "Weight[T.b]:Weight"),
        ("w[1]", "Prevalence"),
        ("a b[1]", "x[1]"),
        ("x ray", "x ray"),
        ("x-ray", "x-ray"),
        ("x.1", "x.1"),
    ],
)
def test_only_whole_names_are_renamed(label, expected):
    names = {"x": "X", "g": "G", "C(h)": "H", "df": "DF", "T": "Time", "w": "Weight", "C": "c"}
    names |= {"w[1]": "Prevalence", "a b": "x"}
    report = Report("", [pd.DataFrame({"x": [1]}, [label])], names=names)
    assert report.tables[0].index[0] == expected


def test_excel_holds_numbers_and_never_a_formula(tmp_path):
    texts = ["=1+1", "+A1", "#N/A", "007"]
    tables = {"=B1": FRAME, "": pd.DataFrame({"=C1": texts, "n": [1, 2, 3, 4]}, texts)}
    rows = saved(Report("=A1", tables, ["=D1"], digits=2), tmp_path / "a.xlsx")
    assert {cell.data_type for row in rows for cell in row} == {"s", "n"}
    by_name = {row[0].value: row[1:] for row in rows if row}
    assert [cell.value for cell in by_name["age"]] == [1.23456789, 2e-9]
    assert [cell.number_format for cell in by_name["age:x"]] == ["0.00", "0.000"]
    assert [by_name[text][0].value for text in texts] == texts
    assert {"=A1", "=B1", "=C1", "=D1"} < set(by_name)


def test_word_has_real_tables_and_the_notes(tmp_path):
    report = Report("Title", {"<b>&": FRAME, "": facts("", {"n": 5})}, ["A note"])
    assert saved(report, tmp_path / "a.docx") == [
        ["", "estimate", "P>|z|"],
        ["age", "1.2346", "<0.001"],
        ["age:x", "-0.5000", "0.046"],
        ["n", "5"],
    ]
    paragraphs = docx.Document(tmp_path / "a.docx").paragraphs
    assert [p.text for p in paragraphs if p.text] == ["Title", "<b>&", "A note"]


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_line_breaks_and_control_characters_become_spaces(suffix, tmp_path):
    def report(a, b, c):
        frame = pd.DataFrame({f"h{a}h": [f"v{b}v"]}, pd.Index([f"r{c}r"], name=f"i{a}i"))
        return Report(f"t{a}t", {f"c{a}c{b}c": frame}, [f"n{c}n{a}n"])

    broken = saved(report("\n", "\r\n", "\x00"), tmp_path / f"a{suffix}")
    plain = saved(report(" ", " ", " "), tmp_path / f"b{suffix}")
    if suffix == ".xlsx":
        broken, plain = ([cell.value for row in rows for cell in row] for rows in (broken, plain))
    assert broken == plain


def test_nested_rows_and_columns(tmp_path):
    report = Report("T", [NESTED], digits=1, names={"sex": "Sex"})
    expected = [
        ["", "", "one", "one", "two", "two"],
        ["Sex", "true", "low", "high", "low", "high"],
        ["f", "0", "0.5", "1.5", "2.5", "3.5"],
        ["m", "1", "4.5", "5.5", "6.5", "7.5"],
    ]
    assert list(csv.reader(io.StringIO(report.as_csv())))[2:] == expected
    assert saved(report, tmp_path / "a.docx") == expected
    table = html.fromstring(report.as_html()).find("table")
    cells = [
        [c.text or "" for c in r for _ in range(int(c.get("colspan", 1)))] for r in table.iter("tr")
    ]
    assert cells == expected and "border-top" in table.get("style")
    assert r"\multicolumn{2}{c}{one}" in report.as_latex()
    assert "| Sex | true | one: low | one: high |" in report.as_markdown()
    assert report.as_text().splitlines()[2:4] == [
        "              one        two",
        "Sex  true  low  high  low  high",
    ]
    report.save(tmp_path / "a.xlsx")
    merged = openpyxl.load_workbook(tmp_path / "a.xlsx").active.merged_cells
    assert "C3:D3" in merged and "E3:F3" in merged


def test_polars_frames_and_series_are_tables():
    table = polars.DataFrame({"term": ["age"], "slope": [0.5]})
    report = Report("T", [table, FRAME["estimate"]], "one note", names={"age": "Age"})
    assert "term,slope\nAge,0.5\n\n,estimate\nAge,1.23456789" in report.as_csv()
    assert report.notes == ["one note"] and Report("T", FRAME).tables[0] is FRAME


def test_a_note_stays_one_markdown_item():
    text = Report("T", [], ["1. a", "- b", "1.5 c"]).as_markdown()
    assert text.splitlines()[2:] == [r"- 1\. a", r"- \- b", "- 1.5 c"]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Report("T", [[1, 2]]), "tests or reports; got list"),
        (lambda: Report("T", polars.LazyFrame({"a": [1]})), "tests or reports; got LazyFrame"),
        (lambda: Report("T", [FRAME], digits=-1), "digits must be a whole number"),
        (lambda: Report("T", [FRAME], digits=99), "digits must be at most"),
        (lambda: Report("T", [FRAME], names=["a"]), "names must map"),
        (lambda: Report("T", [FRAME]).save("a.pdf"), "ends in one of '.docx'"),
        (lambda: Report("T", [FRAME]).save(io.BytesIO()), "Give a file name"),
    ],
)
def test_bad_arguments_are_explained(call, message):
    with pytest.raises(ELNoiseError, match=message):
        call()


@pytest.mark.parametrize(("suffix", "package"), [("docx", "docx"), ("xlsx", "openpyxl")])
def test_a_missing_extra_is_named(suffix, package, tmp_path, monkeypatch):
    monkeypatch.delitem(sys.modules, f"elnoise.report.formats.to_{suffix}", raising=False)
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(ImportError, match=rf"{package}.*elnoise\[office\]"):
        Report("T", [FRAME]).save(tmp_path / f"a.{suffix}")
    assert not list(tmp_path.iterdir())


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(_):
        raise OSError("No space left")

    path = tmp_path / "a.md"
    path.write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        Report("T", [FRAME]).save(path)
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]
    with pytest.raises(FileNotFoundError, match="folder does not exist"):
        Report("T", [FRAME]).save(tmp_path / "absent" / "a.md")


@pytest.mark.skipif(os.name != "posix", reason="it needs permissions and named pipes")
def test_saving_keeps_a_file_private_and_a_pipe_a_pipe(tmp_path):
    path, pipe = tmp_path / "a.md", tmp_path / "pipe.txt"
    path.touch()
    path.chmod(0o640)
    with replacing(path) as draft:
        assert os.fstat(draft.fileno()).st_mode & 0o777 == 0o600
    assert path.stat().st_mode & 0o777 == 0o640
    os.mkfifo(pipe)
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK)) as reader:
        Report("T", [FRAME]).save(pipe)
        assert reader.read() == Report("T", [FRAME]).as_text() and pipe.is_fifo()


def test_a_pickle_names_no_internal_module():
    report = Report("T", {"c": FRAME, "": facts("", {"n": 5})}, ["note"], digits=1)
    content = pickle.dumps(report)
    assert b"elnoise." not in content and pickle.loads(content).as_text() == report.as_text()


@pytest.mark.slow
@pytest.mark.skipif(int(pd.__version__.split(".")[0]) < 3, reason="pandas 3 pickled its frames")
def test_an_old_pickle_saves_in_every_format(tmp_path):
    report = pickle.loads((DATA / "format_1_objects" / "report.pickle").read_bytes())
    slope = report.tables[1].loc["x2", "estimate"]
    for suffix in SUFFIXES:
        content = saved(report, tmp_path / f"a{suffix}")
        if suffix == ".xlsx":
            content = [cell.value for row in content for cell in row]
        assert f"{abs(slope):.4f}"[:-1] in str(content)


def test_a_report_frame_is_a_frame_that_exports(tmp_path):
    frame = ReportFrame(FRAME, title="Slopes", notes=["A note"])
    assert_frame_equal(frame, FRAME)
    assert repr(frame) == repr(FRAME) and type(frame["estimate"]) is pd.Series
    expected = Report("Slopes", [FRAME.head(1)], ["A note"])
    for part in (frame.head(1), pickle.loads(pickle.dumps(frame)).loc[["age"]]):
        assert part.as_latex() == expected.as_latex()
        assert saved(part, tmp_path / "a.csv") == expected.as_csv()
    assert "Age:x,-0.5,0.046" in frame.summary(digits=1, names={"age": "Age"}).as_csv()


def test_polars_needs_no_pyarrow_and_keeps_counts_whole(monkeypatch):
    monkeypatch.setattr(polars.DataFrame, "to_pandas", None)
    monkeypatch.setattr(polars.Series, "to_pandas", None)
    table = polars.DataFrame({"site": ["a", "b"], "n": [1, None], "share": [1.0, None]})
    assert Report("", table).as_markdown().endswith("| a | 1 | 1.0000 |\n| b |  |  |")
    assert Report("", table["n"]).as_markdown().endswith("| 0 | 1 |\n| 1 |  |")


MARKUP = ["age:smoking:sex", "@site", "[@a]", "x:+1:", "www.a.org", "http://a.org", "a--b", "{.c}"]


def test_markdown_has_no_emoji_citation_or_link():
    assert printed(MARKUP[:2]) == [r"age\:smoking:sex", r"\@site"]
    assert printed(["age:sex"]) == ["age:sex"]


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("pandoc"), reason="pandoc is not installed")
@pytest.mark.parametrize("dialect", ["markdown+emoji", "gfm"])
def test_pandoc_reads_names_as_they_are(dialect):
    notes = [*MARKUP, "a) b", "(iv) c"]
    text = Report(MARKUP[-1], pd.DataFrame({"n": 1}, MARKUP), notes).as_markdown()
    page = html.fromstring(
        subprocess.check_output(["pandoc", "-f", dialect], input=text, text=True)
    )
    assert [cell.text for cell in page.iter("td")][::2] == MARKUP
    assert [item.text for item in page.iter("li")] == notes


def test_excel_does_not_decode_a_name(tmp_path):
    name = "a_x0020_x000D_b"
    Report("", pd.DataFrame({"n": 1}, [name])).save(tmp_path / "a.xlsx")
    with zipfile.ZipFile(tmp_path / "a.xlsx") as book:
        stored = re.search(r">(a_x\w+)<", "".join(book.read(n).decode() for n in book.namelist()))
    assert re.sub("_x([0-9A-F]{4})_", lambda code: chr(int(code[1], 16)), stored[1]) == name
