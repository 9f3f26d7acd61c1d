"""Whether planned margins are met, and the size of the comparisons and tests of accuracy."""

import contextlib
import functools

import numpy as np
import pandas as pd
import statsmodels.api as sm
from scipy import special

from elnoise import ELNoiseError, ELNoisyLogit, NoisyGLM, validation_size

import harness


def binary(sensitivity, specificity):
    return np.array([[specificity, 1 - sensitivity], [1 - specificity, sensitivity]])


THREE = np.array([[0.9, 0.15, 0.02], [0.08, 0.75, 0.13], [0.02, 0.1, 0.85]])
# The margin, the shares, T and the number of rows.
STUDIES = {
    "30%; sensitivity 0.9, specificity 0.8": (0.03, [0.7, 0.3], binary(0.9, 0.8), 20_000),
    "30%; 0.99, 0.99": (0.033, [0.7, 0.3], binary(0.99, 0.99), 20_000),
    "50%; 0.97, 0.97": (0.035, [0.5, 0.5], binary(0.97, 0.97), 5000),
    "3%; 0.8, 0.98": (0.015, [0.97, 0.03], binary(0.8, 0.98), 5000),
    "50%; 0.7, 0.7; 1,000 rows": (0.04, [0.5, 0.5], binary(0.7, 0.7), 1000),
    "10%; never wrong": (0.02, [0.9, 0.1], binary(1, 1), 5000),
    "three classes": (0.05, [0.5, 0.3, 0.2], THREE, 5000),
}


def pick(rng, proba):
    """A class for each column of probabilities."""
    return (rng.random(proba.shape[1]) > proba.cumsum(axis=0)[:-1]).sum(axis=0)


def half_width(frame):
    return (frame["upper"] - frame["lower"]) / 2


@functools.cache
def planned_size(name):
    margin, shares, matrix, n = STUDIES[name]
    return validation_size(margin, shares, n=n, transition=matrix)


def sized(rng, name):
    _, shares, matrix, n = STUDIES[name]
    size = planned_size(name)
    true = pd.Series(rng.choice(len(shares), n, p=shares))
    data = pd.DataFrame({"label": pick(rng, matrix[:, true]), "known": true[:size]}, true.index)
    res = ELNoisyLogit.from_formula("label ~ 1", data, validated="known").fit_aipw()
    return [{"rows": size, "half": half_width(res.get_proportions()).max()}]


def size_table(options):
    frame = harness.replicate(sized, [{"name": n} for n in STUDIES], options.reps, options)
    rows = [
        {
            "Prevalence and rates": name,
            "Margin": STUDIES[name][0],
            "Rows": part["rows"].iloc[0],
            "Mean half-width over margin": f"{part['half'].mean() / STUDIES[name][0]:.2f}",
            "90th percentile": f"{part['half'].quantile(0.9) / STUDIES[name][0]:.2f}",
        }
        for name, part in frame.groupby("name", sort=False)
    ]
    harness.write_table(options, "planning_sizes", rows, f"{options.reps} draws each.")


def population(rng, n, matrix, strength=1.0):
    """The class follows x and not the group, and the errors follow neither."""
    x, slopes = rng.normal(size=n), strength * np.arange(len(matrix))[:, None]
    true = pick(rng, special.softmax(slopes * (x - 0.3), axis=0))
    data = pd.DataFrame({"x": x, "u": rng.normal(size=n), "group": rng.integers(3, size=n)})
    return data.assign(true=true, label=pick(rng, matrix[:, true]), cluster=np.arange(n) % 40)


def aipw(data, chosen, formula="label ~ x + u", **options):
    model = ELNoisyLogit.from_formula(formula, data, validated=data["true"].where(chosen))
    return model.fit_aipw(**options)


def planned(rng, of, margin):
    data = population(rng, 5000, binary(0.9, 0.8))
    pilot = data.index < 200
    plan = aipw(data, pilot).plan_validation(margin=margin, of=of)
    chosen = pilot | plan.draw(rng)
    error = aipw(data, chosen, validation_prob=plan).compare_naive()["corrected_std_err"][of]
    return [{"rows": chosen.sum(), "ratio": 1.96 * error / margin}]


def without_pilot(rng):
    data = harness.read_data("politeness.csv").rename(columns={"gold": "true"})
    data, formula = data.sample(frac=1, replace=True, random_state=rng), "noisy ~ f3 + f10 + f8"
    data = data.reset_index(drop=True)
    plan = ELNoisyLogit.from_formula(formula, data).fit(n_starts=1).plan_validation(400)
    fits = (
        aipw(data, plan.draw(rng), formula, validation_prob=plan),
        aipw(data, data.index < 400, formula),
    )
    errors = [res.get_proportions()["std_err"].iloc[1] for res in fits]
    return [{"plan": errors[0], "random": errors[1]}]


def margin_table(options):
    cells, reps = [{"of": "w[1]", "margin": 0.025}, {"of": "x", "margin": 0.15}], options.reps // 5
    rows = [
        {
            "Planned for": of,
            "Rows in all": f"{part['rows'].mean():.0f}",
            "Mean half-width over margin": f"{part['ratio'].mean():.2f}",
            "90th percentile": f"{part['ratio'].quantile(0.9):.2f}",
        }
        for of, part in harness.replicate(planned, cells, reps, options).groupby("of")
    ]
    errors = harness.replicate(without_pilot, [{}], reps, options).mean()
    note = (
        f"A pilot of 200 in 5,000 rows; {reps} draws. With no pilot, 400 planned rows of the "
        f"politeness data give the share a standard error of {errors['plan']:.4f}, and 400 random "
        f"rows {errors['random']:.4f}."
    )
    harness.write_table(options, "planning_margins", rows, note)


def rare_exposure(rng, n=10_000, size=600):
    true = pd.Series(1 * (rng.random(n) < 0.03))
    ill = 1 * (rng.random(n) < special.expit(-2.2 + 0.7 * true))
    data = pd.DataFrame({"ill": ill, "exposed": pick(rng, binary(0.8, 0.95)[:, true])})
    strata = {
        "at random": 0 * ill,
        "equal numbers by label": data["exposed"],
        "equal numbers by label and outcome": data["exposed"] + 2 * ill,
    }
    records = []
    for name, stratum in strata.items():
        prob = (size / stratum.nunique() / stratum.map(stratum.value_counts())).clip(upper=1)
        known, family = {"exposed": true.where(rng.random(n) < prob)}, sm.families.Binomial()
        model = NoisyGLM.from_formula("ill ~ exposed", data, known, family=family)
        try:
            lower, upper = model.fit(validation_prob=prob).conf_int().loc["exposed"]
        except ELNoiseError:
            lower, upper = -np.inf, np.inf
        records.append({"design": name, "power": lower > 0, "width": upper - lower})
    return records


def exposure_table(options):
    frame = harness.replicate(rare_exposure, [{}], options.reps // 2, options)
    rows = [
        {
            "600 rows validated": name,
            "Power, %": harness.rate(part["power"]),
            "Median width": f"{part['width'].median():.2f}",
        }
        for name, part in frame.groupby("design", sort=False)
    ]
    note = "10,000 rows, 3% exposed, sensitivity 0.8, specificity 0.95, an odds ratio of 2."
    harness.write_table(options, "planning_exposure", rows, note)


# T, the validated rows of 3,000, and whether the fit is the likelihood's.
DESIGNS = {
    "AIPW": (binary(0.9, 0.8), 400, False),
    "AIPW, few errors": (binary(0.95, 0.97), 300, False),
    "AIPW, 3 classes": (THREE, 500, False),
    "AIPW, 40 clusters": (binary(0.9, 0.8), 400, False),
    "fit, 3 classes": (THREE, 500, True),
    "fit, none validated": (binary(0.9, 0.8), 0, True),
}
RELATIONS = {"PPV[1]": [">=", "<="], "NPV[1]": ["="], "kappa": ["<="]}


def true_measures(matrix, strength):
    x, weights = np.polynomial.hermite_e.hermegauss(80)
    proba = special.softmax(strength * np.arange(len(matrix))[:, None] * (x - 0.3), axis=0)
    joint = matrix * (proba @ weights / weights.sum())
    said, true, hit = joint.sum(axis=1), joint.sum(axis=0), joint[1, 1]
    neither = 1 - said[1] - true[1] + hit
    return {
        "sensitivity[1]": hit / true[1],
        "specificity[1]": neither / (1 - true[1]),
        "PPV[1]": hit / said[1],
        "NPV[1]": neither / (1 - said[1]),
        "kappa": (np.trace(joint) - said @ true) / (1 - said @ true),
    }


def rejections(rng, name):
    matrix, size, is_likelihood = DESIGNS[name]
    strength, options = 1.0 if size else 3.0, {}
    data = population(rng, 3000, matrix, strength)
    truth = true_measures(matrix, strength)
    if "clusters" in name:  # each cluster's labels are right, or twice as often wrong
        wrong = pick(rng, (2 * matrix - np.eye(2))[:, data["true"]])
        data["label"] = np.where(rng.integers(2, size=40)[data["cluster"]], wrong, data["true"])
        options = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}}
    known = {"validated": data["true"][:size]} if size else {}
    model = ELNoisyLogit.from_formula("label ~ x + u", data, **known)
    res = model.fit(n_starts=1) if is_likelihood else model.fit_aipw(**options)
    pvalues = {
        "shares alike": res.get_proportions("group", contrast="ratio")["joint_pvalue"].iloc[0]
    }
    misses = {}
    if size:
        grouped = res
        if is_likelihood:
            grouped = ELNoisyLogit.from_formula("label ~ x", data, noise_by="group", **known).fit(
                n_starts=1
            )
        table = grouped.label_accuracy("group", contrast="difference").droplevel("label").loc[1]
        own = grouped.label_accuracy("group").droplevel("label").loc[1]
        for key, measure in {
            (1, "sensitivity"): "sensitivity[1]",
            ("all", "kappa"): "kappa",
        }.items():
            row = list(table.index).index(key)
            pvalues[f"{key[1]}: difference"] = table["pvalue"].iloc[row]
            pvalues[f"{key[1]}: groups alike"] = table["joint_pvalue"].iloc[row]
            lower, upper = own[["lower", "upper"]].iloc[row]
            misses[f"{key[1]}: a group's interval"] = not lower <= truth[measure] <= upper
    pvalues |= tested(res, truth, is_likelihood)
    misses |= {test: pvalue < 0.05 for test, pvalue in pvalues.items() if not np.isnan(pvalue)}
    return [{"test": test, "rejects": bool(value)} for test, value in misses.items()]


def tested(res, truth, is_likelihood):
    """The p-values of el_test for true hypotheses."""
    pvalues = {
        f"{measure} {relation}": res.el_test(f"{measure} {relation} {value:.6f}").pvalue
        for measure, value in truth.items()
        for relation in RELATIONS.get(measure, [">="])
    }
    if not is_likelihood:
        with contextlib.suppress(ELNoiseError):  # too few errors
            pvalues["constant_noise"] = res.el_test("constant_noise").pvalue
    return pvalues


def test_table(options):
    frame = harness.replicate(rejections, [{"name": n} for n in DESIGNS], options.reps, options)
    shares = frame.pivot_table("rejects", "test", "name", sort=False)
    rows = (100 * shares).round(1).reset_index(names="True hypothesis").to_dict("records")
    note = f"Rejections at 5%, in percent of {options.reps} draws of 3,000 rows in three groups."
    harness.write_table(options, "planning_tests", rows, note)


PARTS = {
    "sizes": size_table,
    "margins": margin_table,
    "exposure": exposure_table,
    "tests": test_table,
}

if __name__ == "__main__":
    harness.run_parts(PARTS, harness.arguments(__doc__, PARTS, reps=200).parse_args())
