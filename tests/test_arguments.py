"""Every argument of every public function changes what comes back.

The signatures are read from the package, so a new function or argument fails here until it is in
`argument_tables/`. That the change is the right one is left to the tests of each topic.
"""

import importlib
import inspect
import pkgutil

import argument_tables
import joblib
import pytest
from argument_values import Other, other, seen

import elnoise
import elnoise.sklearn
from elnoise import datasets

from support import caught, fit, simulate

# Of the other classes users only receive instances.
BUILT_BY_USERS = ("ELNoisyLogit", "ELNoisyClassifier", "Report", "ReportFrame", "InfeasibleError")
WITHOUT_EFFECT = {
    "wald_test": {"scalar"},  # accepted for statsmodels' sake, as documented
    "wald_test_terms": {"scalar"},
}


def public_arguments():
    """The named arguments of each public function, under the name of the class that defines it."""
    functions = []
    for module in (elnoise, datasets, elnoise.sklearn):
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.isfunction(item):
                functions.append(item)
            for member in dir(item) if inspect.isclass(item) else ():
                if not member.startswith("_") or (member == "__init__" and name in BUILT_BY_USERS):
                    value = inspect.getattr_static(item, member)
                    functions.append(getattr(value, "__func__", value))
    arguments = {}
    for function in filter(inspect.isfunction, functions):
        names = {
            name
            for name, parameter in inspect.signature(function).parameters.items()
            if name not in ("self", "cls")
            and parameter.kind not in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        }
        if names and function.__module__.split(".")[0] == "elnoise":
            arguments[function.__qualname__] = names
    return arguments


ARGUMENTS = public_arguments()


@pytest.fixture(scope="module")
def table(tmp_path_factory):
    """For each function, its rows: what to call, its usual arguments, and another value for each.

    A method that several classes inherit may have a row for each of them.
    """
    data = simulate(600, classes=2)
    data["flag"] = data.index % 2
    with caught():
        results, aipw = fit(data), fit(data, validated=data["true"][:150]).model.fit_aipw()
        table = {}
        for topic in pkgutil.iter_modules(argument_tables.__path__):
            module = importlib.import_module(f"argument_tables.{topic.name}")
            rows = module.rows(data, results, aipw, tmp_path_factory.mktemp(topic.name))
            for name, *row in rows:
                table.setdefault(name, []).append(row)
        return table


@pytest.fixture
def outcome(capsys, monkeypatch):
    """Calls a function, and gives its value, whether it drew a bar, and its workers."""
    asked, parallel = set(), joblib.Parallel

    def serial(n_jobs, **options):
        asked.add(n_jobs)
        return parallel(1, **options)

    def of(call, arguments):
        asked.clear()
        with caught():
            value = seen(call(**arguments))
        return value, bool(capsys.readouterr().err), set(asked)

    monkeypatch.setattr(joblib, "Parallel", serial)
    return of


@pytest.mark.slow
def test_the_table_has_every_public_argument_and_no_other(table):
    assert table.keys() == ARGUMENTS.keys()
    for name, rows in table.items():
        for *_, others in rows:
            assert {*others, *WITHOUT_EFFECT.get(name, ())} == ARGUMENTS[name], name


@pytest.mark.slow
@pytest.mark.parametrize("function", ARGUMENTS)
def test_no_argument_is_ignored(table, outcome, function):
    for row in table[function]:
        check_row(outcome, *row)


def check_row(outcome, call, usual, others):
    before, ignored = {}, []
    for name, given in others.items():
        change = given if isinstance(given, Other) else other(given)
        arguments, key = usual | change.beside, repr(change.beside)
        if key not in before:
            before[key] = outcome(call, arguments)
            # A value that changed by itself would make every argument seem to count.
            assert outcome(call, arguments) == before[key]
        if change.is_refused:
            with pytest.raises(elnoise.ELNoiseError):
                outcome(call, arguments | {name: change.value})
        elif outcome(call, arguments | {name: change.value}) == before[key]:
            ignored.append(name)
    assert not ignored
