"""The results' plots. Each takes ``ax=`` and returns the figure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._errors import check_count, check_fraction
from ..core.arrays import Array
from ..core.parallel import one_thread
from ..design.levels import find_label
from ..design.statements import find_variable
from ..inference.intervals import normal_quantile
from ..inference.labels import calibration
from ..report import plots
from .classifying import Classified

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Plotted(Classified):
    """Methods that draw."""

    def compare_naive(self) -> pd.DataFrame:
        """Set the fit beside the logit that takes the labels as true."""
        raise NotImplementedError

    def _profile(self, variables: Sequence[int], alpha: float) -> tuple[list[Array], Array, float]:
        """Axes round the confidence region of one or two variables, the ratio, and its cut-off."""
        raise NotImplementedError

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
        axes, ratio, cut_off = self._profile(variables, alpha)
        return plots.profile(
            names, axes, ratio, self._quantities.variables[variables], cut_off, 1 - alpha, ax
        )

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
