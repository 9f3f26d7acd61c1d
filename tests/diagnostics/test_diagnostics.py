"""The diagnostics, and the test of fit."""

import numpy as np
import pandas as pd
import pytest
from sklearn.datasets import load_breast_cancer

import elnoise
from elnoise import datasets

from support import caught, fit, shared


def distrusted(data, formula):
    with pytest.warns(elnoise.ELNoiseWarning):
        results = fit(data, formula)
    found = results.diagnostics()
    assert not found.ok and "FAILED" in str(found)
    assert (found.table.query("status != 'ok'")["remedy"] != "").all()
    return results


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_covariates_with_no_signal(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(2000, 2)), columns=["x1", "x2"])
    distrusted(data.assign(noisy=rng.integers(2, size=2000)), "noisy ~ .")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_two_classes_with_one_distribution(seed):
    rng = np.random.default_rng(seed)
    true = rng.integers(3, size=3000)
    data = pd.DataFrame(
        rng.normal(size=(3000, 2)) + 2.0 * (true == 0)[:, None], columns=["x1", "x2"]
    )
    distrusted(data.assign(noisy=datasets.corrupt_labels(true, 0.1, rng)), "noisy ~ .")


@pytest.mark.slow
def test_wilms_histology():
    formula = "noisy ~ age + C(stage) + relaps + dead + specwgt + tumdiam"
    results = distrusted(shared("wilms_histology.csv"), formula)
    assert "weakly identified" in " ".join(results.summary().notes)


@pytest.mark.slow
def test_breast_cancer_without_a_ridge():
    data = load_breast_cancer(as_frame=True).frame
    distrusted(data.assign(target=datasets.corrupt_labels(data["target"], 0.2)), "target ~ .")


@pytest.mark.slow
@pytest.mark.parametrize(
    "draw", [lambda s: datasets.make_binary(rng=s), lambda s: datasets.make_multiclass(rng=s)]
)
def test_the_papers_designs_pass(draw):
    frames = map(draw, range(40))
    assert sum(fit(data, data.attrs["formula"]).diagnostics().ok for data in frames) >= 38


def test_a_flat_direction_is_named(two):
    """Four patterns for four parameters, but only two different label frequencies."""
    cells = pd.DataFrame(
        {"x": [0, 0, 1, 1] * 2, "noisy": [0, 1] * 4, "count": [80, 20, 30, 70] * 2}
    )
    cells = pd.concat([cells.assign(z=z) for z in (0, 1, 2)])
    with pytest.warns(elnoise.IdentificationWarning, match=r"flat along.*T\[1\|0\]"):
        results = fit(cells, "noisy ~ x + z", freq_weights="count")
    assert results.bse["x"] > 1e3


def test_other_findings(two):
    with caught():
        table = fit(two, constraints="T[1|1] <= 0.45").diagnostics().table
        assert table.loc["dominant diagonal", "status"] == "warn"
        two.loc[two["x2"].nlargest(40).index[::4], "noisy"] = 2
        table = fit(two, constraints="no_noise").diagnostics().table
        assert table.loc["class sizes", "status"] == "warn"


def pvalues(frames):
    return np.array(
        [fit(data, data.attrs["formula"], n_starts=1).test_fit().pvalue for data in frames]
    )


@pytest.mark.slow
def test_fit_holds_its_level():
    found = [*pvalues(datasets.make_binary(rng=seed) for seed in range(100))]
    found += [*pvalues(datasets.make_multiclass(n=3000, rng=seed) for seed in range(40))]
    assert np.mean(np.array(found) < 0.05) <= 0.1 and 0.4 < np.mean(found) < 0.62


@pytest.mark.slow
def test_fit_finds_a_wrong_basis():
    assert pvalues(datasets.make_binary("B", 2000, rng=seed) for seed in range(5)).max() < 0.05
    data = datasets.make_multiclass("c", 10_000)
    assert fit(data, "noisy ~ x1 + x2 + x3 + x4 + x5").test_fit().pvalue < 1e-6
    assert fit(data, data.attrs["formula"]).test_fit().pvalue > 0.001


@pytest.mark.slow
def test_fit_is_invariant_and_allows_for_clusters(three, three_fit):
    test = three_fit.test_fit()
    other = fit(three.assign(noisy=2 - three["noisy"], x1=5 * three["x1"] - three["x2"])).test_fit()
    assert (other.statistic, other.df) == (pytest.approx(test.statistic, rel=1e-5), test.df)
    copies = three.loc[three.index.repeat(3)].reset_index()
    clustered = fit(copies, cov_type="cluster", cov_kwds={"groups": "index"}).test_fit()
    assert clustered.pvalue == pytest.approx(test.pvalue, rel=0.02)
