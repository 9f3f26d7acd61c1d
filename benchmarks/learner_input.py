"""A learner on raw input: its limit on real texts, and its time beside its own cross-validation."""

import time

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import normalize
from speed import medians
from threadpoolctl import threadpool_limits

from elnoise import ELNoisyLogit, datasets
from elnoise.sklearn import ELNoisyClassifier

import harness

RATES = [[0.9, 0.2], [0.1, 0.8]]


def embeddings(rng, n=4000, width=2048):
    """Vectors of length 1 in single precision, whose class shifts their mean."""
    true = rng.integers(2, size=n)
    x = rng.standard_normal((n, width)) + 0.1 * np.outer(true, rng.standard_normal(width))
    return normalize(x).astype(np.float32), true


def word_counts(rng, n=100_000, vocabulary=50_000, length=60):
    """Texts whose words follow Zipf's law, tilted by the class."""
    true = rng.integers(2, size=n)
    shares = np.exp(0.3 * rng.standard_normal((2, vocabulary))) / np.arange(10, vocabulary + 10)
    words = np.empty((n, length), dtype=np.int32)
    for k, share in enumerate(shares):
        words[true == k] = rng.choice(vocabulary, words[true == k].shape, p=share / share.sum())
    cells = (np.repeat(np.arange(n, dtype=np.int32), length), words.ravel())
    return normalize(sparse.csr_matrix((np.ones(words.size), cells))), true


def timed(name, x, y, repeat):
    learner = LogisticRegression()
    with threadpool_limits(1), harness.quiet():
        own, model, estimator = medians(
            lambda: cross_val_predict(learner, x, y, method="predict_proba"),
            lambda: ELNoisyLogit(y, x, learner=learner).fit(disp=False),
            lambda: ELNoisyClassifier(learner=learner).fit(x, y),
            repeat=repeat,
            clock=time.process_time,
        )
    return {
        "Input": name,
        "Cross-validation": f"{own:.2f} s",
        "`ELNoisyLogit`": f"{model / own:.2f} ×",
        "`ELNoisyClassifier`": f"{estimator / own:.2f} ×",
    }


def overhead(options):
    rng = np.random.default_rng(0)
    x, true = embeddings(rng)
    y = datasets.corrupt_labels(true, RATES, rng)
    rows = [
        timed("4,000 embeddings of 2,048 columns", x, y, 5),
        timed("the same as a frame of float64", pd.DataFrame(x, dtype=float), y, 5),
    ]
    x, true = word_counts(rng)
    y = datasets.corrupt_labels(true, RATES, rng)
    rows.append(timed("100,000 sparse rows of 50,000 columns", x, y, 3))
    note = "The learner is `LogisticRegression()`. From `benchmarks/learner_input.py`."
    harness.write_table(options, "learners_speed", rows, note)


def classify_texts(rng):
    data = harness.read_data("politeness.csv").join(harness.read_data("politeness_text.csv"))
    data = data.sample(frac=1, random_state=rng)
    train, test = data[:4000], data[4000:]
    learner = make_pipeline(TfidfVectorizer(), LogisticRegression())
    records = []
    for name, validated in (("none", None), ("400", train["gold"][:400])):
        model = ELNoisyLogit.from_formula(
            "noisy ~ text", train, validated=validated, learner=learner
        )
        results = model.fit(disp=False) if validated is None else model.fit_aipw(disp=False)
        errors = results.np_classifier({0: 0.1}).evaluate(test, "gold")["error"]
        records.append({"validated": name, "limited": errors[0], "other": errors[1]})
    return records


def mean(values):
    return f"{values.mean():.3f} ({values.sem():.3f})"


def texts(options):
    draws = harness.replicate(classify_texts, [{}], options.reps, options)
    rows = [
        {
            "Validated rows": name,
            "Error on class 0 (limit 0.1)": mean(group["limited"]),
            "Error on class 1": mean(group["other"]),
        }
        for name, group in draws.groupby("validated")
    ]
    note = (
        f"Means of {options.reps} draws, with standard errors. From `benchmarks/learner_input.py`."
    )
    harness.write_table(options, "learners_texts", rows, note)


if __name__ == "__main__":
    parts = {"overhead": overhead, "texts": texts}
    harness.run_parts(parts, harness.arguments(__doc__, parts, reps=20).parse_args())
