"""The results' plots. Each takes ``ax=`` and returns the figure."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from .._errors import check_count, check_fraction
from ..core.parallel import one_thread
from ..design.levels import find_label
from ..design.statements import find_variable
from ..inference.intervals import normal_quantile
from ..inference.labels import calibration
from ..inference.profile import profile_grid
from ..report import plots
from .classifying import Classified
from .refits import Tested

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plotted(Tested, Classified):
    """Methods that draw."""

    def plot_transition(self, ax: Axes | None = None) -> Figure:
        """Draw `transition_matrix` as a heat map on `ax`, and return the figure."""
        return plots.transition(self.transition_matrix, ax)

    def plot_coefficients(self, alpha: float = 0.05, ax: Axes | None = None) -> Figure:
        """Draw the corrected and naive slopes with 1 − `alpha` intervals, and return the figure."""
        layout = self._layout
        shown = (
            np.array(layout.design.names) != "Intercept"
            if layout.design.pieces
            else self._spec.constant == 0
        )
        shown = np.tile(shown | ~shown.any(), layout.n_classes - 1)
        frame = self.compare_naive().iloc[: layout.n_coef][shown]
        return plots.coefficients(frame, normal_quantile(alpha), ax)

    @one_thread
    def plot_profile(
        self, name: str, other: str | None = None, alpha: float = 0.05, ax: Axes | None = None
    ) -> Figure:
        """Draw the empirical likelihood profile of one quantity, or the region of two.

        Parameters
        ----------
        name, other : str
            Rates, coefficients or proportions, as for `conf_int_el`; `other` is optional.
        alpha : float
            One minus the confidence level.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        names, alpha = [name] if other is None else [name, other], check_fraction("alpha", alpha)
        variables = [find_variable(item, self._layout) for item in names]
        points = [self._point(variable) for variable in variables]
        axes, ratio, cut = profile_grid(self._for_inference(), variables, points, alpha)
        return plots.profile(names, axes, ratio, np.array(points)[:, 0], cut, 1 - alpha, ax)

    def plot_fit(self, label: Any = None, bins: int = 20, ax: Axes | None = None) -> Figure:
        """Draw fitted against observed label frequencies, with the noise floor and ceiling.

        Parameters
        ----------
        label : label, optional
            The class; by default the last one that is not the reference.
        bins : int
            The number of equal groups of rows along the class's log odds.
        ax : matplotlib.axes.Axes, optional
            Where to draw.

        Returns
        -------
        matplotlib.figure.Figure
        """
        layout = self._layout
        k = layout.others[-1] if label is None else find_label(label, layout.classes, "label")
        frame = calibration(self._predictor, self._rows, k, check_count("bins", bins, 2))
        rates = self.transition_matrix.to_numpy()[k]
        return plots.calibration(frame, layout.labels[k], rates.min(), rates.max(), ax)

    def plot_np_roc(
        self, alpha: Any = None, protected: Any = None, level: float = 0.95, ax: Axes | None = None
    ) -> Figure:
        """Draw `np_roc`, whose arguments it takes, on `ax`, and return the figure."""
        return plots.roc(self.np_roc(alpha, protected, level), level, ax)

    def plot_np_tradeoff(
        self,
        alpha: dict[Any, Any],
        weights: Any = None,
        level: float = 0.95,
        ax: Axes | None = None,
    ) -> Figure:
        """Draw `np_tradeoff` for one or two varying limits on `ax`, and return the figure."""
        return plots.tradeoff(self.np_tradeoff(alpha, weights, level), level, ax)
