"""Inference knows the sampling design through `Sampling` alone."""

import ast
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import elnoise
from elnoise.inference.covariance.survey_design import Sampling

from support import FORMULA, ROOT, fit, simulate

N_CLUSTERS = 12


@dataclass(frozen=True)
class ReplicateWeights(Sampling):
    """A design given by replicate weights, with no clusters or strata to read."""

    factors: np.ndarray = None  # replicates × rows: each replicate's weights, less the sample's

    def meat(self, parts):
        totals = sum(self.factors[:, index] @ values.T for index, values in parts)
        return totals.T @ totals

    def correction(self, n_obs, n_free):
        return N_CLUSTERS / (N_CLUSTERS - 1) * (n_obs - 1) / (n_obs - n_free)

    def describe(self):
        return {"n_groups": N_CLUSTERS}

    def of_rows(self, rows):
        return replace(self, factors=self.factors[:, rows])

    def n_clusters_with(self, rows):
        return self.factors[:, rows].any(axis=1).sum()

    def sorted_by(self, key):
        order = np.argsort(key)
        return order, replace(self, factors=self.factors[np.argsort(-self.factors @ key)][:, order])

    def few_clusters(self):
        return [np.flatnonzero(factors) for factors in self.factors]

    def unit_totals(self, values):
        return self.factors @ values @ self.factors

    def folds(self, labels, rng, count=5):
        return np.eye(count)[:, rng.permutation(N_CLUSTERS) % count] @ -self.factors > 0


@pytest.fixture(scope="module")
def data():
    data = simulate(300, 2, matrix=[[1, 0.2], [0, 0.8]])
    data["known"], data["cluster"] = data["true"][::3], data.index % N_CLUSTERS
    return data.loc[data.index.repeat(3)].reset_index(drop=True)  # a design effect of 3


def inferences(results):
    test = results.el_test("x2 = -1")
    rule = results.np_classifier({0: 0.2}, delta=0.2)
    parts = [results.bse, results.conf_int(), results.conf_int_el("x1"), test.pvalue, rule.errors]
    parts += [results.np_roc([0.1])["lower"], results.df_resid_inference]
    parts += [results.diagnostics().table["value"]]
    return np.concatenate([np.ravel(np.asarray(part, dtype=float)) for part in parts])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The validated rows are all in")
@pytest.mark.parametrize("estimator", ["fit", "fit_aipw"])
def test_replicate_weights_that_drop_each_cluster_give_the_clusters_inference(
    monkeypatch, data, estimator
):
    call = getattr(elnoise.ELNoisyLogit.from_formula(FORMULA, data, validated="known"), estimator)
    clustered = call(cov_type="cluster", cov_kwds={"groups": "cluster"})
    factors = -1.0 * (np.arange(N_CLUSTERS)[:, None] == data["cluster"].to_numpy())
    design = ReplicateWeights("cluster", design_df=N_CLUSTERS - 1, factors=factors)
    monkeypatch.setattr(Sampling, "of", lambda *_: design)
    replicated = call()
    clustered.use_t = replicated.use_t = True
    assert_allclose(inferences(replicated), inferences(clustered), rtol=1e-6)


@pytest.mark.slow
def test_no_other_module_reads_the_clusters_or_strata():
    for path in (ROOT / "elnoise").rglob("*.py"):
        if path.name != "survey_design.py" and path.parent.name != "saving":  # old formats' fields
            read = {n.attr for n in ast.walk(ast.parse(path.read_text())) if hasattr(n, "attr")}
            assert not read & {"groups", "strata", "n_groups"}, path


@pytest.mark.slow
@pytest.mark.parametrize("cov_kwds", [{"groups": "cluster"}, None])
def test_use_t_reaches_every_test_and_interval(cov_kwds):
    data = simulate(600, 2).assign(cluster=lambda frame: frame.index % 6)
    results = fit(data, cov_type="cluster" if cov_kwds else "HC0", cov_kwds=cov_kwds)

    def reaches():
        roc, scenario = results.np_roc([0.1]).iloc[0], results.sensitivity({"T[1|1]": 0.8}).iloc[1]
        return [(row["upper"] - row["lower"]) / 2 / row["std_err"] for row in (roc, scenario)]

    normal, pvalue = reaches(), results.el_test("x2 = -1.5").pvalue
    results.use_t = True
    df = results.df_resid_inference
    assert df == (5 if cov_kwds else 595)
    assert_allclose(
        [normal, reaches()], np.outer([stats.norm.isf(0.025), stats.t.isf(0.025, df)], [1, 1])
    )
    expected = stats.f.sf(stats.chi2.isf(pvalue, 1), 1, df)
    assert results.el_test("x2 = -1.5").pvalue == pytest.approx(expected, rel=1e-6)
    ends = results.conf_int_el("x2")
    assert results.el_test(f"x2 = {ends[1]}").pvalue == pytest.approx(0.05, abs=2e-4)


@pytest.mark.slow
def test_few_clusters_warn_until_t_is_used():
    data = simulate(1500, 2)
    statuses = []
    for count, use_t in [(29, False), (29, True), (30, False)]:
        results = fit(data, cov_type="cluster", cov_kwds={"groups": data.index % count})
        results.use_t = use_t
        statuses.append(results.diagnostics().table["status"].get("clusters"))
    assert statuses == ["warn", "note", None]
