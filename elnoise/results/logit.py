"""The methods that the results of ``fit`` and ``fit_aipw`` share."""

from __future__ import annotations

from .logit_state import LogitState
from .methods import classify, distribution, plot, prediction
from .mixins import Effects, TrueClass, WaldTests


class LogitResults(LogitState, WaldTests, Effects, TrueClass):
    """A fitted logit for the true class. Each topic's methods are in a file of `methods`."""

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
