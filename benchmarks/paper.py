"""Reproduce the tables and figures of Zhang, Tian and Li (arXiv:2603.21623), and go past them.

It uses elnoise's public interface alone. The paper's values are in paper_values.py. Landsat and Dry
Bean are read from UCI's own files in the folder that ELNOISE_DATA names, and are skipped if absent.
"""

import functools
import itertools
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import paper_values
from scipy import special
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import train_test_split

from elnoise import ELNoisyLogit, datasets, np_rule

import harness

ETAS = (0.05, 0.1, 0.15, 0.2)
SIZES = (5000, 10_000, 15_000, 20_000, 25_000)
PROBLEMS = {  # the limits, and the weights of the objective
    "a": ({0: 0.1, 1: 0.15}, {2: 1}),
    "b": ({0: 0.1, 3: 0.05}, "overall"),
    "c": ({0: 0.1, 1: 0.12}, {0: 1, 1: 1, 2: 1}),
}
LANDSAT = (
    "red soil",
    "cotton crop",
    "grey soil",
    "damp grey soil",
    "vegetation stubble",
    "very damp grey soil",
)
REAL = {
    "landsat": ({3: 0.2, 4: 0.1}, dict.fromkeys(range(6), 1 / 6)),
    "dry_bean": ({0: 0.05, 1: 0.01, 3: 0.03}, dict.fromkeys((2, 4, 5, 6), 1 / 4)),
}
UCI = {  # each set's files, and the page that has them
    "landsat": (
        ("sat.trn", "sat.tst"),
        "https://archive.ics.uci.edu/dataset/146/statlog+landsat+satellite",
    ),
    "dry_bean": (
        ("Dry_Bean_Dataset.xlsx",),
        "https://archive.ics.uci.edu/ml/datasets/Dry+Bean+Dataset",
    ),
}
LANDSAT_CODES = (1, 2, 3, 4, 5, 7)  # UCI's numbers for the classes in LANDSAT; it has no class 6
DRY_BEANS = ("BARBUNYA", "BOMBAY", "CALI", "DERMASON", "HOROZ", "SEKER", "SIRA")
PAPER_REPS = {"reps": 500, "binary_reps": 500, "real_reps": 100}
BASES = {  # for case C
    "linear": "x1 + x2 + x3",
    "quadratic": "(x1 + x2 + x3)**2 + I(x1**2) + I(x2**2) + I(x3**2)",
    "linear × log radius": "(x1 + x2 + x3) * log_radius",
}


def fit(data, method="Ours", formula=None, **options):
    """Ours, or the plain logit on the noisy labels (Vanilla) or on the true ones (Oracle)."""
    formula = formula or data.attrs["formula"]
    formula = formula.replace("noisy", "true") if method == "Oracle" else formula
    constraints = None if method == "Ours" else "no_noise"
    return ELNoisyLogit.from_formula(formula, data, constraints=constraints).fit(**options)


def errors(classifier, test):
    return classifier.evaluate(test, "true")["error"].to_numpy()


def binary(rng, case, n, m0):
    data = datasets.make_binary(case, n, m0, rng=rng)
    test = datasets.make_binary(case, 20_000, 1.0, rng=rng)
    ours, plain = fit(data), fit(data, "Vanilla")
    records = []
    for alpha in (0.05, 0.1):  # the paper's delta equals its alpha
        common = {"method": "umbrella", "delta": alpha, "rng": int(rng.integers(2**31))}
        common["scorer"] = LinearDiscriminantAnalysis() if case == "A" else None
        mended = min(m0 + alpha / 3, 1), max(1 - m0 - alpha / 3, 0)  # as printed: always (1, 0)
        known = [[m0, 1 - m0], [1 - m0, m0]]
        rules = {
            "Vanilla": plain.np_classifier(alpha, **common),
            "NPC": plain.np_classifier(alpha, confusion_bounds=(1, 0), **common),
            "NPC mended": plain.np_classifier(alpha, confusion_bounds=mended, **common),
            "NPC*": plain.np_classifier(alpha, confusion=known, **common),
            "NPC+": ours.np_classifier(alpha, **common),
            "Ours": ours.np_classifier(alpha),
        }
        for method, rule in rules.items():
            first, second = errors(rule, test)
            records.append({"alpha": alpha, "method": method, "I": first, "II": second})
    return records


def binary_tables(options):
    cells = [
        {"case": c, "n": n, "m0": m0}
        for c in "ABC"
        for n in (1000, 2000, 5000)
        for m0 in (0.95, 0.9)
    ]
    frame = harness.replicate(binary, cells, options.binary_reps, options)
    frame["violations"] = frame["I"] > frame["alpha"]
    keys = ["case", "m0", "alpha", "n"]
    means = frame.groupby([*keys, "method"])[["I", "II", "violations"]].mean()

    def table(name, first, methods, note=""):
        rows = []
        for cell in frame.groupby(keys).groups:
            line = dict(zip(("Case", "m0", "α", "n"), cell, strict=True))
            for measure, method in itertools.product((first, "II"), methods):
                theirs = paper_values.binary(measure, method, *cell)
                text = f"{means.loc[(*cell, method), measure]:.3f}"
                line[f"{method} {measure}"] = text if theirs is None else f"{text} [{theirs:.3f}]"
            rows.append(line)
        note = f"{options.binary_reps} repetitions. {note}".strip()
        harness.write_table(options, name, rows, note)

    gaps = [
        max(
            abs(v - paper_values.binary(m, "Ours", *cell))
            for cell, v in means[m].xs("Ours", level="method").items()
        )
        for m in ("I", "II")
    ]
    note = f"Ours is within {gaps[0]:.4f} of the paper in type I, and {gaps[1]:.4f} in type II."
    table("binary", "I", ("Vanilla", "NPC", "NPC*", "Ours"), note)
    table("umbrella", "violations", ("NPC*", "NPC", "NPC mended", "NPC+"))


def outcome(results, problem, test, **options):
    """The excess risks and the objective on the test rows; the paper's rule if infeasible."""
    limits, weights = problem
    rule = results.np_classifier(limits, weights, on_infeasible="warn", **options)
    return measured(errors(rule, test), problem, test) | {"feasible": rule.feasible}


def measured(found, problem, test):
    limits, weights = problem
    weights = test["true"].value_counts(normalize=True) if isinstance(weights, str) else weights
    record = {f"excess {k}": found[k] - limit for k, limit in limits.items()}
    return record | {"objective": sum(found[k] * weight for k, weight in weights.items())}


def with_weights_divided_twice(results, test):
    """Our reading of design (c): the dual has ρ = 1/3, and the rule the costs (ρ/3 + λ) / w."""
    limits, weight = PROBLEMS["c"][0], 1 / 3
    rule = results.np_classifier(limits, [weight] * 3, on_infeasible="warn")
    costs = weight / 3 + rule.multipliers.reindex(range(3), fill_value=0.0)
    called = (results.predict(test) * costs / results.class_proportions).idxmax(axis=1)
    return measured(class_errors(called, test), PROBLEMS["c"], test)


def class_errors(called, test):
    return (called != test["true"]).groupby(test["true"]).mean()


def as_reading(record):
    return {f"reading: {name}": value for name, value in record.items()}


def multiclass(rng, design, n, eta):
    data = datasets.make_multiclass(design, n, eta, rng)
    test, records = datasets.make_multiclass(design, 20_000, 0, rng), []
    for method in ("Vanilla", "Ours", "Oracle"):
        results = fit(data, method)
        mse = np.mean((results.coef.to_numpy().T - data.attrs["coef"]) ** 2)
        records.append({"method": method, "mse": mse} | outcome(results, PROBLEMS[design], test))
        if design == "c" and eta == 0.1:
            records[-1] |= as_reading(with_weights_divided_twice(results, test))
    return records


def measures(part, prefix=""):
    """The columns of the excess risks, in class order, and then that of the objective."""
    return part.filter(regex=f"^{prefix}(excess|objective)").dropna(axis=1).sort_index(axis=1)


def spreads(part, theirs):
    """The standard deviations of the excess risks and objective, each followed by the paper's."""
    pairs = zip(measures(part).std(), theirs, strict=True)
    return ", ".join(f"{ours:.3f} [{printed:.3f}]" for ours, printed in pairs)


def beside(part, theirs):
    """Mean excess risks and objective, each followed by the paper's."""
    texts = [f"{value:.3f}" for value in measures(part).mean()]
    if theirs is not None:
        texts = [f"{text} [{value:.3f}]" for text, value in zip(texts, theirs, strict=True)]
    line = {"Excess risks": ", ".join(texts[:-1]), "Objective": texts[-1]}
    return line | {"Infeasible": int((~part["feasible"].astype(bool)).sum())}


def multiclass_table(options):
    cells = [{"design": d, "n": n, "eta": 0.1} for d in PROBLEMS for n in SIZES if n != 15_000]
    frame = harness.replicate(multiclass, cells, options.reps, options)
    rows = [
        {"Design": f"({design})", "n": f"{n:,}", "Method": method}
        | beside(part, paper_values.MULTICLASS[design, n, method])
        for (design, n, method), part in frame.groupby(["design", "n", "method"], sort=False)
    ]
    harness.write_table(options, "multiclass", rows, f"{options.reps} repetitions.")
    rows = [
        {"n": f"{n:,}", "Method": method}
        | {
            f"({design})": spreads(own, paper_values.MULTICLASS_SD[design, n, method])
            for design, own in part.groupby("design")
        }
        for (n, method), part in frame.groupby(["n", "method"], sort=False)
    ]
    harness.write_table(options, "multiclass_sd", rows, f"{options.reps} repetitions.")


def figures(options):
    cells = [{"design": d, "n": n, "eta": eta} for d in PROBLEMS for n in SIZES for eta in ETAS]
    frame = harness.replicate(multiclass, cells, options.reps, options)
    styles = {"Vanilla": "--", "Ours": "-", "Oracle": "-."}
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    for ax, (design, part) in zip(axes, frame.groupby("design"), strict=True):
        for (method, eta), lines in part.groupby(["method", "eta"]):
            curve = lines.groupby("n")["mse"].mean()
            label = f"η = {eta}" if method == "Ours" else method if eta == ETAS[0] else None
            colour = "black" if method == "Oracle" else f"C{ETAS.index(eta)}"
            ax.loglog(curve, styles[method], color=colour, linewidth=1, label=label)
        ax.set(title=f"({design})", xlabel="n", ylabel="MSE of the coefficients")
        ax.set_xticks(SIZES, [f"{n // 1000}K" for n in SIZES])
        ax.set_xticks([], minor=True)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(f"Ours (solid), Vanilla (dashed) and Oracle; {options.reps} repetitions")
    figure.savefig(options.output / "mse.png", dpi=90)
    for design, part in frame.groupby("design"):
        violins(
            part, PROBLEMS[design][0], f"Design ({design}); {options.reps} repetitions"
        ).savefig(options.output / f"violins_{design}.png", dpi=80)


def violins(frame, limits, title):
    figure, axes = plt.subplots(3, 4, figsize=(13, 7.5), sharey="row", layout="constrained")
    panels = {f"excess {k}": (f"error on class {k}", limit) for k, limit in limits.items()}
    for line, (column, (name, limit)) in zip(
        axes, (panels | {"objective": ("objective", 0)}).items(), strict=True
    ):
        for ax, (eta, part) in zip(line, frame.groupby("eta"), strict=True):
            for number, (method, values) in enumerate(part.groupby("method", sort=False)):
                samples = [group[column] + limit for _, group in values.groupby("n")]
                drawn = ax.violinplot(
                    samples,
                    np.arange(5) + 0.27 * (number - 1),
                    widths=0.26,
                    showmeans=True,
                    showextrema=False,
                )
                drawn["cmeans"].set_label(method)
            if limit:
                ax.axhline(limit, color="black", linestyle="--", linewidth=0.8)
            ax.set_xticks(range(5), [f"{n // 1000}K" for n in SIZES])
            ax.set_title(f"η = {eta}" if line[0] is axes[0, 0] else "")
        line[0].set_ylabel(name)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside right center")
    figure.suptitle(title)
    return figure


def read_landsat(folder):
    """UCI's two files, whose lines hold 36 pixel values and the class, with spaces between."""
    names, parts = [f"x{j}" for j in range(1, 37)], []
    for file, split in zip(UCI["landsat"][0], ("train", "test"), strict=True):
        rows = pd.read_csv(folder / file, sep=r"\s+", header=None)
        if rows.shape[1] != len(names) + 1 or not rows[len(names)].isin(LANDSAT_CODES).all():
            raise SystemExit(f"Each line of {file} needs 36 values and a class in {LANDSAT_CODES}.")
        labels = rows.pop(len(names)).map(dict(zip(LANDSAT_CODES, LANDSAT, strict=True)))
        parts.append(rows.set_axis(names, axis=1).assign(**{"class": labels, "split": split}))
    return pd.concat(parts, ignore_index=True)


def read_dry_bean(folder):
    """UCI's workbook, whose first sheet holds the features and the variety in `Class`."""
    (file,) = UCI["dry_bean"][0]
    rows = pd.read_excel(folder / file)
    if "Class" not in rows or not rows["Class"].isin(DRY_BEANS).all():
        raise SystemExit(f"{file} needs a column Class, with the varieties {DRY_BEANS}.")
    return rows


@functools.cache
def read_real(name, folder):
    """A real data set from UCI's files, or else from the other scripts' CSV file, or else None."""
    if all((folder / file).exists() for file in UCI[name][0]):
        return read_landsat(folder) if name == "landsat" else read_dry_bean(folder)
    return pd.read_csv(folder / f"{name}.csv") if (folder / f"{name}.csv").exists() else None


def available():
    """The names of the real data sets that are present. Say where to get each of the others."""
    for name, (files, page) in UCI.items():
        if read_real(name, harness.DATA) is not None:
            yield name
        else:
            print(
                f"Skipping {name}. Get {' and '.join(files)} from {page}, and set ELNOISE_DATA to "
                f"their folder. It is now {harness.DATA}."
            )


def real_draw(rng, name, eta):
    """The training rows with noisy labels, the test rows, and the formula."""
    data = read_real(name, harness.DATA).copy()
    if name == "landsat":
        data["true"] = data.pop("class").map(LANDSAT.index)
        is_train = data.pop("split") == "train"
        train, test = data[is_train], data[~is_train]
    else:
        data["true"] = data.pop("Class").map(DRY_BEANS.index)
        seed = int(rng.integers(2**31))
        train, test = train_test_split(
            data, test_size=0.2, stratify=data["true"], random_state=seed
        )
    train = train.assign(noisy=datasets.corrupt_labels(train["true"], eta, rng))
    return train, test, f"noisy ~ {' + '.join(data.columns.drop('true'))}"


def real(rng, name, eta):
    (train, test, formula), records = real_draw(rng, name, eta), []
    for method, l2 in (("Vanilla", 10), ("Ours", 10), ("Oracle", 10), ("Ours", "cv")):
        results = fit(train, method, formula, l2=l2)
        head = {"method": method, "l2": str(l2), "used": results.l2, "converged": results.converged}
        records.append(head | outcome(results, REAL[name], test))
        if method == "Vanilla":
            called = results.predict(test).idxmax(axis=1)
            naive = measured(class_errors(called, test), REAL[name], test)
            records.insert(0, head | naive | {"method": "Naive", "feasible": True})
    return records


def real_tables(options):
    for name in available():
        frame = harness.replicate(
            real, [{"name": name, "eta": e} for e in ETAS], options.real_reps, options
        )
        rows = [
            {
                "η": eta,
                "Method": method,
                "l2": f"cv (median {part['used'].median():.2g})" if l2 == "cv" else l2,
            }
            | beside(part, None if l2 == "cv" else paper_values.REAL[name][method][ETAS.index(eta)])
            for (eta, method, l2), part in frame.groupby(["eta", "method", "l2"], sort=False)
        ]
        note = (
            f"{options.real_reps} repetitions; {(~frame['converged']).sum()} fits did not converge."
        )
        harness.write_table(options, name, rows, note)


def real_reading(rng, name, eta):
    """The method as the paper describes it, and as we read its tables, on the draws of `real`."""
    train, test, formula = real_draw(rng, name, eta)
    (limits, weights), records = REAL[name], []
    for method in ("Vanilla", "Ours", "Oracle") if eta == 0.1 else ("Ours",):
        results = fit(train, method, formula, l2=10)
        rule = results.np_classifier(limits, weights, on_infeasible="warn")
        described = measured(errors(rule, test), REAL[name], test)
        if name == "landsat":
            found = errors(rule, standardised_apart(test, train))
        else:
            results = fit(train, method, formula, l2=1)
            rule = results.np_classifier(limits | {0: 0.005}, weights, on_infeasible="warn")
            found = errors(rule, test)
        reading = as_reading(measured(found, REAL[name], test))
        records.append({"method": method} | described | reading)
    return records


def standardised_apart(test, train):
    """The test rows as a fit sees them if they are standardised by their own mean and spread."""
    x, x_train = (rows[test.columns.drop("true")] for rows in (test, train))
    moved = (x - x.mean()) / x.std(ddof=0) * x_train.std(ddof=0) + x_train.mean()
    return moved.assign(true=test["true"])


def three_ways(part, theirs):
    """The mean excess risks and objective: as described, under our reading, and as printed."""

    def text(values, objectives=None):
        *excess, objective = (f"{value:.3f}" for value in values)
        error = "" if objectives is None else f" ({objectives.sem():.3f})"
        return f"{', '.join(excess)}; {objective}{error}"

    described, reading = measures(part), measures(part, "reading: ")
    return {
        "As described": text(described.mean(), described.iloc[:, -1]),
        "The reading": text(reading.mean(), reading.iloc[:, -1]),
        "The paper": text(theirs),
    }


def best_objective(n=500_000):
    """The least objective in design (c): that of the rule on the true probabilities."""
    data = datasets.make_multiclass("c", n, 0)
    x = data.filter(regex="^x").to_numpy()
    log_odds = np.c_[np.ones(n), x, (x**2).sum(axis=1)] @ np.transpose(data.attrs["coef"])
    return np_rule(special.softmax(np.c_[np.zeros(n), log_odds], axis=1), *PROBLEMS["c"]).objective


def readings_tables(options):
    cells = [{"design": "c", "n": n, "eta": 0.1} for n in (SIZES[0], SIZES[-1])]
    frame = harness.replicate(multiclass, cells, options.reps, options)
    rows = [
        {"n": f"{n:,}", "Method": method}
        | three_ways(part, paper_values.MULTICLASS["c", n, method])
        for (n, method), part in frame.groupby(["n", "method"], sort=False)
    ]
    note = f"{options.reps} repetitions. With the true probabilities of 500,000 rows, the best "
    note += f"possible objective is {best_objective():.3f}."
    harness.write_table(options, "reading_c", rows, note)
    for name in available():
        cells = [{"name": name, "eta": eta} for eta in ETAS]
        frame = harness.replicate(real_reading, cells, options.real_reps, options)
        rows = [
            {"η": eta, "Method": method}
            | three_ways(part, paper_values.REAL[name][method][ETAS.index(eta)])
            for (eta, method), part in frame.groupby(["eta", "method"], sort=False)
        ]
        harness.write_table(options, f"reading_{name}", rows, f"{options.real_reps} repetitions.")


def guarantee(rng, design, n, basis):
    """Violations measured on 200,000 test rows, so that the test's own noise adds next to none."""
    if design == "a":
        data, test = (datasets.make_multiclass("a", size, 0.1, rng) for size in (n, 200_000))
        results, (limits, weights), delta = fit(data), PROBLEMS["a"], 0.1
        rules = {"cx": {}, "er": {"method": "er"}}
        rules |= {f"{name}, delta": rule | {"delta": delta} for name, rule in rules.items()}
    else:
        data, test = (
            datasets.make_binary(design, n, 0.9, rng=rng),
            datasets.make_binary(design, 100_000, 1.0, rng=rng),
        )
        x = data.filter(regex="^x")
        precision = np.linalg.inv(x.cov())
        for frame in (data, test):
            centred = (frame[x.columns] - x.mean()).to_numpy()
            frame["log_radius"] = np.log1p(((centred @ precision) * centred).sum(axis=1) / 10)
        results, limits, weights, delta = (
            fit(data, formula=None if basis == "linear" else f"noisy ~ {BASES[basis]}"),
            {0: 0.05},
            {1: 1},
            0.05,
        )
        rules = {"cx, delta": {"delta": delta}, "umbrella": {"method": "umbrella", "delta": delta}}
    head = {"delta": delta, "misfit": results.test_fit().pvalue <= 0.05}
    return [
        head | {"method": name} | outcome(results, (limits, weights), test, rng=rng, **options)
        for name, options in rules.items()
    ]


def guarantee_table(options):
    cells = [
        {"design": "A", "n": 1000, "basis": "linear"},
        {"design": "a", "n": 5000, "basis": "linear"},
    ]
    wrong = [{"design": "C", "n": n, "basis": basis} for n in (1000, 5000) for basis in BASES]
    wrong.insert(0, {"design": "B", "n": 1000, "basis": "linear"})
    frame = pd.concat(
        [
            harness.replicate(guarantee, cells, options.guarantee_reps, options),
            harness.replicate(guarantee, wrong, options.reps, options),
        ]
    )
    rows = [
        {
            "Design": design if design.isupper() else f"({design})",
            "n": f"{n:,}",
            "Basis": basis,
            "Method": method.replace("delta", f"δ = {delta}")
            + f", δ = {delta}" * (method == "umbrella"),
            "Violations, %": ", ".join(
                harness.rate(v > 0) for _, v in part.filter(like="excess").dropna(axis=1).items()
            ),
            "Objective": f"{part['objective'].mean():.3f}",
            "`test_fit` rejects, %": f"{100 * part['misfit'].mean():.0f}",
        }
        for (design, n, basis, method, delta), part in frame.groupby(
            [*cells[0], "method", "delta"], sort=False
        )
    ]
    harness.write_table(
        options,
        "guarantees",
        rows,
        f"{options.guarantee_reps:,} repetitions, and {options.reps} for cases B and C.",
    )


PARTS = {
    "binary": binary_tables,
    "multiclass": multiclass_table,
    "real": real_tables,
    "readings": readings_tables,
    "guarantees": guarantee_table,
    "figures": figures,
}


def parse(arguments=None):
    parser = harness.arguments(__doc__, PARTS, reps=200)
    parser.add_argument("--binary-reps", type=int, default=500, help="for the two-class tables")
    parser.add_argument("--real-reps", type=int, default=30, help="for Landsat and Dry Bean")
    parser.add_argument("--guarantee-reps", type=int, default=1000, help="for violation rates")
    parser.add_argument(
        "--full", action="store_true", help="the paper's 500 repetitions, and 100 on real data"
    )
    if parser.parse_args(arguments).full:
        parser.set_defaults(**PAPER_REPS)
    return parser.parse_args(arguments)


if __name__ == "__main__":
    started = time.monotonic()
    harness.run_parts(PARTS, parse())
    print(f"The run took {(time.monotonic() - started) / 60:.1f} minutes.")
