"""Limits and costs on single cells of the confusion matrix, and many classes."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special

import elnoise
from elnoise import InfeasibleError, datasets, np_rule
from elnoise.neyman_pearson import builder, rules
from elnoise.neyman_pearson.arguments import read_goal
from elnoise.neyman_pearson.lagrangian import NPProblem

from support import fit

MIXED = {0: 0.15, (1, 2): 0.03}


def counted_calls(key, size):
    """The true class of a key, and which calls it counts."""
    if isinstance(key, tuple):
        return key[0], np.arange(size) == key[1]
    return key, np.arange(size) != key


def primal(proba, limits, weights, relax=False):
    """The best randomised rule's objective or, with `relax`, the least addition to the limits."""
    (n, size), masses = proba.shape, proba / proba.sum(axis=0)

    def row(key):
        true, calls = counted_calls(key, size)
        return np.outer(calls, masses[:, true]).ravel()

    objective = sum(weight * row(key) for key, weight in weights.items())
    return optimize.linprog(
        np.r_[0 * objective, 1] if relax else np.r_[objective, 0],
        [np.r_[row(key), -1] for key in limits],
        list(limits.values()),
        sparse.hstack([sparse.eye(n)] * size + [np.zeros((n, 1))]),
        np.ones(n),
        [(0, 1)] * (n * size) + [(0, None if relax else 0)],
    ).fun


def error_of(key, called, proba):
    true, calls = counted_calls(key, proba.shape[1])
    return proba[calls[called], true].sum() / proba[:, true].sum()


def random_proba(n, size, seed=0, spread=2.0):
    return special.softmax(np.random.default_rng(seed).normal(0, spread, (n, size)), axis=1)


def random_problem(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 6))
    cells = list(itertools.permutations(range(size), 2))
    cells = [cells[i] for i in rng.permutation(len(cells))]
    limits = {cell: rng.uniform(0.02, 0.1) for cell in cells[: seed % 3 + 1]}
    limits |= {k: rng.uniform(0.25, 0.5) for k in range(seed // 3 % 3)}
    weights = {k: rng.random() for k in range(size) if k == size - 1 or rng.random() < 0.6}
    weights |= {cell: rng.random() for cell in cells[1 : 1 + 3 * (seed % 2)]}
    return random_proba(300, size, seed), limits, weights


@pytest.mark.parametrize("seed", range(12))
def test_cell_limits_and_costs_equal_the_primal(seed):
    proba, limits, weights = random_problem(seed)
    best, grain = primal(proba, limits, weights), (proba / proba.sum(axis=0)).max()
    rule = np_rule(proba, limits, weights)
    called = rule.predict(proba).to_numpy()
    errors = {key: error_of(key, called, proba) for key in rule.errors.index}
    assert rule.dual_value == pytest.approx(best, abs=1e-8)
    assert_allclose(rule.errors, list(errors.values()), atol=1e-12)
    assert all(errors[key] <= limit + 1e-12 for key, limit in limits.items())
    assert rule.objective == pytest.approx(sum(w * errors[key] for key, w in weights.items()))
    # Whole rows cost at most about one row's mass at each limit's price.
    assert best - 1e-9 <= rule.objective <= best + grain * (1 + rule.multipliers.sum())


def test_rows_are_divided_between_two_calls_that_cost_the_same():
    """Classes 1 and 2 have no weight, and neither can take all that class 0 must give up."""
    proba = random_proba(400, 4)
    limits, weights = {(0, 1): 0.05, (0, 2): 0.05}, {(3, 0): 1, (0, 3): 1, (1, 0): 1, (1, 3): 1}
    rule = np_rule(proba, limits, weights)
    assert rule.objective == pytest.approx(primal(proba, limits, weights), abs=0.01)


@pytest.mark.slow
def test_infeasible_cells_give_the_nearest_limits_under_the_same_keys():
    proba, limits = random_proba(300, 3), {0: 0.02, (1, 0): 0.02}
    with pytest.raises(InfeasibleError, match=r"\(1, 0\)") as raised:
        np_rule(proba, limits)
    nearest = raised.value.nearest
    assert list(nearest) == list(limits) and np_rule(proba, nearest).feasible
    assert nearest[1, 0] == pytest.approx(0.02 + primal(proba, limits, {2: 1}, True), abs=0.005)


def test_a_cost_matrix_has_true_classes_in_its_rows():
    proba, costs = random_proba(300, 3), np.array([[0, 5, 1], [1, 0, 2], [0.5, 3, 0]])
    bayes = (proba / proba.mean(axis=0) @ costs).argmin(axis=1)
    for weights in (costs, costs.tolist(), pd.DataFrame(costs).iloc[::-1]):
        assert (np_rule(proba, {0: 0.99}, weights).predict(proba) == bayes).all()


@pytest.mark.slow
def test_a_tuple_that_is_a_label_means_the_class(tmp_path):
    proba, labels = random_proba(200, 3), ["a", "b", ("a", "b")]
    frame = pd.DataFrame(proba, columns=pd.Index(labels, tupleize_cols=False))
    rule = np_rule(frame, {("a", "b"): 0.1, (("a", "b"), "a"): 0.01})
    plain = np_rule(proba, {2: 0.1, (2, 0): 0.01})
    assert rule.predict(frame).tolist() == [labels[k] for k in plain.predict(proba)]
    assert rule.alpha.to_dict() == {("a", "b"): 0.1, (("a", "b"), "a"): 0.01}
    rule.save(tmp_path / "rule")
    assert elnoise.load(tmp_path / "rule").predict(frame).equals(rule.predict(frame))


@pytest.mark.parametrize(
    ("alpha", "weights", "message"),
    [
        ({(0, 0): 0.1}, None, "a right answer"),
        ({(0, 7): 0.1}, None, "unknown label 7"),
        ({(0, 1, 2): 0.1}, None, "neither a class"),
        ({(0, 1): 2}, None, "between 0 and 1"),
        ({0: 0.1}, {(1, 2): -1}, "at least 0"),
        ({0: 0.1}, {(1, 2): "high"}, "finite numbers"),
        ({0: 0.1}, np.ones((3, 3)), "diagonal must be 0"),
        ({0: 0.1}, np.ones((2, 3)), "true classes in its rows"),
    ],
)
def test_bad_cells_are_refused(alpha, weights, message):
    with pytest.raises(elnoise.ELNoiseError, match=message):
        np_rule(random_proba(20, 3), alpha, weights)


@pytest.mark.slow
def test_250_classes():
    proba = random_proba(1500, 250, spread=6)
    rule = np_rule(proba, {249: 0.05, (200, 130): 0.001})
    called = rule.predict(proba).to_numpy()
    assert len(set(called)) > 240 and error_of((200, 130), called, proba) <= 0.001
    assert error_of(249, called, proba) == pytest.approx(rule.errors[249])
    assert rule.errors[249] <= 0.05
    proba[0, 0] = np.nan
    assert rule.predict(proba[:2]).isna().tolist() == [True, False]


def test_a_held_out_task_may_have_negative_masses():
    rng, proba = np.random.default_rng(0), random_proba(600, 3).T
    masses = proba + rng.normal(0, 0.2, proba.shape)
    masses /= masses.sum(axis=1, keepdims=True)
    shares = proba.mean(axis=1)
    goal = read_goal(MIXED, None, (0, 1, 2), 0, shares)
    task = NPProblem(proba / shares[:, None], masses, goal.weights, goal.limits, True, goal.cells)
    rule = rules.build_rule(
        task, goal, shares, rules.held_out_solver, lambda _: None, "raise", "er"
    )
    called = goal.error_types.decide(proba, rule.costs)
    errors = np.array([error_of(key, called, masses.T) for key in MIXED])
    slack = np.array(list(MIXED.values())) - errors
    assert masses.min() < 0 and (slack >= 0).all() and (slack < 2 * masses.max()).all()


@pytest.fixture(scope="module")
def results():
    data = datasets.make_multiclass("a", 6000)
    return fit(data, data.attrs["formula"])


@pytest.fixture(scope="module")
def fresh():
    return datasets.make_multiclass("a", 30_000, rng=1)


@pytest.fixture(scope="module")
def binary():
    data = datasets.make_binary(n=1500)
    return fit(data, data.attrs["formula"])


@pytest.mark.slow
@pytest.mark.parametrize("delta", [None, 0.1])
@pytest.mark.parametrize("method", ["cx", "er"])
def test_a_cell_limit_holds_on_true_labels(results, fresh, method, delta):
    rule = results.np_classifier({2: 0.2, (1, 0): 0.04}, method=method, delta=delta)
    measured, estimated = rule.evaluate(fresh, "true").iloc[3], rule.summary_frame().iloc[3]
    called = rule.predict(fresh)[fresh["true"] == 1]
    assert measured["error"] == (called == 0).mean() and measured["rows"] == len(called)
    assert abs(measured["error"] - estimated["error"]) < 3 * estimated["std_err"]
    assert estimated["binds"] and "1->0" in str(rule.summary())
    margin = 0 if delta is None else 1.28155 * estimated["std_err"]
    assert estimated["error"] + margin == pytest.approx(0.04, abs=0.003)


@pytest.mark.parametrize("method", ["cx", "er"])
def test_a_classs_cells_add_up_to_it_in_value_and_in_standard_error(results, method):
    whole = results.np_classifier({0: 0.1}, {1: 1, 2: 2}, method)
    cells = results.np_classifier({0: 0.1}, {(1, 0): 1, (1, 2): 1, 2: 2}, method)
    assert cells.objective == pytest.approx(whole.objective)
    assert_allclose(cells.errors_se.iloc[:3], whole.errors_se)
    (line,) = (line for line in str(whole).splitlines() if "Objective" in line)
    assert "std err" in line and line.strip() in str(cells)


@pytest.mark.parametrize("method", ["cx", "er", "umbrella"])
def test_with_two_classes_a_cell_is_its_class(binary, method):
    whole, cell = (binary.np_classifier({k: 0.15}, None, method, 0.2) for k in (1, (1, 0)))
    assert_allclose(cell.errors, whole.errors[[0, 1, 1]], atol=1e-12)
    assert_allclose(cell.errors_se, whole.errors_se[[0, 1, 1]])
    assert cell.objective == pytest.approx(whole.objective)


def test_cells_survive_saving(results, fresh, tmp_path):
    rule = results.np_classifier(MIXED)
    rule.save(tmp_path / "rule")
    for copy in (elnoise.load(tmp_path / "rule"), pickle.loads(pickle.dumps(rule))):
        assert copy.predict(fresh).equals(rule.predict(fresh)) and str(copy) == str(rule)


@pytest.mark.slow
def test_tradeoff_over_a_cell(results):
    frame = results.np_tradeoff({0: 0.15, (1, 0): [1e-4, 0.04]}, "overall")
    rule = results.np_classifier({0: 0.15, (1, 0): 0.04}, "overall")
    assert frame["feasible"].tolist() == [False, True] and frame["alpha[1->0]"][1] == 0.04
    assert frame["objective"][1] == pytest.approx(rule.objective)
    assert frame["error[1->0]"][1] == pytest.approx(rule.errors[1, 0])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["cx", "er"])
def test_a_large_model_gets_its_rule_without_a_covariance(results, method, monkeypatch, tmp_path):
    expected = results.np_classifier(MIXED, method=method)
    monkeypatch.setattr(builder, "ROUTINE_PARAMETERS", 1)
    rule = results.np_classifier(MIXED, method=method)
    assert rule.errors.equals(expected.errors) and rule.errors_se.isna().all()
    rule.save(tmp_path / "rule")
    assert "no standard errors" in str(elnoise.load(tmp_path / "rule"))
    assert results.np_classifier({0: 0.2}, method=method, delta=0.2).errors_se.notna().all()
    with pytest.warns(elnoise.ELNoiseWarning, match="no standard errors"):
        assert results.np_tradeoff({0: 0.1})["std_err"].isna().all()
    monkeypatch.setattr(builder, "MAX_DENSE_PARAMETERS", 1)
    with pytest.raises(elnoise.ELNoiseError, match="delta= needs"):
        results.np_classifier(MIXED, method=method, delta=0.2)
