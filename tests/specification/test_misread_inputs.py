"""Inputs that are easy to misread give the right value, or a message whose remedy gives it."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LogisticRegression
from statsmodels.imputation import mice

import elnoise
from elnoise import DataError, ELNoiseError, NoisyGLM, NoisyOrderedModel, NoisyPHReg

from support import caught, shared

N, KNOWN = 3000, {"said": "gold"}
RATES = "sensitivity = 0.85, specificity = 0.9"


def sample(share=0.36):
    """The coefficients of the true class and of its product with `male` are both 1."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=N), "male": rng.integers(0, 2, N)})
    data["true"] = true = (rng.random(N) < share).astype(int)
    data["said"] = np.where(rng.random(N) < np.where(true, 0.15, 0.1), 1 - true, true)
    data["y"] = true * (1 + data["male"]) + rng.normal(size=N)
    data["time"], data["grade"] = np.exp(-data["y"]), data["y"].round().clip(0, 2)
    return data.assign(gold=data["true"][:300])


DATA = sample()


def logit(data, formula="said ~ 1", **options):
    return elnoise.ELNoisyLogit.from_formula(formula, data, **options)


REGRESSIONS = {
    "glm": lambda terms, *a, **k: NoisyGLM.from_formula(f"y ~ {terms}", *a, **k),
    "cox": lambda terms, *a, **k: NoisyPHReg.from_formula(f"time ~ {terms}", *a, **k),
    "ordinal": lambda terms, *a, **k: NoisyOrderedModel.from_formula(f"grade ~ {terms}", *a, **k),
}
FITS = {
    "fit": lambda data: logit(data, validated="gold").fit(),
    "fit_aipw": lambda data: logit(data, validated="gold").fit_aipw(),
    **{k: lambda data, f=f: f("said + x", data, KNOWN).fit() for k, f in REGRESSIONS.items()},
}
every_fit = pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
every_regression = pytest.mark.parametrize("model", REGRESSIONS.values(), ids=REGRESSIONS)
pytestmark = pytest.mark.slow


def flagged(fit, data, words):
    """Whether a warning has these words, in which case the verdict must not be ok."""
    with caught() as found:
        results = fit(data)
    is_flagged = any(words in str(item.message) for item in found)
    assert not (is_flagged and results.diagnostics().ok)
    return is_flagged


def first_of_each(column, share=0.85):
    data = sample(share)
    return data.assign(gold=data["true"].where(data.groupby(column).cumcount() < 50))


@every_fit
def test_rows_picked_by_true_class_are_told_from_rows_picked_by_label(fit):
    assert flagged(fit, first_of_each("true"), "validation_counts=")
    assert not flagged(fit, first_of_each("said"), "validation_counts=")


def test_rows_picked_by_true_class_give_the_share_as_counts():
    data = first_of_each("true")
    results = logit(data, validation_counts=pd.crosstab(data["said"], data["gold"])).fit()
    share = results.summary_frame("proportions").iloc[1]
    assert share["lower"] < 0.85 < share["upper"]


def test_classes_that_balance_by_chance_leave_only_a_note():
    cells = {(0, 0): 45, (0, 1): 5, (1, 0): 5, (1, 1): 45}
    data = sample(0.85)
    size = [cells[pair] for pair in zip(data["said"], data["true"], strict=True)]
    data["gold"] = data["true"].where(data.groupby(["said", "true"]).cumcount() < size)
    results = FITS["fit_aipw"](data)
    assert results.diagnostics().ok
    assert "validation_counts=" in str(results.summary())


@every_regression
@pytest.mark.parametrize("source", [{"validated": KNOWN}, {"rates": {"said": RATES}}])
def test_a_product_made_by_hand_is_named(model, source):
    data = DATA.eval("both = said * x")
    assert flagged(lambda d: model("said + x + both", d, **source).fit(), data, "'both' follows")


@pytest.mark.parametrize(
    "column",
    [
        DATA["said"] * DATA["male"],
        DATA["gold"].fillna(DATA["said"]) * DATA["male"],
        DATA["said"] | DATA["male"],
        DATA["said"] == DATA["male"],
        DATA["said"] + 2 * DATA["male"],
        (DATA["said"] * (1 + DATA["male"])).map(dict(enumerate("abc"))),
    ],
)
def test_any_exact_function_of_the_label_is_named(column):
    model = NoisyGLM.from_formula("y ~ said + male + made", DATA.assign(made=column), KNOWN)
    assert flagged(lambda _: model.fit(), None, "follows exactly from 'said'")


def test_a_product_is_named_without_its_other_factor():
    model = NoisyGLM.from_formula("y ~ said + dose", DATA.eval("dose = said * time"), KNOWN)
    assert flagged(model.fit, None, "'dose' follows")


@pytest.mark.parametrize(
    ("name", "term"), [("framing", "question"), ("trec_relevance", "C(query)")]
)
def test_a_level_that_never_gets_one_label_is_no_computed_column(name, term):
    data = shared(f"{name}.csv").assign(y=lambda d: np.sin(d.index))
    known = {"noisy": data["gold"].where(data["labelled"] == 1)}
    assert not flagged(NoisyGLM.from_formula(f"y ~ noisy + {term}", data, known).fit, None, "exact")


def test_an_offset_computed_from_the_label_is_named():
    with pytest.warns(elnoise.IdentificationWarning, match="'offset' follows"):
        NoisyGLM.from_formula("y ~ said", DATA, KNOWN, offset=DATA["said"] / 2).fit()


@every_regression
def test_the_callers_own_copy_of_the_label_is_corrected(model):
    right = model("said + male + I(said * male)", DATA, KNOWN).fit().params
    for term in ("I(DATA.said * male)", "I(DATA['said'].to_numpy() * DATA.male)"):
        assert_allclose(model(f"said + male + {term}", DATA, KNOWN).fit().params, right)


@every_fit
def test_an_overwritten_label_is_named(fit):
    assert flagged(fit, DATA.assign(said=DATA["gold"].fillna(DATA["said"])), "overwritten")
    assert not flagged(fit, DATA, "")


def test_one_overwritten_label_among_several_is_named():
    data = DATA.assign(other=DATA["gold"].fillna(DATA["said"][::-1].reset_index(drop=True)))
    assert flagged(logit(data, "said + other ~ 1", validated="gold").fit_aipw, None, "'other'")
    data = DATA.assign(sex=DATA["male"][:300])
    model = NoisyGLM.from_formula("y ~ said + male", data, KNOWN | {"male": "sex"})
    assert flagged(model.fit, None, "disagrees with 'male'")


def test_a_perfect_label_fits_and_few_rows_leave_only_a_note():
    results = FITS["fit_aipw"](DATA.assign(said=DATA["true"], gold=DATA["true"][:60]))
    assert results.class_proportions[1] == pytest.approx(DATA["true"].mean(), abs=1e-3)
    assert "None of the 60 validated rows" in str(results.summary())


@pytest.mark.parametrize("names", [["Fraud", "Legit"], [1, 2]])
def test_a_positive_class_chosen_by_sorting_is_named(names):
    data = DATA[:1000].assign(said=np.repeat(names, [300, 700]))
    rates, words = "sensitivity = 0.8, specificity = 0.99", f"take '{names[1]}' as the positive"
    outside = {"rates": {"said": rates}}
    for call in (
        lambda: logit(data, constraints=rates),
        lambda: logit(data, constraints="no_noise").fit().sensitivity({"sensitivity": 0.9}),
        *(lambda model=model: model("said", data, **outside) for model in REGRESSIONS.values()),
    ):
        with pytest.warns(elnoise.ELNoiseWarning, match=words):
            call()
    results = logit(data, constraints=rates, reference=names[1]).fit()
    assert results.class_proportions[names[0]] == pytest.approx(0.29 / 0.79, abs=1e-3)
    logit(data, constraints=rates, reference=names[0])
    logit(data, constraints=rates, classes=names)
    NoisyGLM.from_formula("y ~ said", data, reference=names[0], **outside)


@pytest.mark.parametrize(
    "names", [(0.0, 1.0), (False, True), (-1, 1), ("No", "Yes"), ("N", "Y"), ("ham", "spam")]
)
def test_a_plain_coding_needs_no_reference(names):
    with caught() as found:
        logit(DATA.assign(said=DATA["said"].map(dict(enumerate(names)))), constraints=RATES)
    assert not found


@every_fit
def test_a_filler_in_the_validated_column_is_named(fit):
    data = DATA.assign(**{c: DATA[c].map({0: "no", 1: "yes"}) for c in ("said", "gold")})
    data.loc[::50, "said"] = "Unknown"
    assert flagged(fit, data.fillna({"gold": "Unknown"}), "is 'Unknown' in 90% of rows")


def levels_file():
    rng = np.random.default_rng(0)
    true = rng.choice(["None", "Light", "Heavy"], N, p=[0.5, 0.3, 0.2])
    said = np.where(rng.random(N) < 0.2, rng.permutation(true), true)
    return io.StringIO(DATA.assign(said=said, gold=pd.Series(true[:300])).to_csv(index=False))


@every_fit
def test_a_class_that_was_read_as_missing_is_named(fit):
    data = pd.read_csv(levels_file(), na_values="None")
    assert flagged(fit, data, "keep_default_na=False")


def test_keep_default_na_gives_the_share():
    data = pd.read_csv(levels_file(), keep_default_na=False, na_values=[""])
    share = FITS["fit_aipw"](data).summary_frame("proportions").loc["w[Heavy]"]
    assert share["lower"] < 0.2 < share["upper"] < 0.3


def judged():
    rng = np.random.default_rng(0)
    true = rng.choice(np.arange(1, 6), N, p=[0.1, 0.2, 0.3, 0.2, 0.2])
    said = (true + rng.choice([-1, 0, 1], N, p=[0.15, 0.7, 0.15])).clip(2, 5)
    return DATA.assign(said=said, gold=pd.Series(true[:400]))


def test_a_score_that_the_judge_never_gives_is_a_class():
    data = judged()
    by_label = pd.crosstab(data["said"], data["gold"], normalize="index")
    shares = data["said"].value_counts(normalize=True) @ by_label  # post-stratification
    assert_allclose(FITS["fit_aipw"](data).class_proportions, shares)
    ordinal = NoisyOrderedModel.from_formula("said ~ x", data, KNOWN).fit()
    assert stats.logistic.cdf(ordinal.params["1/2"]) == pytest.approx(shares[1], abs=0.005)
    text = data.assign(**{c: data[c].map(dict(enumerate("-abcde"))) for c in ("said", "gold")})
    with pytest.raises(DataError, match="list every class in classes="):
        logit(text, validated="gold")
    results = logit(text, validated="gold", classes=list("abcde")).fit_aipw()
    assert_allclose(results.class_proportions, shares)


@pytest.mark.parametrize(
    "spoil", [lambda g: g.fillna(0), lambda g: g.replace(1, 99), lambda g: g - 1]
)
def test_a_filler_a_code_or_another_coding_is_no_unused_score(spoil):
    data = judged()
    with pytest.raises(DataError, match="unknown label"):
        logit(data, validated=spoil(data["gold"]))


def test_noise_by_refuses_a_continuous_column():
    with pytest.raises(DataError, match="3,000 groups in 3,000 rows"):
        logit(DATA, noise_by="x")
    with pytest.raises(DataError, match="1,500 groups in 1,500 rows"):
        NoisyGLM.from_formula("y ~ said", DATA[:1500], rates={"said": RATES}, noise_by="x")


def test_a_refused_covariance_offers_only_those_that_work():
    model = logit(DATA, validated="gold")
    weighted = logit(DATA, validated="gold", sampling_weights=1 + DATA["male"])
    for fit in (model.fit_aipw, weighted.fit, NoisyGLM.from_formula("y ~ said", DATA, KNOWN).fit):
        with pytest.raises(ELNoiseError, match="'HC0', 'HC1', 'cluster', 'bootstrap'"):
            fit(cov_type="HC3")
        for groups in (["male", "grade"], DATA[["male", "grade"]], (DATA["male"], DATA["grade"])):
            with pytest.raises(ELNoiseError, match="Two-way clustering"):
                fit(cov_type="cluster", cov_kwds={"groups": groups})
    with pytest.raises(ELNoiseError, match="'nonrobust'"):
        model.fit(cov_type="HC3")


def test_mice_is_told_how_to_pool_a_regression():
    data = mice.MICEData(DATA[["y", "said"]].astype(float))
    imputer = mice.MICE("y ~ said", NoisyGLM, data, init_kwds={"rates": {"said": RATES}})
    with pytest.raises(ELNoiseError, match="Rubin's rules"):
        imputer.fit(1, 2)
    with pytest.raises(TypeError, match="'covtype'"):
        NoisyGLM.from_formula("y ~ said", DATA, KNOWN).fit(covtype="HC1")


def test_a_joint_distribution_is_passed_as_its_draws():
    results, law = logit(DATA, constraints=RATES).fit(), stats.dirichlet([85, 15])
    with pytest.raises(ELNoiseError, match="draws as a data frame"):
        results.sensitivity({"sensitivity": law})
    draws = pd.DataFrame(law.rvs(3, random_state=0), columns=["T[1|1]", "T[0|1]"])
    assert results.sensitivity(draws)["scenario"].nunique() == 3


def test_a_learner_that_separates_the_classes_is_told_what_fits():
    data = DATA.eval("x = x + 12 * true")
    model = logit(data, "said ~ x", validated="gold", learner=LogisticRegression())
    with pytest.raises(elnoise.IdentificationError, match=r"drop learner=.*use fit\(\)"):
        model.fit_aipw()
    assert model.fit().class_proportions[1] == pytest.approx(data["true"].mean(), abs=0.01)
