"""Quantitative bias analysis: its scenarios, its closed form, and its table and plot."""

import pickle

import docx
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import special, stats

import elnoise
from elnoise.bias_analysis import matrix_method, sensitivity

from support import caught, fit, shared, simulate


@pytest.mark.slow
def test_draws_with_a_share_of_zero_are_pooled_too():
    data = pd.DataFrame({"noisy": [1, 0], "n": [45, 955]})
    results = fit(data, "noisy ~ 1", freq_weights="n", constraints="no_noise")
    levels = (np.arange(30) + 0.5) / 30
    rates = pd.DataFrame({"T[0|0]": stats.beta.ppf(levels, 97, 5), "T[1|1]": 0.84})
    frame = results.sensitivity(rates)
    shares = frame[frame["parameter"] == "w[1]"]
    assert (frame["status"] == "converged").all() and (shares["estimate"] == 0).sum() >= 12
    assert (shares["upper"] > 0).all()
    false = 1 - rates["T[0|0]"].to_numpy()
    seen = np.random.default_rng(0).binomial(1000, 0.045, (4000, 1)) / 1000
    expected = np.quantile(((seen - false) / (0.84 - false)).clip(0), [0.5, 0.025, 0.975])
    pooled = frame.pooled()
    assert pooled.loc["w[1]", ["estimate", "lower", "upper"]].tolist() == pytest.approx(
        expected, abs=0.002
    )
    assert pooled.loc["Intercept", "lower"] == -np.inf


@pytest.mark.slow
def test_scenarios_that_give_nothing_are_not_dropped_silently(three_fit):
    with caught():
        frame = three_fit.sensitivity(pd.DataFrame({"T[1|0]": [0.1, 0.7], "T[2|0]": [0.05, 0.6]}))
    with pytest.warns(elnoise.ELNoiseWarning, match="1 of 2 scenarios give no estimate"):
        frame.pooled()


@pytest.mark.slow
def test_scenarios_carry_their_diagnostics(binary_fit):
    frame = binary_fit.sensitivity({"T[1|0]": [0.1, 0.0], "T[0|1]": [0.19]})
    first, second = frame.groupby("scenario")["diagnostics"].first()
    assert first == "ok" and "test of fit" in second
    assert [len(table) for table in frame.summary().tables] == [2, 10]


@pytest.mark.slow
def test_the_true_rates_of_real_noise_are_not_called_rejected():
    data = shared("nhanes_smoking.csv")
    results = fit(data, "noisy ~ age + female + log_cadmium", constraints="no_noise")
    table = pd.crosstab(data["noisy"], data["gold"], normalize="columns")
    frame = results.sensitivity(
        {"T[user|nonuser]": table.iloc[1, 0], "T[nonuser|user]": table.iloc[0, 1]}
    )
    assert not frame["rejected"].any() and frame["pvalue"].isna().all()
    assert "No scenario is tested" in str(frame.summary())


@pytest.mark.slow
def test_counts_have_limits(binary_fit, reference):
    calls = [
        lambda: binary_fit.sensitivity({"T[1|0]": stats.beta(2, 20)}, n_draws=10**9),
        lambda: binary_fit.sensitivity(
            dict.fromkeys(["T[1|0]", "T[0|1]"], np.linspace(0, 0.3, 1000))
        ),
        lambda: binary_fit.el_test("symmetric", "bootstrap", n_boot=10**9),
        lambda: fit(reference, cov_type="bootstrap", cov_kwds={"n_boot": 10**9}),
        lambda: fit(reference, n_starts=10**9),
        lambda: fit(reference, maxiter=10**9),
        lambda: fit(reference, constraints="(" * 400 + "T[1|0]" + ")" * 400 + " = 0"),
        lambda: fit(reference, constraints=", ".join(["T[1|0] >= 0"] * 30_000)),
        lambda: fit(reference, constraints=["T[1|0] >= 0"] * 30_000),
        lambda: binary_fit.class_distribution("x1").cdf(np.zeros(10**6)),
    ]
    for call in calls:
        with pytest.raises(elnoise.ELNoiseError, match=r"limit is \d"):
            call()
    assert fit(reference, constraints="-" * 4000 + "T[1|0] = 0.1").params["T[1|0]"] == 0.1


SMOKERS = pd.DataFrame({"case": [1, 1, 0, 0], "smoke": [1, 0, 1, 0], "n": [215, 1449, 668, 4296]})
KNOWN = {"sensitivity_1": 0.78, "specificity_1": 0.99, "sensitivity_0": 0.9, "specificity_0": 0.97}
BELIEFS = {"sensitivity": stats.beta(80, 20), "specificity": stats.uniform(0.95, 0.05)}


def smokers(constraints="no_noise", formula="smoke ~ case", cov_type="HC0", **options):
    options |= {"freq_weights": "n", "constraints": constraints}
    return elnoise.ELNoisyLogit.from_formula(formula, SMOKERS, **options).fit(cov_type=cov_type)


def corrected_log_odds(positive, total, sensitivity, specificity):
    return special.logit((positive / total + specificity - 1) / (sensitivity + specificity - 1))


def test_each_group_can_have_its_own_known_rates():
    text = ", ".join(f"{name} = {value}" for name, value in KNOWN.items())
    assert smokers(text, noise_by="case").params["case"] == pytest.approx(0.29326, abs=5e-6)
    plain = smokers(noise_by="case")
    frame = plain.sensitivity(KNOWN).set_index("parameter")
    assert frame.loc["case", "estimate"] == pytest.approx(0.29326, abs=5e-6)
    assert frame["pvalue"].isna().all() and (frame["diagnostics"] == "ok").all()
    both = {"sensitivity": 0.8, "T[0|0]": 0.97}  # a name with no group is every group's
    columns = ["estimate", "std_err"]
    assert_allclose(plain.sensitivity(both)[columns], smokers().sensitivity(both)[columns], 1e-6)


@pytest.mark.slow
def test_a_covariate_named_w_is_not_pooled_as_a_share(two):
    data = two.assign(w=np.where(two["x1"] > 0, "a", "b"))
    for formula in ("noisy ~ w", "noisy ~ 0 + w"):
        frame = fit(data, formula, constraints="no_noise").sensitivity({"sensitivity": 0.8})
        expected = frame[["estimate", "lower", "upper"]].to_numpy()[:2]
        assert expected[1, 0] < -1
        old = frame.copy()
        old.attrs = {}  # as an old pickle is
        for each in (frame, old, frame.iloc[:2]):
            assert_allclose(each.pooled()[["estimate", "lower", "upper"]][:2], expected, 1e-6)


def long_table():
    data, rng = simulate(1500), np.random.default_rng(0)
    extra = {"weight": rng.uniform(0.3, 3, 1500), "cluster": rng.integers(40, size=1500)}
    return data.assign(high=data["x1"] > 0, binary=data["noisy"].clip(0, 1), **extra)


def surveyed():
    data = long_table()
    results = fit(
        data,
        "binary ~ high * site",
        reference=1,
        constraints=["symmetric", "T[1|0] = 0"],
        sampling_weights="weight",
        cov_type="cluster",
        cov_kwds={"groups": data["cluster"]},
    )
    results.use_t = True
    return results


WIDE = {"sensitivity": stats.uniform(0.05, 0.95), "specificity": stats.uniform(0.85, 0.15)}
TABLES = {
    "near and past the bounds": (smokers, WIDE),
    "groups": (lambda: smokers(noise_by="case"), BELIEFS | {"sensitivity": 0.8}),
    "each group": (
        lambda: smokers(noise_by="case", cov_type="nonrobust"),
        {name: stats.beta(300 * mean, 300 - 300 * mean) for name, mean in KNOWN.items()},
    ),
    "prevalence": (lambda: smokers(formula="smoke ~ 1", cov_type="HC1"), WIDE),
    "an empty reference class": (
        lambda: smokers(formula="smoke ~ 1", reference=1),
        {"sensitivity": stats.uniform(0.86, 0.1)},
    ),
    "a survey with a tie between rates": (surveyed, {"T[1|0]": stats.uniform(0, 0.2)}),
    "three classes": (
        lambda: fit(long_table(), "noisy ~ site", constraints="no_noise"),
        {"T[1|0]": stats.uniform(0, 0.3), "T[0|2]": stats.uniform(0, 0.3)},
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_the_matrix_method_equals_the_refits(name, monkeypatch):
    make, rates = TABLES[name]
    results, refits = make(), []
    original = sensitivity._scenario
    monkeypatch.setattr(sensitivity, "_scenario", lambda *a: refits.append(0) or original(*a))
    with caught():
        fast, n_refits = results.sensitivity(rates, n_draws=60, alpha=0.1), len(refits)
        monkeypatch.setattr(matrix_method, "solve", lambda *_: None)
        general = results.sensitivity(rates, n_draws=60, alpha=0.1)
    # A refit finds a profile's end to four digits. The closed form's is tested exactly below.
    profiled = fast["scenario"].isin(fast["scenario"][np.isinf(fast["estimate"])])
    assert_frame_equal(fast[~profiled], general[~profiled], rtol=1e-5, atol=1e-7)
    assert_frame_equal(fast[profiled], general[profiled], rtol=1e-4, atol=1e-7)
    assert n_refits <= (40 if rates is WIDE else 15) and len(refits) == n_refits + 60


@pytest.mark.slow
def test_a_prevalence_of_zero_has_the_binomial_profile_interval():
    rates = {"sensitivity": 0.8, "specificity": np.linspace(0.8, 0.86, 30)}
    frame = smokers(formula="smoke ~ 1").sensitivity(rates).query("parameter == 'w[1]'")
    false = 1 - frame["specificity"]
    ends = stats.binom.logpmf(883, 6628, [false, false + frame["upper"] * (0.8 - false)])
    assert_allclose(2 * (ends[0] - ends[1]), stats.chi2.isf(0.05, 1), 1e-9)
    assert (frame[["estimate", "lower"]] == 0).all(axis=None)


@pytest.fixture(scope="module")
def draws():
    return smokers().sensitivity(BELIEFS, n_draws=500)


def test_the_finished_table_has_the_three_analyses(draws):
    rates = draws.drop_duplicates("scenario")[list(BELIEFS)].to_numpy().T
    corrected = corrected_log_odds(215, 1664, *rates) - corrected_log_odds(668, 4964, *rates)
    counts, levels = SMOKERS["n"].to_numpy(), [0.5, 0.05, 0.95]
    crude = stats.norm(np.log(counts) @ [1, -1, -1, 1], np.sqrt(np.sum(1 / counts)))  # Woolf
    error = draws.query("parameter == 'case'")["std_err"].to_numpy()
    total = np.random.default_rng(0).normal(corrected, error, (2000, 500))
    expected = [crude.ppf(levels), np.quantile(corrected, levels), np.quantile(total, levels)]
    pooled = draws.pooled(0.1, odds_ratios=True)
    _, assumed, ratios, shares = pooled.summary().tables
    assert list(ratios.loc["case"].index) == ["conventional", "systematic error", "total error"]
    assert_allclose(ratios.loc["case"][:2], np.exp(expected[:2]), 1e-7)
    assert_allclose(ratios.loc["case"][2:], np.exp(expected[2:]), 2e-3)
    assert_allclose(ratios.loc["case", "total error"], pooled.loc["case"].drop("std_err"))
    assert shares.loc[("w[1]", "conventional"), "estimate"] == pytest.approx(883 / 6628)
    assert_frame_equal(pooled.iloc[2:], draws.pooled(0.1).iloc[2:])
    assert assumed["distribution"].tolist() == ["beta(80, 20)", "uniform(0.95, 0.05)"]
    assert_allclose(assumed["median"], np.median(rates, axis=1))


@pytest.mark.slow
def test_the_finished_table_follows_its_frame(draws, tmp_path):
    pooled = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(draws)).pooled(odds_ratios=True)))
    pooled.loc[["case"]].save(tmp_path / "a.docx")
    tables = docx.Document(tmp_path / "a.docx").tables
    rows = [[cell.text for cell in row.cells] for table in tables for row in table.rows]
    assert ["Draws", "500"] in rows and ["Sensitivity", "beta(80, 20)"] in [r[:2] for r in rows]
    assert rows[-4:-2] == [
        ["Parameter", "Analysis", "Odds ratio", "95% interval"],
        ["case", "conventional", "0.9542", "0.8092 to 1.1252"],
    ]
    changed = np.exp(draws.pooled())
    assert_allclose(changed.summary().tables[0], changed)
    assert "Draws         1,000" in pd.concat([draws, draws]).pooled().as_text()
    assert "Draws         100" in draws[draws["scenario"] < 100].pooled().as_text()


@pytest.mark.slow
def test_draws_that_give_no_estimate_are_counted_in_the_table():
    rates = {"sensitivity": 0.8, "specificity": [0.8, 0.97, 0.99]}
    with caught():
        pooled = smokers().sensitivity(rates).pooled()
    assert list(pooled.index) == ["Intercept", "case", "w[0]", "w[1]"]
    for text in ("3, of which 1 have no usable fit", "1 of 3 scenarios give", "fixed at 0.8"):
        assert text in pooled.as_text()


@pytest.mark.slow
def test_draws_are_plotted_with_their_pooled_intervals(draws):
    table = draws.pooled(0.1, odds_ratios=True).summary().tables[2].loc["case"]
    ax = draws.plot_estimates(ax=Figure().subplots(), odds_ratios=True, alpha=0.1).axes[0]
    ends = [bar.lines[2][0].get_segments()[0][:, 0] for bar in ax.containers]
    assert_allclose(ends, table.iloc[:, 1:])
    assert (ax.get_xlabel(), ax.get_xscale()) == ("odds ratio of case", "log")
    ax = draws.plot_estimates("w[1]", "specificity", Figure().subplots()).axes[0]
    points = draws.query("parameter == 'w[1]'")[["specificity", "estimate"]]
    assert_allclose(ax.lines[0].get_xydata(), points)
    total = draws.pooled().loc["w[1]", ["estimate", "lower", "upper"]]
    assert_allclose([line.get_ydata()[0] for line in ax.lines[-3:]], total.astype(float))


def test_a_grid_can_be_reported_as_odds_ratios():
    report = smokers().sensitivity({"sensitivity": [0.8, 0.9]}).summary(odds_ratios=True)
    scenarios, ratios, shares = report.tables
    expected = corrected_log_odds(215, 1664, 0.8, 1) - corrected_log_odds(668, 4964, 0.8, 1)
    assert ratios.loc[(0, "case"), "odds ratio"] == pytest.approx(np.exp(expected))
    assert shares.loc[(1, "w[1]"), "estimate"] == pytest.approx(883 / 6628 / 0.9)
    assert list(scenarios) == ["sensitivity", "status", "diagnostics"]


def test_a_rate_cannot_be_assumed_twice():
    with pytest.raises(elnoise.ConstraintError, match="name the same rate"):
        smokers(noise_by="case").sensitivity({"sensitivity": 0.8, "sensitivity_1": 0.7})
