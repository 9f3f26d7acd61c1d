"""The ranking of wrong labels."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict
from sklearn.preprocessing import scale

from elnoise import ELNoisyLogit, ELNoisyLogitResults
from elnoise.postestimation import label_issues

from support import FORMULA, LOPSIDED, caught, fit, shared, simulate, simulate_varying


def probability_wrong(results, **options):
    """error_probability in the order of the data."""
    return results.label_issues(**options)["error_probability"].sort_index()


def own_posterior(results, labels):
    return results.posterior().to_numpy()[np.arange(len(labels)), labels]


def unit(values):
    return values / values.sum(axis=-1, keepdims=True)


def by_the_formulas(x, labels, offset=0.0, allowed=1.0, outside=0.0):
    """P(true = 0, 1) as the docs define it, by numerical derivatives. Labels of −1 are missing."""
    x, n_labels = scale(x), labels.shape[1]
    prior = 10 * np.eye(2) + 10 * unit(np.bincount(labels[labels >= 0]) + 1)[:, None] + outside

    def parts(point):
        linear = point[0] + x @ point[1:3] + offset
        rates = special.expit(point[3:]).reshape(n_labels, 2)
        tables = np.stack([1 - rates, rates], axis=1)
        factors = [
            np.where(own[:, None] >= 0, table[own], 1.0)
            for table, own in zip(tables, labels.T, strict=True)
        ]
        return special.expit(np.c_[-linear, linear]) * allowed, tables, np.array(factors)

    def loss(point):
        proba, tables, factors = parts(point)
        ridge = 2 / 5 * np.sum(point[1:3] ** 2) / 4  # each class has half of the slope
        llf = np.log((proba * factors.prod(axis=0)).sum(axis=1)).sum()
        return ridge - llf - np.sum(prior * np.log(tables))

    start = np.r_[0, 0, 0, np.tile([-1.0, 1.0], n_labels)]
    proba, _, factors = parts(optimize.minimize(loss, start).x)
    joint, shares = proba * factors.prod(axis=0), unit(1.0 * (labels >= 0)).T[:, :, None]
    return 0.95 * unit(joint) + 0.05 * (shares * unit(joint / factors)).sum(axis=0)


def test_one_label_follows_the_formulas():
    data, table = simulate(400, 2), np.array([[40, 9], [3, 30]])
    data["shift"], known = np.linspace(-1, 1, 400), data["true"].where(data.index < 50)
    results = ELNoisyLogit.from_formula(
        f"{FORMULA} + offset(shift)", data, validated=known, validation_counts=table
    ).fit()
    allowed = np.c_[known != 1, known != 0]
    expected = by_the_formulas(
        data[["x1", "x2"]], data[["noisy"]].to_numpy(), data["shift"].to_numpy(), allowed, table
    )
    issues = results.label_issues(include_validated=True).sort_index()
    assert_allclose(issues["error_probability"], expected[data.index, 1 - data["noisy"]], atol=1e-4)
    assert (issues["likely_true"] == expected.argmax(axis=1)).all()
    assert (issues["error_probability"] == (data["noisy"] != data["true"]))[:50].all()


@pytest.mark.slow
def test_several_labels_follow_the_formulas():
    data, rng = simulate(400, 2), np.random.default_rng(1)
    data["b"] = data["true"] ^ (rng.random(400) < 0.1)
    data["c"] = (data["true"] ^ (rng.random(400) < 0.3)).where(data.index >= 100)
    results, labels = fit(data, "noisy + b + c ~ x1 + x2"), data[["noisy", "b", "c"]]
    expected = by_the_formulas(data[["x1", "x2"]], labels.fillna(-1).to_numpy(int))
    assert_allclose(
        probability_wrong(results, label="b"), expected[data.index, 1 - data["b"]], atol=1e-4
    )
    assert probability_wrong(results, label="c").index.min() == 100
    majority = labels[100:].median(axis=1).astype(int)
    assert_allclose(
        probability_wrong(results)[100:], expected[majority.index, 1 - majority], atol=1e-4
    )


@pytest.mark.slow
def test_constant_noise_is_ranked_as_by_the_true_model():
    data = simulate(20_000)  # enough rows for the prior to fade, which leaves the echo's 0.05
    linear = data[["x1", "x2"]].to_numpy() @ [[0, 3, 0.5], [0, -1, 3.2]] + [0, -0.6, -1.5]
    exact = 1 - unit(np.exp(linear) * LOPSIDED[data["noisy"]])[data.index, data["noisy"]]
    wrong, ours = data["noisy"] != data["true"], probability_wrong(fit(data))
    assert average_precision_score(wrong, ours) > average_precision_score(wrong, exact) - 0.005
    gaps = (ours - exact).groupby(np.digitize(ours, [0.05, 0.3, 0.8])).mean()
    assert gaps.abs().max() < 0.05


def test_expected_errors_are_the_fits_own(three, three_fit):
    issues = three_fit.label_issues()
    errors = 1 - own_posterior(three_fit, three["noisy"])[issues.index]
    assert_allclose(issues["expected_errors"], errors.cumsum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "l2"),
    [("labelme", 3.6), ("politeness", 100), ("nhanes_smoking", 0), ("nhanes_bmi", 0)],
)
def test_real_noise_is_ranked_better_than_by_a_cross_validated_logit(name, l2):
    data = shared(f"{name}.csv").drop(columns=["confidence", "labelled"], errors="ignore")
    wrong, labels = data["noisy"] != data.pop("gold"), pd.factorize(data["noisy"])[0]
    features = scale(pd.get_dummies(data.drop(columns="noisy"), drop_first=True))
    proba = cross_val_predict(LogisticRegression(), features, labels, method="predict_proba")
    with caught():
        results = fit(data, "noisy ~ .", l2=l2)
    theirs = average_precision_score(wrong, -proba[data.index, labels])
    assert average_precision_score(wrong, probability_wrong(results)) > theirs + 0.03


@pytest.mark.slow
def test_neither_separation_nor_a_heavy_ridge_spoils_the_ranking(monkeypatch):
    data = simulate(200, 2)
    data["noisy"] = (data["x1"] > 0) ^ (data.index % 10 == 0)
    with caught():
        separated, shrunk = fit(data), fit(data, l2=300)
    assert separated.mle_retvals["status"] == "runaway"
    expected = probability_wrong(shrunk)
    assert expected.is_unique and expected.between(0, 1, inclusive="neither").all()
    assert_allclose(probability_wrong(separated), expected)
    monkeypatch.setattr(label_issues, "_MAX_WORK", 1)
    assert_allclose(probability_wrong(separated), expected, atol=1e-6)


def test_a_large_model_keeps_its_logit(monkeypatch, three, three_fit):
    monkeypatch.setattr(label_issues, "_MAX_WORK", 1e6)
    proba, labels = three_fit.predict().to_numpy(), three["noisy"]
    prior = 10 * np.eye(3) + 10 * unit(np.bincount(labels) + 1)[:, None]
    counts = three_fit.transition_matrix.to_numpy() * proba.sum(axis=0) + prior
    mixture = 0.95 * unit(proba * unit(counts.T).T[labels]) + 0.05 * proba
    assert_allclose(probability_wrong(three_fit), 1 - mixture[three.index, labels], atol=1e-9)


def test_a_rate_fixed_at_zero_makes_a_label_certain():
    data = simulate(1000, 2, matrix=[[1, 0.2], [0, 0.8]])
    ours = probability_wrong(fit(data, constraints="T[1|0] = 0"))
    assert ((ours == 0) == (data["noisy"] == 1)).all()
    assert (probability_wrong(fit(data)) > 0).all()


@pytest.mark.slow
def test_a_noise_formula_is_used():
    data = simulate_varying(2000, share=0.3)
    wrong = (data["noisy"] != data["true"])[data["known"].isna()]
    varying = fit(data, validated="known", noise_formula="~ x1")
    with pytest.warns(UserWarning, match="Do not trust.*fit_aipw"):
        constant = fit(data, validated="known")
    exact = 1 - own_posterior(varying, data["noisy"])[wrong.index]
    assert (
        np.abs(probability_wrong(varying) - exact).mean()
        < np.abs(probability_wrong(constant) - exact).mean() / 2
    )


@pytest.mark.slow
def test_weights_units_and_the_reference_change_nothing():
    data = simulate(500).assign(count=np.arange(500) % 3 + 1)
    repeated = data.loc[data.index.repeat(data["count"])].assign(x1=lambda d: 1e4 * d["x1"] + 7)
    weighted, plain = fit(data, freq_weights="count"), fit(repeated, reference=2)
    assert_allclose(
        probability_wrong(weighted), probability_wrong(plain).groupby(level=0).first(), atol=1e-5
    )
    totals = [results.label_issues()["expected_errors"].iloc[-1] for results in (weighted, plain)]
    assert totals[0] == pytest.approx(totals[1], rel=1e-5)


def test_results_with_no_likelihood_are_ranked_by_their_posterior(monkeypatch, three, three_fit):
    monkeypatch.setattr(ELNoisyLogitResults, "_ranking_posterior", lambda _: None)
    assert_allclose(
        probability_wrong(three_fit), 1 - own_posterior(three_fit, three["noisy"]), atol=1e-12
    )
