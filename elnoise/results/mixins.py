"""The methods that every kind of results shares. Each topic's are in a file of `methods`."""

from __future__ import annotations

from .base import BaseResults
from .methods import distribution, plan, plot, prediction, wald


class WaldTests(BaseResults):
    """Tests of linear hypotheses."""

    t_test = wald.t_test
    wald_test = wald.wald_test
    f_test = wald.f_test
    wald_test_terms = wald.wald_test_terms
    t_test_pairwise = wald.t_test_pairwise


class Effects(BaseResults):
    """Marginal effects, and the plot of the coefficients."""

    get_margeff = prediction.get_margeff
    plot_coefficients = plot.plot_coefficients


class TrueClass(BaseResults):
    """The true classes' shares, the labels that are likely wrong, and which rows to validate."""

    get_proportions = distribution.get_proportions
    label_issues = prediction.label_issues
    plan_validation = plan.plan_validation
