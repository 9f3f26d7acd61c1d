"""Coverage on ten designs that had no part in choosing the package's constants.

Each design was fixed before its results were seen. Its true values are the simulation's
parameters, or statsmodels' fit to the true classes of the whole population.
"""

import functools
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit

import elnoise
from elnoise import ELNoisyLogit, NoisyGLM, NoisyOrderedModel, NoisyPHReg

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


def predicted_change(fit, rows, column, low, high):
    """The mean change in a statsmodels fit's prediction when a column goes from low to high."""
    change = fit.predict(rows.assign(**{column: high})) - fit.predict(rows.assign(**{column: low}))
    return change.mean()


def whole_clusters(rng, population, column, size):
    """A sample of clusters, with replacement, numbered in the column ``cluster``."""
    members = list(population.groupby(column).indices.values())
    drawn = [members[i] for i in rng.integers(len(members), size=size)]
    numbers = np.repeat(np.arange(size), [len(rows) for rows in drawn])
    return population.iloc[np.concatenate(drawn)].assign(cluster=numbers)


class BodyMass:
    """`fit_aipw`, NHANES BMI class; 1,500 rows, about 190 validated by label and age"""

    def __init__(self):
        self.population = rows = harness.read_data("nhanes_bmi.csv").eval("decade = age / 10")
        rows["code"] = rows["gold"].map({"under_25": 0, "overweight": 1, "obese": 2})
        fit = smf.mnlogit("code ~ decade + female", rows).fit(disp=False)
        margin = predicted_change(fit, rows[rows["age"] >= 60], "female", 0, 1)[2]
        share = (rows.loc[rows["race"] == "asian", "gold"] == "obese").mean()
        self.truth = [fit.params.loc["female", 1], margin, share]

    def draw(self, rng):
        data = self.population.sample(1500, replace=True, random_state=rng)
        prob = np.where(data["noisy"] == "overweight", 0.15, 0.06) * (1 + (data["age"] >= 60))
        return data.assign(prob=prob, chosen=rng.random(len(data)) < prob)

    def estimate(self, data, options):
        fit = ELNoisyLogit.from_formula(
            "noisy ~ decade + female", data, validated="checked", reference="under_25", **options
        ).fit_aipw("prob")
        margins = fit.get_margeff(dummy=True, by=data["age"] >= 60).summary_frame()
        return fit, {
            "coefficient": fit.summary_frame().loc["female[obese]"],
            "margin in a subgroup": margins.xs(True).loc["female[obese]"],
            "share in a small subgroup": fit.get_proportions("race").loc["asian"].loc["obese"],
        }


class Reviews:
    """`fit_aipw`, CEBaB, a class of 5%; 181 clusters, about 150 rows validated by label"""

    def __init__(self):
        self.population = rows = harness.read_data("cebab_aspects.csv").eval("tens = n_words / 10")
        rows["code"] = rows["gold"].map({"unknown": 0, "positive": 1, "negative": 2})
        fit = smf.mnlogit("code ~ tens", rows).fit(disp=False)
        food = rows.loc[rows["aspect"] == "food", "gold"]
        shares = [(rows["gold"] == "negative").mean(), (food == "positive").mean()]
        self.truth = [fit.params.loc["tens", 1], *shares]

    def draw(self, rng):
        data = whole_clusters(rng, self.population, "review_family", 181)
        prob = np.where(data["noisy"] == "negative", 0.6, 0.12)
        return data.assign(prob=prob, chosen=rng.random(len(data)) < prob)

    def estimate(self, data, options):
        fit = ELNoisyLogit.from_formula(
            "noisy ~ tens", data, validated="checked", reference="unknown", **options
        ).fit_aipw("prob", **clustered("cluster"))
        return fit, {
            "the rare class's slope": fit.summary_frame().loc["tens[negative]"],
            "its share": fit.get_proportions().loc["negative"],
            "share in a subgroup": fit.get_proportions("aspect").loc["food"].loc["positive"],
        }


class Articles:
    """`NoisyGLM`, framing, the outcome; 60 articles, 12 validated whole; two auxiliary labels"""

    def __init__(self):
        self.population = rows = harness.read_data("framing.csv")
        rows["frame"] = rows["question"].str[:2]
        fit = smf.logit("gold ~ frame", rows).fit(disp=False)
        self.term, self.frame = fit.params.index[1], rows["frame"].max()
        share = rows.loc[rows["frame"] == self.frame, "gold"].mean()
        self.truth = [fit.params[self.term], rows["gold"].mean(), share]

    def draw(self, rng):
        data = whole_clusters(rng, self.population, "article", 60)
        return data.assign(prob=0.2, chosen=data["cluster"] < 12)

    def estimate(self, data, options):
        fit = NoisyGLM.from_formula(
            "noisy ~ frame", data, "checked", sm.families.Binomial(), **options
        ).fit("prob", "~ llama31 + gemini_pro", **clustered("cluster"))
        return fit, {
            "coefficient": fit.summary_frame().loc[self.term],
            "share": fit.get_proportions().iloc[1],
            "share in a subgroup": fit.get_proportions("frame").loc[self.frame].iloc[1],
        }


class Cadmium:
    """`NoisyGLM`, Gamma, NHANES smoking; 1,200 rows with survey weights, about 190 validated"""

    family = sm.families.Gamma(sm.families.links.Log())

    def __init__(self):
        self.population = rows = harness.read_data("nhanes_smoking.csv")
        rows["cadmium"] = np.exp(rows["log_cadmium"])
        rows["weight"] = harness.read_data("nhanes_smoking_design.csv")["weight"]
        formula = "cadmium ~ gold * female + age"
        fit = smf.glm(formula, rows, family=self.family, var_weights=rows["weight"]).fit()
        women = rows[rows["female"] == 1]
        change = fit.predict(women.assign(gold="user")) - fit.predict(women.assign(gold="nonuser"))
        means = [np.average(v, weights=women["weight"]) for v in (change, women["gold"] == "user")]
        self.truth = [fit.params["gold[T.user]"], *means]

    def draw(self, rng):
        data = self.population.sample(1200, replace=True, random_state=rng)
        prob = np.where(data["cadmium"] > 0.6, 0.35, 0.1)
        return data.assign(prob=prob, chosen=rng.random(len(data)) < prob)

    def estimate(self, data, options):
        fit = NoisyGLM.from_formula(
            "cadmium ~ noisy * female + age", data, {"noisy": "checked"}, self.family, **options
        ).fit("prob")
        margins = fit.get_margeff(by="female").summary_frame()
        return fit, {
            "exposure": fit.summary_frame().loc["noisy[T.user]"],
            "its margin in women": margins.loc[1].loc["noisy[T.user]"],
            "share in women": fit.get_proportions("female").loc[1].loc["user"],
        }


class Recall:
    """`NoisyGLM`, logit; an exposure of 7% that cases recall better; 2,000 rows, 250 validated"""

    def __init__(self):
        rng, n = np.random.default_rng(0), 400_000
        rows = pd.DataFrame({"x": rng.normal(size=n), "old": rng.binomial(1, 0.35, n)})
        rows["gold"] = rng.binomial(1, expit(-2.9 + 0.5 * rows["x"] + 0.5 * rows["old"]))
        rows["case"] = rng.binomial(1, expit(rows.eval("-2.4 + 0.7 * gold + 0.3 * x + 0.8 * old")))
        rates = [binary_rates(0.6, 0.98), binary_rates(0.85, 0.95)]
        rows["noisy"] = np.choose(rows["case"], [draw_labels(rng, rows["gold"], t) for t in rates])
        fit, self.population = smf.logit("case ~ gold + x + old", rows).fit(disp=False), rows
        margin = predicted_change(fit, rows[rows["old"] == 1], "gold", 0, 1)
        self.truth = [fit.params["gold"], margin, rows["gold"].mean()]

    def draw(self, rng):
        data = self.population.iloc[rng.integers(len(self.population), size=2000)]
        prob = np.where(data["noisy"], 0.5, np.where(data["case"], 0.3, 0.07))
        return data.assign(prob=prob, chosen=rng.random(len(data)) < prob)

    def estimate(self, data, options):
        fit = NoisyGLM.from_formula(
            "case ~ noisy + x + old", data, {"noisy": "checked"}, sm.families.Binomial(), **options
        ).fit("prob")
        margins = fit.get_margeff(dummy=True, by="old").summary_frame()
        return fit, {
            "exposure": fit.summary_frame().loc["noisy"],
            "risk difference in a subgroup": margins.loc[1].loc["noisy"],
            "share": fit.get_proportions().iloc[1],
        }


VALIDATED = {d.__name__: d for d in (BodyMass, Reviews, Articles, Cadmium, Recall)}


@functools.cache
def prepared(name):
    """A design with its population and true values, built once in each process."""
    return VALIDATED[name]()


def validated_rows(rng, design):
    """One draw of a design with validated rows, beside the weighted fit to those rows alone."""
    study = prepared(design)

    def estimate(data):
        options = {"sampling_weights": "weight"} if "weight" in data else {}
        fit, rows = study.estimate(data, options)
        return fit, dict(zip(rows, zip(rows.values(), study.truth, strict=True), strict=True))

    data = study.draw(rng).reset_index(drop=True)
    data["checked"] = data["gold"].where(data["chosen"])
    alone = data.assign(noisy=data["gold"], weight=data.get("weight", 1) / data["prob"], prob=1.0)
    baseline = attempt(estimate, alone[data["chosen"]])
    widths = {r["target"]: r["upper"] - r["lower"] for r in baseline if "target" in r}
    return [r | {"width_alone": widths.get(r.get("target"))} for r in attempt(estimate, data)]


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


def validated(options):
    """The table for validated rows."""
    cells = [{"design": name} for name in VALIDATED]
    draws = harness.replicate(validated_rows, cells, options.reps, options)
    rows = list(summarise(draws, VALIDATED))
    harness.write_table(options, "fresh_validated", rows, NOTE.format(options.reps))


if __name__ == "__main__":
    PARTS = {"regressions": regressions, "validated": validated}
    harness.run_parts(PARTS, harness.arguments(__doc__, PARTS, reps=200).parse_args())
