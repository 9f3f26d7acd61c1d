"""Time elnoise beside the plain logit, the paper's EM recipe and its own simpler work.

Each ratio compares median times taken alternately in one run. Use an otherwise idle machine.
"""

import platform
import subprocess
import sys
import time
import tracemalloc
from importlib.metadata import version
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import patsy
import statsmodels.formula.api as smf
from sklearn.linear_model import LogisticRegression
from threadpoolctl import threadpool_limits

from elnoise import ELNoisyLogit, datasets

import harness


def medians(*tasks, repeat=7):
    """The median time of each task."""
    times = np.empty((repeat, len(tasks)))
    for turn, number in np.ndindex(times.shape):
        start = time.perf_counter()
        tasks[number]()
        times[turn, number] = time.perf_counter() - start
    return np.median(times, axis=0)


def fit(data, **options):
    """From a data frame to standard errors."""
    results = ELNoisyLogit.from_formula(data.attrs["formula"], data).fit(**options)
    assert results.converged and results.bse.notna().any()
    return results


def plain(data):
    """statsmodels' fit that ignores the noise."""
    model = smf.logit if data["noisy"].max() == 1 else smf.mnlogit
    return model(data.attrs["formula"], data).fit(disp=False).bse


def faster_threading(task, repeat):
    """Our rivals get whichever of one BLAS thread or all suits them better."""

    def single():
        with threadpool_limits(1):
            task()

    return (task, single)[medians(task, single, repeat=repeat).argmin()]


def wide(n, n_columns, n_classes):
    """Normal classes whose means lie about 3.5 apart, with a tenth of the labels redrawn."""
    rng = np.random.default_rng(0)
    means = rng.normal(0, 2.5 / np.sqrt(n_columns), (n_classes, n_columns))
    true = rng.integers(n_classes, size=n)
    data = pd.DataFrame(
        {f"x{j}": means[true, j] + rng.standard_normal(n) for j in range(n_columns)}
    )
    formula = f"noisy ~ {' + '.join(data.columns)}"
    data["noisy"] = datasets.corrupt_labels(true, 0.1, rng)
    data.attrs["formula"] = formula
    return data


def recipe(data):
    """The paper's EM around scikit-learn's weighted logit on K·n stacked rows; returns its llf."""
    x = np.asarray(patsy.dmatrix(data.attrs["formula"].split("~")[1], data))[:, 1:]
    labels = data["noisy"].to_numpy()
    size = labels.max() + 1
    logit = LogisticRegression(C=np.inf, tol=1e-8, max_iter=1000, warm_start=True).fit(x, labels)
    stacked, classes = np.tile(x, (size, 1)), np.repeat(np.arange(size), len(x))
    matrix, llf = 0.88 * np.eye(size) + 0.12 / size, -np.inf
    while True:
        joint = matrix[labels] * logit.predict_proba(x)
        previous, llf = llf, np.log(joint.sum(axis=1)).sum()
        if llf - previous < 1e-6:
            return llf
        weights = joint / joint.sum(axis=1, keepdims=True)
        matrix = np.eye(size)[labels].T @ weights / weights.sum(axis=0)
        logit.fit(stacked, classes, sample_weight=weights.T.ravel())


def row(work, measure, target, value, met=None):
    """One line of the table. The target is a bound such as '≤ 2.5'."""
    if target:
        bound = float(target[1:])
        met = (met is None or met) and (value <= bound if target[0] == "≤" else value >= bound)
    line = {"Work": work, "Measure": measure, "Target": target, "Measured": f"{value:.3g}"}
    print(line, flush=True)
    return line | {
        "Met": {True: "yes", False: "**no**", None: ""}[None if met is None else bool(met)]
    }


def against_plain(work, data, target, repeat):
    rival = faster_threading(lambda: plain(data), min(repeat, 3))
    ours, theirs = medians(lambda: fit(data), rival, repeat=repeat)
    name = "logit" if data["noisy"].max() == 1 else "mnlogit"
    return row(work, f"time / `{name}`'s", target, ours / theirs)


def designs():
    for design in "abc":
        data, work = datasets.make_multiclass(design, 25_000), f"design ({design}), n = 25,000"
        yield against_plain(work, data, "≤ 2.5", 11)
        found = []
        with threadpool_limits(1):  # several times faster than with its default threads
            theirs = medians(lambda: found.append(recipe(data)), repeat=1)[0]  # noqa: B023
        ours = medians(lambda: fit(data), repeat=11)[0]  # noqa: B023
        no_lower = fit(data).llf >= found[0] - 1e-9
        yield row(work, "EM recipe's time / ours, llf no lower", "≥ 100", theirs / ours, no_lower)


def large():
    yield against_plain("n = 1,000,000, 10 columns, K = 3", wide(10**6, 10, 3), "≤ 1", 3)
    yield against_plain("n = 1,000,000, 10 columns, K = 2", wide(10**6, 10, 2), "≤ 1.5", 3)
    with harness.quiet():
        yield against_plain("n = 50,000, 50 columns, K = 10", wide(50_000, 50, 10), "", 1)


def huge():
    small, big, work = (
        wide(500_000, 10, 3),
        wide(5_000_000, 10, 3),
        "n = 5,000,000, 10 columns, K = 3",
    )
    times = medians(lambda: fit(small), lambda: fit(big), repeat=3)
    yield row(work, "time / that for 500,000", "≤ 12", times[1] / times[0])
    tracemalloc.start()
    size = fit(big).model.exog.nbytes
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    yield row(work, "peak allocation / design matrix", "≤ 3", peak / size)


def classifier(n):
    results, limits = fit(datasets.make_multiclass("b", n)), {0: 0.06, 1: 0.02, 3: 0.1}
    values = {}

    def solve(solver):
        values[solver] = results.np_classifier(limits, solver=solver).dual_value

    exact, search = medians(lambda: solve("exact"), lambda: solve("hooke-jeeves"), repeat=3)
    no_lower = values["exact"] >= values["hooke-jeeves"] - 1e-12
    work = f"`np_classifier`, three limits, n = {n:,}"
    return row(work, "time / Hooke-Jeeves', dual no lower", "≤ 1", exact / search, no_lower)


def refits():
    data = datasets.make_multiclass("a", 25_000)
    results = fit(data)
    one, interval = medians(lambda: fit(data), lambda: results.conf_int_el("T[1|0]"))
    yield row("`conf_int_el`, one rate, n = 25,000", "time / one fit's", "≤ 5", interval / one)

    def bootstrap(n_jobs):
        return lambda: fit(data, cov_type="bootstrap", n_jobs=n_jobs)

    work, cold = "200 bootstrap replicates, n = 25,000", medians(bootstrap(2), repeat=1)[0]
    one, single, double = medians(lambda: fit(data), bootstrap(1), bootstrap(2), repeat=5)
    yield row(work, "time on one core / one fit's", "≤ 100", single / one)
    yield row(work, "speed-up on two cores, workers running", "≥ 1.6", single / double)
    yield row(work, "speed-up on two cores, starting the workers", "", single / cold)


def imports():
    def importing(module):
        return lambda: subprocess.run([sys.executable, "-c", f"import {module}"], check=True)

    ours, theirs = medians(importing("elnoise"), importing("statsmodels.api"), repeat=11)
    yield row("`import elnoise`", "time / `import statsmodels.api`'s", "≤ 1", ours / theirs)


def hardware():
    info = Path("/proc/cpuinfo")
    names = [s for s in info.read_text().splitlines() if "model name" in s] if info.exists() else []
    chip = names[0].split(":")[1].strip() if names else platform.processor()
    packages = ("numpy", "scipy", "pandas", "statsmodels", "scikit-learn")
    return (
        f"{chip}, {joblib.cpu_count()} cores, {platform.system()}; Python "
        f"{platform.python_version()}, {', '.join(f'{p} {version(p)}' for p in packages)}."
    )


PARTS = {
    "designs": designs,
    "large": large,
    "huge": huge,
    "classifier": lambda: map(classifier, (25_000, 10**6)),
    "refits": refits,
    "imports": imports,
}

if __name__ == "__main__":
    options, rows = harness.arguments(__doc__, PARTS).parse_args(), []
    harness.run_parts({n: lambda _, p=part: rows.extend(p()) for n, part in PARTS.items()}, options)
    if not options.parts:
        harness.write_table(options, "speed", rows, hardware())
