"""Properties of the restriction parser, the formula additions, and the fit on any small frame."""

import contextlib

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import elnoise
from elnoise.formula.design_info import matrix_design_info
from elnoise.specification.restrictions import parse
from elnoise.specification.spec import Layout

from support import caught, fit

NAME = st.text("abT w[]|é+-*,=<()1.~^'\"", min_size=1, max_size=6).filter(lambda s: s == s.strip())
NUMBER = st.integers(-40, 40).map(lambda v: v / 8)


def unless_refused(error, *strategies, examples, least):
    """Make a test of a property that may raise `error`, but must accept `least` of its inputs."""

    def make(check):
        def test():
            accepted = []

            @settings(max_examples=examples)
            @given(st.tuples(*strategies))
            def each(arguments):
                with contextlib.suppress(error):
                    check(*arguments)
                    accepted.append(arguments)

            each()
            assert len(accepted) >= least

        return test

    return make


@pytest.mark.slow
@given(st.lists(NAME, min_size=2, max_size=3, unique=True), st.data())
def test_restrictions_are_read_as_written(labels, data):
    layout = Layout(tuple(labels), 0, matrix_design_info(["Intercept", "x", "x:y", "C(g)[T.a b]"]))
    names = layout.variable_names
    terms = data.draw(
        st.dictionaries(st.sampled_from(list(names)), NUMBER.filter(bool), min_size=1, max_size=4)
    )
    relation, rhs = data.draw(st.sampled_from(["=", "==", ">=", "<="])), data.draw(NUMBER)
    found = parse(
        " + ".join(f"{v} * `{name}`" for name, v in terms.items()) + f" {relation} {rhs}", layout
    )
    expected, sign = np.zeros(layout.n_variables), -1 if relation == "<=" else 1
    expected[[names[name] for name in terms]] = list(terms.values())
    assert_allclose(found.forms.matrix, [sign * expected])
    assert found.forms.rhs == sign * rhs and found.is_equality == (relation in ("=", "=="))
    for name in terms:
        assert parse(f"{name} = 1", layout).forms.matrix.argmax() == names[name]


TOKENS = st.lists(
    st.sampled_from([*"+-*/()=<>,|[] `", "T[1|0]", "w[0]", "x", "0", "1e999", ".5", "T["]),
    max_size=8,
)
# Random tokens seldom make a restriction, so some texts are built around one.
NEARLY_VALID = st.lists(st.sampled_from([*"+- ", "x", ".5"]), max_size=2).map(
    lambda tokens: ["x", *tokens, "=", "0"]
)


@pytest.mark.slow
@unless_refused(elnoise.ConstraintError, TOKENS | NEARLY_VALID, examples=400, least=5)
def test_any_text_parses_or_is_refused(tokens):
    layout = Layout((0, 1), 0, matrix_design_info(["Intercept", "x"]))
    assert np.isfinite(parse("".join(tokens), layout).forms.matrix).all()


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.lists(
        NAME | st.sampled_from(["class", "if", "C", "log", "np", "a.b"]),
        min_size=3,
        max_size=3,
        unique=True,
    )
)
def test_any_column_names_work_in_backticks_and_under_a_dot(names):
    y, first, second = names
    values = np.random.default_rng(0).random((12, 2))
    data = pd.DataFrame({y: np.arange(12) % 2, first: values[:, 0], second: values[:, 1]})
    for formula in (f"`{y}` ~ .", f"`{y}` ~ `{first}` + `{second}`"):
        model = elnoise.ELNoisyLogit.from_formula(formula, data)
        assert model.exog_names == ["Intercept", first, second]
        assert_allclose(model.exog[:, 1:], values)
    model = elnoise.ELNoisyLogit.from_formula(f"`{y}` ~ . - `{first}` + log(`{first}`^2)", data)
    assert_allclose(model.exog[:, 1:], np.c_[values[:, 1], 2 * np.log(values[:, 0])])


OPERAND = st.sampled_from(["x", "g", ".", "1", "log(x)", "C(g)", "I(x^2)"])
TERM = st.tuples(OPERAND, st.sampled_from([*"+-*:^"]), OPERAND)


@pytest.mark.slow
@unless_refused(
    elnoise.ELNoiseError,
    st.lists(
        st.sampled_from([*"+-*:()^.~,`'| ", "x", "g", "C(", "I(", "log(", "1", "0", "factor("]),
        max_size=7,
    )
    | TERM.map(list),
    examples=300,
    least=20,
)
def test_any_formula_builds_or_is_refused(tokens):
    data = pd.DataFrame({"y": np.arange(12) % 2, "x": np.arange(12.0) + 1, "g": list("abc") * 4})
    with caught():
        assert np.isfinite(
            elnoise.ELNoisyLogit.from_formula("y ~ " + "".join(tokens), data).exog
        ).all()


def small_frame(rng):
    """6 to 30 rows, with few or rare classes, and with ties, gaps and extreme values in x."""
    n = rng.integers(6, 31)
    kinds = [rng.uniform(-5, 5, n), rng.integers(-3, 4, n), np.zeros(n)]
    kinds.append(rng.choice([np.nan, 1e9, 5e-324, 1e-160, 1e-16, 1 + 1e-15], n))
    columns = {
        "y": np.array(["a", "b", "c", None])[rng.choice(4, n, p=rng.dirichlet([4, 4, 1, 1]))],
        "x": np.choose(rng.choice(4, n, p=rng.dirichlet([1, 1, 0.5, 0.3])), kinds),
        "g": rng.choice(["u", "v", ""], n, p=rng.dirichlet([2, 2, 0.5])),
    }
    return pd.DataFrame(columns)


OPTIONS = [{}, {"l2": 1}, {"l2": "cv"}, {"noise_formula": "~ x"}]
OPTIONS += [{"constraints": "no_noise"}, {"constraints": "uniform"}]


@pytest.mark.slow
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_any_small_frame_gives_a_finite_result_a_warning_or_our_error(options):
    rng, n_fitted = np.random.default_rng(OPTIONS.index(options)), 0
    for formula in ["y ~ x", "y ~ .", "y ~ center(x) * g", "y ~ 1"] * 3:
        with caught() as warnings, contextlib.suppress(elnoise.ELNoiseError):
            results = fit(small_frame(rng), formula, **options)
            assert np.isfinite(results.params).all()
            assert np.isfinite(results.predict()).all(axis=None)
            assert warnings or (
                results.converged and np.isfinite(results.bse[~results.on_bound]).all()
            )
            assert "Class proportions" in str(results.summary())
            n_fitted += 1
    assert n_fitted >= 3
