"""Coverage of the intervals, level and power of the tests, and how often the diagnostics pass."""

import numpy as np
import pandas as pd
from scipy import special

from elnoise import ELNoiseError, ELNoisyLogit, datasets

import harness

COEF = np.array([-0.5, 2.5, -1.5])
MATRICES = {
    (2, "interior"): [[0.90, 0.20], [0.10, 0.80]],
    (2, "zero"): [[1.00, 0.20], [0.00, 0.80]],
    (2, "small"): [[0.98, 0.20], [0.02, 0.80]],
    (3, "interior"): [[0.85, 0.08, 0.05], [0.10, 0.80, 0.10], [0.05, 0.12, 0.85]],
    (3, "zero"): [[0.95, 0.08, 0.00], [0.00, 0.80, 0.10], [0.05, 0.12, 0.90]],
    (3, "small"): [[0.94, 0.08, 0.05], [0.01, 0.80, 0.10], [0.05, 0.12, 0.85]],
    (2, "none"): np.eye(2),
    (3, "none"): np.eye(3),
}
SIZES = (2000, 10_000)
GROUPS = {"coef": "Coefficients", "transition": "T", "confusion": "M", "proportions": "w"}


def binary(rng, n, matrix, clustered=False):
    """Two normal covariates. Clusters of ten share half the variance of everything random."""
    normal = rng.standard_normal((4, n))
    if clustered:
        normal = (normal + np.repeat(rng.standard_normal((4, n // 10)), 10, axis=1)) / np.sqrt(2)
    true = (special.ndtr(normal[2]) < special.expit(COEF[0] + COEF[1:] @ normal[:2])).astype(int)
    noisy = (special.ndtr(normal[3]) < matrix[1, true]).astype(int)
    data = pd.DataFrame({"x1": normal[0], "x2": normal[1], "noisy": noisy, "true": true})
    data["cluster"] = np.arange(n) // 10
    data.attrs = {"formula": "noisy ~ x1 + x2", "coef": [COEF.tolist()]}
    return data


def average(values):
    """E values(s) for a standard normal s, by quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    return values(nodes) @ weights / weights.sum()


def simulate(rng, classes, n, rates, clustered=False, **options):
    """A fit, and the truth for each of its tables."""
    matrix = np.array(MATRICES[classes, rates])
    if classes == 2:
        data = binary(rng, n, matrix, clustered)
        share = average(lambda s: special.expit(COEF[0] + np.linalg.norm(COEF[1:]) * s))
        shares = np.array([1 - share, share])
    else:
        data, shares = datasets.make_multiclass("a", n, rng=rng, transition=matrix), [0.3, 0.3, 0.4]
    if options.pop("validate", False):
        chance = np.where(data["noisy"] == 1, 0.15, 0.03)
        options["validated"] = data["true"].where(rng.random(n) < chance)
    cov = {"cov_type": "cluster", "cov_kwds": {"groups": "cluster"}} if clustered else {}
    results = ELNoisyLogit.from_formula(data.attrs["formula"], data, **options).fit(**cov)
    joint = matrix * shares
    confusion = joint / joint.sum(axis=1, keepdims=True)
    return results, dict(zip(GROUPS, (data.attrs["coef"], matrix, confusion, shares), strict=True))


def covered(results, truth):
    """For every quantity, whether its interval covers the truth."""
    record = {"converged": results.converged}
    for part, values in truth.items():
        frame, values = results.summary_frame(part), np.ravel(values)
        inside = (frame["lower"] <= values + 1e-12) & (values - 1e-12 <= frame["upper"])
        for (name, hit), value in zip(inside.items(), values, strict=True):
            at_bound = part != "coef" and value in (0, 1)
            record[f"{'bound' if at_bound else part}/{name}"] = hit
    return record


def wald_and_ratio(rng, classes, n, rates, clustered):
    results, truth = simulate(rng, classes, n, rates, clustered)
    rate = truth["transition"][1, 0]
    tests = {
        "coefficient": f"{results.params.index[1]} = {truth['coef'][0][1]}",
        "proportion": f"w[1] = {truth['proportions'][1]}",
        "one rate": f"T[0|1] = {truth['transition'][0, 1]}",
        "all of T": truth["transition"],
    }
    if rate:
        tests |= {"one-sided": f"T[1|0] <= {rate}", "power: symmetric": "symmetric"}
    else:
        tests["rate = 0"] = "T[1|0] = 0"
    pvalues = {f"test/{name}": results.el_test(h).pvalue for name, h in tests.items()}
    return [covered(results, truth) | pvalues]


def boundary(rng, classes, n, rates, bootstrap):
    results, _ = simulate(rng, classes, n, rates)
    hypothesis = "no_noise" if rates == "none" else "T[1|0] = 0"
    # With 39 replicates, p <= 0.05 is an exact 5% Monte Carlo test.
    method = {"method": "bootstrap", "n_boot": 39, "rng": rng} if bootstrap else {}
    try:
        return [{"pvalue": results.el_test(hypothesis, **method).pvalue}]
    except ELNoiseError:
        if results.converged:
            raise
        return [{"pvalue": np.nan}]  # the slopes ran away, and so did the bootstrap's


def validated(rng, n, varying):
    """Validation of 15% of the rows labelled 1 and 3% of the rest."""
    if not varying:
        return [covered(*simulate(rng, 2, n, "interior", validate=True))]
    data = binary(rng, n, np.eye(2))
    flips = np.array([[-2.5, 0.5], [-1.5, -0.8]])  # by true class: an intercept, a slope in x1
    chance = special.expit(flips[data["true"], 0] + flips[data["true"], 1] * data["x1"])
    data["noisy"] = data["true"] ^ (rng.random(n) < chance)
    known = data["true"].where(rng.random(n) < np.where(data["noisy"] == 1, 0.15, 0.03))
    model = ELNoisyLogit.from_formula(
        "noisy ~ x1 + x2", data, validated=known, noise_formula="~ x1"
    )

    def joint(x1):
        one = average(lambda x2: special.expit(COEF[0] + COEF[1] * x1[:, None] + COEF[2] * x2))
        wrong = special.expit(flips[:, :1] + flips[:, 1:] * x1)
        return np.array([[1 - wrong[0], wrong[1]], [wrong[0], 1 - wrong[1]]]) * [1 - one, one]

    table = average(joint)
    values = (
        COEF,
        table / table.sum(axis=0),
        table / table.sum(axis=1)[:, None],
        table.sum(axis=0),
    )
    return [covered(model.fit(), dict(zip(GROUPS, values, strict=True)))]


def checks(rng, design, n):
    if design in "ABC":
        data = datasets.make_binary(design, n, 0.9, rng=rng)
    else:
        data = datasets.make_multiclass(design, n, 0.1, rng=rng)
    results = ELNoisyLogit.from_formula(data.attrs["formula"], data).fit()
    return [{"ok": results.diagnostics().ok, "pvalue": results.test_fit().pvalue}]


def spread(frame, group):
    """The lowest and the highest coverage in a group of quantities."""
    values = 100 * frame.filter(regex=f"^{group}/").dropna(axis=1).astype(float).mean()
    ends = dict.fromkeys(f"{value:.1f}" for value in (values.min(), values.max()))
    return " to ".join(ends) if len(values) else ""


def coverage_row(frame, **head):
    groups = {**GROUPS, "bound": "T, M at 0 or 1"} if "rates" in frame else GROUPS
    failed = int((~frame["converged"]).sum())
    return (
        head | {title: spread(frame, g) for g, title in groups.items()} | {"Not converged": failed}
    )


def replicates_note(reps, level=0.95):
    error = 100 * np.sqrt(level * (1 - level) / reps)
    return f"{reps:,} replicates a row; the Monte Carlo error of each figure is about {error:.1f}."


def main_tables(options):
    cells = [
        {"classes": classes, "n": n, "rates": rates, "clustered": False}
        for rates in ("interior", "zero")
        for classes in (2, 3)
        for n in SIZES
    ]
    cells.append({"classes": 2, "n": 10_000, "rates": "interior", "clustered": True})
    frame = harness.replicate(wald_and_ratio, cells, options.reps, options)
    coverage, levels = [], []
    for (classes, n, rates, clustered), part in frame.groupby(list(cells[0]), sort=False):
        head = {"K": classes, "n": f"{n:,}", "Rates": rates + ", clustered" * bool(clustered)}
        coverage.append(coverage_row(part, **head))
        tests = part.filter(like="test/").dropna(axis=1)
        levels.append(head | {name[5:]: harness.rate(p <= 0.05) for name, p in tests.items()})
    harness.write_table(options, "coverage", coverage, replicates_note(options.reps))
    harness.write_table(options, "levels", levels, f"{options.reps:,} replicates a row.")


def boundary_table(options):
    rows, refused, counts = {}, 0, {False: options.reps, True: max(options.reps * 3 // 10, 1)}
    kinds = {"zero": "T[1|0] = 0", "none": "no_noise", "small": "power: T[1|0] = 0"}
    for bootstrap, reps in counts.items():
        cells = [
            {"classes": classes, "n": n, "rates": rates, "bootstrap": bootstrap}
            for rates in kinds
            for classes in (2, 3)
            for n in (SIZES[:1] if bootstrap and rates != "zero" else SIZES)
        ]
        frame = harness.replicate(boundary, cells, reps, options)
        refused += frame["pvalue"].isna().sum()
        for (rates, classes, n), part in frame.groupby(["rates", "classes", "n"], sort=False):
            head = {"Hypothesis": kinds[rates], "K": classes, "n": f"{n:,}"}
            line = rows.setdefault((rates, classes, n), head)
            line["Bootstrap" if bootstrap else "Asymptotic"] = harness.rate(part["pvalue"] <= 0.05)
    note = (
        f"{counts[False]:,} replicates, and {counts[True]:,} for the bootstrap. Tests refused "
        f"because the fit did not converge, which count as not rejecting: {refused}."
    )
    harness.write_table(options, "boundary", list(rows.values()), note)


def validated_table(options):
    cells = [{"n": n, "varying": varying} for varying in (False, True) for n in SIZES]
    frame = harness.replicate(validated, cells, options.reps, options)
    rows = [
        coverage_row(part, Noise="varies with x1" if varying else "constant", n=f"{n:,}")
        for (varying, n), part in frame.groupby(["varying", "n"])
    ]
    harness.write_table(options, "validated", rows, replicates_note(options.reps))


def checks_table(options):
    sizes = {
        "A": (1000, 2000, 5000),
        "B": (1000,),
        "C": (1000, 5000),
        "a": (5000, 25_000),
        "b": (5000,),
    }
    cells = [{"design": design, "n": n} for design in sizes for n in sizes[design]]
    frame = harness.replicate(checks, cells, options.reps, options)
    rows = [
        {
            "Design": design if design.isupper() else f"({design})",
            "n": f"{n:,}",
            "Diagnostics ok": harness.rate(part["ok"]),
            "`test_fit` rejects": harness.rate(part["pvalue"] <= 0.05),
        }
        for (design, n), part in frame.groupby(["design", "n"])
    ]
    harness.write_table(options, "checks", rows, f"{options.reps:,} replicates a row.")


PARTS = {
    "main": main_tables,
    "boundary": boundary_table,
    "validated": validated_table,
    "checks": checks_table,
}

if __name__ == "__main__":
    harness.run_parts(PARTS, harness.arguments(__doc__, PARTS, reps=1000).parse_args())
