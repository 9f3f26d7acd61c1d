"""Real label noise with validated subsamples: fit_aipw and its rivals.

A draw resamples the rows of a data set, and hides the true label of all but a few hundred.
"""

import contextlib
import functools
import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm

from elnoise import ELNoiseError, ELNoisyLogit, datasets

import harness
from studies import BLOOD, STUDIES, WAYS, Population, case_c, choose, population

Z = 1.959964


def ends_of(results, parts=("coef", "proportions", "transition")):
    frames = [results.summary_frame(part)[["lower", "upper"]].to_numpy() for part in parts]
    return np.vstack(frames).T


def _records(ends, truth):
    """For each method with finite ends, which of its intervals cover, and their widths."""
    records = []
    for method, (lower, upper) in ends.items():
        if np.isfinite(upper - lower).all():
            covers = (lower <= truth[: len(lower)]) & (truth[: len(lower)] <= upper)
            widths = [float(f"{width:.5g}") for width in upper - lower]
            records.append(
                {"method": method, "covers": covers.astype(int).tolist(), "widths": widths}
            )
    return records


def _validated_draw(rng, name, way):
    sample = population(name).draw(rng)
    return sample, choose(sample.noisy, STUDIES[name].n_validated, way, rng)


def real_intervals(rng, name, way):
    (sample, chosen), ends = _validated_draw(rng, name, way), {}
    with contextlib.suppress(ELNoiseError):
        ends["fit_aipw"] = ends_of(sample.model(chosen).fit_aipw(rng=rng))
    return _records(ends, sample.truth)


def _ppi_ends(sample, chosen):
    """Tuned PPI++. It starts from the validated rows' own logit, so those must not be separated."""
    from ppi_py import ppi_logistic_ci

    x, noisy, gold = sample.design, sample.noisy.astype(float), sample.gold[chosen].astype(float)
    with warnings.catch_warnings(), contextlib.suppress(np.linalg.LinAlgError):
        warnings.simplefilter("ignore")  # of separation, overflow and scikit-learn's arguments
        if sm.Logit(gold, x[chosen]).fit(disp=False).mle_retvals["converged"]:
            arrays = x[chosen], gold, noisy[chosen], x[~chosen], noisy[~chosen]
            return ppi_logistic_ci(*arrays, alpha=0.05, optimizer_options={"maxiter": 500})
    return np.full((2, 1), np.nan)


def rival_intervals(rng, name, way):
    """A cell's seed is the same for every function, so these are the draws of `real_intervals`."""
    (sample, chosen), ends = _validated_draw(rng, name, way), {}
    with contextlib.suppress(ELNoiseError):
        ours = sample.model(chosen).fit_aipw(auxiliary=sample.auxiliary, rng=rng)
        ends["auxiliary"] = ends_of(ours, ["coef"])
        beside = ours.compare_naive().iloc[: ours.coef.size]
        for method in ("validated", "naive"):
            half = Z * beside[f"{method}_std_err"].to_numpy()
            ends[method] = beside[method].to_numpy() + np.array([-half, half])
    if sample.gold.max() == 1 and way == "at random":
        ends["ppi"] = _ppi_ends(sample, chosen)
    if (likelihood := sample.model(chosen).fit(n_starts=1)).converged:
        ends["likelihood"] = ends_of(likelihood, ["coef"])
    return _records(ends, sample.truth)


def _stacked(part, method, column):
    """Draws × quantities, under the draws' numbers."""
    own = part[part["method"] == method]
    return pd.DataFrame(own[column].tolist(), index=own["rep"])


def _percent(share):
    return "" if np.isnan(share) else f"{100 * share:.1f}"


RIVALS = {"validated": "Validated alone", "ppi": "PPI++", "likelihood": "`fit`"}
WIDTH_DRAWS = 25  # widths vary far less between draws than coverage does


def _cells(options, reps, *works):
    """For each data set and way: its headings, its number of coefficients, and its records."""
    cells = [{"name": name, "way": way} for name in STUDIES for way in WAYS]
    frame = pd.concat(harness.replicate(work, cells, reps, options) for work in works)
    for (name, way), part in frame.groupby(["name", "way"], sort=False):
        n_coef = population(name).gold.max() * population(name).design.shape[1]
        yield {"Data": name, "Validated": way}, n_coef, part


def coverage_table(options):
    rows = []
    for head, n_coef, part in _cells(options, options.reps, real_intervals):
        covers, n_classes = (
            _stacked(part, "fit_aipw", "covers"),
            population(head["Data"]).gold.max() + 1,
        )
        groups = np.split(covers.mean().to_numpy(), [n_coef, n_coef + n_classes])
        line = dict(zip(["Coefficients", "Shares", "Rates"], map(np.mean, groups), strict=True))
        line = {k: _percent(v) for k, v in (line | {"Lowest": covers.mean().min()}).items()}
        rows.append(head | line | {"No estimate": options.reps - len(covers)})
    harness.write_table(options, "validated_coverage", rows, f"Per cent of {options.reps} draws.")


def rival_table(options):
    rows, methods = [], RIVALS | {"naive": "Uncorrected"}
    for head, _, part in _cells(options, options.reps, rival_intervals):
        covers = {m: _stacked(part, m, "covers").mean().mean() for m in methods}
        rows.append(head | {methods[m]: _percent(v) for m, v in covers.items()})
    harness.write_table(options, "validated_rivals", rows, f"Per cent of {options.reps} draws.")


def width_table(options):
    rows, methods = [], {"fit_aipw": "`fit_aipw`", "auxiliary": "With auxiliary", **RIVALS}
    for head, n_coef, part in _cells(options, WIDTH_DRAWS, real_intervals, rival_intervals):
        widths = {m: _stacked(part, m, "widths").iloc[:, :n_coef] for m in methods}
        widths = {m: values for m, values in widths.items() if len(values)}
        common = sorted(set.intersection(*(set(values.index) for values in widths.values())))
        typical = {m: values.loc[common].median() for m, values in widths.items()}
        alone = typical.pop("validated")
        line = {methods[m]: f"{(values / alone).mean():.2f}" for m, values in typical.items()}
        rows.append(head | line | {"Draws": len(common)})
    harness.write_table(options, "validated_widths", rows)


RULES = {
    "`fit_aipw`": {},
    "`fit_aipw`, umbrella, `delta=0.1`": {"delta": 0.1, "method": "umbrella"},
    "`fit`": {},
}


def real_classifiers(rng, name):
    if name == "Smoking":
        everyone, protected = population(name, f"{STUDIES[name].terms} + {BLOOD}"), 1
        sample, size = everyone.draw(rng), 500
    else:
        everyone, protected, size = case_c(), 0, 200
        rows = rng.integers(len(everyone.gold), size=2000)
        sample = Population(*(values[rows] for values in everyone[:4]), None)
    model = sample.model(choose(sample.noisy, size, "at random", rng))
    ours, likelihood, records = model.fit_aipw(rng=rng), model.fit(n_starts=1), []
    judged = slice(40_000)  # enough rows to measure an error to 0.002
    is_protected = everyone.gold[judged] == protected
    for rule, arguments in RULES.items():
        with contextlib.suppress(ELNoiseError):
            results = likelihood if rule == "`fit`" else ours
            classifier = results.np_classifier({protected: 0.1}, rng=rng, **arguments)
            called = np.asarray(classifier.predict(everyone.design[judged])) == protected
            errors = {
                "missed": 1 - called[is_protected].mean(),
                "other": called[~is_protected].mean(),
            }
            records.append({"rule": rule} | errors)
    return records


def classifier_table(options):
    cells = [{"name": "Smoking"}, {"name": "Case C"}]
    frame = harness.replicate(real_classifiers, cells, options.reps, options)
    rows = [
        {
            "Data": name,
            "Classifier": rule,
            "Protected class missed": f"{part['missed'].mean():.3f}",
            "Draws over the limit, %": _percent((part["missed"] > 0.1).mean()),
            "Error on the other class": f"{part['other'].mean():.3f}",
        }
        for (name, rule), part in frame.groupby(["name", "rule"], sort=False)
    ]
    lost = len(cells) * len(RULES) * options.reps - len(frame)
    note = f"{options.reps} draws; {lost} of the classifiers could not be built."
    harness.write_table(options, "validated_classifiers", rows, note)


PILOT, FURTHER = 200, 300
PLANNED = ("Smoking", "BMI", "Politeness", "Framing", "Case A, no pilot")


def real_plans(rng, name):
    if name in STUDIES:
        sample = population(name).draw(rng)
        pilot, size = choose(sample.noisy, PILOT, "at random", rng), FURTHER
        fit = functools.partial(ELNoisyLogit.fit_aipw, auxiliary=sample.auxiliary, rng=rng)
    else:
        data = datasets.make_binary(n=2500, rng=rng)
        design = sm.add_constant(data[["x1", "x2", "x3"]].to_numpy())
        truth = np.append(data.attrs["coef"], [0.5, 0.5])
        sample = Population(design, None, data["noisy"].to_numpy(), data["true"].to_numpy(), truth)
        pilot, size = np.zeros(len(data), dtype=bool), PILOT + FURTHER
        fit = functools.partial(ELNoisyLogit.fit_aipw, rng=rng)
    try:
        first = fit(sample.model(pilot)) if pilot.any() else sample.model().fit(n_starts=1)
        plan = first.plan_validation(size)
        planned = fit(sample.model(pilot | plan.draw(rng).to_numpy()), validation_prob=plan)
        at_random = fit(sample.model(pilot | (rng.random(len(pilot)) < size / (~pilot).sum())))
    except ELNoiseError:
        return []
    parts = ("coef", "proportions")
    (lower, upper), (random_lower, random_upper) = (ends_of(r, parts) for r in (planned, at_random))
    truth = sample.truth[: len(lower)]
    record = {
        "width": np.log((upper - lower) / (random_upper - random_lower)).mean(),
        "forecast": np.log(2 * Z * plan.precision["std_err"] / (upper - lower)).mean(),
        "covers": ((lower <= truth) & (truth <= upper)).mean(),
    }
    return [record]


def plan_table(options):
    reps = min(options.reps, 150)
    frame = harness.replicate(real_plans, [{"name": name} for name in PLANNED], reps, options)
    rows = [
        {
            "Data": name,
            "Width over a random sample's": f"{np.exp(part['width'].mean()):.2f}",
            "Expected width over actual": f"{np.exp(part['forecast'].mean()):.2f}".replace(
                "nan", ""
            ),
            "Coverage, %": _percent(part["covers"].mean()),
            "Draws": len(part),
        }
        for name, part in frame.groupby("name", sort=False)
    ]
    harness.write_table(options, "validated_plans", rows)


def _seconds(work, repeats):
    def once():
        start = time.process_time()
        work()
        return time.process_time() - start

    return min(once() for _ in range(repeats))


def speed_table(options):
    rows = []
    for n_rows in (25_000, 1_000_000):
        for n_classes, data in (
            (2, datasets.make_binary(n=n_rows // 2)),
            (3, datasets.make_multiclass(n=n_rows)),
        ):
            validated = data["true"].where(np.arange(n_rows) % 20 == 0)
            model = ELNoisyLogit.from_formula(data.attrs["formula"], data, validated=validated)
            line = {"Rows": f"{n_rows:,}", "Classes": n_classes}
            for name in ("fit", "fit_aipw"):
                fit = getattr(model, name)
                line[f"`{name}`"] = f"{_seconds(fit, 3):.3f}"
                line[f"`{name}().bse`"] = f"{_seconds(lambda fit=fit: fit().bse, 3):.3f}"
            rows.append(line)
    harness.write_table(options, "validated_speed", rows, "CPU seconds, with 5% validated.")


PARTS = {
    "coverage": coverage_table,
    "rivals": rival_table,
    "widths": width_table,
    "classifiers": classifier_table,
    "plans": plan_table,
    "speed": speed_table,
}

if __name__ == "__main__":
    harness.run_parts(PARTS, harness.arguments(__doc__, PARTS, reps=500).parse_args())
