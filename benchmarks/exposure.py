"""NoisyGLM: coverage and width with a misclassified column, a published example, and speed."""

import time
import tracemalloc
import warnings
from functools import cache

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import special

import elnoise
from elnoise import NoisyGLM

from harness import arguments, quiet, rate, read_data, replicate, run_parts, write_table

FAMILIES = {
    "linear": sm.families.Gaussian(),
    "logit": sm.families.Binomial(),
    "Poisson": sm.families.Poisson(),
}
SHARE = 0.05  # of the smoking data that are validated
N_VALIDATED, ROWS = 300, {"Counts": 3000, "300 groups": 1500}  # of the simulated data
# Name: formula, family, and the coefficient that is reported beside the range over all of them.
SMOKING = {
    "Cadmium": ("log_cadmium ~ smoker + age + female", "linear", "smoker"),
    "High cadmium": ("high ~ smoker + age + female", "logit", "smoker"),
    "Smoking": ("smoker ~ age + female", "linear", "female"),
    "Interaction": ("log_cadmium ~ smoker * female + age", "linear", "smoker:female"),
}
SIMULATED = {
    "Counts": ("count ~ smoker + x + offset(log_time)", "Poisson", "smoker"),
    "300 groups": ("y ~ smoker + x + C(g)", "linear", "smoker"),
}
DSL = {  # dsl's published example: estimates and standard errors
    "Intercept": (2.0978, 0.3621),
    "pred_countyWrong": (-0.2617, 0.2230),
    "prefecWrong": (-1.1162, 0.2970),
    "connect2b": (-0.0788, 0.1197),
    "prevalence": (-0.3271, 0.1520),
    "regionj": (0.1253, 0.4566),
    "groupIssue": (-2.3222, 0.3597),
}


@cache
def smoking():
    """The survey's rows, as a population."""
    data = read_data("nhanes_smoking.csv")
    return data.assign(
        smoker=1 * (data["noisy"] == "user"),
        true=1 * (data["gold"] == "user"),
        high=1 * (data["log_cadmium"] > data["log_cadmium"].quantile(0.75)),
    )


def simulated(rng, n, n_groups=300):
    """Groups that differ in their outcome, their exposure and their rates of misclassification."""
    g, x, log_time = np.arange(n) % n_groups, rng.normal(size=n), rng.uniform(-1, 1, n)
    level, care = np.random.default_rng(0).normal(size=(2, n_groups))[:, g]
    true = rng.random(n) < special.expit(-0.7 + 0.6 * x + 0.6 * level)
    y = true + 0.5 * x + level + rng.normal(size=n)
    count = rng.poisson(np.exp(0.6 * true + 0.3 * x + log_time))
    is_wrong = rng.random(n) < special.expit(np.where(true, -1.7 - 0.2 * y, -2.7) + 0.5 * care)
    columns = {"g": g, "x": x, "log_time": log_time, "y": y, "count": count}
    return pd.DataFrame(columns | {"true": 1 * true, "smoker": 1 * (true ^ is_wrong)})


@cache
def target(design):
    """What the true values give in the population."""
    if design in SMOKING:
        formula, family, _ = SMOKING[design]
        data = smoking().assign(smoker=smoking()["true"])
        return smf.glm(formula, data, family=FAMILIES[family]).fit().params
    if design == "Counts":
        return pd.Series({"Intercept": 0.0, "smoker": 0.6, "x": 0.3})
    return pd.Series({"smoker": 1.0, "x": 0.5})


def exposure_draw(rng, design):
    """One sample, with a random share validated."""
    formula, family, _ = (SMOKING | SIMULATED)[design]
    if design in SMOKING:
        data = smoking().sample(frac=1, replace=True, random_state=rng, ignore_index=True)
    else:
        data = simulated(rng, ROWS[design])
    share = SHARE if design in SMOKING else N_VALIDATED / len(data)
    checked = data["true"].where(rng.random(len(data)) < share)
    try:
        res = NoisyGLM.from_formula(formula, data, {"smoker": checked}, FAMILIES[family]).fit()
    except elnoise.IdentificationError:
        return []
    frame = pd.DataFrame(res.compare_naive()).loc[target(design).index]
    frame = frame.assign(truth=target(design), ok=res.diagnostics().ok)
    return frame.rename_axis("term").reset_index().to_dict("records")


def coverage(options):
    """Coverage of 95% intervals, and their width."""
    designs = SMOKING | SIMULATED
    draws = replicate(exposure_draw, [{"design": name} for name in designs], options.reps, options)
    for fit in ("corrected", "naive"):
        draws[f"{fit}_covers"] = (draws[fit] - draws["truth"]).abs() < 1.96 * draws[
            f"{fit}_std_err"
        ]
    rows = []
    for name, (formula, family, term) in designs.items():
        own = draws[draws["design"] == name]
        main, each = own[own["term"] == term], 100 * own.groupby("term")["corrected_covers"].mean()
        errors = own.groupby("term")[["corrected_std_err", "validated_std_err"]].mean()
        widths = errors["corrected_std_err"] / errors["validated_std_err"]
        bias = (main["corrected"] - main["truth"]).mean() / main["corrected"].std()
        rows.append(
            {
                "Model": f"`{formula}`, {family}",
                "Term": f"`{term}`",
                "Fitted": len(main),
                "Coverage %": rate(main["corrected_covers"]),
                "All terms %": f"{each.min():.1f} to {each.max():.1f}",
                "Bias / SD": f"{bias:.2f}",
                "Width": f"{widths[term]:.2f}",
                "Width, all terms": f"{widths.mean():.2f}",
                "Uncorrected %": f"{100 * main['naive_covers'].mean():.0f}",
            }
        )
    note = (
        f"{options.reps} draws. The first four resample the 9,939 rows of the smoking data, with "
        f"{SHARE:.0%} validated. The last two simulate {ROWS['Counts']:,} and "
        f"{ROWS['300 groups']:,} rows in 300 groups, with about {N_VALIDATED} validated and errors "
        "that differ by group. Width is the mean standard error over that of the validated rows "
        "alone. Dummies are not among the terms."
    )
    write_table(options, "exposure_coverage", rows, note)


def _hard_sample(rng, response, missed, invented, n_validated, tilt=0.0, n=4000):
    """`response(rng, true, x, g)` gives y, and `missed(y, g)` the rate of false negatives."""
    x, g = rng.normal(size=n), 1 * (rng.random(n) < 0.1)
    true = 1 * (rng.random(n) < special.expit(special.logit(0.4) + tilt * x))
    y = response(rng, true, x, g)
    label = true ^ (rng.random(n) < np.where(true, missed(y, g), invented))
    checked = np.where(np.arange(n) < n_validated, true, np.nan)
    return pd.DataFrame({"x": x, "g": g, "y": y, "t": label, "checked": checked})


def _mistyped(rng, y, factor=10):
    return y * np.where(rng.random(len(y)) < 0.01, factor, 1)


def _typos(effect, factor):
    def response(rng, true, x, g):
        return _mistyped(rng, rng.normal(2 + effect * true + 0.4 * x), factor)

    return (response, lambda y, g: 0.1, 0.15, 400), "linear", "t", effect * (0.99 + factor / 100)


def _income(spread, wrong, n_validated):
    def response(rng, true, x, g):
        return rng.lognormal(0.4 * true + 0.3 * x, spread)

    truth = np.expm1(0.4) * np.exp((0.3**2 + spread**2) / 2)
    return (response, lambda y, g: 1.5 * wrong, wrong, n_validated), "linear", "t", truth


def _counts(slope, missed, n_validated, change=lambda rng, y: y):
    def response(rng, true, x, g):
        return change(rng, rng.poisson(np.exp(0.3 + 0.6 * true + slope * x)))

    return (response, missed, 0.02, n_validated), "Poisson", "t", 0.6


def _subgroup(missed, n_validated):
    def response(rng, true, x, g):
        return rng.normal(0.5 * true + 0.3 * g + true * g + 0.4 * x)

    arguments = response, lambda y, g: np.where(g, missed, 0.05), 0.03, n_validated, 0.5
    return arguments, "linear", "g", 0.3


# Name: the arguments of `_hard_sample`, the family, and the reported term with its true value.
HARD = {
    "Typos": _typos(0.5, 10),
    "Typos, effect 1.5": _typos(1.5, 10),
    "Typos, times −10": _typos(0.5, -10),
    "Typos in counts": _counts(0.3, lambda y, g: 0.1, 400, _mistyped),
    "Income, log SD 1": _income(1.0, 0.03, 200),
    "Income, log SD 1.5": _income(1.5, 0.02, 200),
    "Counts from 0 to hundreds": _counts(1.3, lambda y, g: 0.1, 300),
    "Missed at high counts": _counts(0.6, lambda y, g: np.where(y >= 7, 0.3, 0.05), 200),
    "Bad subgroup, 200 validated": _subgroup(0.3, 200),
    "Bad subgroup, 400 validated": _subgroup(0.3, 400),
}


def hard_draw(rng, design):
    """One sample's error and standard error."""
    arguments, family, term, truth = HARD[design]
    formula, data = f"y ~ t {'* g ' * (term == 'g')}+ x", _hard_sample(rng, *arguments)
    try:
        res = NoisyGLM.from_formula(formula, data, {"t": "checked"}, FAMILIES[family]).fit()
    except elnoise.IdentificationError:
        return []
    return [{"error": res.params[term] - truth, "se": res.bse[term], "ok": res.diagnostics().ok}]


def hard(options):
    """Heavy tails, skew, and errors that gather in a few rows."""
    draws = replicate(hard_draw, [{"design": name} for name in HARD], options.reps, options)
    rows = []
    for name, own in draws.groupby("design", sort=False):
        rmse = np.sqrt((own["error"] ** 2).mean())
        row = {"Design": name, "ok %": f"{100 * own['ok'].sum() / options.reps:.0f}"}
        row |= {"Coverage %": rate(own["error"].abs() < 1.96 * own["se"]), "RMSE": f"{rmse:.3f}"}
        rows.append(row | {"Width": f"{own['se'].median() / rmse:.2f}"})
    note = f"{options.reps} draws. Width is the median standard error over the RMSE."
    write_table(options, "exposure_hard", rows, note)


def published(options):
    """Pan and Chen's complaints, beside R's dsl."""
    formula = "SendOrNot ~ " + " + ".join(list(DSL)[1:])
    validated = {"pred_countyWrong": "countyWrong"}
    res = NoisyGLM.from_formula(
        formula, read_data("panchen.csv"), validated, FAMILIES["logit"]
    ).fit()
    rows = [
        {
            "Term": f"`{term}`",
            "NoisyGLM": f"{res.params[term]:.4f} ({res.bse[term]:.4f})",
            "dsl": f"{value:.4f} ({error:.4f})",
            "Difference / SE": f"{(res.params[term] - value) / error:.2f}",
        }
        for term, (value, error) in DSL.items()
    ]
    write_table(options, "exposure_dsl", rows)


def many_rows(n, n_classes, width=10):
    """An exposure of several classes, with a response of each family."""
    rng = np.random.default_rng(n_classes)
    data = pd.DataFrame(rng.normal(size=(n, width)), columns=[f"x{j}" for j in range(width)])
    true = (data["x0"] + rng.normal(size=n)).rank(pct=True).mul(n_classes).clip(0, n_classes - 0.5)
    true = true.astype(int)
    label, eta = true.where(rng.random(n) < 0.8, rng.integers(n_classes, size=n)), 0.3 * true
    eta += 0.3 * data["x1"]
    return data.assign(
        true=true,
        label=label,
        checked=true.where(rng.random(n) < 0.01),
        linear=eta + rng.normal(size=n),
        logit=1 * (rng.random(n) < special.expit(eta)),
        Poisson=rng.poisson(np.exp(eta)),
    )


def ours(formula, data, family):
    """Our fit, from the formula to the standard errors."""
    return NoisyGLM.from_formula(formula, data, {"label": "checked"}, family).fit().bse


def theirs(formula, data, family):
    """statsmodels' fit of the labels, from arrays, which is faster than from a formula."""
    dummies = pd.get_dummies(data["label"], dtype=float)
    exog = np.column_stack([dummies, data.filter(regex=r"^x\d")])
    return sm.GLM(data[formula.split()[0]].to_numpy(), exog, family).fit(cov_type="HC0").bse


def speed(options):
    """A million rows, beside statsmodels' GLM."""
    rows = []
    for n_classes, width in ((2, 2), (2, 10), (5, 10)):
        data = many_rows(options.rows, n_classes, width)
        terms = " + ".join(["C(label)", *data.columns[:width]])
        for name, family in FAMILIES.items():
            seconds, call = [], (f"{name} ~ {terms}", data, family)
            for fit in (theirs, ours):
                start = time.process_time()
                size = len(fit(*call))
                seconds.append(time.process_time() - start)
            tracemalloc.start()
            ours(*call)
            peak = tracemalloc.get_traced_memory()[1] / (8 * len(data) * size)
            tracemalloc.stop()
            row = {"Family": name, "Classes K": n_classes, "Coefficients": size}
            row["Time / statsmodels"] = f"{seconds[1] / seconds[0]:.1f}"
            rows.append(row | {"Peak memory / design": f"{peak:.1f}"})
    note = f"{options.rows:,} rows, 1% validated; NoisyGLM from a formula, and GLM from arrays."
    write_table(options, "exposure_speed", rows, note)


def many_classes(n, n_classes, n_validated=3000):
    """An exposure whose label is drawn at random in a fifth of the rows."""
    rng = np.random.default_rng(n_classes)
    true, x = rng.integers(n_classes, size=n), rng.normal(size=n)
    label = np.where(rng.random(n) < 0.8, true, rng.integers(n_classes, size=n))
    columns = {"label": label, "x": x, "y": rng.normal(0.05 * true + x)}
    return pd.DataFrame(columns | {"checked": np.where(np.arange(n) < n_validated, true, np.nan)})


def _seconds(work, *arguments):
    start = time.process_time()
    with quiet():
        work(*arguments)
    return time.process_time() - start


def _on_all_copies(data, n_classes):
    """Least squares on a copy of each row for each class, from the formula."""
    copies = pd.concat(data.assign(label=k) for k in range(n_classes))
    return smf.ols("y ~ C(label) + x", copies).fit().bse


def _logit(data):
    return elnoise.ELNoisyLogit.from_formula("label ~ x", data, validated="checked").fit_aipw()


def classes(options):
    """Time and memory with many classes."""
    rows = []
    for n, n_classes in ((20_000, 10), (20_000, 30), (20_000, 40), (200_000, 60)):
        data = many_classes(n, n_classes)
        call = "y ~ C(label) + x", data, FAMILIES["linear"]
        row, seconds = {"Rows": f"{n:,}", "Classes": n_classes}, _seconds(ours, *call)
        row |= {"`NoisyGLM`, s": f"{seconds:.1f}", "`fit_aipw`, s": f"{_seconds(_logit, data):.1f}"}
        tracemalloc.start()
        _seconds(ours, *call)
        row["`NoisyGLM`'s peak, GB"] = f"{tracemalloc.get_traced_memory()[1] / 1e9:.2f}"
        tracemalloc.stop()
        if n == 20_000:  # the largest case's copies would take 6 GB
            row["Its time / least squares"] = (
                f"{seconds / _seconds(_on_all_copies, data, n_classes):.2f}"
            )
        rows.append(row)
    note = (
        "CPU seconds, with 3,000 rows validated. Least squares is statsmodels' on all the copies."
    )
    write_table(options, "exposure_classes", rows, note)


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    PARTS = {"coverage": coverage, "published": published, "speed": speed}
    PARTS |= {"hard": hard, "classes": classes}
    parser = arguments(__doc__, PARTS, reps=500)
    parser.add_argument("--rows", type=int, default=1_000_000, help="for the speed table")
    run_parts(PARTS, parser.parse_args())
