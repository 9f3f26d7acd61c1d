"""What a learner is given: text, sparse matrices, categories, gaps, counts, weights and seeds."""

import io

import numpy as np
import pandas as pd
import pytest
import sklearn
from scipy import sparse, special
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, StackingClassifier, VotingClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.frozen import FrozenEstimator
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import FixedThresholdClassifier, GridSearchCV, StratifiedKFold
from sklearn.multiclass import OneVsRestClassifier
from sklearn.naive_bayes import GaussianNB, MultinomialNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.tree import DecisionTreeClassifier, ExtraTreeClassifier

import elnoise
from elnoise import DataError, ELNoiseError, ELNoiseWarning, ELNoisyLogit, datasets

from support import caught, simulate

RATES = np.array([[0.9, 0.2], [0.1, 0.8]])


def fit(data, formula="noisy ~ x1 + x2", rng=None, **options):
    """A fit whose checks may fail, since most of these learners are poor."""
    model = ELNoisyLogit.from_formula(formula, data, **options)
    with caught():
        return model.fit(rng=rng)


def saved(fitted, **options):
    file = io.BytesIO()
    fitted.save(file, **options)
    return file.getvalue()


def messages(n=800, seed=0):
    """Twelve words each, from a vocabulary that depends on the true class."""
    rng = np.random.default_rng(seed)
    true = rng.integers(2, size=n)
    words = rng.integers(20, size=(n, 12)) + 4 * true[:, None]
    text = [" ".join(f"w{word}" for word in row) for row in words]
    return pd.DataFrame(
        {"text": text, "true": true, "noisy": datasets.corrupt_labels(true, RATES, rng)}
    )


def reader():
    return make_pipeline(CountVectorizer(), MultinomialNB())


class Spy:
    """Keeps the tables that it is given, and scores by their first numeric column."""

    def fit(self, x, y):
        self.x = x
        return self

    def predict_proba(self, x):
        self.new = x
        x = x.select_dtypes("number").fillna(0) if isinstance(x, pd.DataFrame) else x
        x = x.toarray() if sparse.issparse(x) else np.asarray(x, dtype=float)
        p = special.expit(x.reshape(len(x), -1)[:, 0])
        return np.column_stack([1 - p, p])


def spy(results):
    return results._layout.learner.models[0]


@pytest.fixture
def mixed():
    data = simulate(400, 2)
    return data.assign(
        g=pd.Categorical(np.resize(["b", "c", "a"], 400), ["c", "b", "a"]),
        x2=data["x2"].astype("float32").mask(data.index % 4 == 0),
        count=pd.array(np.resize([1, 2, None, 5, 7], 400), "Int64"),
    )


@pytest.mark.slow
def test_texts_give_a_saved_classifier_that_keeps_its_limit():
    data, test = messages(2000), messages(4000, 1)
    model = ELNoisyLogit.from_formula(
        "noisy ~ text", data, validated=data["true"][:500], learner=reader()
    )
    results = model.fit_aipw()
    rule = elnoise.load(saved(results.np_classifier({0: 0.05})))
    errors = rule.evaluate(test, "true")["error"]
    assert errors[0] == pytest.approx(0.05, abs=0.025) and errors[1] < 0.15
    texts = test["text"][:5]
    for new in (texts, texts.tolist(), texts.to_numpy(), {"text": texts}):
        assert rule.predict(new).tolist() == rule.predict(test[:5]).tolist()
    assert rule.predict(texts[0]).item() == rule.predict(texts)[0]
    assert results.predict({"text": ["w1", None, " "]})[1].isna().tolist() == [False, True, True]
    assert np.allclose(elnoise.load(saved(model)).fit_aipw().params, results.params)


@pytest.mark.slow
def test_every_way_of_giving_texts_agrees():
    data, new = messages(), messages(20, 1)
    expected = fit(data, "noisy ~ text", learner=reader())
    assert np.allclose(expected.transition_matrix, RATES, atol=0.05)
    assert np.allclose(expected.predict(data), expected.predict())
    by_name = make_pipeline(make_column_transformer((CountVectorizer(), "text")), MultinomialNB())
    assert np.allclose(fit(data, "noisy ~ text", learner=by_name).params, expected.params)
    for exog in (data["text"].tolist(), data["text"], data[["text"]]):
        with caught():
            results = ELNoisyLogit(data["noisy"], exog, learner=reader()).fit()
        assert np.allclose(results.predict(new["text"].tolist()), expected.predict(new))


@pytest.mark.parametrize("kind", [sparse.csr_matrix, sparse.coo_array, np.float32, "wide", "cube"])
def test_a_matrix_reaches_the_learner_as_it_is(kind):
    data = simulate(300, 2)
    x = data[["x1", "x2"]].to_numpy()
    shaped = {"wide": np.tile(x, 150).astype("float32"), "cube": x[:, :, None]}
    x = shaped[kind] if kind in shaped else kind(x)
    with caught():
        results = ELNoisyLogit(data["noisy"].mask(data.index < 5), x, learner=Spy()).fit()
    results = elnoise.load(saved(results))
    assert np.allclose(results.predict(x)[5:], results.predict())
    for seen in (spy(results).x, spy(results).new):
        assert sparse.issparse(seen) == sparse.issparse(x)
        assert (seen.dtype, seen.shape[1:]) == (x.dtype, x.shape[1:])


def test_a_frame_keeps_its_index_where_the_fit_had_a_sparse_matrix(two):
    x = two[["x1", "x2"]][:300]
    with caught():
        results = ELNoisyLogit(two["noisy"][:300], sparse.csr_array(x), learner=Spy()).fit()
    pd.testing.assert_frame_equal(results.predict(x[5:9]), results.predict()[5:9])


def test_encode_false_keeps_names_order_types_and_gaps(mixed):
    columns = ["x1", "g", "x2", "count"]
    results = fit(mixed, "noisy ~ x1 + g + x2 + count", learner=Spy(), encode=False)
    seen = spy(results).x
    assert results.nobs == 400
    pd.testing.assert_frame_equal(seen, mixed.loc[seen.index, columns])
    new = {"count": [None, 2], "x2": [np.nan, 1], "g": ["a", "d"], "x1": [0.5, 1]}
    assert results.predict(new).notna().all(axis=None)
    seen = spy(results).new
    assert list(seen) == columns and seen["x2"].dtype == "float32"
    assert seen["g"].cat.codes.tolist() == [2, 3]  # a booster reads the codes


def test_encode_is_refused_where_it_has_no_meaning(mixed):
    with pytest.raises(DataError, match="can only list them"):
        fit(mixed, "noisy ~ x1 * g", learner=Spy(), encode=False)
    with pytest.raises(ELNoiseError, match="needs learner="):
        fit(mixed, encode=False)
    with pytest.raises(ELNoiseError, match="True, False or None"):
        fit(mixed, learner=Spy(), encode="no")
    with pytest.raises(DataError, match="different values"):
        fit(messages(), "noisy ~ text", learner=reader(), encode=True)
    with pytest.raises(ELNoiseError, match=r"(?s)as they are.*convert string.*encode=True"):
        fit(messages(), "noisy ~ text", learner=GaussianNB())


def test_encoded_columns_come_in_the_formulas_order(mixed):
    seen = spy(fit(mixed, "noisy ~ x1 + g + I(2 * x1)", learner=Spy())).x
    assert set(seen[:, 1:3].ravel()) == {0, 1} and (seen[:, 3] == 2 * seen[:, 0]).all()


@pytest.mark.slow
def test_a_learner_that_needs_the_datas_names_gets_them(mixed):
    one_hot = make_column_transformer((OneHotEncoder(), ["g"]), remainder="passthrough")
    learner = make_pipeline(one_hot, LogisticRegression())
    results = fit(mixed, "noisy ~ x1 + g", learner=learner)
    assert np.allclose(results.predict(mixed), results.predict())
    assert results._layout.learner.models[0].feature_names_in_.tolist() == ["x1", "g"]
    with pytest.raises(ELNoiseError, match="cannot be trained"):  # g would lose its meaning
        fit(mixed, "noisy ~ x1 + C(g)", learner=learner)
    booster = HistGradientBoostingClassifier(max_iter=2, monotonic_cst={"x1": 1})
    assert spy(fit(mixed, "noisy ~ g + x1", learner=booster)).feature_names_in_[-1] == "x1"


class NoBrackets(GaussianNB):
    """Refuses names such as g[T.b], as xgboost and lightgbm do."""

    def fit(self, X, y):
        assert not any("[" in name for name in getattr(X, "columns", ()))
        return super().fit(X, y)


def test_a_pipeline_that_refuses_the_dummies_names_gets_an_array(mixed):
    results = fit(mixed, "noisy ~ x1 + g", learner=make_pipeline(NoBrackets()))
    assert np.allclose(results.params, fit(mixed, "noisy ~ x1 + g", learner=GaussianNB()).params)


def test_gaps_that_the_learner_could_take_are_not_dropped_in_silence(mixed):
    imputing = make_pipeline(SimpleImputer(), GaussianNB())
    for learner in (imputing, HistGradientBoostingClassifier()):
        with pytest.warns(ELNoiseWarning, match="100 of 400 rows.*encode=False"):
            ELNoisyLogit.from_formula("noisy ~ x1 + x2", mixed, learner=learner)
    with caught() as said:
        ELNoisyLogit.from_formula("noisy ~ x1 + x2", mixed, learner=imputing, encode=True)
        ELNoisyLogit.from_formula(
            "noisy ~ x2", mixed, learner=make_pipeline(StandardScaler(), GaussianNB())
        )
        ELNoisyLogit(mixed["noisy"][5:].reindex(mixed.index), mixed[["x1"]], learner=imputing)
    assert not said


@pytest.mark.parametrize("formula", ["noisy ~ x1 + x2", "noisy ~ np.exp(x1) + x2 + site"])
def test_training_rows_are_known_after_rounding(formula):
    data = simulate(300, 2)
    results = fit(data, formula, learner=KNeighborsClassifier(1))
    single = data.astype({"x1": "float32", "x2": "float32"})
    last_bit = data.assign(x1=np.nextafter(data["x1"], 9))
    for again in (single, last_bit):
        assert np.allclose(results.posterior(again), results.posterior(), atol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("n_cells", "n"), [(16, 20_000), (200, 6000)])
def test_counts_act_as_repeated_rows(n_cells, n):
    rng = np.random.default_rng(0)
    cell = rng.integers(n_cells, size=n)
    x = np.linspace(-6, 6, n_cells)[cell]
    true = (x > rng.logistic(size=n)).astype(int)
    rows = pd.DataFrame({"x": x, "noisy": datasets.corrupt_labels(true, RATES, rng)})
    table = rows.value_counts().sort_index().reset_index()
    tree = DecisionTreeClassifier(min_samples_leaf=10)
    counted = fit(table, "noisy ~ x", learner=tree, freq_weights="count")
    repeated = fit(table.loc[table.index.repeat(table["count"])], "noisy ~ x", learner=tree)
    scores = pd.DataFrame(repeated.model.exog, repeated.predict().index)
    assert np.allclose(counted.model.exog, scores.groupby(level=0).mean())
    assert np.allclose(counted.transition_matrix, repeated.transition_matrix, atol=0.005)
    assert np.allclose(counted.transition_matrix, RATES, atol=0.03)
    assert counted.predict().index.equals(table.index)


class WarmStart:
    """No scikit-learn object, so it is copied with whatever it has learned."""

    def fit(self, x, y):
        self.slopes = getattr(self, "slopes", 0) + np.asarray(x).T @ (y - y.mean()) / len(y)
        return self

    def predict_proba(self, x):
        p = special.expit(x @ self.slopes)
        return np.column_stack([1 - p, p])


@pytest.mark.slow
def test_a_copy_that_is_already_trained_gives_a_warning():
    data = simulate(400, 2)
    x, y = data[["x1", "x2"]].to_numpy(), data["noisy"].to_numpy()
    tree = ExtraTreeClassifier().fit(x, y)
    frozen = FrozenEstimator(tree)
    trained = [frozen, CalibratedClassifierCV(frozen), WarmStart().fit(x, y)]
    for learner in (*trained, tree, WarmStart()):
        with caught() as said:
            ELNoisyLogit(y, x, learner=learner).fit()
        assert any("already trained" in str(w.message) for w in said) == (learner in trained)
    assert tree.random_state is None


@pytest.mark.slow
def test_the_seed_reaches_splitters_and_a_grids_candidates():
    data, state = simulate(300, 2), np.random.get_state()[1].copy()  # noqa: NPY002
    splitter, candidate = StratifiedKFold(2, shuffle=True), ExtraTreeClassifier(max_depth=3)
    grid = GridSearchCV(Pipeline([("last", GaussianNB())]), {"last": [candidate]}, cv=2)
    for learner in (CalibratedClassifierCV(GaussianNB(), cv=splitter), grid):
        assert fit(data, learner=learner).params.equals(fit(data, learner=learner).params)
    assert splitter.random_state is candidate.random_state is None
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.slow
@pytest.mark.parametrize("routing", [False, True])
def test_weights_pass_through_every_wrapper(routing):
    data = simulate(300, 2).assign(w=lambda d: np.where(d["x2"] > 0, 9, 1))
    expected = fit(data, learner=GaussianNB(), sampling_weights="w").model.exog
    for learner in (
        VotingClassifier([("a", GaussianNB()), ("b", GaussianNB())], voting="soft"),
        OneVsRestClassifier(GaussianNB()),
        make_pipeline(StandardScaler(), GaussianNB()),
        make_pipeline(StandardScaler(), FixedThresholdClassifier(GaussianNB())),
    ):
        with sklearn.config_context(enable_metadata_routing=routing):
            found = fit(data, learner=learner, sampling_weights="w").model.exog
        assert np.allclose(found, expected, atol=1e-5)


@pytest.mark.slow
def test_a_default_stack_is_taken():
    stack = StackingClassifier([("a", GaussianNB())], cv=2)
    assert "learner score 1" in fit(simulate(300, 2), learner=stack).model.exog_names


def test_validated_may_be_a_dict_from_the_response(two):
    data = two[["noisy", "x1"]].assign(checked=two["true"][:300])
    expected = ELNoisyLogit.from_formula("noisy ~ x1", data, validated="checked")._inputs.rows.known
    for column in ("checked", data["checked"]):
        model = ELNoisyLogit.from_formula("noisy ~ .", data, validated={"noisy": column})
        assert model.exog_names == ["Intercept", "x1"]
        assert (model._inputs.rows.known == expected).all()
    design = data[["x1"]].assign(const=1)
    model = ELNoisyLogit(data["noisy"], design, validated={"noisy": data["checked"]})
    assert (model._inputs.rows.known == expected).all()
    with pytest.raises(DataError, match="use NoisyGLM"):
        ELNoisyLogit.from_formula("noisy ~ x1", data, validated={"x1": "checked"})


@pytest.mark.parametrize(
    ("method", "name", "value"),
    [
        ("fit", "method", "bfgs"),
        ("fit", "l2", -1),
        ("fit", "tol", 0),
        ("fit", "n_starts", 0),
        ("fit", "diag_penalty", -1),
        ("fit", "shrink_rates", True),
        ("fit_aipw", "validation_prob", 2),
        ("fit_aipw", "cov_type", "nonrobust"),
        ("fit_aipw", "auxiliary", 3),
    ],
)
def test_bad_arguments_are_refused_before_any_training(two, monkeypatch, method, name, value):
    model = ELNoisyLogit.from_formula("noisy ~ x1", two, validated=two["true"][:99], learner=Spy())
    monkeypatch.setattr(Spy, "fit", lambda *_: pytest.fail("The learner was trained."))
    with pytest.raises(ELNoiseError, match=name):
        getattr(model, method)(**{name: value})


def labelled_once(n):
    rng = np.random.default_rng(1)
    x = 3 * rng.standard_normal(n)
    noisy = datasets.corrupt_labels((x > rng.logistic(size=n)).astype(int), RATES, rng)
    text = [f"level{round(value) + 20} id{i}" for i, value in enumerate(x)]
    return pd.DataFrame({"x": x, "text": text, "noisy": noisy, "count": 25})


@pytest.mark.slow
@pytest.mark.parametrize("column", ["x", "text"])
def test_many_copies_with_one_label_are_not_recalled(column):
    once, tree = labelled_once(200), DecisionTreeClassifier()
    learner = tree if column == "x" else make_pipeline(CountVectorizer(), LogisticRegression())
    options = {"formula": f"noisy ~ {column}", "learner": learner}
    cell = once.loc[[0] * 30].assign(noisy=[0, 1] * 15, x=0.0, text="blank")
    with caught():
        repeated = fit(pd.concat([once] * 25 + [cell], ignore_index=True), **options)
        counted = fit(once, freq_weights="count", **options)
    for res in repeated, counted:
        is_recalled = (res.model.exog[:200, 1] > 0) == once["noisy"]
        assert is_recalled.mean() < 0.85


@pytest.mark.slow
@pytest.mark.parametrize(("n", "is_clustered"), [(30, False), (200, True)])
def test_copies_that_must_be_split_fail_a_check(n, is_clustered):
    data = pd.concat([labelled_once(n)] * 25, ignore_index=True)
    model = ELNoisyLogit.from_formula("noisy ~ x", data, learner=DecisionTreeClassifier())
    across = {"cov_type": "cluster", "cov_kwds": {"groups": data.index // 50}}
    with caught() as found:
        res = model.fit(**(across if is_clustered else {}))
        declared = model.fit(cov_type="cluster", cov_kwds={"groups": data.index % n})
    assert sum("100% of the rows have copies" in str(item.message) for item in found) == 1
    assert "near copies" in res.diagnostics().verdict
    assert "near copies" not in declared.diagnostics().verdict


@pytest.mark.slow
def test_a_rare_labels_table_is_not_taken_for_copies():
    rng, x = np.random.default_rng(2), np.repeat(np.linspace(-3, 3, 200), 25)
    data = pd.DataFrame({"x": x, "noisy": (x - 5.5 > rng.logistic(size=len(x))).astype(int)})
    assert (data.groupby("x")["noisy"].sum() == 0).mean() > 0.6
    with caught():
        basis = fit(data, "noisy ~ x", learner=GaussianNB())._layout.learner
    assert not len(basis.keys) and not basis.split_copies  # no cell lies in one fold
