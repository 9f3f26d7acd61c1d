"""`shrink_rates`: the fixed point against a plain loop, its prior's derivatives, and its uses."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import elnoise
from elnoise import ELNoiseError, ELNoisyLogit
from elnoise.likelihood.loglike import Order
from elnoise.optimize.constant_raters import constant_raters
from elnoise.optimize.large.simplexes import Simplexes

import designs
from support import caught, fit, jacobian, shared, simulate


def crowd(seed=0, **options):
    return designs.crowd(np.random.default_rng(seed), **options)


def shrunk(wide, design, strength=True, **options):
    return ELNoisyLogit(wide, design, **options).fit(shrink_rates=strength)


@pytest.fixture(scope="module")
def small():
    wide, data = crowd(n=300, raters=12, coef=(-0.5, 1.0), spammers=0.2)
    return wide, data[["const", "x"]], data["true"]


@pytest.fixture(scope="module")
def results(small):
    return shrunk(*small[:2])


def test_each_posterior_follows_from_the_other_items(small):
    wide, design, _ = small
    results = shrunk(wide, design[["const"]], 6.0)
    posterior, votes = results.posterior().to_numpy(), wide.to_numpy()
    prior = results._estimates.shrinkage.counts.reshape(-1, 2, 2)
    assert_allclose(prior.sum(axis=1), 6.0)
    expected, tables = np.tile(results.class_proportions, (len(votes), 1)), []
    for rater, column in enumerate(votes.T):
        counts = prior[rater] + [posterior[column == value].sum(axis=0) for value in (0, 1)]
        tables.append(counts / counts.sum(axis=0))
        for item in np.flatnonzero(~np.isnan(column)):
            own = posterior[item]
            expected[item] *= (counts[int(column[item])] - own) / (counts.sum(axis=0) - own)
    assert_allclose(results.transition_matrix, np.vstack(tables), atol=1e-3)  # where sweeps stop
    # The prior's mean leaves the item out as well, which this loop does not.
    assert_allclose(posterior, expected / expected.sum(axis=1, keepdims=True), atol=0.02)


@pytest.mark.slow
def test_the_derivatives_with_the_prior(small):
    wide, design, _ = small
    wide = wide.iloc[:, :5].mask(np.random.default_rng(0).random((300, 5)) < 0.1, 2.0)
    fitted = shrunk(wide, design, classes=[0, 1], constraints="T_r4[2|0] = 0.1")._fit
    problem = fitted.problem
    theta = fitted.theta * np.random.default_rng(1).uniform(0.9, 1.05, problem.size)
    at = problem.objective(theta)
    slope = jacobian(lambda t: problem.objective(t, Order.VALUE).value, theta)
    assert_allclose(at.gradient, slope, rtol=1e-5, atol=1e-5)
    second = jacobian(lambda t: problem.objective(t, Order.GRADIENT).gradient, theta)
    assert_allclose(at.hessian, second, rtol=1e-5, atol=1e-4)


@pytest.mark.slow
def test_row_order_weights_and_solver_change_nothing(small, results):
    wide, design, _ = small
    assert_allclose(shrunk(wide[::-1], design[::-1]).params, results.params, atol=1e-6)
    by_lbfgs = ELNoisyLogit(wide, design).fit("lbfgs", shrink_rates=True)
    assert_allclose(by_lbfgs.params, results.params, atol=2e-3)
    counts = 1 + np.arange(300) % 2
    repeated = shrunk(*(part.loc[part.index.repeat(counts)] for part in (wide, design)))
    weighted = shrunk(wide, design, freq_weights=counts)
    assert_allclose(weighted.params, repeated.params, atol=2e-3)
    assert_allclose(weighted.bse, repeated.bse, rtol=0.01)


@pytest.mark.slow
def test_a_greater_strength_draws_the_raters_together(small):
    spreads = [
        shrunk(*small[:2], strength).label_accuracy()["sensitivity"].iloc[1::2].std()
        for strength in (1, 30, 10_000)
    ]
    assert spreads[0] > 1.2 * spreads[1] > 12 * spreads[2]


@pytest.mark.slow
def test_with_many_ratings_it_is_the_plain_fit():
    data = designs.diagnostic_tests(np.random.default_rng(0), 20_000)
    plain, pooled = (fit(data, "a + b + c + d ~ x", shrink_rates=s) for s in (False, True))
    assert (abs(pooled.params - plain.params) < 0.25 * plain.bse).all()
    assert_allclose(pooled.bse, plain.bse, rtol=0.03)


def test_constraints_and_validated_rows_hold(small):
    wide, design, true = small
    constraints = "T_r3 = T_r4, T_r5[1|0] = 0.2"
    results = shrunk(wide, design, constraints=constraints, validated=true[:30])
    rates = results.transition_matrix
    assert_allclose(rates.loc["r3"], rates.loc["r4"], atol=1e-9)
    assert rates.loc["r5"].iloc[1, 0] == pytest.approx(0.2)
    assert_allclose(results.posterior()[1][:30], true[:30])


@pytest.mark.slow
def test_it_is_saved(results):
    for remove_data in (False, True):
        results.save(file := io.BytesIO(), remove_data=remove_data)
        loaded = elnoise.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(results.summary())
        if not remove_data:
            assert_allclose(loaded.posterior(), results.posterior())
    assert loaded._estimates.shrinkage.held_out.size == 0
    assert "Dirichlet prior" in str(loaded.summary())


def test_refusals(small, results):
    model = ELNoisyLogit(*small[:2])
    for value in (-1, np.nan, "yes"):
        with pytest.raises(ELNoiseError, match="True, False or"):
            model.fit(shrink_rates=value)
    with pytest.raises(ELNoiseError, match="between raters"):
        model.fit(shrink_rates=True, cov_type="bootstrap")
    with pytest.raises(ELNoiseError, match="shrunk values"):
        results.el_test("x = 0", method="bootstrap")
    with pytest.raises(ELNoiseError, match="one label"):
        fit(simulate(200, 2), shrink_rates=True)
    with pytest.raises(ELNoiseError, match="one label"):
        shrunk(crowd(n=300, raters=5, votes=1)[0], small[1])
    with pytest.warns(elnoise.ELNoiseWarning, match="reflects the prior"):
        results.el_test("T_r3 = T_r4")


@pytest.mark.slow
@pytest.mark.parametrize("spammers", [0.0, 0.3])
def test_a_sparse_crowd(spammers):
    rows = []
    for seed in range(8):
        wide, data = crowd(seed, spammers=spammers)
        results = shrunk(wide, data[["const"]])
        share, posterior = results.summary_frame("proportions").iloc[1], results.posterior()
        wrong = posterior.idxmax(axis=1) != data["true"]
        rows.append(
            {
                "miss": abs(share["estimate"] - 0.1),
                "covered": share["lower"] < 0.1 < share["upper"],
                "gain": ((wide.mean(axis=1) > 0.5) != data["true"]).mean() - wrong.mean(),
                "sure": wrong[posterior.max(axis=1) > 0.99].mean(),
            }
        )
    means = pd.DataFrame(rows).mean()
    assert means["miss"] < 0.03 and means["covered"] >= 0.75
    assert means["gain"] > 0.03 and means["sure"] < 0.03


@pytest.mark.slow
@pytest.mark.parametrize("answers", [[1] * 8, [0, 1] * 4])
def test_raters_who_give_one_answer_are_as_if_absent(answers):
    wide, data = crowd(raters=30, votes=4, coef=(-1.0, 0.0))
    honest = wide.iloc[:, 8:]
    wide = (wide.iloc[:, :8] * 0 + answers).join(honest).loc[honest.notna().any(axis=1)]
    found, expected = (
        shrunk(votes, data.loc[wide.index, ["const"]]) for votes in (wide, honest.loc[wide.index])
    )
    assert_allclose(found.posterior(), expected.posterior(), atol=0.02)
    assert found.bse.iloc[0] == pytest.approx(expected.bse.iloc[0], rel=0.15)


def test_a_very_specific_test_is_no_constant_rater():
    data = designs.diagnostic_tests(np.random.default_rng(0), intercept=-3.4)
    data = data.assign(a=data["a"] * data["true"], d=(data.index % 50 == 0) * 1.0)
    problem = fit(data, "a + b + c + d ~ 1", n_starts=1)._fit.problem
    assert constant_raters(problem.sample).tolist() == [False, False, False, True]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "by_crowdkit"), [("rte", 58), ("dog", 127)])
def test_real_crowds(name, by_crowdkit):
    votes = shared(f"crowd_{name}.csv")
    wide = votes.pivot(index="item", columns="rater", values="rating")
    results = shrunk(wide, pd.DataFrame({"const": 1.0}, index=wide.index))
    wrong = results.posterior().idxmax(axis=1) != votes.groupby("item")["gold"].first()
    assert wrong.sum() <= by_crowdkit + 0.01 * len(wide)


@pytest.mark.parametrize(("n", "raters", "votes"), [(200, 10, 3), (200, 150, 7), (2000, 150, 7)])
def test_votes_that_always_agree_give_the_binomial_share(n, raters, votes):
    wide, data = crowd(n=n, raters=raters, votes=votes, coef=(-0.5, 0.0))
    results = shrunk((0 * wide).add(data["true"], axis=0), data[["const"]])
    share = data["true"].mean()
    assert results.converged
    assert results.class_proportions[1] == pytest.approx(share, abs=1e-3)
    error = results.t_test("w[1] = 0").sd.item()
    assert error == pytest.approx(np.sqrt(share * (1 - share) / n), rel=0.01)


def copied_label(seed):
    """The label u is a, with 8% replaced by an answer that is no class."""
    rng = np.random.default_rng(seed)
    x = rng.standard_normal(900)
    true = (x * 2 + rng.logistic(size=900) > 0) * 1
    a, b = true ^ (rng.random((2, 900)) < 0.15)
    data = pd.DataFrame({"x": x, "a": a, "b": b, "u": np.where(rng.random(900) < 0.08, 9, a)})
    return ELNoisyLogit.from_formula("a + b + u ~ x", data, classes=[0, 1], constraints="T_a = T_b")


@pytest.mark.slow
def test_a_rate_that_tends_to_zero_does_not_stop_the_fit():
    for seed in range(6):
        results = copied_label(seed).fit(shrink_rates=True)
        assert results.converged
    results.save(file := io.BytesIO())
    loaded = elnoise.load(file.getvalue())
    assert loaded.test_fit().pvalue == pytest.approx(results.test_fit().pvalue)


@pytest.mark.slow
def test_a_saved_fit_with_a_rate_within_rounding_of_zero_can_be_used(monkeypatch):
    monkeypatch.setattr("elnoise.optimize.shrinkage._MIN_RATE", 0.0)
    with caught():
        results = copied_label(0).fit(shrink_rates=1e-6)
        assert 0 < results.transition_matrix.min().min() < 1e-11
        results.save(file := io.BytesIO())
        loaded = elnoise.load(file.getvalue())
        assert loaded.test_fit().pvalue == pytest.approx(results.test_fit().pvalue, abs=1e-3)


def test_a_projection_of_nan_gives_up():
    simplexes = Simplexes.of(np.arange(4).reshape(2, 2), np.zeros((2, 2)), np.ones((2, 2)), 2)
    bounds = simplexes.lower, simplexes.upper
    assert simplexes.projected(np.full(4, np.nan), np.ones(4), *bounds) is None
