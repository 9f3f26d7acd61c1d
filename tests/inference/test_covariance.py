"""Standard errors, intervals and Wald tests."""

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal
from statsmodels.stats.proportion import proportion_confint

import elnoise
from elnoise._utils.parallel import run_all

from support import FORMULA, caught, fit, simulate, simulate_varying

PARTS = ("coef", "transition", "confusion", "proportions", "drm")


def stacked(results, column):
    return pd.concat([results.summary_frame(part)[column] for part in PARTS]).to_numpy()


def test_reference_standard_errors(reference, binary_fit):
    assert_allclose(binary_fit.bse, [0.153238, 0.466370, 0.305448, 0.016769, 0.027259], atol=2e-6)
    observed = fit(reference, cov_type="nonrobust")
    assert_allclose(observed.bse, [0.155548, 0.431750, 0.285182, 0.016643, 0.025890], atol=2e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"validated": "known", "noise_formula": "~ x1"}])
def test_sandwich_is_the_infinitesimal_jackknife(options):
    """Nudging a cluster's weight gives its influence, through the parameters and through x."""
    data = simulate_varying(3000, classes=3, share=0.3) if options else simulate()
    data["group"] = np.arange(len(data)) % 8

    def everything(weights, **more):
        results = fit(data, sampling_weights=weights, **options, **more)
        extra = pd.concat(
            [results.get_margeff().summary_frame(), results.class_distribution("x1").mean()]
        )
        return [np.append(stacked(results, c), extra[c]) for c in ("estimate", "std_err")], results

    (_, errors), results = everything(None, cov_type="cluster", cov_kwds={"groups": "group"})
    influence = []
    for group in range(8):
        nudge = 1e-3 * (data["group"] == group)
        up, down = (everything(1 + s * nudge, start_params=results.params)[0][0] for s in (1, -1))
        influence.append((up - down) / 2e-3)
    correction = 8 / 7 * (len(data) - 1) / results.df_resid
    assert_allclose(errors, np.sqrt(correction * np.square(influence).sum(axis=0)), rtol=1e-3)


def test_clean_proportions_have_the_binomial_error_and_wilsons_interval(two):
    row = fit(two, constraints="no_noise").summary_frame("proportions").loc["w[1]"]
    share = two["noisy"].mean()
    assert row["std_err"] == pytest.approx(np.sqrt(share * (1 - share) / len(two)))
    wilson = proportion_confint(two["noisy"].sum(), len(two), method="wilson")
    assert_allclose(row[["lower", "upper"]], wilson)


def test_known_rates_with_no_covariates_give_rogan_and_gladen(two):
    results = fit(two, "noisy ~ 1", constraints=["T[1|0] = 0.08", "T[1|1] = 0.8"])
    share = two["noisy"].mean()
    row = results.summary_frame("proportions").loc["w[1]"]
    assert row["estimate"] == pytest.approx((share - 0.08) / 0.72)
    assert row["std_err"] == pytest.approx(np.sqrt(share * (1 - share) / len(two)) / 0.72)
    assert_allclose(results.conf_int_el("w[1]"), row[["lower", "upper"]], atol=3e-4)


@pytest.mark.slow
def test_hc1_and_clusters(two):
    assert_allclose(fit(two, cov_type="HC1").bse, fit(two).bse * np.sqrt(3000 / 2995))
    two["group"] = np.arange(len(two)) % 40
    two.loc[::7, "x1"] = np.nan
    two.index = two.index % 100
    chosen = (two["site"] != "west").to_numpy()
    used = two[chosen].dropna()
    theirs = smf.logit(FORMULA, used).fit(
        disp=0, cov_type="cluster", cov_kwds={"groups": used["group"]}
    )
    for groups in (
        "group",
        two["group"],
        two["group"].to_numpy(),
        used["group"].astype(str).tolist(),
    ):
        ours = fit(
            two,
            subset=chosen,
            constraints="no_noise",
            cov_type="cluster",
            cov_kwds={"groups": groups},
        )
        assert_allclose(ours.bse.iloc[:3], theirs.bse, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"cov_type": "nonrobust"}, {"cov_type": "HC1", "l2": 2}])
def test_frequency_weights_equal_repeated_rows(three, options):
    three["count"] = np.arange(len(three)) % 4
    weighted = fit(three, freq_weights="count", **options)
    repeated = fit(three.loc[three.index.repeat(three["count"])], **options)
    for column in ("estimate", "std_err", "lower"):
        assert_allclose(stacked(weighted, column), stacked(repeated, column), atol=1e-6)
    for name in ("nobs", "llf", "bic", "profile_el"):
        assert getattr(weighted, name) == pytest.approx(getattr(repeated, name))
    assert weighted.test_fit().statistic == pytest.approx(repeated.test_fit().statistic, rel=1e-5)


@pytest.mark.slow
def test_the_scale_of_sampling_weights_does_not_matter(three):
    weights = np.random.default_rng(0).uniform(0.2, 3, len(three))
    small, large = (fit(three, sampling_weights=weights * scale) for scale in (1, 1e4))
    assert_allclose(stacked(small, "std_err"), stacked(large, "std_err"), rtol=1e-6)
    assert small.el_test("symmetric").pvalue == pytest.approx(large.el_test("symmetric").pvalue)


@pytest.mark.slow
def test_bootstrap_agrees_with_the_sandwich(capsys):
    data = simulate(6000)
    results = fit(data, cov_type="bootstrap", cov_kwds={"n_boot": 300}, disp=True)
    assert_allclose(stacked(results, "std_err"), stacked(fit(data), "std_err"), rtol=0.2)
    assert results.cov_kwds == {"n_boot": 300, "n_failed": 0}
    assert "300/300" in capsys.readouterr().err


@pytest.mark.slow
def test_bootstrap_counts_failures(two):
    """A level with one row of each label: most resamples lose one, and then it diverges."""
    two.loc[:1, ["site", "noisy", "x1", "x2"]] = [["rare", 0, 0.0, 0.0], ["rare", 1, 0.0, 0.0]]
    with caught() as warnings:
        results = fit(two, FORMULA + " + site", cov_type="bootstrap", cov_kwds={"n_boot": 60})
    lost = results.cov_kwds["n_failed"]
    assert 20 <= lost <= 50 and any(f"{lost} of 60" in str(w.message) for w in warnings)
    assert f"{lost} failed" in str(results.summary())


def replicates(data, n_jobs):
    results = fit(data, cov_type="bootstrap", cov_kwds={"n_boot": 12}, n_jobs=n_jobs)
    test = results.el_test("T[1|0] = 0.08", "bootstrap", n_boot=19, n_jobs=n_jobs)
    return np.append(results.bse, test.pvalue)


def blas_threads(_):
    return {
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }


@pytest.mark.slow
def test_any_number_of_workers_gives_the_same_numbers(two):
    assert_array_equal(replicates(two, 2), replicates(two, None))


@pytest.mark.slow
def test_a_dask_cluster_gives_the_same_numbers(two):
    distributed = pytest.importorskip("dask.distributed")
    options = {
        "n_workers": 1,
        "threads_per_worker": 2,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    expected = replicates(two, None)
    with (
        distributed.LocalCluster(
            **options, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}
        ) as cluster,
        distributed.Client(cluster),
        distributed.get_task_stream() as stream,
        joblib.parallel_config(backend="dask"),
    ):
        assert_array_equal(replicates(two, -1), expected)
    assert stream.data


def test_workers_use_one_blas_thread_and_the_setting_comes_back():
    before = blas_threads(None)
    with joblib.parallel_config(backend="threading"):
        assert run_all(blas_threads, range(6), 2, False, "") == [{1}] * 6
    assert blas_threads(None) == before


@pytest.mark.slow
def test_a_rate_on_its_bound_spoils_nothing(bound_fit):
    model = bound_fit.model
    fixed = elnoise.ELNoisyLogit(model.endog, model.exog, constraints="T[1|0] = 0").fit()
    assert np.isnan(bound_fit.bse["T[1|0]"]) and bound_fit.pvalues.iloc[3:].isna().all()
    # Each variance gains the square of its move to the end of the rate's interval, over z².
    at_end = bound_fit.el_test(f"T[1|0] = {bound_fit.conf_int_el('T[1|0]')[1]}").restricted
    moved = (at_end.params - bound_fit.params).drop("T[1|0]").to_numpy() / 1.959964
    gained = bound_fit.bse.drop("T[1|0]").to_numpy() ** 2 - fixed.bse.drop("T[1|0]") ** 2
    assert_allclose(gained, moved**2, rtol=0.01)
    assert bound_fit.t_test("x1 = 3").sd == pytest.approx(bound_fit.bse["x1"])
    assert np.isfinite(bound_fit.wald_test("x1 = 0, T[0|1] = 0.2").statistic)
    assert tuple(bound_fit.conf_int().loc["T[1|0]"]) == bound_fit.conf_int_el("T[1|0]")
    for part in ("transition", "confusion", "proportions"):
        frame = bound_fit.summary_frame(part, alpha=1e-6)
        assert (
            (frame["lower"] >= 0) & (frame["lower"] < frame["upper"]) & (frame["upper"] <= 1)
        ).all()
    with pytest.warns(elnoise.ELNoiseWarning, match="Use el_test"):
        assert np.isnan(bound_fit.t_test("T[1|0] = 0.1").pvalue)


def test_wald_tests(three):
    results = fit(three, FORMULA + " + site")
    params, cov = results.params, results.cov_params()
    names = [name for name in params.index if name.startswith("site")]
    expected = params[names] @ np.linalg.solve(cov.loc[names, names], params[names])
    row = results.wald_test_terms().table.loc["site"]
    assert (row["statistic"], row["df_constraint"]) == (pytest.approx(expected), 4)
    assert results.wald_test(
        np.eye(len(params))[params.index.isin(names)]
    ).statistic == pytest.approx(expected)
    assert results.f_test(names).fvalue == pytest.approx(expected / 4)
    assert_allclose(results.t_test(names).pvalue, results.pvalues[names])
    for name, part in (("T[1|1]", "transition"), ("w[2]", "proportions")):
        assert results.t_test(f"{name} = 0.5").sd == pytest.approx(
            results.summary_frame(part).loc[name, "std_err"]
        )
    assert_allclose(
        results.summary_frame("odds_ratios")["upper"], np.exp(results.conf_int()[1].iloc[:10])
    )


@pytest.mark.slow
def test_intervals_cover_in_simulation():
    truth = [-0.6, 3.0, -1.0, 0.08, 0.2]
    fits = (fit(simulate(classes=2, seed=seed), n_starts=1) for seed in range(150))
    intervals = np.array([results.conf_int() for results in fits])
    coverage = ((intervals[..., 0] <= truth) & (truth <= intervals[..., 1])).mean()
    assert 0.92 <= coverage <= 0.98
