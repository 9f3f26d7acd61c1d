"""Real label noise in NHANES, with validated subsamples; and label_issues beside cleanlab."""

import numpy as np
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import average_precision_score
from sklearn.model_selection import cross_val_predict
from sklearn.preprocessing import StandardScaler

from elnoise import ELNoisyLogit, datasets

import harness

SURVEYS = {  # the class to protect at alpha = 0.10, the noise formula, more shares to validate
    "smoking": ("user", "~ log_cadmium", (0.2, 0.5)),
    "bmi": ("obese", "~ waist_cm + arm_circ_cm + height_cm", ()),
}


def survey(rng, name, model, noise=None, share=0.05):
    data = harness.read_data(f"nhanes_{name}.csv")
    response = "gold" if model == "clean labels" else "noisy"
    formula = f"{response} ~ {' + '.join(data.columns.drop(['noisy', 'gold']))}"
    options = {"constraints": "no_noise"} if model.endswith("labels") else {}
    if "validated" in model:
        chosen = rng.permutation(len(data)) < round(share * len(data))
        options = {"validated": data["gold"].where(chosen), "noise_formula": noise}
    results = ELNoisyLogit.from_formula(formula, data, **options).fit()
    truth, shares = (
        data["gold"].value_counts(normalize=True).sort_index(),
        results.summary_frame("proportions"),
    )
    protected = SURVEYS[name][0]
    missed = results.np_classifier({protected: 0.1}).evaluate(data, "gold").loc[protected, "error"]
    record = {"missed": missed, "converged": results.converged}
    for (label, value), (_, line) in zip(truth.items(), shares.iterrows(), strict=True):
        record |= {
            f"share/{label}": line["estimate"],
            f"covers/{label}": line["lower"] <= value <= line["upper"],
        }
    if noise:
        record["rejects"] = results.el_test("constant_noise").pvalue <= 0.05
    elif "validated" in model:
        record["rejects"] = results.diagnostics().table.loc["constant noise", "value"] <= 0.05
    return [record]


def survey_tables(options):
    for name, (protected, formula, larger) in SURVEYS.items():
        constant = "clean labels", "observed labels", "the paper's model"
        models = [{"model": m, "noise": None} for m in (*constant, "5% validated, constant rates")]
        models += [{"model": f"5% validated, rates `{formula}`", "noise": formula}]
        models += [
            {"model": f"{share:.0%} validated, the same formula", "noise": formula, "share": share}
            for share in larger
        ]
        rows = []
        for cell in models:
            model = cell["model"]
            reps = options.reps if "validated" in model else 1
            frame = harness.replicate(survey, [{"name": name} | cell], reps, options)
            shares, covers = frame.filter(like="share/").mean(), frame.filter(like="covers/").sum()
            if len(shares) == 2:
                shares, covers = shares.iloc[1:], covers.iloc[1:]
            line = {"Fit": model} | {f"Share {k[6:]}": f"{v:.3f}" for k, v in shares.items()}
            line[f"Missed {protected} at α = 0.10"] = f"{frame['missed'].mean():.3f}"
            if "validated" in model:
                line["Intervals that cover"] = ", ".join(map(str, covers))
                line["Constant noise rejected"] = str(frame["rejects"].sum())
            rows.append(line | {"Not converged": int((~frame["converged"]).sum())})
        harness.write_table(options, name, rows, f"Validated rows: {options.reps} random samples.")


def issues(rng):
    from cleanlab import count, rank

    data = harness.read_data("landsat.csv").drop(columns="split")
    true = np.unique(data.pop("class"), return_inverse=True)[1]
    noisy = datasets.corrupt_labels(true, 0.1, rng)
    matrix, wrong = 0.9 * np.eye(6) + 0.1 / 6, noisy != true
    results = ELNoisyLogit.from_formula("noisy ~ .", data.assign(noisy=noisy)).fit(l2="cv")
    doubt = results.label_issues()["error_probability"].sort_index()
    found = {'`label_issues()`, `l2="cv"`': (doubt, results.transition_matrix.to_numpy())}
    features = StandardScaler().fit_transform(data)
    proba = cross_val_predict(
        LogisticRegression(max_iter=2000), features, noisy, method="predict_proba"
    )
    theirs = count.estimate_py_and_noise_matrices_from_probabilities(noisy, proba)[1]
    for method in ("self_confidence", "normalized_margin"):
        found[f"cleanlab, {method}"] = (
            -rank.get_label_quality_scores(noisy, proba, method=method),
            theirs,
        )
    return [
        {
            "method": name,
            "precision": average_precision_score(wrong, score),
            "error": np.abs(estimate - matrix).mean(),
        }
        for name, (score, estimate) in found.items()
    ]


def issues_table(options):
    frame = harness.replicate(issues, [{}], options.reps, options)
    rows = [
        {
            "Method": method,
            "Average precision": f"{part['precision'].mean():.3f} ({part['precision'].sem():.3f})",
            "Mean absolute error in T": f"{part['error'].mean():.4f} ({part['error'].sem():.4f})",
        }
        for method, part in frame.groupby("method", sort=False)
    ]
    harness.write_table(
        options, "cleanlab", rows, f"Means (standard errors) of {options.reps} noise draws."
    )


PARTS = {"nhanes": survey_tables, "cleanlab": issues_table}

if __name__ == "__main__":
    harness.run_parts(PARTS, harness.arguments(__doc__, PARTS, reps=20).parse_args())
