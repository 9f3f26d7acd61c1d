"""The posteriors of several labels: their calibration on validated rows, and what they rest on."""

import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special

import elnoise
from elnoise import ELNoisyLogit

import designs
from support import caught, fit, shared

FORMULA = "a + b + c + d ~ 1"


@pytest.fixture(scope="module")
def dependent():
    data = designs.diagnostic_tests(np.random.default_rng(0), 3000, rho=0.6, intercept=-0.5)
    return data.assign(known=data["true"][:300])


def calibrated(data, **options):
    with caught():
        return fit(data, FORMULA, validated="known", n_starts=1, **options)


def log_odds(results, data):
    """Bayes' rule, from the public estimates."""
    rates = np.log(results.transition_matrix)
    terms = [(rates[1] - rates[0])[label].to_numpy()[data[label].astype(int)] for label in "abcd"]
    return results.params.iloc[0] + sum(terms)


def test_the_temperature_is_one_over_a_logit_slope_on_the_validated_rows(dependent):
    results = calibrated(dependent)
    raw = log_odds(results, dependent)
    slope = sm.Logit(dependent["true"][:300], raw[:300]).fit(disp=0).params.iloc[0]
    assert slope < 0.8
    assert results.diagnostics().table.loc["posteriors", "value"] == pytest.approx(1 / slope, 1e-4)
    expected = special.expit(slope * raw)
    assert_allclose(results.posterior()[1], dependent["known"].fillna(pd.Series(expected)), 1e-3)
    assert abs(results.resid_generalized.sum()) < 1e-4  # still the score
    results.save(file := io.BytesIO(), remove_data=True)
    assert_allclose(elnoise.load(file.getvalue()).posterior(dependent)[1], expected, 1e-3)


def test_frequency_weights_calibrate_as_repeated_rows(dependent):
    table = dependent.groupby([*"abcd", "known"], dropna=False).size().reset_index(name="n")
    weighted = calibrated(table, freq_weights="n")
    assert_allclose(weighted.posterior(table), calibrated(dependent).posterior(table), atol=1e-4)


def test_a_rate_fixed_at_zero_still_rules_a_class_out(dependent):
    data = dependent.assign(a=dependent["a"] * dependent["true"])
    posterior = calibrated(data, constraints="T_a[1|0] = 0").posterior()
    assert (posterior.loc[data["a"] == 1, 0] == 0).all()


def test_with_too_few_validated_rows_the_summary_says_what_they_rest_on(dependent):
    results = calibrated(dependent.assign(known=dependent["true"][:19]))
    assert_allclose(results.posterior()[1][19:], special.expit(log_odds(results, dependent))[19:])
    assert "independent errors, which real crowds break" in " ".join(results.summary().notes)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "shrink"), [("rte", True), ("dog", True), ("rte", False)])
def test_fifty_validated_items_calibrate_a_real_crowd(name, shrink):
    votes = shared(f"crowd_{name}.csv")
    wide = votes.pivot(index="item", columns="rater", values="rating")
    gold = votes.groupby("item")["gold"].first()
    known, losses = gold.sample(50, random_state=0), []
    for validated in (None, known):
        model = ELNoisyLogit(wide, np.ones(len(wide)), validated=validated)
        posterior = model.fit(shrink_rates=shrink, n_starts=1).posterior().drop(known.index)
        of_truth = (posterior * pd.get_dummies(gold.drop(known.index))).sum(axis=1)
        losses.append(-np.log(of_truth.clip(1e-15)).mean())
    assert losses[1] < 0.75 * losses[0]
    assert (of_truth < 0.01).mean() < 0.02
