"""Coverage on five designs that had no part in choosing the package's constants.

Each design was fixed before its results were seen. Its true values are the simulation's
parameters, or statsmodels' fit to the true classes of the whole population.
"""

import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy.special import expit

import elnoise
from elnoise import NoisyGLM, NoisyOrderedModel, NoisyPHReg

import harness

COLUMNS = ["estimate", "std_err", "lower", "upper"]
NORMAL_IQR = 1.349  # The interquartile range of a standard normal variable.


def binary_rates(sensitivity, specificity):
    """The matrix T, with labels in its rows and true classes in its columns."""
    return np.array([[specificity, 1 - sensitivity], [1 - specificity, sensitivity]])


def draw_labels(rng, true, rates):
    """A label for each true class."""
    return (rng.random(len(true)) > np.cumsum(rates, axis=0)[:-1, true]).sum(axis=0)


def draw_counts(rng, rates, size):
    """Another study's table, with `size` people of each true class."""
    return rng.multinomial(size, rates.T).T


def clustered(column):
    """The options of a fit whose clusters are in `column`."""
    return {"cov_type": "cluster", "cov_kwds": {"groups": column}}


def case_control(rng):
    """Case-control, 250 and 500; three classes, counted in each group from 80 a class"""
    age = rng.normal(size=20_000)
    true = np.digitize(0.4 * age + rng.logistic(size=age.size), [0.4, 2.0])
    case = rng.random(age.size) < expit(-3 + np.array([0, 0.3, 0.8])[true] + 0.5 * age)
    rows = np.r_[np.flatnonzero(~case)[:500], np.flatnonzero(case)[:250]]
    data = pd.DataFrame({"age": age, "true": true, "case": case.astype(int)}).iloc[rows]
    rates = {
        0: np.array([[0.95, 0.20, 0.05], [0.04, 0.75, 0.15], [0.01, 0.05, 0.80]]),
        1: np.array([[0.92, 0.08, 0.02], [0.06, 0.86, 0.10], [0.02, 0.06, 0.88]]),
    }
    labels = [draw_labels(rng, data["true"], rates[group]) for group in rates]
    data["smoking"] = np.choose(data["case"], labels)
    counts = {group: draw_counts(rng, rates[group], 80) for group in rates}
    fit = NoisyGLM.from_formula(
        "case ~ C(smoking) + age",
        data,
        family=sm.families.Binomial(),
        validation_counts={"smoking": counts},
        noise_by="case",
    ).fit()
    table = fit.summary_frame()
    return fit, {
        "middle class": (table.loc["C(smoking)[T.1]"], 0.3),
        "rare class": (table.loc["C(smoking)[T.2]"], 0.8),
    }


def cohort(rng):
    """Cox, 900 rows; delayed entry, strata, ties and weights; counted from 120 a class"""
    n, rates = 900, binary_rates(0.75, 0.93)
    x, centre, entry = rng.normal(size=n), rng.integers(3, size=n), rng.integers(60, size=n)
    true = (rng.random(n) < expit(-1.4 + 0.6 * x)).astype(int)
    months = rng.exponential(600 / (1 + centre) / np.exp(0.6 * true + 0.4 * x))
    followed = rng.integers(24, 96, size=n)
    data = pd.DataFrame({"x": x, "centre": centre, "entry": entry, "event": months <= followed})
    data["time"] = entry + np.ceil(np.minimum(months, followed))
    data["exposed"], data["weight"] = draw_labels(rng, true, rates), rng.lognormal(0, 0.5, n)
    fit = NoisyPHReg.from_formula(
        "time ~ exposed + x",
        data,
        status="event",
        entry="entry",
        strata="centre",
        sampling_weights="weight",
        validation_counts={"exposed": draw_counts(rng, rates, 120)},
    ).fit()
    table = fit.summary_frame()
    return fit, {"exposure": (table.loc["exposed"], 0.6), "covariate": (table.loc["x"], 0.4)}


def scores(rng):
    """Ordinal outcome, 400 rows; five levels, the top one rare; known rates"""
    n, cuts = 400, np.array([-1.5, 0, 1.5, 3.2])
    rates = 0.2 ** np.abs(np.subtract.outer(range(5), range(5))) * (1 + 0.5 * np.tri(5, k=-1))
    rates /= rates.sum(axis=0)
    data = pd.DataFrame({"treated": rng.binomial(1, 0.3, n), "x": rng.uniform(-2, 2, n)})
    true = np.digitize(0.5 * data["treated"] + 0.6 * data["x"] + rng.logistic(size=n), cuts)
    data["score"] = draw_labels(rng, true, rates)
    fit = NoisyOrderedModel.from_formula("score ~ treated + x", data, rates={"score": rates}).fit()
    top = 0.6 * np.linspace(-2, 2, 10_001) - cuts[-1]
    margin = fit.get_margeff(dummy=True).summary_frame().loc["treated[4]"]
    return fit, {
        "treatment": (fit.summary_frame().loc["treated"], 0.5),
        "its margin on the top level": (margin, np.mean(expit(top + 0.5) - expit(top))),
    }


def visits(rng):
    """Negative binomial, 750 rows in 25 clusters; exposure and confounder, both counted"""
    clinic = rng.integers(25, size=750)
    frail = rng.binomial(1, 0.3, clinic.size)
    drug = rng.binomial(1, rng.beta(4, 12, 25)[clinic] + 0.2 * frail)
    years = rng.uniform(0.2, 3, clinic.size)
    mean = years * np.exp(-0.4 * drug + 0.8 * frail) * rng.gamma(10, 0.1, 25)[clinic]
    rates = {"drug": binary_rates(0.85, 0.95), "frail": binary_rates(0.7, 0.9)}
    data = pd.DataFrame({"clinic": clinic, "years": years})
    data["visits"] = rng.poisson(mean * rng.gamma(1.5, 1 / 1.5, clinic.size))
    data["drug"] = draw_labels(rng, drug, rates["drug"])
    data["frail"] = draw_labels(rng, frail, rates["frail"])
    fit = NoisyGLM.from_formula(
        "visits ~ drug + frail",
        data,
        family=sm.families.NegativeBinomial(alpha=1),
        exposure="years",
        validation_counts={name: draw_counts(rng, rates[name], 150) for name in rates},
    ).fit(**clustered("clinic"))
    table = fit.summary_frame()
    return fit, {"exposure": (table.loc["drug"], -0.4), "confounder": (table.loc["frail"], 0.8)}


def serosurvey(rng):
    """Outcome of 11%, 1,500 weighted rows; two assays, counted from 200 a class"""
    n = 4_000
    data = pd.DataFrame(rng.binomial(1, [0.3, 0.4, 0.5], (n, 3)), columns=["job", "city", "assay"])
    true = rng.binomial(1, expit(-2.7 + 0.7 * data["job"] + 0.8 * data["city"]))
    rates = {0: binary_rates(0.8, 0.99), 1: binary_rates(0.92, 0.96)}
    labels = [draw_labels(rng, true, rates[assay]) for assay in rates]
    data["positive"] = np.choose(data["assay"], labels)
    data["weight"] = np.where(data["city"], 4 / 3, 8)
    fit = NoisyGLM.from_formula(
        "positive ~ job + city",
        data[rng.random(n) < 1 / data["weight"]],
        family=sm.families.Binomial(),
        sampling_weights="weight",
        noise_by="assay",
        validation_counts={"positive": {a: draw_counts(rng, rates[a], 200) for a in rates}},
    ).fit()
    risk = expit(-2.7 + np.add.outer([0, 0.7], [0, 0.8]))
    ratio = fit.get_margeff(dummy=True, scale="ratio").summary_frame().loc["job"]
    difference = fit.get_margeff(dummy=True, by="city").summary_frame().loc[0].loc["job"]
    standardised = risk @ [0.6, 0.4]
    return fit, {
        "risk ratio": (ratio, standardised[1] / standardised[0]),
        "risk difference in a subgroup": (difference, risk[1, 0] - risk[0, 0]),
        "share": (fit.get_proportions().iloc[1], standardised @ [0.7, 0.3]),
    }


OUTSIDE = {d.__name__: d for d in (case_control, cohort, scores, visits, serosurvey)}


def attempt(estimate, *arguments):
    """A record for each target of one fit, or a single record if the fit is refused."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", elnoise.ELNoiseWarning)
        try:
            fit, targets = estimate(*arguments)
        except elnoise.ELNoiseError as error:
            return [{"refused": str(error)}]
    warned = any(issubclass(w.category, elnoise.ELNoiseWarning) for w in caught)
    warned = warned or not fit.diagnostics().ok
    return [
        {"target": target, "truth": truth, "warned": warned, **row[COLUMNS]}
        for target, (row, truth) in targets.items()
    ]


def outside_rates(rng, design):
    """One draw of a design with outside rates."""
    return attempt(OUTSIDE[design], rng)


def summarise(draws, designs):
    """A row for each design and target."""
    for name, design in designs.items():
        mine = draws[draws["design"] == name]
        title, reps = design.__doc__, mine["rep"].nunique()
        for target, fits in mine.groupby("target", sort=False):
            covered = fits["truth"].between(fits["lower"], fits["upper"])
            warned, error = fits["warned"].astype(bool), fits["estimate"] - fits["truth"]
            spread = np.ptp(error.quantile([0.25, 0.75])) / NORMAL_IQR
            row = {
                "Design": title,
                "Estimate": target,
                "Truth": f"{fits['truth'].iloc[0]:.3f}",
                "Bias": f"{error.mean():.3f} ({error.sem():.3f})",
                "Coverage, %": harness.rate(covered),
                "If not warned": harness.rate(covered[~warned]) if not warned.all() else "",
                "SE / SD": f"{fits['std_err'].median() / error.std():.2f}",
                "SE / robust SD": f"{fits['std_err'].median() / spread:.2f}",
            }
            if "width_alone" in fits:
                widths = (fits["upper"] - fits["lower"]) / fits["width_alone"]
                row["Width / validated alone"] = f"{widths.median():.2f}"
            shares = f"{100 * (1 - len(fits) / reps):.1f}, {100 * warned.sum() / reps:.1f}"
            yield row | {"Refused, warned, %": shares if title else ""}
            title = ""


NOTE = (
    "{} draws a design; Monte Carlo errors are in brackets. SE is the median standard error, SD "
    "the estimates' standard deviation, and the robust SD their interquartile range over 1.349."
)


def regressions(options):
    """The table for outside rates."""
    cells = [{"design": name} for name in OUTSIDE]
    draws = harness.replicate(outside_rates, cells, options.reps, options)
    rows = list(summarise(draws, OUTSIDE))
    harness.write_table(options, "fresh_regressions", rows, NOTE.format(options.reps))


if __name__ == "__main__":
    PARTS = {"regressions": regressions}
    harness.run_parts(PARTS, harness.arguments(__doc__, PARTS, reps=200).parse_args())
