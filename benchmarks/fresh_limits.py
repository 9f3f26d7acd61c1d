"""A learner's limit with one noisy label, on five designs that had no part in any tuning."""

import numpy as np
import pandas as pd
from scipy.special import expit
from sklearn.discriminant_analysis import QuadraticDiscriminantAnalysis
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_extraction.text import CountVectorizer
from sklearn.naive_bayes import MultinomialNB
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.tree import DecisionTreeClassifier

from elnoise import ELNoisyLogit, datasets

import harness

TRAINING_ROWS = 3000
TEST_ROWS = 10_000
VALIDATED_ROWS = 300
DELTA = 0.1
VERDICTS = ["ok", "unverified", "caution", "failed"]


def with_labels(data, true, transition, rng):
    """The covariates, the true class, and a label with class-conditional noise."""
    return data.assign(gold=true, noisy=datasets.corrupt_labels(true, transition, rng))


def shallow_tree(rng, n):
    """A boundary that bends in one of six covariates, for a tree with eight leaves."""
    x = rng.standard_normal((n, 6))
    log_odds = 1.2 * x[:, :5].sum(axis=1) + 2 * (x[:, 5] ** 2 - 1)
    true = (rng.random(n) < expit(log_odds)).astype(int)
    data = with_labels(pd.DataFrame(x).add_prefix("x"), true, [[0.85, 0.1], [0.15, 0.9]], rng)
    return data, DecisionTreeClassifier(max_depth=3), 1, 0.1


def reported_bmi(rng, n):
    """Three classes of BMI from reported height and weight, against the measured ones."""
    columns = ["age", "female", "waist_cm", "arm_circ_cm", "height_cm", "noisy", "gold"]
    data = harness.read_data("nhanes_bmi.csv")[columns].sample(n, random_state=rng)
    return data.reset_index(drop=True), QuadraticDiscriminantAnalysis(), "obese", 0.05


def spiral_arms(rng, n):
    """Three overlapping arms with shares 0.5, 0.3 and 0.2, each mislabelled mostly as the next."""
    true = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    radius = rng.uniform(0.3, 3, n)
    angle = 2 * np.pi * true / 3 + 1.2 * radius
    x = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)] + rng.normal(0, 0.45, (n, 2))
    transition = [[0.8, 0.05, 0.2], [0.15, 0.8, 0.05], [0.05, 0.15, 0.75]]
    data = with_labels(pd.DataFrame(x).add_prefix("x"), true, transition, rng)
    return data, KNeighborsClassifier(40), 2, 0.05


def ward_records(rng, n):
    """A frame with a category, and a marker that is missing more often among the healthy."""
    true = (rng.random(n) < 0.2).astype(int)
    ward = rng.choice(4, n)
    marker = rng.normal(ward + 2.5 * true)
    marker[rng.random(n) < np.where(true, 0.15, 0.45)] = np.nan
    columns = {
        "ward": pd.Categorical.from_codes(ward, list("ABCD")),
        "marker": marker,
        "pulse": rng.normal(75 + 10 * true, 8 + 12 * true),
        "age": rng.normal(55 + 8 * true, 15),
    }
    data = with_labels(pd.DataFrame(columns), true, [[0.95, 0.25], [0.05, 0.75]], rng)
    return data, HistGradientBoostingClassifier(max_iter=40, max_depth=3), 1, 0.1


def short_messages(rng, n):
    """Texts of 3 to 30 words from a Zipf vocabulary, a third of it tilted towards each class."""
    true = (rng.random(n) < 0.35).astype(int)
    rank = np.arange(600)
    words = np.array([f"w{r}" for r in rank])
    frequency = np.exp(np.outer([-0.6, 0.6], rank % 3 - 1)) / (rank + 10)
    pools = [rng.choice(words, (n, 30), p=row / row.sum()) for row in frequency]
    lengths = rng.integers(3, 31, n)
    text = [" ".join(pools[true[i]][i, : lengths[i]]) for i in range(n)]
    data = with_labels(pd.DataFrame({"text": text}), true, [[0.88, 0.2], [0.12, 0.8]], rng)
    return data, make_pipeline(CountVectorizer(), MultinomialNB()), 0, 0.05


DESIGNS = {
    "Weak learner: a tree of depth 3": shallow_tree,
    "Real label: reported BMI, QDA": reported_bmi,
    "Three spiral arms, 40 neighbours": spiral_arms,
    "A frame with gaps, a booster": ward_records,
    "Simulated texts, naive Bayes": short_messages,
}


def fresh_draw(rng, design):
    """Each rule's error on the protected class, and its mean error on the others, in new rows."""
    data, learner, protected, limit = DESIGNS[design](rng, TRAINING_ROWS + TEST_ROWS)
    train, test = data[:TRAINING_ROWS], data[TRAINING_ROWS:]
    formula = "noisy ~ " + " + ".join(data.columns.drop(["noisy", "gold"]))
    encode = False if data.isna().any(axis=None) else None

    def model(**options):
        return ELNoisyLogit.from_formula(formula, train, learner=learner, encode=encode, **options)

    corrected = model().fit()
    naive = model(constraints="no_noise").fit()
    aipw = model(validated=train["gold"][:VALIDATED_ROWS]).fit_aipw()
    rules = {
        "plug-in": corrected.np_classifier({protected: limit}),
        "delta": corrected.np_classifier({protected: limit}, delta=DELTA),
        "naive": naive.np_classifier({protected: limit}, delta=DELTA),
        "aipw": aipw.np_classifier({protected: limit}),
    }
    record = {"limit": limit, "verdict": rules["plug-in"].verdict}
    for name, rule in rules.items():
        errors = (test["gold"] != np.asarray(rule.predict(test))).groupby(test["gold"]).mean()
        record[f"{name} error"] = errors[protected]
        record[f"{name} objective"] = errors.drop(protected).mean()
    return [record]


def mean_and_se(values):
    """A mean with its Monte Carlo standard error."""
    return f"{values.mean():.3f} ({values.sem():.3f})"


def limits(options):
    """One row for each design."""
    cells = [{"design": design} for design in DESIGNS]
    draws = harness.replicate(fresh_draw, cells, options.reps, options)
    rows = []
    for design, runs in draws.groupby("design", sort=False):
        limit = runs["limit"].iloc[0]
        verdicts = runs["verdict"].str.lower().str.extract(f"({'|'.join(VERDICTS)})")[0]
        counts = verdicts.value_counts()
        rows.append(
            {
                "Design": design,
                "Limit": limit,
                "Error": mean_and_se(runs["plug-in error"]),
                "Objective": f"{runs['plug-in objective'].mean():.3f}",
                "`delta`: draws over": (runs["delta error"] > limit).sum(),
                "`delta`: objective": f"{runs['delta objective'].mean():.3f}",
                "Noise ignored: objective": f"{runs['naive objective'].mean():.3f}",
                "Verdicts": ", ".join(f"{counts[v]} {v}" for v in VERDICTS if v in counts),
                "`fit_aipw`: error": mean_and_se(runs["aipw error"]),
            }
        )
    note = (
        f"{options.reps} draws of {TRAINING_ROWS:,} rows, each judged on the true classes of "
        f"{TEST_ROWS:,} others; Monte Carlo standard errors are in brackets. The objective is the "
        f"mean error of the classes with no limit. `delta` is {DELTA}, also where the noise is "
        f"ignored. `fit_aipw` has {VALIDATED_ROWS} validated rows and no `delta`."
    )
    harness.write_table(options, "fresh_limits", rows, note)


if __name__ == "__main__":
    parts = {"limits": limits}
    harness.run_parts(parts, harness.arguments(__doc__, parts, reps=15).parse_args())
