"""The methods that several kinds of results share. Each topic's are in a file of `methods`."""

from .base import BaseResults
from .logit_state import LogitState
from .methods import accuracy, classify, distribution, plan, plot, prediction, wald


class CommonMethods(BaseResults):
    """The methods of every kind of results."""

    t_test = wald.t_test
    wald_test = wald.wald_test
    f_test = wald.f_test
    wald_test_terms = wald.wald_test_terms
    t_test_pairwise = wald.t_test_pairwise
    get_margeff = prediction.get_margeff
    plot_coefficients = plot.plot_coefficients
    get_proportions = distribution.get_proportions
    label_accuracy = accuracy.label_accuracy
    label_issues = prediction.label_issues
    plan_validation = plan.plan_validation


class LogitResults(LogitState, CommonMethods):
    """The methods of a fitted logit for the true class, from ``fit`` or ``fit_aipw``."""

    predict = prediction.predict
    get_prediction = prediction.get_prediction
    predict_transition = prediction.predict_transition
    posterior = prediction.posterior
    class_distribution = distribution.class_distribution
    np_classifier = classify.np_classifier
    np_tradeoff = classify.np_tradeoff
    np_roc = classify.np_roc
    plot_transition = plot.plot_transition
    plot_profile = plot.plot_profile
    plot_fit = plot.plot_fit
    plot_proportions = plot.plot_proportions
    plot_np_roc = plot.plot_np_roc
    plot_np_tradeoff = plot.plot_np_tradeoff
