"""Reports and figures."""

from argument_values import other, second_axes
from scipy import stats

import elnoise
import elnoise.sklearn
from elnoise import Report, ReportFrame, datasets

from support import FORMULA, fit, simulate


def rows(data, results, aipw, folder):
    digits, level = {"digits": 1}, {"alpha": 0.2}
    style = digits | {"names": {"x1": "Age"}}
    ratios = {"odds_ratios": True, "exponentiate": True}
    many = simulate(2000, classes=2).assign(group=lambda d: d.index % 85)
    known = many["noisy"][:1900]
    long = fit(many, f"{FORMULA} + C(group)", constraints="no_noise", validated=known)
    for short, large in ((results, long), (aipw, long.model.fit_aipw())):
        yield (
            "BaseResults.summary",
            lambda of=short, **options: of.summary(**options),
            {},
            {**ratios, "full": other(True, of=large), **level, **style},
        )
    for value in (
        results.np_classifier(0.1),
        results.class_distribution("x1"),
    ):
        yield f"{type(value).__name__}.summary", value.summary, {}, digits
    yield "_Test.summary", results.test_fit().summary, {}, digits
    yield "MarginalEffects.summary", results.get_margeff().summary, {}, level | style
    yield "ReportFrame.summary", results.compare_naive().summary, {}, style
    scenarios = results.sensitivity({"T[0|1]": [0.15, 0.2], "T[1|0]": [0.05, 0.1]})
    yield "SensitivityFrame.summary", scenarios.summary, {}, style | ratios
    yield "SensitivityFrame.pooled", scenarios.pooled, {}, level | ratios
    frame = results.summary_frame()
    yield (
        "Report.__init__",
        Report,
        {"title": "A", "tables": [frame]},
        {"title": "B", "tables": [2 * frame], "notes": ["A note."], **style},
    )
    yield (
        "ReportFrame.__init__",
        lambda **options: ReportFrame(frame, **options).summary(),
        {},
        {"title": "B", "notes": ["A note."]},
    )
    yield (
        "compare_fits",
        elnoise.compare_fits,
        {"fits": {"A": results}},
        {"fits": {"A": aipw}, "show": "std_err", **ratios, **level, **style},
    )
    yield (
        "regression_table",
        lambda **options: elnoise.regression_table(**options).as_latex(),
        {"fits": results},
        {"fits": aipw, "exponentiate": True, "include": "x1", "caption": "B", "show": "std_err"}
        | {"stars": True, "label": "b", "booktabs": True, **level, **style},
    )
    second = datasets.corrupt_labels(data["true"], 0.3)
    paired = fit(data.assign(second=second), "noisy + second ~ x1 + x2", validated=data["true"][:9])
    yield (
        "label_issues",
        paired.label_issues,
        {},
        {"include_validated": True, "label": "second"},
    )
    for name, of, usual, others in (
        ("transition", paired, {"rater": "noisy"}, {"rater": "second"}),
        ("fit", paired, {}, {"label": 0, "bins": 5, "rater": "second"}),
        ("coefficients", results, {}, {**ratios, "names": {"x1": "Age"}, **level}),
        (
            "proportions",
            results,
            {"by": data["x1"] > 0},
            {"by": data["x2"] > 0, "label": 0, **level},
        ),
        ("profile", results, {"name": "x2"}, {"name": "x1", "other": "x1", **level}),
    ):
        drawing = getattr(of, f"plot_{name}")
        yield f"plot_{name}", drawing, usual, others | {"ax": second_axes()}
    yield (
        "SensitivityFrame.plot_estimates",
        results.sensitivity({"T[0|1]": stats.beta(20, 80)}, n_draws=3, rng=0).plot_estimates,
        {},
        {"parameter": "x1", "rate": "T[0|1]", "ax": second_axes(), **ratios, **level},
    )
