import os

import pandas as pd
import pytest
from hypothesis import HealthCheck, settings

from support import DATA, fit, simulate, simulate_varying

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture
def reference():
    return pd.read_csv(DATA / "binary_reference.csv")


@pytest.fixture
def two():
    return simulate(classes=2)


@pytest.fixture
def three():
    return simulate()


@pytest.fixture(scope="session")
def binary_fit():
    return fit(pd.read_csv(DATA / "binary_reference.csv"))


@pytest.fixture(scope="session")
def three_fit():
    return fit(simulate())


@pytest.fixture(scope="session")
def bound_fit():
    """No false positives, and the estimate of that rate on its bound."""
    data = simulate(classes=2, matrix=[[1, 0.2], [0, 0.8]])
    data.loc[data["x1"] * 3 - data["x2"] < -2.5, "noisy"] = 0
    results = fit(data)
    assert results.on_bound["T[1|0]"]
    return results


@pytest.fixture(scope="session")
def varying_fit():
    return fit(simulate_varying(), validated="known", noise_formula="~ x1")
