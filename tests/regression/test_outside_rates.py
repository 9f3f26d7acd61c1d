"""The corrected score, against the matrix method and finite differences."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from matplotlib import pyplot
from numpy.testing import assert_allclose
from regression_data import survey
from scipy import stats

from elnoise import ELNoiseError, ELNoiseWarning, IdentificationWarning, NoisyGLM, NoisyPHReg

LOGIT = sm.families.Binomial()
TABLE = pd.DataFrame({"ill": [1, 1, 0, 0], "smoker": [1, 0, 1, 0], "n": [215, 1449, 668, 4296]})
KNOWN = "sensitivity = 0.78, specificity = 0.99"
DATA = survey(1500)
COUNTS = {
    "t": np.array([[170, 20], [30, 130]]),
    "u": np.array([[80, 6, 7], [8, 90, 9], [7, 8, 70]]),
}


def of_table(rates=KNOWN, **options):
    options = {"family": LOGIT, "freq_weights": "n", "rates": {"smoker": rates}} | options
    return NoisyGLM.from_formula("ill ~ smoker", TABLE, **options).fit()


def corrected(said, others, sensitivity, specificity):
    exposed = (said - (1 - specificity) * (said + others)) / (sensitivity + specificity - 1)
    return exposed, said + others - exposed


def test_a_two_by_two_table_gives_the_matrix_method():
    rates = "sensitivity_1 = 0.85, sensitivity_0 = 0.78, specificity = 0.99"
    for res, of_cases in ((of_table(), 0.78), (of_table(rates, noise_by="ill"), 0.85)):
        (a, b), (c, d) = corrected(215, 1449, of_cases, 0.99), corrected(668, 4296, 0.78, 0.99)
        assert_allclose(res.params["smoker"], np.log(a * d / b / c))
        # Greenland's (1988) variance for known rates.
        variance = sum(
            said * others / (said + others) / (own - 0.01) ** 2 * (1 / x + 1 / y) ** 2
            for said, others, own, x, y in ((215, 1449, of_cases, a, b), (668, 4296, 0.78, c, d))
        )
        assert_allclose(res.bse["smoker"] ** 2, variance)
        assert_allclose(res.get_margeff(scale="ratio").margeff, a / (a + c) / (b / (b + d)))
        assert_allclose(res.get_margeff(dummy=True).margeff, a / (a + c) - b / (b + d))
        assert_allclose(
            res.label_accuracy()["sensitivity"].iloc[1], (of_cases * a + 0.78 * c) / (a + c)
        )
        assert res.diagnostics().verdict.startswith("unverified")
        assert "nondifferential" in res.diagnostics().verdict


def test_the_reference_class_says_which_is_negative():
    turned = of_table("sensitivity = 0.99, specificity = 0.78", reference={"smoker": 1})
    assert_allclose(turned.params, of_table().params)
    text, rates = DATA.assign(t=np.where(DATA["t"], "diseased", "healthy")), {"t": KNOWN}
    named = NoisyGLM.from_formula("t ~ x", text, family=LOGIT, rates=rates, reference="healthy")
    coded = NoisyGLM.from_formula("t ~ x", DATA, family=LOGIT, rates=rates)
    assert_allclose(named.fit().params, coded.fit().params)


@pytest.mark.slow
def test_counts_add_their_multinomial_variance_for_several_columns():
    def estimates(res):
        return np.r_[res.params, res.get_margeff().margeff, res.label_accuracy()["PPV"]]

    def variances(res):
        errors = res.bse, res.get_margeff().margeff_se, res.label_accuracy()["PPV_std_err"]
        return np.concatenate(errors) ** 2

    def fit(**source):
        return NoisyGLM.from_formula("sick ~ t + u + x", DATA, family=LOGIT, **source).fit()

    rates = {name: counts / counts.sum(axis=0) for name, counts in COUNTS.items()}
    known, added = fit(rates=rates), 0.0
    for name, counts in COUNTS.items():
        for label, true in np.ndindex(counts.shape):
            moved = counts + 0.0
            moved[label, true] += 1e-4
            other = fit(rates=rates | {name: moved / moved.sum(axis=0)})
            added += counts[label, true] * ((estimates(other) - estimates(known)) / 1e-4) ** 2
    counted = fit(validation_counts=COUNTS)
    assert_allclose(counted.params, known.params)
    assert_allclose(variances(counted), variances(known) + added, rtol=1e-3)


def test_a_misclassified_outcome_gives_rogan_and_gladens_prevalence():
    rates, counts = {"t": "specificity = 0.85"}, {"t": COUNTS["t"]}
    res = NoisyGLM.from_formula("t ~ 1", DATA, rates=rates, validation_counts=counts).fit()
    share, sensitivity = DATA["t"].mean(), 130 / 150
    prevalence = (share - 0.15) / (sensitivity - 0.15)
    variance = share * (1 - share) / 1500 + prevalence**2 * sensitivity * (1 - sensitivity) / 150
    expected = [prevalence, np.sqrt(variance) / (sensitivity - 0.15)]
    assert_allclose(
        [res.summary_frame().iloc[0, :2], res.get_proportions().iloc[1, :2]], [expected] * 2
    )


@pytest.mark.slow
def test_the_bootstrap_agrees_with_the_sandwich():
    model = NoisyPHReg.from_formula("time ~ t + x", DATA, validation_counts={"t": COUNTS["t"]})
    drawn = model.fit(cov_type="bootstrap", cov_kwds={"n_boot": 60})
    assert_allclose(drawn.bse, model.fit().bse, rtol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rates": "sensitivity = 0.8, specificity = 0.8"}, "0.135 and a specificity above 0.871"),
        ({"rates": "sensitivity = 0.8"}, "not given"),
        ({"rates": "sensitivity >= 0.8, specificity = 0.99"}, "not given"),
        ({"rates": "sensitivity = 0.3, specificity = 0.6"}, "no better than chance"),
        ({"validated": {"smoker": "smoker"}}, "or else outside rates"),
        ({"noise_by": "smoker"}, "known without error"),
        ({"validation_counts": COUNTS["t"]}, "must be dicts"),
    ],
)
def test_rates_that_cannot_serve_are_refused(options, message):
    with pytest.raises(ELNoiseError, match=message):
        of_table(**options)


def test_a_class_that_errors_nearly_explain_is_warned_of():
    with pytest.warns(IdentificationWarning, match="explain many of its labels"):
        of_table("sensitivity = 0.8", validation_counts={"smoker": [[93, 20], [7, 80]]})


def test_a_bias_analysis_is_the_refits_and_counts_those_with_no_estimate():
    with pytest.warns(ELNoiseWarning, match="1 of 3 scenarios"):
        frame = of_table().sensitivity({"specificity": [0.8, 0.95, 1.0]})
    slopes = frame[frame["parameter"] == "smoker"]
    assert slopes["status"].tolist() == ["impossible", "converged", "converged"]
    refit = of_table("sensitivity = 0.78, specificity = 0.95").summary_frame().loc["smoker"]
    assert_allclose(slopes[refit.index].iloc[1], refit, rtol=1e-5)
    drawn = of_table().sensitivity({"sensitivity": stats.beta(78, 22)}, n_draws=30)
    report = str(drawn.pooled(exponentiate=True).summary())
    assert "Odds ratios" in report and "unverified" in report and "total error" in report
    pyplot.close(drawn.plot_estimates("smoker"))


def test_a_bias_analysis_names_each_columns_rates():
    res = NoisyGLM.from_formula("y ~ t + u", DATA, validation_counts=COUNTS).fit()
    with pytest.raises(ELNoiseError, match="column's name before"):
        res.sensitivity({"sensitivity": 0.9})
    rates = {"t": "sensitivity = 0.9"}
    refit = NoisyGLM.from_formula("y ~ t + u", DATA, rates=rates, validation_counts=COUNTS).fit()
    frame = res.sensitivity({"t: sensitivity": 0.9})
    assert_allclose(frame[["estimate", "std_err"]], refit.summary_frame().iloc[:, :2])
