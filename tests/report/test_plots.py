"""What each plot draws, against the numbers that it stands for."""

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

from elnoise import DataError, ELNoiseError, compare_fits
from elnoise.report import plots

from support import fit, simulate, simulate_varying


@pytest.fixture(scope="module")
def two_labels():
    """Data whose second label errs more and is missing in some rows, and their fit."""
    data, rng = simulate(1500, classes=2), np.random.default_rng(1)
    second = (data["true"] + (rng.random(1500) < 0.3)) % 2
    data["second"] = second.where(data.index >= 300)
    return data, fit(data, "noisy + second ~ x1 + x2")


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


def test_a_heat_map_for_each_label(two_labels, ax):
    _, results = two_labels
    drawn = [panel for panel in results.plot_transition(ax=ax).axes if panel.images]
    assert [panel.get_ylabel() for panel in drawn] == ["noisy", "second"]
    stacked = np.vstack([panel.images[0].get_array() for panel in drawn])
    assert_allclose(stacked, results.transition_matrix)
    (alone,) = results.plot_transition(Figure().subplots(), rater="second").axes
    assert_allclose(alone.images[0].get_array(), results.transition_matrix.loc["second"])
    with pytest.raises(DataError, match="rater='third' is unknown"):
        results.plot_transition(rater=["noisy", "third"])
    with pytest.raises(ELNoiseError, match="holds 1 to 16"):
        results.plot_transition(rater=[])


def test_a_comparison_has_the_error_rates_of_each_label(two_labels):
    rates = compare_fits([two_labels[1]]).tables[2]["(1)", "estimate"]
    assert_allclose(rates.sort_index(), two_labels[1].params.filter(like="T_").sort_index())


def test_odds_ratios_with_names_and_t_intervals(reference, ax):
    results = fit(reference, cov_type="cluster", cov_kwds={"groups": reference.index % 40})
    results.use_t = True
    results.plot_coefficients(0.1, ax, odds_ratios=True, names={"x2": "Dose"})
    expected = results.summary_frame("odds_ratios", 0.1).iloc[1:]
    points, ends = bars(ax, "corrected")
    assert_allclose(points[:, 0], expected["estimate"])
    assert_allclose(ends[:, :, 0], expected[["lower", "upper"]])
    assert_allclose(bars(ax, "naive")[0][:, 0], np.exp(results.compare_naive()["naive"].iloc[1:3]))
    assert ax.get_xscale() == "log" and list(ax.lines[-1].get_xdata()) == [1, 1]
    assert ticks(ax.get_yticklabels()) == ["x1", "Dose"]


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


@pytest.mark.slow
def test_profile(binary_fit, ax):
    assert binary_fit.plot_profile("T[1|0]", alpha=0.1, ax=ax) is ax.figure
    for value, ratio in ax.lines[0].get_xydata()[::20]:
        assert ratio == pytest.approx(binary_fit.el_test(f"T[1|0] = {value}").statistic, abs=1e-4)
    assert_allclose(line(ax, "90% critical value")[:, 1], stats.chi2.ppf(0.9, 1))
    assert_allclose(line(ax, "estimate"), [[binary_fit.params["T[1|0]"], 0]])


@pytest.mark.slow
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


def test_the_floor_and_ceiling_follow_a_noise_formula(varying_fit, ax):
    varying_fit.plot_fit(bins=10, ax=ax)
    data, params = simulate_varying(), varying_fit.params
    false_positive, false_negative = (
        special.expit(params[f"{cell}:Intercept"] + params[f"{cell}:x1"] * data["x1"])
        for cell in ("T[1|0]", "T[0|1]")
    )
    rates = pd.DataFrame(np.sort(np.column_stack([false_positive, 1 - false_negative])))
    groups = pd.qcut(data[["x1", "x2"]] @ params[["x1", "x2"]], 10)
    fitted, _, floor, ceiling = (drawn.get_ydata() for drawn in ax.lines[-4:])
    assert_allclose(np.column_stack([floor, ceiling]), rates.groupby(groups, observed=True).mean())
    assert (floor <= fitted).all() and (fitted <= ceiling).all() and np.ptp(ceiling) > 0.1


def test_fit_of_the_second_label(two_labels, ax):
    data, results = two_labels
    results.plot_fit(bins=4, ax=ax, rater="second")
    assert bars(ax, "observed label")[0][:, 1].mean() == pytest.approx(data["second"].mean())
    levels = [drawn.get_ydata()[0] for drawn in ax.lines[-2:]]
    assert_allclose(levels, results.transition_matrix.loc["second"].iloc[1])
    assert ax.get_ylabel() == "share of 1 in second"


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


@pytest.mark.slow
def test_tradeoff_over_two_limits(three_fit, ax):
    limits = {0: [0.01, 0.2], 1: [0.02, 0.3]}
    three_fit.plot_np_tradeoff(limits, ax=ax)
    frame = three_fit.np_tradeoff(limits).sort_values(["alpha[0]", "alpha[1]"])
    assert_allclose(ax.collections[0].get_array().filled(np.nan).T.ravel(), frame["objective"])
    assert_allclose(line(ax, "infeasible"), frame.loc[~frame["feasible"], ["alpha[0]", "alpha[1]"]])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("alpha[0]", "alpha[1]")


@pytest.mark.slow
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
    untested = frame.assign(pvalue=np.nan, rejected=False).plot_estimates(ax=Figure().subplots())
    assert ticks(untested.axes[0].get_legend().get_texts()) == ["not tested"]


@pytest.mark.slow
def test_a_grid_of_two_rates_has_a_series_for_each_value_of_the_second(two, ax):
    rates = {"sensitivity": [0.95, 0.85, 0.9], "specificity": [0.95, 1.0]}
    frame = fit(two, constraints="no_noise").sensitivity(rates)
    frame.plot_estimates("x1", ax=ax)
    drawn = [line(ax, f"specificity = {value}") for value in ("0.95", "1")]
    for points, (_, rows) in zip(
        drawn, frame.query("parameter == 'x1'").groupby("specificity"), strict=True
    ):
        assert_allclose(points[:, 1], rows.sort_values("sensitivity")["estimate"])
        assert_allclose(points[:, 0], [0.85, 0.9, 0.95], atol=0.01)
    assert (drawn[0][:, 0] < drawn[1][:, 0]).all()


def test_skewed_intervals_are_drawn_as_the_summary_has_them(two, ax):
    results = fit(two[:800], validated=two["true"][:800:10])
    results.plot_coefficients(ax=ax)
    expected = results.summary_frame().iloc[1:]
    assert not np.allclose(expected["lower"] + expected["upper"], 2 * expected["estimate"])
    assert_allclose(bars(ax, "corrected")[1][:, :, 0], expected[["lower", "upper"]])


@pytest.mark.slow
def test_a_bias_analysis_names_its_ratios_as_its_model_does(binary_fit):
    scenarios = binary_fit.sensitivity({"T[1|1]": [0.85, 0.9]})
    assert str(scenarios.summary(exponentiate=True)) == str(scenarios.summary(odds_ratios=True))
    about = scenarios.attrs["bias_analysis"]
    about |= {"ratio": "Hazard ratio", "ancillary": ["Intercept"]}
    for report in (scenarios.summary(exponentiate=True), scenarios.pooled(exponentiate=True)):
        text = report.as_text()
        assert "Hazard ratios" in text and "hazard ratio" in text
        assert "odds" not in text.lower() and "Intercept" not in text
    assert "log odds" not in scenarios.pooled().as_text()
    (ax,) = scenarios.plot_estimates("x1", exponentiate=True).axes
    assert ax.get_ylabel() == "hazard ratio of x1" and ax.get_yscale() == "log"
    about["ratio"] = None
    with pytest.raises(ELNoiseError, match="needs the logit or the log link"):
        scenarios.pooled(exponentiate=True)
