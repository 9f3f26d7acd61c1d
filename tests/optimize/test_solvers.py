"""Newton and EM: outside values, constraints, penalties, hard data and invariances."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import optimize
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from elnoise import ConvergenceWarning, datasets
from elnoise.inference.covariance.survey_design import Sampling
from elnoise.likelihood.loglike import Evaluation
from elnoise.optimize.newton import maximise
from elnoise.optimize.polyhedron import Region

from support import FORMULA, LOPSIDED, caught, fit, shared, simulate

NLSY = "marijuana ~ gender + smoke + residence + peer"


def test_logistic4p_values(binary_fit, reference):
    expected = [-0.4191416, 2.9048737, -1.8177553, 0.0998344, 0.1881933]
    assert list(binary_fit.params.index) == ["Intercept", "x1", "x2", "T[1|0]", "T[0|1]"]
    assert_allclose(binary_fit.params, expected, atol=1e-5)
    assert binary_fit.llf == pytest.approx(-1029.135923, abs=1e-5)
    equal = fit(reference, constraints="T[1|0] = T[0|1]")
    assert_allclose(equal.params, [-0.7200667, 2.4978555, -1.5774906, *[0.1200971] * 2], atol=1e-5)
    assert equal.llf == pytest.approx(-1034.449586, abs=1e-5)


@pytest.mark.parametrize("constraints", ["T[1|0] = 0", None])
def test_nlsy(constraints):
    results = fit(shared("nlsy.csv"), NLSY, constraints=constraints)
    expected = [-3.5752941, -0.6139338, 3.2974626, 0.5821545, -1.1888037, 0, 0.1946530]
    assert_allclose(results.params, expected, atol=1e-5)
    assert results.llf == pytest.approx(-1725.531256, abs=1e-5)
    assert results.converged and results.params["T[1|0]"] == 0
    assert results.on_bound["T[1|0]"] == (constraints is None)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"constraints": "symmetric"},
        {"constraints": "uniform", "l2": 3.0},
        {"constraints": ["T[0|0] >= 0.93", "T[1|2] = 0", "T[2|1] = 2 * T[0|1]"]},
        {"diag_penalty": [30, 0, 10], "l2": 1.0},
    ],
)
def test_em_converges_to_newtons_maximum(options):
    data = simulate(1000)
    newton, em = fit(data, **options), fit(data, method="em", **options)
    history = em.mle_retvals["history"]
    assert len(history) > 20 and np.diff(history).min() > -1e-9
    assert np.diff(newton.mle_retvals["history"]).min() > -1e-9
    assert history[-1] == pytest.approx(newton.mle_retvals["history"][-1], abs=1e-5)
    assert_allclose(em.params, newton.params, atol=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Values in x were outside bounds")  # SciPy 1.13's SLSQP
def test_constrained_penalised_maximum_matches_slsqp(three):
    results = fit(three, constraints=["T[0|0] >= 0.93", "T[0|1] = T[0|2]"], diag_penalty=5)
    model = results.model

    def loss(p):
        return -(model.loglike(p) + 5 * np.log(1 - p[6:].reshape(3, 2).sum(axis=1)).sum()) / 3000

    rules = [
        {"type": "ineq", "fun": lambda p: 0.07 - p[6] - p[7]},
        {"type": "eq", "fun": lambda p: p[8] - p[10]},
    ]
    start, bounds = np.r_[0, 2, 0, 0, 0, 2, [0.03] * 6], [(None, None)] * 6 + [(1e-9, 0.4)] * 6
    other = optimize.minimize(loss, start, bounds=bounds, constraints=rules, tol=1e-14)
    assert loss(results.params.to_numpy()) <= other.fun + 1e-12
    assert_allclose(results.params, other.x, atol=2e-4)
    assert results.transition_matrix.loc[0, 0] == pytest.approx(0.93)


@pytest.mark.slow
def test_matrix_constraints(three):
    assert_allclose(fit(three, constraints=LOPSIDED).transition_matrix, LOPSIDED)
    partial = pd.DataFrame(np.nan, index=[2, 0, 1], columns=[1, 2, 0])
    partial.loc[2, 1] = 0.2
    assert_allclose(
        fit(three, constraints=partial).params, fit(three, constraints="T[2|1] = .2").params
    )


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("classes", [2, 3])
def test_no_noise_is_the_plain_logit(classes, cov_type):
    data, formula = simulate(classes=classes), "noisy ~ x1 * C(site) + x2"
    theirs = (smf.logit if classes == 2 else smf.mnlogit)(formula, data).fit(
        disp=0, cov_type=cov_type
    )
    ours = fit(data, formula, constraints="no_noise", cov_type=cov_type)
    assert list(ours.coef.index) == list(theirs.params.index)
    assert_allclose(ours.coef.squeeze(), theirs.params, atol=1e-8)
    assert_allclose(ours.bse.iloc[: ours.coef.size], np.ravel(theirs.bse.T), rtol=1e-6)
    for name in ("llf", "aic", "bic", "df_model", "df_resid", "nobs"):
        assert getattr(ours, name) == pytest.approx(getattr(theirs, name))


def test_ridge_is_scikit_learns(three):
    x = StandardScaler().fit_transform(three[["x1", "x2"]])
    theirs = LogisticRegression(C=1 / 25, tol=1e-12, max_iter=1000).fit(x, three["noisy"])
    ours = fit(three.assign(x1=three["x1"] * 1000), constraints="no_noise", l2=25)
    assert_allclose(ours.predict(), theirs.predict_proba(x), atol=1e-6)


@pytest.mark.parametrize("l2", [0.0, 4.0])
@pytest.mark.slow
def test_order_units_names_and_reference_change_nothing(three, l2):
    expected = fit(three, l2=l2).predict()
    names = {0: "z", 1: "a", 2: "m"}
    changed = three.sample(frac=1, random_state=1).assign(
        x1=lambda d: d["x1"] * 1e6 + 3e9,
        x2=lambda d: d["x2"] * -1e-5,
        noisy=lambda d: d["noisy"].map(names),
    )
    found = fit(changed, reference="m", l2=l2).predict(changed)
    assert_allclose(found.sort_index()[["z", "a", "m"]], expected, atol=1e-8)


@pytest.mark.slow
def test_a_constant_made_of_dummies(three):
    usual, dummies = (fit(three, f"noisy ~ {c} site + x1 + x2") for c in ("", "0 +"))
    assert_allclose(dummies.predict(), usual.predict(), atol=1e-8)
    assert_allclose(dummies.drm_params.iloc[0], usual.drm_params.iloc[0], atol=1e-7)


def test_switched_start_is_relabelled(reference, binary_fit):
    results = fit(reference, start_params=[0.4, -2.9, 1.8, 0.8, 0.9])
    assert_allclose(results.params, binary_fit.params, atol=1e-7)


@pytest.mark.slow
def test_divergent_slopes_warn_and_a_ridge_mends_them():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x1": rng.normal(size=400), "x2": rng.normal(size=400)})
    data["noisy"] = (data["x1"] > 0) ^ (data["x1"].abs() > 0.5) & (rng.random(400) < 0.15)
    with pytest.warns(ConvergenceWarning, match="diverge.*l2="):
        results = fit(data)
    assert not results.converged and np.isfinite(results.params).all()
    assert results.bse["x1"] > results.params["x1"]
    assert "NO (separation)" in str(results.summary())
    assert fit(data, l2=1).converged


@pytest.mark.parametrize("options", [{}, {"tol": 1e-2}])
def test_a_level_with_one_label_is_separation(two, options):
    two.loc[:9, ["site", "noisy"]] = "rare", 0
    with pytest.warns(ConvergenceWarning, match="diverge"):
        assert not fit(two, FORMULA + " + site", **options).converged


@pytest.mark.parametrize("method", ["newton", "em"])
def test_too_few_iterations_warn(two, method):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        assert not fit(two, method=method, maxiter=1).converged


@pytest.mark.slow
def test_subsample_keeps_a_rare_class_and_a_rare_dummy():
    data, rng = simulate(60_000, classes=2), np.random.default_rng(3)
    data["dummy"] = np.isin(
        np.arange(len(data)), np.argsort(np.abs(3 * data["x1"] - data["x2"]))[:24]
    )
    data.loc[data.index[-30:], ["noisy", "x2"]] = np.c_[np.full(30, 2), rng.normal(3, 1, 30)]
    data.loc[data.index[-2:], "dummy"] = True
    results = fit(
        data, FORMULA + " + dummy", constraints=["T[2|0] = 0", "T[2|1] = 0", "T[2|2] = 1"]
    )
    assert results.converged
    free = ~results.params.index.str.startswith("T[") | results.params.index.isin(
        ["T[1|0]", "T[0|1]"]
    )
    assert np.abs(results.model.score(results.params)[free]).max() < 1e-5
    sample = results.model._inputs.prepared[0].sample.subsample(1500, rng)
    kept = data.iloc[np.concatenate([block.index for block in sample.blocks])]
    assert len(kept) < 1700 and (kept["noisy"] == 2).sum() == 30 and kept["dummy"].sum() == 26


def noisy_real(name, eta):
    data = shared(f"{name}.csv").drop(columns="split", errors="ignore")
    data["noisy"] = datasets.corrupt_labels(data.pop(data.columns[-1]), eta, int(100 * eta))
    return data


@pytest.mark.slow
@pytest.mark.parametrize("name", ["landsat", "dry_bean"])
@pytest.mark.parametrize("eta", [0.05, 0.2])
def test_real_data_converge_with_a_ridge(name, eta):
    for l2 in (1, 10):
        with caught():  # Landsat's damp grey soil is never near certain, and the fit says so
            results = fit(noisy_real(name, eta), "noisy ~ .", l2=l2)
        size = len(results.classes)
        assert results.converged
        assert np.median(np.diag(results.transition_matrix)) == pytest.approx(
            1 - eta + eta / size, abs=0.04
        )


@pytest.mark.slow
@pytest.mark.parametrize(("name", "step"), [("landsat", 4), ("dry_bean", 1)])
def test_real_data_without_a_ridge_converge_or_warn(name, step):
    with caught() as warnings:
        results = fit(noisy_real(name, 0.1)[::step], "noisy ~ .", maxiter=60)
    assert results.converged or any(w.category is ConvergenceWarning for w in warnings)
    assert np.isfinite(results.params).all() and np.isfinite(results.predict()).all(axis=None)
    assert np.isfinite(results.bse[~results.on_bound]).all()


@pytest.mark.slow
def test_cross_validation_shrinks_more_when_columns_are_useless():
    data = simulate(600, classes=2)
    junk = pd.DataFrame(np.random.default_rng(1).normal(size=(600, 60))).add_prefix("junk")
    with caught():
        lean = fit(data, l2="cv")
        wide = fit(data[["noisy", "x1", "x2"]].join(junk), "noisy ~ .", l2="cv")
    assert wide.l2 > lean.l2 > 0
    path = wide.mle_retvals["cv_path"]
    assert abs(np.log10(wide.l2 / path[path[:, 1].argmax(), 0])) <= 0.75
    assert_allclose(fit(data, l2=lean.l2).params, lean.params, atol=1e-7)


def test_folds_keep_clusters_together():
    groups = np.arange(200) % 23
    shares = Sampling(groups=groups).folds(np.arange(200) % 2, np.random.default_rng(0))
    assert (shares.sum(axis=0) == 1).all() and shares.any(axis=1).all()
    assert (pd.Series(shares.argmax(axis=0)).groupby(groups).nunique() == 1).all()


def test_a_run_ends_at_a_known_maximum_only_if_it_is_headed_there():
    def two_hills(theta, order):
        x = theta[0]  # maxima at −1 and 1, each with a standard error of 0.05
        return Evaluation(
            -50 * (x**2 - 1) ** 2, -200 * theta * (x**2 - 1), np.array([[200 - 600 * x**2]])
        )

    line = Region.everywhere(1)
    right = maximise(two_hills, np.array([1.5]), line)
    assert maximise(two_hills, np.array([2.0]), line, known=[right]) is right
    assert maximise(two_hills, np.array([-2.0]), line, known=[right]).theta == pytest.approx(-1)
