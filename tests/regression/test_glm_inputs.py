"""What NoisyGLM reads, refuses and warns of."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from regression_data import survey

from elnoise import (
    DataError,
    ELNoiseError,
    ELNoiseWarning,
    ELNoisyLogit,
    IdentificationError,
    NoisyGLM,
)

DATA = survey()
KNOWN, WORDS = {"t": "t_known"}, {0: "no", 1: "yes"}
CODES = {"a": -1, "b": 0, "c": 1}
BINOMIAL = sm.families.Binomial()


def fit(formula="y ~ t + x", data=DATA, validated=KNOWN, family=None, **model):
    return NoisyGLM.from_formula(formula, data, validated, family, **model).fit()


@pytest.fixture(scope="module")
def usual():
    return fit()


@pytest.mark.parametrize(
    ("convert", "name"),
    [
        (lambda v: v.astype("Int8"), "t"),
        (lambda v: v.astype("boolean"), "t[T.True]"),
        (lambda v: v.map(WORDS), "t[T.yes]"),
        (lambda v: v.map(WORDS).astype(pd.CategoricalDtype(["never", "no", "yes"])), "t[T.yes]"),
        (lambda v: v.map({0: "z", 1: "a"}).astype(pd.CategoricalDtype(["z", "a"])), "t[T.a]"),
    ],
)
def test_columns_of_any_type_give_the_same_slope(usual, convert, name):
    data = DATA.assign(t=convert(DATA["t"]), t_known=convert(DATA["t_known"]))
    before = data.copy()
    assert_allclose(fit(data=data).params[name], usual.params["t"])
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.slow
def test_true_values_can_come_in_any_container(usual):
    polars = pytest.importorskip("polars")
    known, shuffled = DATA["t_known"], DATA.set_axis(DATA.index[::-1])
    for data, truth in (
        (DATA, known.dropna().iloc[::-1]),
        (DATA, known.astype("boolean")),
        (shuffled, known.to_numpy()),
        (polars.DataFrame({name: DATA[name].to_numpy() for name in ("y", "t", "x")}), known),
    ):
        assert_allclose(fit(data=data, validated={"t": truth}).params, usual.params)
    assert_allclose(fit("y ~ .", DATA[["y", "t", "x", "t_known"]]).params, usual.params)


@pytest.mark.slow
def test_rows_with_gaps_are_dropped_as_if_they_were_not_there():
    data = DATA.assign(x=DATA["x"].mask(DATA.index % 7 == 0), shift=DATA["time"].mask(DATA.g == 3))
    res, rest = fit(data=data, offset="shift"), data.dropna(subset=["x", "shift"])
    assert_allclose(res.params, fit(data=rest, offset="shift").params)
    assert res.fittedvalues.index.equals(rest.index)
    assert f"{len(data) - len(rest)} dropped" in str(res)
    assert_allclose(fit(subset=DATA["g"] > 9).params, fit(data=DATA[DATA["g"] > 9]).params)


@pytest.mark.parametrize("answer", ["N/A", None, -1])
@pytest.mark.slow
def test_an_answer_that_is_no_class_is_kept(answer):
    """It is given for half of the exposed who have a high outcome, so dropping it would bias."""
    data = survey(6000, share=0.15)
    if answer != -1:
        data = data.assign(t=data["t"].map(WORDS), t_known=data["t_known"].map(WORDS))
    is_odd = (data["t_true"] == 1) & (data["y"] > 4.6) & (data.index % 4 > 0)
    res = fit("y ~ t + x + u_true", data.assign(t=data["t"].mask(is_odd, answer)))
    slope = res.compare_naive().filter(regex="^t", axis=0).squeeze()
    assert res.nobs == 6000 and abs(slope["corrected"] - 0.5) < 3 * slope["corrected_std_err"]
    assert slope["naive"] < 0.25 and ("not a class" in str(res)) == (answer is not None)


def test_rows_with_no_label_that_were_never_validated_are_dropped_with_a_note():
    res = fit(data=DATA.assign(t=DATA["t"].mask(DATA["t_known"].isna() & (DATA["g"] == 0))))
    assert res.nobs < len(DATA) and "describe the labelled rows only" in " ".join(str(res).split())


def test_a_code_among_the_true_classes_warns_unless_they_are_declared():
    data = DATA.assign(u=DATA["u"].map(CODES), u_known=DATA["u_known"].map(CODES))
    with pytest.warns(ELNoiseWarning, match="code for no answer.*pandas categorical"):
        fit("y ~ C(u)", data, {"u": "u_known"})
    assert len(fit("y ~ u", data.astype({"u": "category"}), {"u": "u_known"}).params) == 3


def test_of_two_text_outcomes_the_second_counts():
    data = DATA.assign(well=DATA["sick"].map({0: "fit", 1: "ill"}))
    res = fit("well ~ t + x", data, family=BINOMIAL)
    assert_allclose(res.params, fit("sick ~ t + x", family=BINOMIAL).params)
    assert "well = ill" in str(res)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"validated": {"x": DATA["x"][:300]}}, "looks continuous.*measurement error"),
        ({"validated": {"x": DATA["x"][:8]}}, "looks continuous"),
        ({"validated": "t_known"}, "must be a dict"),
        ({"validated": {"t_known": "t"}}, "does not use"),
        ({"validated": {"u": "u_known"}}, "does not use"),
        ({"validated": {"tt": "t_known"}}, "no column 'tt'"),
        ({"validated": {"t": "u_known"}}, "unknown label"),
        ({"validated": {"t": DATA["t_known"] * np.nan}}, "no value"),
        ({"validated": {"t": DATA["t_known"] * 0}}, "the one class 0"),
        ({"validated": {"t": DATA["t_known"].where(DATA["t"] == 1)}}, "No row with the label 0"),
        ({"formula": "y ~ t + u", "validated": {"t": "t_known", "u": "u_true"}}, "same rows"),
        ({"formula": "y ~ center(t) * x"}, "all the rows together"),
        ({"formula": "y ~ I(t - t.mean())"}, "all the rows together"),
        ({"formula": "y ~ np.log(t)"}, "infinite"),
        ({"formula": "y ~ t + I(2 * t)"}, "collinear"),
        ({"formula": "u ~ t"}, "numbers or two classes"),
        ({"formula": "sick + count ~ t"}, "one response"),
        ({"family": BINOMIAL}, "from 0 to 1"),
        ({"formula": "x ~ t", "family": sm.families.Poisson()}, "at least 0"),
        ({"family": "gamma"}, "one of statsmodels. families"),
        ({"family": "binomial"}, "family must be"),
        ({"family": sm.families.Binomial}, "family must be"),
        ({"exposure": "time"}, "needs the log link"),
        ({"exposure": "x", "family": sm.families.Poisson()}, "positive"),
        ({"data": DATA.assign(t=DATA["t"].mask(DATA["g"] == 0)), "missing": "raise"}, "missing"),
        ({"data": DATA[:0]}, "no value in the rows used"),
        ({"data": DATA.assign(t=np.nan)}, "'t' has no value"),
        ({"data": DATA.assign(t=DATA["x"])}, "score itself as"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(ELNoiseError, match=message):
        fit(**arguments)


def test_there_is_no_constructor_from_arrays():
    with pytest.raises(ELNoiseError, match="from_formula"):
        NoisyGLM(DATA["y"], DATA[["t", "x"]])


def test_a_lag_loses_only_its_first_rows():
    with pytest.warns(ELNoiseWarning, match="undefined"):
        res = fit("y ~ t * x.groupby(g).shift() + sex")
    by_hand = fit("y ~ t * lag + sex", DATA.assign(lag=DATA.groupby("g")["x"].shift()))
    assert res.nobs == len(DATA) - DATA["g"].nunique()
    assert_allclose(res.params, by_hand.params)


def test_a_boolean_label_with_gaps_stays_boolean():
    data = DATA.assign(t=DATA["t"].astype("boolean").mask(DATA.index % 9 == 0))
    assert_allclose(
        fit("y ~ I(~t)", data).params.iloc[1], -fit("y ~ t", data).params["t[T.True]"], rtol=1e-6
    )


def test_exchanged_columns_warn():
    with pytest.warns(ELNoiseWarning, match="may be exchanged"):
        NoisyGLM.from_formula("y ~ t_known + x", DATA, {"t_known": "t"})
    with pytest.warns(ELNoiseWarning, match="may be exchanged"):
        ELNoisyLogit.from_formula("t_known ~ x", DATA, validated="t")


def test_the_logit_points_here_for_a_covariate():
    with pytest.raises(DataError, match="NoisyGLM"):
        ELNoisyLogit.from_formula("sick ~ t + x", DATA, validated=KNOWN)


def test_separation_is_refused_and_named():
    data = DATA.assign(sick=DATA["sick"] * (DATA["sex"] == "f"))
    with pytest.raises(IdentificationError, match=r"Separation by 'sex\[T.m\]'"):
        fit("sick ~ t + sex + x", data, family=BINOMIAL)


@pytest.mark.parametrize(
    ("formula", "truth", "message"),
    [
        ("y ~ t + x", 1 - DATA["t_known"], "coded the same way"),
        ("y ~ t + x", DATA["t_true"].where(DATA["y"] > 4.5), "Validation depends"),
        ("y ~ t + C(g)", DATA["t_known"].where(DATA["g"] < 25), "Validation depends"),
        ("y ~ t + x", DATA["t_true"][:20], "20 validated rows"),
        ("y ~ t * I(g == 0)", DATA["t_known"].mask(DATA["g"] == 0), "cannot estimate 't:I"),
    ],
)
def test_a_suspect_validation_sample_warns(formula, truth, message):
    with pytest.warns(ELNoiseWarning) as warnings:
        fit(formula, validated={"t": truth})
    assert any(message in str(warning.message) for warning in warnings)


def test_new_rows_need_their_offsets():
    res = fit(offset=DATA["time"])
    with pytest.raises(DataError, match="offset="):
        res.predict(DATA)
    new = pd.DataFrame({"t": [1, None], "x": [0, 0]}, index=["a", "b"])
    assert_allclose(res.predict(new, offset=2), [res.params[:2].sum() + 2, np.nan])
