"""Neyman-Pearson classifiers with a learner, beside the linear fit, the plain learner and cleanlab.

A fifth of the labels are redrawn, and the real data are split at random in each draw.
"""

import time

import label_issues
import numpy as np
import pandas as pd
import paper
from sklearn.base import clone
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict, train_test_split
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import SplineTransformer, StandardScaler
from threadpoolctl import threadpool_limits

from elnoise import ELNoisyLogit, datasets, np_rule

import harness

REDRAWN, DELTA, N_ROWS, N_TEST = 0.2, 0.1, 4000, 20_000
PROBLEMS = {  # the limits, and the weights of the objective
    "Landsat": paper.REAL["landsat"],
    "Dry Bean": paper.REAL["dry_bean"],
    "Rings": ({1: 0.05}, {0: 1}),
    "Case A": ({0: 0.05}, {1: 1}),
    "Digits": ({8: 0.1, 3: 0.05}, dict.fromkeys((0, 1, 2, 4, 5, 6, 7, 9), 1 / 8)),
    "Breast cancer": ({0: 0.05}, {1: 1}),
    "Design (a)": paper.PROBLEMS["a"],
}
MAIN = list(PROBLEMS)[:4]
HARD = {  # designs that strain a limit on class 1: the rows, the learner and the limit
    "Junk readings": (2000, "Small booster", 0.05),
    "Wavy, 500 rows": (500, "Small booster", 0.05),
    "Wavy, 2,000 rows": (2000, "Small booster", 0.05),
    "Wavy, 10,000 rows": (10_000, "Additive splines", 0.05),
    "Wavy, three classes": (10_000, "Additive splines", 0.05),
    "A 3% class": (4000, "Small booster", 0.1),
    "A linear logit": (2000, "Small booster", 0.05),
    "Near copies": (2000, "Small booster", 0.05),
}
PROBLEMS |= {name: ({1: limit}, {0: 1}) for name, (_, _, limit) in HARD.items()}
PROBLEMS["Wavy, three classes"] = ({1: 0.05}, {0: 0.5, 2: 0.5})
HARD_NOISE = {2: [[0.9, 0.2], [0.1, 0.8]], 3: REDRAWN}


def make_learner(name, rng):
    seed = int(rng.integers(2**31))
    if name == "Forest":
        return RandomForestClassifier(random_state=seed)
    if name == "Small forest":
        return RandomForestClassifier(25, min_samples_leaf=10, random_state=seed)
    if name == "Boosting":
        return HistGradientBoostingClassifier(early_stopping=True, random_state=seed)
    if name == "Small booster":
        return HistGradientBoostingClassifier(max_iter=60, max_leaf_nodes=8, random_state=seed)
    if name == "Additive splines":
        return make_pipeline(SplineTransformer(), LogisticRegression(max_iter=500))
    network = MLPClassifier(early_stopping=True, learning_rate_init=0.01, random_state=seed)
    return make_pipeline(StandardScaler(), network)


def rings(n, rng):
    """Class 1 is a tight cloud inside class 0, and has an interaction of x3 and x4."""
    true, x = (rng.random(n) < 0.4).astype(int), rng.standard_normal((n, 6))
    x[:, :2] *= np.where(true, 0.45, 1.6)[:, None]
    x[:, 2] += 1.5 * true * np.sign(x[:, 3])
    return x, true


def hard_rows(name, n, rng):
    """Five normal covariates and the true class, in one of the `HARD` designs."""
    x = rng.standard_normal((n, 5))
    log_odds = x[:, :3] @ [2.5, 2, 1]
    if name.startswith("Wavy") or name == "A 3% class":
        log_odds = 3 * np.sin(1.5 * x[:, 0]) + 2 * x[:, 1] * x[:, 2] + 1.5 * (abs(x[:, 3]) - 0.8)
    if name == "A 3% class":
        log_odds = 1.6 * log_odds - 8.2
    true = (log_odds > rng.logistic(size=n)).astype(int)
    if name == "Wavy, three classes":
        true[(true == 0) & (2 * x[:, 4] > rng.logistic(size=n))] = 2
    if name == "Junk readings":
        junk = rng.random(n) < 0.06
        x[junk] = 4 * rng.standard_normal((junk.sum(), 5))
    return x, true


def draw_hard(rng, name):
    copies = 5 if name == "Near copies" else 1
    x, true = hard_rows(name, HARD[name][0] // copies, rng)
    noisy = np.asarray(datasets.corrupt_labels(true, HARD_NOISE[true.max() + 1], rng))
    if copies > 1:
        x, true, noisy = (np.repeat(values, copies, axis=0) for values in (x, true, noisy))
        x += 0.05 * rng.standard_normal(x.shape)
    return x, true, noisy, *hard_rows(name, N_TEST, rng)


def draw(rng, name):
    """The training rows with their true and noisy labels, and the test rows with their classes."""
    if name in HARD:
        return draw_hard(rng, name)
    n, test_size = N_ROWS + N_TEST, N_TEST
    if name == "Rings":
        x, true = rings(n, rng)
    elif name == "Case A":
        data = datasets.make_binary("A", n, 1.0, rng=rng)
        x, true = data.filter(like="x"), data["true"]
    elif name == "Design (a)":
        data = datasets.make_multiclass("a", n, 0, rng)
        x, true = data.filter(like="x"), data["true"]
    elif name == "Landsat":
        x, test_size = harness.read_data("landsat.csv").drop(columns="split"), 2000
        true = x.pop("class").map(paper.LANDSAT.index)
    elif name == "Dry Bean":
        x, test_size = harness.read_data("dry_bean.csv"), 0.2
        true = pd.factorize(x.pop("Class"), sort=True)[0]
    else:
        load, test_size = load_digits if name == "Digits" else load_breast_cancer, 0.25
        x, true = load(return_X_y=True)
        x = x[:, (x != 0).mean(axis=0) > 0.02]
    x, true, seed = np.asarray(x, dtype=float), np.asarray(true), int(rng.integers(2**31))
    x, x_test, true, true_test = train_test_split(
        x, true, test_size=test_size, stratify=true, random_state=seed
    )
    return x, true, np.asarray(datasets.corrupt_labels(true, REDRAWN, rng)), x_test, true_test


def measured(rule, test, true, name):
    errors, (limits, weights) = rule.evaluate(test, true)["error"], PROBLEMS[name]
    record = {f"excess {n}": errors[k] - limit for n, (k, limit) in enumerate(limits.items())}
    return record | {"objective": sum(errors[k] * weight for k, weight in weights.items())}


def learned(rng, name, learner):
    x, _, noisy, test, true = draw(rng, name)
    with threadpool_limits(1):
        results = ELNoisyLogit(noisy, x, learner=make_learner(learner, rng)).fit()
    n_classes = len(results.classes)
    rates = results.summary_frame("transition").iloc[:: n_classes + 1]
    right = 1 - REDRAWN + REDRAWN / n_classes
    record = {"ok": results.diagnostics().ok, "bias": rates["estimate"].mean() - right}
    record["covered"] = ((rates["lower"] <= right) & (right <= rates["upper"])).mean()
    record["width"] = (rates["upper"] - rates["lower"]).mean()
    rule = results.np_classifier(*PROBLEMS[name], on_infeasible="warn")
    record |= measured(rule, test, true, name)
    if learner.lower().endswith("forest") and name in MAIN:
        rule = results.np_classifier(*PROBLEMS[name], delta=DELTA, on_infeasible="warn")
        record |= {f"delta {key}": v for key, v in measured(rule, test, true, name).items()}
    return [record]


@threadpool_limits.wrap(1)
def rivals(rng, name, learner):
    """Every method on one draw. A plain learner's rule is set on its out-of-fold probabilities."""
    from cleanlab.classification import CleanLearning

    x, clean, noisy, test, true = draw(rng, name)
    model, problem, records = make_learner(learner, rng), PROBLEMS[name], []

    def add(method, rule, rows, **more):
        records.append({"method": method} | measured(rule, rows, true, name) | more)

    start = time.process_time()
    out_of_fold = cross_val_predict(model, x, noisy, method="predict_proba")
    middle = time.process_time()
    results = ELNoisyLogit(noisy, x, learner=model).fit()
    ratio = (time.process_time() - middle) / (middle - start)
    add("Ours", results.np_classifier(*problem, on_infeasible="warn"), test, time=ratio)
    linear = ELNoisyLogit(noisy, np.insert(x, 0, 1, axis=1)).fit(l2=10 if name in MAIN[:2] else 0)
    add("Linear", linear.np_classifier(*problem, on_infeasible="warn"), np.insert(test, 0, 1, 1))
    rule = np_rule(out_of_fold, *problem, on_infeasible="warn")
    add("Ignoring the noise", rule, clone(model).fit(x, noisy).predict_proba(test))
    # These two have no out-of-fold probabilities of their own, so the test rows' set the rule.
    cleaned = CleanLearning(clone(model), seed=0, find_label_issues_kwargs={"n_jobs": 1})
    cleaned.fit(x, noisy, pred_probs=out_of_fold)
    for method, fitted in (("cleanlab", cleaned), ("Clean labels", clone(model).fit(x, clean))):
        proba = fitted.predict_proba(test)
        add(method, np_rule(proba, *problem, on_infeasible="warn"), proba)
    return records


def means(frame, prefix="excess"):
    return ", ".join(f"{v:+.3f}" for v in frame.filter(regex=f"^{prefix}").mean().dropna())


def objective_table(options):
    rows = []
    few = max(options.reps // 7, 2)
    usual = [name for name in PROBLEMS if name not in HARD]
    cells = [(name, "Forest", options.reps if name in MAIN else few) for name in usual]
    cells += [(name, other, few) for other in ("Boosting", "MLP") for name in MAIN[:2]]
    cells += [(name, other, 2 * few) for other in ("Boosting", "MLP") for name in MAIN[2:]]
    for name, learner, reps in cells:
        frame = harness.replicate(learned, [{"name": name, "learner": learner}], reps, options)
        objective = frame["objective"]
        row = {"Data": name, "Learner": learner, "Draws": reps}
        row["Objective"] = f"{objective.mean():.3f} ({objective.sem():.3f})"
        row |= {"Worst": f"{objective.max():.3f}", "Errors less limits": means(frame)}
        row["Bias of T's diagonal"] = f"{frame['bias'].mean():+.3f}"
        rows.append(row | {"No check warns": f"{frame['ok'].mean():.0%}"})
    harness.write_table(options, "learners", rows, "Means, with Monte Carlo standard errors.")


def rivals_table(options):
    rows = []
    for learner in ("Forest", "Boosting", "MLP"):
        for name in MAIN:
            reps = max(options.reps // (15 if name in MAIN[2:] else 30), 1)
            frame = harness.replicate(rivals, [{"name": name, "learner": learner}], reps, options)
            row = {"Data": name, "Learner": learner, "Draws": reps}
            for method, part in frame.groupby("method", sort=False):
                worst = part.filter(like="excess").mean().max()
                row[method] = f"{part['objective'].mean():.3f} [{worst:+.3f}]"
            rows.append(row | {"Time": f"{frame['time'].median():.2f}"})
    note = (
        "The objective and, in brackets, the largest mean error less its limit. Time is that of "
        "`fit()` over that of `cross_val_predict`, on one core."
    )
    harness.write_table(options, "learners_rivals", rows, note)


def guarantee_table(options):
    rows = []
    cells = [(name, "Small forest", options.many_reps) for name in MAIN[2:]]
    for name, learner, reps in cells + [(name, "Forest", options.reps) for name in MAIN]:
        frame = harness.replicate(learned, [{"name": name, "learner": learner}], reps, options)
        passed = frame.filter(like="delta excess") > 0
        ok = frame[frame["ok"]]
        row = {"Data": name, "Learner": learner, "Draws": reps}
        row["Objective"] = f"{frame['delta objective'].mean():.3f}"
        row["Each limit passed, %"] = ", ".join(harness.rate(passed[key]) for key in passed)
        row |= {"No check warns, %": f"{100 * len(ok) / reps:.0f}"}
        row["T covered, %"] = f"{100 * ok['covered'].mean():.1f}"
        rows.append(row | {"T's width": f"{ok['width'].mean():.3f}"})
    note = (
        f"With `delta={DELTA}`. T is its diagonal, where no check warns. The small forest "
        "has 25 trees, with 10 rows or more in a leaf."
    )
    harness.write_table(options, "learners_guarantees", rows, note)


@threadpool_limits.wrap(1)
def strained(rng, name):
    """The rule, beside the plug-in rule and the one that ignores the noise."""
    x, _, noisy, test, true = draw(rng, name)
    learner, problem = make_learner(HARD[name][1], rng), PROBLEMS[name]
    results = ELNoisyLogit(noisy, x, learner=learner).fit()
    naive = ELNoisyLogit(noisy, x, learner=learner, constraints="no_noise").fit()
    rules = {
        "Plug-in": (np_rule(results.predict(), *problem), results.predict(test)),
        "Ours": (results.np_classifier(*problem), test),
        "With delta": (results.np_classifier(*problem, delta=DELTA, on_infeasible="warn"), test),
        "Ignoring the noise, with delta": (naive.np_classifier(*problem, delta=DELTA), test),
    }
    failed = results.diagnostics().verdict.startswith("FAILED")
    return [{"rule": k, "failed": failed} | measured(*v, true, name) for k, v in rules.items()]


def limits_table(options):
    rows = []
    for name, (_, _, limit) in HARD.items():
        frame = harness.replicate(strained, [{"name": name}], options.reps, options)
        row = {"Design": name, "Limit": limit}
        for rule, part in frame.groupby("rule", sort=False):
            row[rule] = f"{limit + part['excess 0'].mean():.3f} / {part['objective'].mean():.2f}"
            if rule == "With delta":
                row["Over the limit"] = f"{(part['excess 0'] > 0).mean():.0%}"
        rows.append(row | {"Verdict FAILED": f"{frame['failed'].mean():.0%}"})
    note = (
        f"Mean error / objective over {options.reps} draws; `delta={DELTA}`. The plug-in rule "
        "takes the fit's own probabilities. The learner is a small booster or, with 10,000 rows, "
        "additive splines. The constants were chosen on the two-class designs here."
    )
    harness.write_table(options, "learners_limits", rows, note)


def smoking(rng):
    data = harness.read_data("nhanes_smoking.csv").dropna()
    train, test = train_test_split(data, test_size=0.3, random_state=int(rng.integers(2**31)))
    train = train.assign(gold=train["gold"].where(rng.permutation(len(train)) < 500))
    records = []
    for method in ("Linear", "Forest", "Boosting"):
        learner = None if method == "Linear" else make_learner(method, rng)
        model = ELNoisyLogit.from_formula("noisy ~ .", train, validated="gold", learner=learner)
        errors = model.fit_aipw().np_classifier({"user": 0.1}).evaluate(test, "gold")["error"]
        records.append({"Rule": method, "Smokers missed": errors["user"], "Others": errors.iloc[0]})
    return records


def smoking_table(options):
    frame = harness.replicate(smoking, [{}], options.reps, options).drop(columns="rep")
    groups = frame.groupby("Rule", sort=False)
    cells = groups.mean().map("{:.4f}".format) + groups.sem().map(" ({:.4f})".format)
    note = f"Errors on held-out rows; means of {options.reps} draws, with their standard errors."
    harness.write_table(options, "learners_smoking", cells.reset_index(), note)


def ranked(rng, name):
    from cleanlab import rank

    file, unused = label_issues.REAL[name]
    data = harness.read_data(file).drop(columns=unused).dropna()
    wrong, forest = (data["noisy"] != data.pop("gold")).to_numpy(), make_learner("Forest", rng)
    labels = np.unique(data["noisy"], return_inverse=True)[1]
    features = pd.get_dummies(data.drop(columns="noisy"), drop_first=True)
    proba = cross_val_predict(forest, features, labels, method="predict_proba")
    scores = [rank.get_label_quality_scores(labels, proba, method=m) for m in label_issues.SCORES]
    issues = ELNoisyLogit.from_formula("noisy ~ .", data, learner=forest).fit().label_issues()
    ours = average_precision_score(wrong, issues["error_probability"][data.index])
    theirs = max(average_precision_score(wrong, -score) for score in scores)
    return [{"`label_issues`": ours, "cleanlab": theirs}]


def issues_table(options):
    cells = [{"name": name} for name in label_issues.REAL if name not in label_issues.DEVELOPED_ON]
    frame = harness.replicate(ranked, cells, 1, options).drop(columns="rep").round(3)
    note = "Average precision with the forest; for cleanlab, the better of its two scores."
    harness.write_table(options, "learners_issues", frame.rename(columns={"name": "Data"}), note)


PARTS = {
    "objective": objective_table,
    "limits": limits_table,
    "smoking": smoking_table,
    "issues": issues_table,
    "rivals": rivals_table,
    "guarantees": guarantee_table,
}

if __name__ == "__main__":
    parser = harness.arguments(__doc__, PARTS, reps=30)
    parser.add_argument("--many-reps", type=int, default=200, help="draws for the guarantees")
    harness.run_parts(PARTS, parser.parse_args())
