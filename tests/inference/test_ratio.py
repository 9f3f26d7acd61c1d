"""Empirical likelihood ratio tests, and the intervals that invert them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import elnoise

from support import caught, fit, simulate


@pytest.mark.slow
def test_equal_rates_on_the_reference_data(binary_fit):
    for hypothesis in ("T[1|0] = T[0|1]", "symmetric", "uniform", ["T[0|0] - T[1|1] = 0"]):
        test = binary_fit.el_test(hypothesis)
        assert test.statistic == pytest.approx(10.62733, abs=1e-5)
        assert (test.df, test.distribution) == (1, "chi-square")
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1))
    assert test.restricted.params["T[1|0]"] == pytest.approx(0.1200971, abs=1e-5)
    assert "10.6273" in str(test)


@pytest.mark.slow
def test_one_sided_and_boundary_references(binary_fit):
    for hypothesis in ("T[1|0] <= 0.07", "T[0|0] >= 0.93", "T[0|1] = 0"):
        test = binary_fit.el_test(hypothesis)
        assert test.distribution == "chi-bar-square" and test.statistic > 1
        assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 1) / 2)
    inside = binary_fit.el_test("T[1|0] <= 0.2")
    assert (inside.statistic, inside.pvalue) == (0, 1)
    mixed = binary_fit.el_test("T[1|0] <= 0.07, x1 = 3")
    assert mixed.pvalue == pytest.approx(stats.chi2.sf(mixed.statistic, [1, 2]).mean(), rel=1e-3)


def test_no_noise_has_the_closed_form_weights():
    data = simulate(classes=2, matrix=[[0.995, 0.01], [0.005, 0.99]])
    test = fit(data).el_test("no_noise")
    scores = test.restricted.model.score_obs(test.restricted.params)
    cov = np.linalg.inv(scores.T @ scores)[3:, 3:]
    both = 0.5 - np.arccos(cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1])) / (2 * np.pi)
    expected = stats.chi2.sf(test.statistic, [1, 2]) @ [0.5, both]
    assert test.statistic > 1 and test.pvalue == pytest.approx(expected, rel=2e-3)


@pytest.mark.slow
def test_the_models_constraints_are_respected(three):
    results = fit(three, constraints="symmetric")
    test = results.el_test("uniform")
    assert test.df == 2
    assert test.statistic == pytest.approx(
        2 * (results.llf - fit(three, constraints="uniform").llf)
    )
    assert fit(three, constraints="uniform").el_test("no_noise").df == 1


@pytest.mark.slow
def test_coefficients_against_dropping_the_term(three):
    results = fit(three, "noisy ~ x1 + x2 + I(x1**2)", reference=2)
    test = results.el_test("I(x1 ** 2)[0] = 0, I(x1 ** 2)[1] = 0")
    assert test.df == 2 and test.statistic == pytest.approx(2 * (results.llf - fit(three).llf))


@pytest.mark.slow
def test_proportion_against_a_direct_optimisation(reference, binary_fit):
    x, target = binary_fit.model.exog, 0.42

    def loss(params):
        gap = special.expit(x @ params[:3]) - target
        root = optimize.brentq(lambda t: (gap / (1 + t * gap)).sum(), -1.7, 2.3, xtol=1e-14)
        return np.log1p(root * gap).sum() - binary_fit.model.loglike(params)

    best = optimize.minimize(
        loss,
        binary_fit.params,
        method="Nelder-Mead",
        options={"xatol": 1e-7, "fatol": 1e-10, "maxfev": 5000},
    )
    test = binary_fit.el_test(f"w[1] = {target}")
    assert test.statistic == pytest.approx(2 * (best.fun + binary_fit.llf), abs=1e-6)
    assert test.restricted.class_proportions[1] == pytest.approx(target)
    assert 2 * (binary_fit.profile_el - test.restricted.profile_el) == pytest.approx(test.statistic)
    assert binary_fit.el_test("w[0] = 0.58, w[1] = 0.42").df == 1
    assert binary_fit.el_test("w[1] <= 0.42").pvalue == pytest.approx(test.pvalue / 2, rel=1e-5)
    assert binary_fit.el_test("w[1] >= 0.42").pvalue == 1


def test_clean_proportions_give_the_multinomial_ratio(three):
    counts, shares = three["noisy"].value_counts().sort_index(), np.array([0.33, 0.35, 0.32])
    test = fit(three, constraints="no_noise").el_test("w[0] = 0.33, w[1] = 0.35")
    expected = stats.power_divergence(counts, shares * len(three), lambda_="log-likelihood")
    assert test.df == 2 and test.statistic == pytest.approx(expected.statistic, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["x1[2]", "Intercept[1]", "T[0|1]", "T[2|2]", "w[1]"])
def test_intervals_invert_the_test(three_fit, name):
    for end in three_fit.conf_int_el(name, alpha=0.1):
        assert three_fit.el_test(f"{name} = {end}").pvalue == pytest.approx(0.1, abs=1e-4)


@pytest.mark.slow
def test_intervals_at_bounds(bound_fit, two):
    lower, upper = bound_fit.conf_int_el("T[1|0]")
    assert lower == 0 and bound_fit.el_test(f"T[1|0] = {upper}").pvalue == pytest.approx(
        0.05, abs=1e-4
    )
    assert_allclose(bound_fit.conf_int_el("T[0|0]"), [1 - upper, 1], atol=1e-6)
    limited = fit(two, constraints=["T[1|1] >= 0.85", "T[1|0] = 0.08"])
    assert limited.conf_int_el("T[1|1]")[0] == pytest.approx(0.85)
    assert_allclose(limited.conf_int_el("T[1|0]"), 0.08)


@pytest.mark.slow
def test_copies_of_rows_in_a_cluster_add_no_evidence(reference, binary_fit):
    copies = reference.loc[reference.index.repeat(4)].reset_index()
    results = fit(copies, cov_type="cluster", cov_kwds={"groups": "index"})
    for hypothesis in ("T[1|0] = 0.08", "T[1|0] <= 0.08", "x1 = 2.5, T[1|0] = 0.1", "w[1] = 0.44"):
        test = results.el_test(hypothesis)
        assert "adjusted for clusters" in test.distribution
        assert test.pvalue == pytest.approx(binary_fit.el_test(hypothesis).pvalue, rel=0.08)
    assert_allclose(results.conf_int_el("T[1|0]"), binary_fit.conf_int_el("T[1|0]"), rtol=0.005)
    with pytest.raises(elnoise.ELNoiseError, match="ignore the clusters"):
        results.el_test("symmetric", "bootstrap")


@pytest.mark.slow
@pytest.mark.parametrize("hypothesis", ["T[1|0] = 0.08", "w[1] = 0.44"])
def test_bootstrap_agrees_in_the_interior(binary_fit, hypothesis):
    test = binary_fit.el_test(hypothesis, method="bootstrap", n_boot=199)
    assert "bootstrap" in test.distribution and test.n_failed == 0
    assert test.pvalue == pytest.approx(binary_fit.el_test(hypothesis).pvalue, abs=0.1)


@pytest.mark.slow
def test_the_bootstrap_steps_in_where_no_reference_holds(two):
    with pytest.warns(elnoise.ELNoiseWarning, match="penalised.*reject true hypotheses too often"):
        penalised = fit(two, l2=1).el_test("symmetric", n_boot=9)
    assert "bootstrap" in penalised.distribution
    test = fit(two, "noisy ~ x1").el_test("x1 = 0", n_boot=9)
    assert "unidentified" in str(test) and test.pvalue == 0.1


def test_a_missed_maximum_is_found_and_reported(reference, binary_fit):
    with caught() as warnings:
        early = fit(reference, maxiter=0, n_starts=1)
        test = early.el_test("symmetric")
    assert any("missed its maximum" in str(w.message) for w in warnings)
    assert test.statistic == pytest.approx(10.62733, abs=1e-5)
    assert test.unrestricted.llf == pytest.approx(binary_fit.llf)


def test_a_validated_row_refutes_a_zero_rate(two):
    test = fit(two, validated="true").el_test("no_noise")
    assert (test.statistic, test.pvalue, test.restricted) == (np.inf, 0, None)


@pytest.mark.slow
def test_levels_in_simulation():
    rejected = []
    for seed in range(200):
        data = simulate(2000, classes=2, seed=seed, matrix=[[1, 0.2], [0, 0.8]])
        results = fit(data, n_starts=1)
        rejected.append([results.el_test(h).pvalue < 0.05 for h in ("T[0|1] = 0.2", "T[1|0] = 0")])
    interior, boundary = np.mean(rejected, axis=0)
    assert 0.015 <= interior <= 0.09 and boundary <= 0.08


@pytest.mark.slow
def test_a_hypothesis_is_not_met_by_renaming_the_classes(two):
    with caught():
        test = fit(two).el_test("x1 = -3", n_boot=19)
    assert test.statistic > 100 and test.pvalue <= 0.05


@pytest.mark.slow
def test_clustered_intervals_invert_the_adjusted_test(two):
    results = fit(two, cov_type="cluster", cov_kwds={"groups": two.index % 25})
    for end in results.conf_int_el("T[1|0]"):
        assert results.el_test(f"T[1|0] = {end}").pvalue == pytest.approx(0.05, abs=2e-4)


@pytest.mark.slow
def test_a_fit_restricted_on_w_has_the_jackknifes_clustered_errors(two):
    groups = two["x1"].rank().astype(int) % 6 * 2 + (two["x1"] > 0)

    def restricted(**options):
        results = fit(two, constraints="no_noise", **options)
        return results.el_test(f"w[1] = {two['noisy'].mean() + 1e-4}").restricted

    influence = [
        np.subtract(
            *(restricted(sampling_weights=1 + s * (groups == g)).params for s in (0.01, -0.01))
        )
        / 0.02
        for g in range(12)
    ]
    found = restricted(cov_type="cluster", cov_kwds={"groups": groups}).bse
    assert_allclose(found[:3], np.sqrt(12 / 11 * np.square(influence).sum(axis=0))[:3], rtol=0.05)


@pytest.mark.slow
def test_a_binding_inequality_between_rates_is_flagged(two):
    results = fit(two, constraints="T[1|0] >= T[0|1]")
    assert "inequality on several parameters binds" in " ".join(results.summary().notes)
    with pytest.warns(elnoise.ELNoiseWarning, match="Use el_test"):
        assert np.isnan(results.t_test("T[1|0] - T[0|1] = 0.01").pvalue)
