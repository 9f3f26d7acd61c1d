"""label_issues beside cleanlab and the fit's own posterior, on real and on simulated noise."""

from functools import cache

import numpy as np
import pandas as pd
from scipy import special
from sklearn.datasets import load_digits
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict
from sklearn.neighbors import NearestNeighbors
from sklearn.preprocessing import StandardScaler

from elnoise import ELNoisyLogit, datasets

import harness

REAL = {  # the file, and its columns that are no covariates
    "LabelMe": ("labelme.csv", []),
    "Politeness": ("politeness.csv", ["confidence", "labelled"]),
    "NHANES smoking": ("nhanes_smoking.csv", []),
    "NHANES BMI": ("nhanes_bmi.csv", []),
    "Wilms histology": ("wilms_histology.csv", []),
    "TREC relevance": ("trec_relevance.csv", ["query", "labelled"]),
    "CEBaB aspects": ("cebab_aspects.csv", ["review_family", "gold_votes", "labelled"]),
    "Framing": (
        "framing.csv",
        ["article", "question", "gold_votes", "labelled", *(f"human{i}" for i in range(1, 5))],
    ),
}
CLEAN = ("Landsat", "Dry Bean", "Digits")
NOISES = ("uniform", "by class", "borderline")
# The ranking's constants were chosen on these, and on Gaussian designs. The rest are held out.
DEVELOPED_ON = {"LabelMe", "Politeness", "NHANES smoking", "NHANES BMI", "Landsat"}
SCORES = ("self_confidence", "normalized_margin")  # cleanlab's
NEIGHBOURS = 50  # borderline noise copies the class of one of so many nearest rows
# A logit with nondifferential noise, where each label's true probability of being wrong is known.
COEF = np.array([[0, 0, 0], [-0.6, 3.0, -1.0], [-1.5, 0.5, 3.2]])
RATES = np.array([[0.85, 0.03, 0.12], [0.10, 0.77, 0.04], [0.05, 0.20, 0.84]])


@cache
def clean_data(name):
    """The covariates, and the classes as codes."""
    if name == "Digits":
        features, true = load_digits(return_X_y=True, as_frame=True)
        features = features.loc[:, features.std() > 0]
    elif name == "Landsat":
        features = harness.read_data("landsat.csv").drop(columns="split")
        true = features.pop("class")
    else:
        features = harness.read_data("dry_bean.csv")
        true = features.pop("Class")
    return features, np.unique(true, return_inverse=True)[1]


def corrupted(rng, name, noise):
    features, true = clean_data(name)
    if noise == "uniform":
        noisy = datasets.corrupt_labels(true, 0.1, rng)
    elif noise == "by class":
        noisy = np.where(rng.random(len(true)) < 0.2, (true + 1) % (true.max() + 1), true)
    else:
        points = LinearDiscriminantAnalysis().fit_transform(features, true)
        near = NearestNeighbors(n_neighbors=NEIGHBOURS).fit(points).kneighbors()[1]
        noisy = true[near[np.arange(len(true)), rng.integers(NEIGHBOURS, size=len(true))]]
    return features.assign(noisy=noisy, gold=true)


def one_vote(rng):
    """One crowd vote for each dog, with the other votes' counts as covariates."""
    votes = harness.read_data("crowd_dog.csv").sample(frac=1, random_state=rng)
    is_other = votes.duplicated("item")
    chosen = votes[~is_other].set_index("item").sort_index()
    counts = pd.crosstab(votes["item"][is_other], votes["rating"][is_other]).iloc[:, 1:]
    return counts.add_prefix("votes").assign(noisy=chosen["rating"], gold=chosen["gold"])


def precisions(rng, name, noise, l2):
    from cleanlab import rank

    if name in REAL:
        data = harness.read_data(REAL[name][0]).drop(columns=REAL[name][1]).dropna()
    else:
        data = corrupted(rng, name, noise) if name in CLEAN else one_vote(rng)
    wrong = (data["noisy"] != data.pop("gold")).to_numpy()
    labels = np.unique(data["noisy"], return_inverse=True)[1]
    features = pd.get_dummies(data.drop(columns="noisy"), drop_first=True)
    features = StandardScaler().fit_transform(features)
    proba = cross_val_predict(
        LogisticRegression(max_iter=2000), features, labels, method="predict_proba"
    )
    theirs = max(
        average_precision_score(wrong, -rank.get_label_quality_scores(labels, proba, method=method))
        for method in SCORES
    )
    results = ELNoisyLogit.from_formula("noisy ~ .", data).fit(l2=l2)
    issues = results.label_issues()
    own = results.posterior().to_numpy()[np.arange(len(labels)), labels]
    record = {
        "ours": average_precision_score(wrong, issues["error_probability"][data.index]),
        "cleanlab": theirs,
        "posterior": average_precision_score(wrong, -own),
        "wrong": wrong.sum(),
        "expected": issues["expected_errors"].iloc[-1],
    }
    return [record]


def cleanlab_table(options):
    cases = [(name, "real") for name in (*REAL, "Dogs, one vote")]
    cases += [(name, noise) for name in CLEAN for noise in NOISES]
    rows = []
    for name, noise in sorted(cases, key=lambda case: case[0] not in DEVELOPED_ON):
        cell = {"name": name, "noise": noise, "l2": 1}
        frame = harness.replicate(precisions, [cell], 1 if name in REAL else options.reps, options)
        mean = frame.mean(numeric_only=True)
        rows.append(
            {
                "Data": name,
                "Noise": noise,
                "Held out": "no" if name in DEVELOPED_ON else "yes",
                "`label_issues`": f"{mean['ours']:.3f}",
                "cleanlab": f"{mean['cleanlab']:.3f}",
                "`posterior`": f"{mean['posterior']:.3f}",
                "Wrong labels": f"{mean['wrong']:.0f}",
                "`expected_errors`": f"{mean['expected']:.0f}",
            }
        )
    note = f"Fits with `l2=1`. Simulated noise and the dogs' votes: means of {options.reps} draws."
    harness.write_table(options, "cleanlab", rows, note)


def against_truth(rng, n):
    x = rng.standard_normal((n, 2))
    proba = special.softmax(COEF[:, 0] + x @ COEF[:, 1:].T, axis=1)
    true = rng.multinomial(1, proba).argmax(axis=1)
    noisy = datasets.corrupt_labels(true, RATES, rng)
    joint = proba * RATES[noisy]
    exact = 1 - joint[np.arange(n), noisy] / joint.sum(axis=1)
    data = pd.DataFrame({"x1": x[:, 0], "x2": x[:, 1], "noisy": noisy})
    issues = ELNoisyLogit.from_formula("noisy ~ x1 + x2", data).fit().label_issues()
    ours = issues["error_probability"].sort_index()
    record = {
        "Average precision": average_precision_score(noisy != true, ours),
        "That of the true probabilities": average_precision_score(noisy != true, exact),
        "Mean `error_probability`": ours.mean(),
        "Mean true probability": exact.mean(),
        "Mean excess, from 0.3 to 0.8": (ours - exact)[ours.between(0.3, 0.8)].mean(),
    }
    return [record]


def constant_table(options):
    draws = 7 * options.reps  # these fits are quick
    frame = harness.replicate(against_truth, [{"n": n} for n in (600, 3000, 20000)], draws, options)
    means = frame.drop(columns="rep").groupby("n").mean().map("{:.3f}".format)
    harness.write_table(options, "ranking", means.reset_index(), f"Means of {draws} samples.")


def crowd_posteriors(rng, crowd, validated):
    """How sure a real crowd's posteriors are, and how often wrong, on the items not validated."""
    votes = harness.read_data(f"crowd_{crowd}.csv")
    wide = votes.pivot(index="item", columns="rater", values="rating")
    gold = votes.groupby("item")["gold"].first()
    known = gold.sample(validated, random_state=rng)
    model = ELNoisyLogit(wide, np.ones(len(wide)), validated=known if validated else None)
    posterior, gold = model.fit(shrink_rates=True).posterior(), gold.drop(known.index)
    posterior = posterior.loc[gold.index]
    is_sure, is_wrong = posterior.max(axis=1) > 0.99, posterior.idxmax(axis=1) != gold
    loss = -np.log((posterior * pd.get_dummies(gold)).sum(axis=1)).mean()
    return [{"sure": is_sure.mean(), "wrong": (is_sure & is_wrong).mean(), "loss": loss}]


def posteriors_table(options):
    rows, draws = [], 7 * options.reps
    for crowd in ("rte", "dog"):
        for validated in (0, 50):
            cells = [{"crowd": crowd, "validated": validated}]
            frame = harness.replicate(crowd_posteriors, cells, draws if validated else 1, options)
            sure, wrong, loss = frame[["sure", "wrong", "loss"]].mean()
            row = {"Crowd": crowd, "Validated": validated, "Over 0.99": f"{sure:.1%}"}
            row["Of those, wrong"] = f"{wrong / sure:.1%}" if sure else ""
            rows.append(row | {"Log loss": f"{loss:.2f}"})
    note = f"Shrunk rates; means of {draws} random sets of validated items."
    harness.write_table(options, "crowd_posteriors", rows, note)


PARTS = {"cleanlab": cleanlab_table, "constant": constant_table, "posteriors": posteriors_table}

if __name__ == "__main__":
    harness.run_parts(PARTS, harness.arguments(__doc__, PARTS, reps=3).parse_args())
