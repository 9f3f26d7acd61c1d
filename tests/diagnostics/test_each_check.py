"""Every check has a case that trips it, and is quiet on a sound fit."""

import functools

import numpy as np
import pandas as pd
import pytest

from elnoise import ELNoisyLogit, datasets

import designs
from support import FORMULA, caught, fit, simulate, simulate_varying

STRONG_RATES = designs.rates(0.1, 0.2)


def strong(n=2000, rates=STRONG_RATES):
    return designs.strong(np.random.default_rng(0), n, rates)


def weak():
    return fit(designs.clinic(np.random.default_rng(0), 3000, 0.3), designs.CLINIC)


def four_groups():
    """Exact counts from a logit in x with rates of 0.1 and 0.2, at a few values of x."""
    x = np.linspace(-3, 3, 4)
    ones = (10_000 * (0.1 + 0.7 / (1 + np.exp(0.5 - 1.5 * x)))).round()
    counts = {"x": np.tile(x, 2), "noisy": np.repeat([1, 0], 4), "n": [*ones, *1e4 - ones]}
    return fit(pd.DataFrame(counts), "noisy ~ x", freq_weights="n")


def nearly_linear():
    """Exact counts from so short a stretch of the curve that the rates are barely determined."""
    x = np.linspace(-0.1, 0.1, 60)
    ones = (1e12 * (0.1 + 0.7 / (1 + np.exp(-2 * x)))).round()
    counts = {"x": np.tile(x, 2), "noisy": np.repeat([1, 0], 60), "n": [*ones, *1e12 - ones]}
    return fit(pd.DataFrame(counts), "noisy ~ x", freq_weights="n")


def both_tails():
    """The label is common at both ends of x, so a curve can rise to either, one slightly better."""
    x = np.linspace(-3, 3, 61)
    ones = (100 * (0.1 + 0.7 / (1 + np.exp(4 - 2 * np.abs(x))))).round() + (x == 3)
    counts = {"x": np.tile(x, 2), "noisy": np.repeat([1, 0], 61), "n": [*ones, *100 - ones]}
    starts = {"start_params": [-4, -2, 0.2, 0.2], "n_starts": 4}
    return fit(pd.DataFrame(counts), "noisy ~ x", freq_weights="n", **starts)


def with_known_rates(rates):
    return fit(simulate(classes=len(rates), matrix=rates), constraints=np.array(rates))


def borderline(**options):
    return fit(simulate_varying(share=0.3), validated="known", **options)


def several(dependent):
    data = designs.several(np.random.default_rng(0), 3000, 2, 4)[0]
    copied = data["a"].where(dependent & (data.index % 2 == 0), data["b"])
    return fit(data.assign(b=copied), "a + b + c + d ~ 1")


def model_free(rows=slice(None, None, 5), formula=FORMULA, data=None, model=(), **options):
    data = strong() if data is None else data
    built = ELNoisyLogit.from_formula(formula, data, validated=data["true"][rows], **dict(model))
    return built.fit_aipw(**options)


def group_without_a_class():
    data = strong().assign(group=lambda d: (d.index < 200) * 1)
    is_validated = (data.index % 5 == 0) & ~((data["group"] == 1) & (data["true"] == 1))
    return model_free(is_validated, f"{FORMULA} + group", data)


def diagnostic_tests(**options):
    return fit(designs.diagnostic_tests(np.random.default_rng(0), **options), "a + b + c + d ~ x")


TRIPPED = {
    "convergence": ("fail", lambda: fit(strong(), maxiter=1)),
    "starts": ("warn", both_tails),
    "rich design": ("warn", four_groups),
    "rank of M": ("warn", lambda: with_known_rates(designs.rates(0.47, 0.47))),
    "signs of inverse M": (
        "note",
        lambda: with_known_rates([[0.8, 0.2, 0], [0.2, 0.6, 0.2], [0, 0.2, 0.8]]),
    ),
    "rates on a bound": ("note", lambda: fit(strong(), constraints="T[1|0] >= 0.2")),
    "dominant diagonal": ("warn", lambda: fit(strong(), constraints="T[1|1] <= 0.45")),
    "class sizes": ("warn", lambda: fit(strong(70), l2=1)),
    "sparse cells": (
        "note",
        lambda: borderline(noise_formula="~ cr(x1, df=9, constraints='center') * site"),
    ),
    "penalty": ("warn", lambda: fit(strong(), l2=1)),
    "distinct slopes": ("fail", lambda: fit(strong().assign(u=np.arange(2000) % 7), "noisy ~ u")),
    "information": ("warn", nearly_linear),
    "anchor rows": ("fail", weak),
    "cost of estimating T": ("fail", nearly_linear),
    "functional form": ("warn", lambda: fit(strong(5000), noise_formula="~ x1")),
    "test of fit": ("fail", lambda: fit(datasets.make_binary("B", 3000), "noisy ~ x1 + x2")),
    "noise or curve": (
        "warn",
        lambda: fit(designs.bent(np.random.default_rng(0), 4000, "cloglog")),
    ),
    "constant noise": ("fail", borderline),
    "model-free answer": ("fail", lambda: fit(simulate_varying(20_000), validated="known")),
    "independent errors": ("fail", lambda: several(dependent=True)),
    "shared errors": ("fail", lambda: diagnostic_tests(rho=0.5)),
    "equal accuracy": (
        "fail",
        lambda: fit(
            designs.two_populations(np.random.default_rng(0), 4000, 0.3), "a + b + c + d ~ group"
        ),
    ),
    "ratings per label": ("warn", lambda: diagnostic_tests(n=50)),
    "posteriors": ("note", lambda: several(dependent=False)),
    "validation counts": (
        "fail",
        lambda: fit(strong(), validation_counts=[[600, 10], [400, 990]]),
    ),
    "G²": ("warn", lambda: several(dependent=True)),
    "validation": ("warn", lambda: model_free(strong()["x1"] > 0)),
    "validated rows": ("warn", lambda: model_free(slice(14), "noisy ~ x2 + draw")),
    "validated clusters": (
        "warn",
        lambda: model_free(
            slice(600), cov_type="cluster", cov_kwds={"groups": np.arange(2000) // 200}
        ),
    ),
    "clusters": (
        "warn",
        lambda: fit(strong(), cov_type="cluster", cov_kwds={"groups": np.arange(2000) % 5}),
    ),
    "separation": ("warn", group_without_a_class),
    "unused arguments": ("note", lambda: model_free(model={"constraints": "symmetric"})),
}
SOUND = [
    lambda: fit(strong()),
    lambda: fit(strong(), validated=strong()["true"][::5]),
    lambda: borderline(noise_formula="~ x1"),
    lambda: several(dependent=False),
    model_free,
]


@functools.cache
def checks(build):
    with caught():
        return build().diagnostics().table


@pytest.mark.slow
@pytest.mark.parametrize("name", TRIPPED)
def test_a_case_trips_it(name):
    status, build = TRIPPED[name]
    line = checks(build).loc[name]
    assert line["status"] == status and line["remedy"], line["finding"]


@pytest.mark.parametrize("build", SOUND)
def test_a_sound_fit_trips_none_and_has_no_check_without_a_case(build):
    assert set(checks(build)["status"]) <= {"ok", "note"}
    assert set(checks(build).index) <= set(TRIPPED)
