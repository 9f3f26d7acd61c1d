"""Rates and shares on a bound: their own intervals, and what they add to the others'."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import designs
from support import fit, simulate

KNOWN = "T[1|1] = 0.84, T[0|0] = 0.984"


def clinic(seed):
    rng = np.random.default_rng(seed)
    data = designs.clinic(rng, 2000, 0.1)
    return data.assign(known=designs.validate(rng, data, [50, 50]))


@pytest.fixture(scope="module")
def none_missed():
    """Clinic samples whose validated rows show no false negative, with their fits."""
    frames = (d for d in map(clinic, range(70)) if not (d["known"][d["noisy"] == 0] == 1).any())
    fits = [(data, fit(data, designs.CLINIC, validated="known")) for data in frames]
    return [(data, results) for data, results in fits if results.on_bound["T[0|1]"]]


@pytest.mark.slow
def test_the_shares_interval_covers_when_a_rate_lands_on_zero(none_missed):
    def covers(results):
        row = results.summary_frame("proportions").loc["w[1]"]
        return row["lower"] <= 0.1 <= row["upper"]

    as_known = [
        fit(d, designs.CLINIC, validated="known", constraints="T[0|1] = 0") for d, _ in none_missed
    ]
    assert len(none_missed) >= 15
    assert np.mean([covers(results) for _, results in none_missed]) >= 0.9
    assert np.mean([covers(results) for results in as_known]) < 0.6


@pytest.mark.slow
def test_every_error_allows_for_the_bound_and_agrees_with_the_summary(none_missed):
    data, results = none_missed[0]
    held = fit(data, designs.CLINIC, validated="known", constraints="T[0|1] = 0")
    resampled = fit(
        data, designs.CLINIC, validated="known", cov_type="bootstrap", cov_kwds={"n_boot": 20}
    )

    def errors(each):
        share = each.get_proportions("sex")["std_err"].iloc[0]
        predicted = each.get_prediction(data[:1]).se.iloc[0, 0]
        return np.array([each.bse["Intercept"], each.t_test("w[1] = 0.1").sd[0], share, predicted])

    assert (errors(results) > errors(held)).all() and (errors(resampled) > errors(held)).all()
    assert min(errors(results)[1], errors(resampled)[1]) > 2 * errors(held)[1]  # the share's
    assert results.summary_frame("proportions")["upper"]["w[1]"] > results.conf_int_el("w[1]")[1]
    shown = results.summary().tables[1]
    assert_allclose(shown["std err"], results.bse[:4])
    assert_allclose(shown.iloc[:, -2:], results.conf_int()[:4])
    tightened = [each.np_classifier({1: 0.2}, delta=0.1).errors_se[0] for each in (results, held)]
    assert tightened[0] > tightened[1]
    assert_allclose(pickle.loads(pickle.dumps(results)).bse, results.bse, rtol=1e-5)


def test_no_error_among_validated_rows_follows_the_rule_of_three():
    data = pd.DataFrame({"noisy": [1] * 200 + [0] * 90 + [1] * 10, "true": [1] * 200 + [0] * 100})
    results = fit(data, "noisy ~ 1", validated="true")
    assert results.conf_int().loc["T[0|1]"].tolist() == pytest.approx(
        [0, 1 - 0.05 ** (1 / 200)], abs=1e-6
    )
    assert results.conf_int_el("T[0|1]") == tuple(results.conf_int().loc["T[0|1]"])


@pytest.mark.slow
def test_a_share_on_its_bound():
    counts = pd.DataFrame({"noisy": [1, 0], "n": [50, 3280]})
    results = fit(counts, "noisy ~ 1", freq_weights="n", constraints=KNOWN)

    def drop(share):
        return np.subtract(*stats.binom.logpmf(50, 3330, [0.016, 0.016 + 0.824 * share]))

    upper = optimize.brentq(lambda share: drop(share) - 3.841459 / 2, 0, 0.1)
    row = results.summary_frame("proportions").loc["w[1]"]
    assert row[["estimate", "lower", "upper"]].tolist() == pytest.approx([0, 0, upper], abs=2e-6)
    assert upper == pytest.approx(0.0045, abs=1e-4)
    assert results.converged and results.diagnostics().ok and results.on_bound["Intercept"]
    assert results.conf_int().loc["Intercept", 0] == -np.inf
    assert "covariates" not in str(results.summary())
    other = fit(counts, "noisy ~ 1", freq_weights="n", constraints=KNOWN, reference=1)
    assert_allclose(
        other.summary_frame("proportions"), results.summary_frame("proportions"), atol=2e-6
    )


@pytest.mark.slow
def test_an_empty_class_among_three():
    counts = pd.DataFrame({"noisy": [0, 1, 2], "n": [600, 370, 30]})
    results = fit(counts, "noisy ~ 1", freq_weights="n", constraints=0.88 * np.eye(3) + 0.04)
    frame = results.summary_frame("proportions")
    assert frame.loc["w[2]", "estimate"] == 0 and 0.002 < frame.loc["w[2]", "upper"] < 0.012
    assert (
        frame.loc["w[0]", "lower"]
        < frame.loc["w[0]", "estimate"]
        < frame.loc["w[0]", "upper"]
        < 0.67
    )


@pytest.mark.slow
def test_many_rates_at_zero_get_nearly_the_exact_profile():
    rng = np.random.default_rng(0)
    true = rng.integers(5, size=2500)
    data = pd.DataFrame(2.6 * np.eye(5)[true, :4] + rng.standard_normal((2500, 4))).add_prefix("x")
    data["noisy"] = np.where(rng.random(2500) < 0.1, (true + 1) % 5, true)
    results = fit(data, "noisy ~ .")
    held = results.on_bound.index[results.on_bound]
    assert len(held) > 6
    exact = np.array([results.conf_int_el(name)[1] for name in held])
    assert_allclose(results.conf_int().loc[held, 1], exact, rtol=0.1)


@pytest.mark.slow
def test_clusters_widen_the_approximate_intervals_too(monkeypatch):
    monkeypatch.setattr("elnoise.inference.covariance.boundary._MAX_EXACT", 0)
    data = simulate(1500, matrix=[[0.9, 0, 0], [0.1, 0.8, 0], [0, 0.2, 1]])
    copies = data.loc[data.index.repeat(3)].reset_index()
    plain, clustered = fit(data), fit(copies, cov_type="cluster", cov_kwds={"groups": "index"})
    assert plain.on_bound.any()
    assert_allclose(
        clustered.conf_int()[plain.on_bound], plain.conf_int()[plain.on_bound], rtol=0.02
    )
