"""What each plot draws, against the numbers that it stands for."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

from elnoise.report import plots

from support import simulate


@pytest.fixture
def ax():
    """Every test reads its plot from these axes, so a plot that ignores `ax` fails."""
    return Figure().subplots()


def line(ax, label):
    return next(drawn for drawn in ax.lines if drawn.get_label() == label).get_xydata()


def ticks(labels):
    return [label.get_text() for label in labels]


def bars(ax, label):
    """The points of an errorbar plot, and the two ends of their bars."""
    points, _, (segments,) = next(c for c in ax.containers if c.get_label() == label)
    return points.get_xydata().astype(float), np.array(segments.get_segments())


def band(ax, xs):
    outline = ax.collections[0].get_paths()[0].vertices
    return [[end(outline[outline[:, 0] == x, 1]) for end in (min, max)] for x in xs]


def test_heat_map(three_fit, ax):
    assert three_fit.plot_transition(ax=ax) is ax.figure
    rates = three_fit.transition_matrix.to_numpy()
    assert_allclose(ax.images[0].get_array(), rates)
    written = {text.get_position()[::-1]: text.get_text() for text in ax.texts}
    assert written == {cell: f"{rate:.3f}" for cell, rate in np.ndenumerate(rates)}
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("true class", "observed label")


def test_a_heat_map_of_many_classes_has_a_scale_in_place_of_numbers(ax):
    names = [f"c{k}" for k in range(60)]
    plots.transition(pd.DataFrame(np.eye(60), names, names), ax)
    assert not ax.texts and ax.images[0].colorbar is not None
    assert ticks(ax.get_yticklabels()) == [names[k] for k in ax.get_yticks()] == names[::2]


def test_coefficients(three_fit, ax):
    assert three_fit.plot_coefficients(alpha=0.2, ax=ax) is ax.figure
    rows = ["x1[1]", "x2[1]", "x1[2]", "x2[2]"]
    assert ticks(ax.get_yticklabels()) == rows
    points, ends = bars(ax, "corrected")
    assert_allclose(points[:, 0], three_fit.params[rows])
    assert_allclose(points[:, 1].round(), ax.get_yticks())
    assert_allclose(ends[:, :, 0], three_fit.conf_int(0.2).loc[rows])
    naive = three_fit.compare_naive().loc[rows]
    points, ends = bars(ax, "naive")
    assert_allclose(points[:, 0], naive["naive"])
    assert_allclose(ends[:, 1, 0] - points[:, 0], stats.norm.ppf(0.9) * naive["naive_std_err"])


def test_the_legend_is_clear_of_the_coefficients_and_the_title(binary_fit):
    figure = binary_fit.plot_coefficients()
    figure.draw_without_rendering()
    ax = figure.axes[0]
    legend = ax.get_legend().get_window_extent()
    assert ax.bbox.y1 <= legend.y0 and legend.y1 <= ax.title.get_window_extent().y0
    pyplot.close(figure)


def test_profile(binary_fit, ax):
    assert binary_fit.plot_profile("T[1|0]", alpha=0.1, ax=ax) is ax.figure
    for value, ratio in ax.lines[0].get_xydata()[::20]:
        assert ratio == pytest.approx(binary_fit.el_test(f"T[1|0] = {value}").statistic, abs=1e-4)
    assert_allclose(line(ax, "90% cut-off")[:, 1], stats.chi2.ppf(0.9, 1))
    assert_allclose(line(ax, "estimate"), [[binary_fit.params["T[1|0]"], 0]])


def test_the_edge_of_a_region_has_the_p_value_alpha(binary_fit, ax):
    binary_fit.plot_profile("T[1|0]", other="x2", alpha=0.2, ax=ax)
    edge = ax.collections[-1].get_paths()[0].vertices
    for rate, slope in edge[:: len(edge) // 3]:
        test = binary_fit.el_test([f"T[1|0] = {rate}", f"x2 = {slope}"])
        assert test.pvalue == pytest.approx(0.2, abs=0.01)  # the contour is interpolated
    assert_allclose(line(ax, "estimate")[0], binary_fit.params[["T[1|0]", "x2"]])


def test_fit_along_the_score(three_fit, ax):
    assert three_fit.plot_fit(label=1, bins=4, ax=ax) is ax.figure
    data, rates = simulate(), three_fit.transition_matrix.loc[1].to_numpy()
    proba = three_fit.predict(data).to_numpy()
    rows = pd.DataFrame({"score": special.logit(proba[:, 1]), "true": proba[:, 1]})
    rows = rows.assign(fitted=proba @ rates, seen=data["noisy"] == 1)
    means = rows.groupby(pd.qcut(rows["score"], 4), observed=True).mean()
    points, ends = bars(ax, "observed label")
    assert_allclose(points, means[["score", "seen"]])
    wilson = [
        stats.binomtest(round(750 * p), 750).proportion_ci(method="wilson") for p in means["seen"]
    ]
    assert_allclose(ends[:, :, 1], wilson)
    assert_allclose(line(ax, "fitted, observed label"), means[["score", "fitted"]])
    assert_allclose(line(ax, "fitted, true class"), means[["score", "true"]])
    assert_allclose(ax.lines[-2].get_ydata(), rates.min())
    assert_allclose(ax.lines[-1].get_ydata(), rates.max())


def test_np_roc(binary_fit, ax):
    limits = [0.05, 0.1, 0.5]
    assert binary_fit.plot_np_roc(limits, protected=1, level=0.8, ax=ax) is ax.figure
    frame = binary_fit.np_roc(limits, protected=1, level=0.8)
    assert_allclose(line(ax, "on true labels"), frame[["alpha", "power"]])
    assert_allclose(band(ax, limits), frame[["lower", "upper"]])
    assert ax.collections[0].get_label() == "80% pointwise band"
    assert not np.allclose(frame["power"], binary_fit.np_roc(limits, protected=0)["power"])


def test_tradeoff_along_one_limit(three_fit, ax):
    options = {"alpha": {0: [0.2, 0.1]}, "weights": {1: 0.9, 2: 0.1}, "level": 0.8}
    assert three_fit.plot_np_tradeoff(**options, ax=ax) is ax.figure
    frame = three_fit.np_tradeoff(**options).sort_values("alpha[0]")
    assert_allclose(line(ax, "least objective"), frame[["alpha[0]", "objective"]])
    assert_allclose(band(ax, [0.1, 0.2]), frame[["lower", "upper"]])


def test_tradeoff_over_two_limits(three_fit, ax):
    limits = {0: [0.01, 0.2], 1: [0.02, 0.3]}
    three_fit.plot_np_tradeoff(limits, ax=ax)
    frame = three_fit.np_tradeoff(limits).sort_values(["alpha[0]", "alpha[1]"])
    assert_allclose(ax.collections[0].get_array().filled(np.nan).T.ravel(), frame["objective"])
    assert_allclose(line(ax, "infeasible"), frame.loc[~frame["feasible"], ["alpha[0]", "alpha[1]"]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("alpha[0]", "alpha[1]")


def test_sensitivity(binary_fit, ax):
    fitted = binary_fit.params
    frame = binary_fit.sensitivity({"T[0|1]": [fitted["T[0|1]"], 0.3], "T[1|0]": fitted["T[1|0]"]})
    assert frame.plot_estimates(parameter="x2", rate="T[1|0]", ax=ax) is ax.figure
    rows = frame[frame["parameter"] == "x2"]
    assert rows["rejected"].tolist() == [False, True]
    for number, label in enumerate(["not rejected", "fits worse, if the model is right"]):
        row = rows.iloc[number]
        assert_allclose(line(ax, label), [[row["T[1|0]"], row["estimate"]]])
        assert_allclose(
            ax.collections[number].get_segments()[0][:, 1], [row["lower"], row["upper"]]
        )
    default = frame.plot_estimates(ax=Figure().subplots()).axes[0]
    assert (default.get_xlabel(), default.get_ylabel()) == ("assumed T[0|1]", "w[1]")
