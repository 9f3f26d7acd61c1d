"""The dual solvers, against the primal linear programme and R's npcs."""

import itertools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse, special

from elnoise import ELNoiseWarning, InfeasibleError, np_rule

from support import DATA


def primal(proba, limits, weights, relax=False):
    """The best randomised rule's objective or, with `relax`, the least addition to the limits."""
    n, size = proba.shape
    masses = sparse.block_diag(list((proba / proba.sum(axis=0)).T[:, None, :])).toarray()
    rows = np.c_[-masses[list(limits)], np.full(len(limits), -1.0)]
    cost = np.r_[np.zeros(n * size), 1] if relax else np.r_[-weights @ masses, 0]
    one_class = sparse.hstack([sparse.eye(n)] * size + [np.zeros((n, 1))])
    bounds = [(0, 1)] * (n * size) + [(0, None if relax else 0)]
    found = optimize.linprog(
        cost, rows, np.array([*limits.values()]) - 1, one_class, np.ones(n), bounds
    )
    return None if found.fun is None else found.fun + weights.sum() * (not relax)


def errors_of(rule, proba):
    wrong = rule.predict(proba).to_numpy()[:, None] != np.arange(proba.shape[1])
    return (proba * wrong).sum(axis=0) / proba.sum(axis=0)


# An infeasible draw takes twenty times as long as a feasible one. These repeat the number of limits
# and the outcome of another draw, so they are left out.
REPEATED = {(3, False), (9, False), (13, True), (14, False), (14, True)}
DRAWS = sorted(set(itertools.product(range(15), (False, True))) - REPEATED)


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "tied"), DRAWS)
def test_dual_equals_the_primal(seed, tied):
    rng, n_limits = np.random.default_rng(seed), seed % 5 + 1
    size = n_limits + rng.integers(1, 3)
    proba = special.softmax(rng.normal(0, 3.5, (40 if tied else 300, size)), axis=1)
    proba = proba[rng.integers(40, size=300)] if tied else proba
    limits = {int(k): rng.uniform(0.04, 0.4) for k in rng.permutation(size)[:n_limits]}
    weights = rng.random(size) * [k not in limits or rng.random() < 0.5 for k in range(size)]
    best = primal(proba, limits, weights)
    try:
        rule = np_rule(proba, limits, weights)
    except InfeasibleError as error:
        # Whole rows, or whole groups of tied rows, can need a little more than a random split.
        grain = (proba / proba.sum(axis=0)).max() * (12 if tied else 1)
        least = primal(proba, limits, weights, relax=True)
        assert least <= error.relaxation <= least + 2 * grain
        assert best is None or "same probabilities" in str(error)
        assert np_rule(proba, error.nearest, weights).feasible
        return
    assert rule.dual_value == pytest.approx(best, abs=1e-8)
    errors = errors_of(rule, proba)
    assert_allclose(rule.errors, errors, atol=1e-12)
    assert all(errors[k] <= limit + 1e-12 for k, limit in limits.items())
    assert best - 1e-9 <= rule.objective <= best + (0.3 if tied else 0.04) * weights.sum()


@pytest.fixture
def npcs():
    return pd.read_csv(DATA / "posterior_reference.csv"), {"1": 0.05, "3": 0.01}, [0, 1, 0]


@pytest.mark.slow
def test_npcs_values(npcs):
    rule = np_rule(*npcs)
    assert_allclose(rule.multipliers, [1.67476, 10.26060], atol=1e-5)
    assert rule.dual_value == pytest.approx(0.28127736, abs=1e-8)
    assert rule.predict(npcs[0][["3", "1", "2"]]).equals(rule.predict(npcs[0]))


@pytest.mark.slow
def test_hooke_jeeves_repeats_and_comes_close(npcs):
    first, second = (np_rule(*npcs, solver="hooke-jeeves") for _ in range(2))
    assert first.multipliers.equals(second.multipliers)
    assert 0.28127736 - 1e-3 < first.dual_value <= 0.28127737


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["exact", "hooke-jeeves"])
def test_infeasible_limits(npcs, solver):
    proba, limits = npcs[0], {"1": 0.001, "2": 0.001}
    with pytest.raises(InfeasibleError, match="nearest limits"):
        np_rule(proba, limits, solver=solver)
    with pytest.warns(ELNoiseWarning, match="infeasible"):
        rule = np_rule(proba, limits, solver=solver, on_infeasible="warn")
    assert not rule.feasible and rule.dual_value > 1
    assert rule.multipliers.max() == pytest.approx(200, rel=0.01)


def test_two_classes_take_the_least_safe_threshold():
    p = np.random.default_rng(0).integers(1, 10, 500) / 10
    rule = np_rule(np.c_[1 - p, p], 0.2)
    safe = min(t for t in np.unique(p) if (1 - p)[p > t].sum() <= 0.2 * (1 - p).sum())
    assert (rule.predict(np.c_[1 - p, p]) == (p > safe)).all()


def test_a_class_that_is_perfectly_separated_costs_nothing():
    logits = np.random.default_rng(0).normal(0, 3, (600, 4))
    logits[:, 3] = np.where(np.arange(600) < 50, 60, -60)
    proba = special.softmax(logits, axis=1)
    rule = np_rule(proba, {0: 0.1, 3: 0.01})
    assert rule.errors[3] <= 0.01 and rule.objective < rule.dual_value + 0.01
