"""The package as a whole: its layers, its public names, and the examples in its docs."""

import ast
import collections
import contextlib
import doctest
import inspect
import io
import re
import subprocess
import sys

import pytest
from matplotlib import pyplot

import elnoise
import elnoise.sklearn

from support import ROOT

LAYERS = ["_utils", "likelihood", "optimize", "data", "formula", "specification", "inference"]
LAYERS += ["postestimation", "diagnostics", "learners", "mle", "engine", "bias_analysis"]
LAYERS += ["neyman_pearson", "report", "saving", "classifier", "results", "model"]
LAYERS += ["regression", "glm", "phreg", "ordinal"]
LAYERS += ["datasets", "sklearn", "__init__", "__main__"]
# A model's specification holds its learner, so that record stands in the specification's layer.
LOWER = {("learners", n): "specification" for n in ("basis", "estimators", "row_keys", "scores")}
SOURCES = sorted((ROOT / "elnoise").rglob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = [elnoise, elnoise.datasets, elnoise.sklearn]


@pytest.fixture(autouse=True)
def no_figures_left():
    yield
    pyplot.close("all")


def imported_layers(path):
    """The layers that a source file imports from, at any depth of folders."""
    folder = path.relative_to(ROOT).parts[:-1]
    for node in ast.walk(ast.parse(path.read_text())):
        targets = []
        if isinstance(node, ast.Import):
            targets = [alias.name.split(".") for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            base = folder[: len(folder) + 1 - node.level] if node.level else ()
            module = [*base, *filter(None, (node.module or "").split("."))]
            targets = [[*module, alias.name] for alias in node.names]
        for package, *rest in targets:
            if package == "elnoise":
                layer = rest[0] if rest and rest[0] in LAYERS else "__init__"
                yield LOWER.get(tuple(rest[:2]), layer)


@pytest.mark.slow
def test_imports_point_one_way():
    crossings = 0
    for path in SOURCES:
        parts = path.relative_to(ROOT / "elnoise").with_suffix("").parts
        own = LAYERS.index(LOWER.get(parts, parts[0]))
        for layer in imported_layers(path):
            assert LAYERS.index(layer) <= own, f"{path} imports {layer}"
            crossings += LAYERS.index(layer) < own
    assert crossings > 100


def test_the_citation_and_the_manual_name_this_version():
    assert f"\nversion: {elnoise.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"version {elnoise.__version__}." in (ROOT / "docs" / "upgrading.md").read_text()


def test_a_folder_can_be_seen_whole():
    sizes = collections.Counter(path.parent for path in SOURCES if path.name != "__init__.py")
    assert max(sizes.values()) <= 15


@pytest.mark.slow
def test_import_leaves_the_optional_packages_alone():
    heavy = "{'sklearn', 'pymoo', 'matplotlib.pyplot', 'joblib', 'tqdm'}"
    script = f"import sys, elnoise; sys.exit(sorted({heavy} & set(sys.modules)) or None)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0


@pytest.mark.parametrize("module", MODULES)
def test_public_names_are_documented(module):
    reference = (ROOT / "docs" / "reference.rst").read_text()
    for name in module.__all__:
        item = getattr(module, name)
        assert item.__doc__ and name in reference, name
        for member, value in inspect.getmembers(item) if inspect.isclass(item) else ():
            if not member.startswith("_") and (callable(value) or isinstance(value, property)):
                assert inspect.getdoc(value), f"{name}.{member}"


def public_callables():
    """Each public function and class, and each method that elnoise gives a class, once."""
    items = {}
    for item in (getattr(module, name) for module in MODULES for name in module.__all__):
        if not callable(item) or (inspect.isclass(item) and issubclass(item, Exception)):
            continue
        items[item.__qualname__] = item
        for name in dir(item) if inspect.isclass(item) else ():
            method = inspect.getattr_static(item, name)
            method = getattr(method, "__func__", method)
            is_ours = inspect.isfunction(method) and method.__module__.startswith("elnoise")
            if is_ours and not name.startswith("_"):
                items[method.__qualname__] = method
    return items


PUBLIC = public_callables()
MADE_BY_USERS = {"ELNoisyLogit", "ELNoisyClassifier", "Report", "ReportFrame"}


def section(item, title):
    """The unindented lines of one section of a docstring."""
    text = re.search(
        rf"^{title}\n-+\n(.*?)(?=^\w+ ?\w*\n-+$|\Z)", inspect.getdoc(item), re.S | re.M
    )
    return re.findall(r"^\S.*", text[1], re.M) if text else []


def test_docstrings_name_every_parameter_and_result():
    assert len(PUBLIC) > 100
    for name, item in PUBLIC.items():
        if inspect.isclass(item) and name not in MADE_BY_USERS:
            continue
        signature = inspect.signature(item)
        heads = [line.split(" : ")[0] for line in section(item, "Parameters")]
        named = re.findall(r"\w+", " ".join(heads))
        assert sorted(named) == sorted(set(signature.parameters) - {"self", "cls"}), name
        if not inspect.isclass(item):
            assert bool(section(item, "Returns")) == (signature.return_annotation != "None"), name


@pytest.mark.slow
@pytest.mark.parametrize("name", PUBLIC)
def test_docstring_examples_run(name):
    """pytest's own collector would miss the methods, as the classes claim another module."""
    (example,) = doctest.DocTestFinder(recurse=False).find(PUBLIC[name], name, module=False)
    assert example.examples and section(PUBLIC[name], "Examples")
    complaints = []
    assert not doctest.DocTestRunner().run(example, out=complaints.append).failed, complaints[0]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", [p for p in PAGES if "```python" in p.read_text()], ids=lambda p: p.name
)
def test_examples_run_and_print_what_the_page_shows(page, tmp_path, monkeypatch):
    """A page's Python blocks run in order; a text block straight after one is its output."""
    monkeypatch.chdir(tmp_path)
    namespace = {}
    for code, shown in re.findall(
        r"```python\n(.*?)```\n(?:\n```text\n(.*?)```)?", page.read_text(), re.S
    ):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, namespace)
        if shown:
            assert printed.getvalue().split() == shown.split()


@pytest.mark.slow
def test_the_demonstration_shows_the_readmes_example():
    done = subprocess.run(
        [sys.executable, "-W", "error::UserWarning", "-m", "elnoise"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    summary, rest, _ = re.findall(r"```text\n(.*?)```", (ROOT / "README.md").read_text(), re.S)
    assert summary in done.stdout and rest in done.stdout
    assert re.search(r"Diagnostics +ok\n", summary)
