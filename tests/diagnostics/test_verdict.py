"""One verdict, the checks that go into it, and the remedies that it gives."""

import warnings

import numpy as np
import pytest

import elnoise
from elnoise import datasets
from elnoise.diagnostics.link_test import _CleanLogit
from elnoise.likelihood.penalties import Ridge

import designs
from support import caught, fit, jacobian, shared, simulate, simulate_varying


def status(results, name):
    return results.diagnostics().table.loc[name, "status"]


@pytest.mark.slow
def test_the_summary_the_diagnostics_and_classifiers_give_one_verdict():
    with pytest.warns(elnoise.IdentificationWarning, match="fit_aipw"):
        results = fit(simulate_varying(), validated="known")
    assert status(results, "constant noise") == "fail"
    words = results.diagnostics().verdict
    assert (
        words.startswith("FAILED")
        and results.summary().tables[0].loc["Diagnostics", "value"] == words
    )
    with pytest.warns(elnoise.IdentificationWarning, match="constant noise"):
        rule = results.np_classifier(0.1)
    assert rule.verdict == words == rule.summary().tables[0].loc["Diagnostics", "value"]
    assert "fit_aipw" in str(results.summary())


def test_the_test_of_fit_is_in_the_verdict():
    results = fit(datasets.make_binary("B", 2000))
    table = results.diagnostics().table
    assert table.loc["test of fit", "value"] == results.test_fit().pvalue < 0.01
    assert "test of fit" in results.diagnostics().verdict and not results.diagnostics().ok


def test_a_check_that_is_too_costly_is_named(two, monkeypatch):
    monkeypatch.setattr("elnoise.diagnostics.link_test._MAX_PRODUCTS", 100)
    results = fit(two)
    assert results.diagnostics().verdict == "ok; not checked: noise or curve"
    assert "Not checked" in str(results.summary())


@pytest.mark.slow
@pytest.mark.parametrize("shape", ["cloglog", "hidden factor", "x for log x"])
def test_a_bent_curve_is_not_reported_as_noise(shape):
    fits = [fit(designs.bent(np.random.default_rng(seed), 2000, shape)) for seed in range(12)]
    tests = [
        test for test in (results.el_test("no_noise") for results in fits) if test.pvalue < 0.05
    ]
    assert len(tests) >= 2
    assert sum(test.unrestricted.diagnostics().ok for test in tests) <= 1
    assert any("do not show noise" in " ".join(test.summary().notes) for test in tests)


@pytest.mark.slow
def test_the_curve_check_with_three_classes(three_fit):
    assert status(three_fit, "noise or curve") == "ok"
    assert "Noise fits better" in " ".join(three_fit.el_test("no_noise").summary().notes)
    data, rng = simulate(4000), np.random.default_rng(1)
    eta = data[["x1", "x2"]].to_numpy() @ [[0, 3, 0.5], [0, -1, 3.2]]
    odds = (1 + 0.4 * (eta.max(axis=1, keepdims=True) - eta)) ** -2.5  # tails that fall as a power
    results = fit(data.assign(noisy=rng.multinomial(1, odds / odds.sum(axis=1)[:, None]).argmax(1)))
    assert results.el_test("no_noise").pvalue < 0.05 and status(results, "noise or curve") == "warn"


def test_the_rivals_gradient():
    rng = np.random.default_rng(0)
    labels = np.eye(3)[:, rng.integers(3, size=50)]
    rival = _CleanLogit(rng.normal(size=(2, 50)), labels, rng.random(50), 0.0, Ridge(np.eye(2), 3))
    point = np.append(rng.normal(size=4), [0.4, -0.3, 0.0])
    slopes = jacobian(lambda p: rival.loss(p, True)[0], point, 1e-5)
    assert rival.loss(point, True)[1] == pytest.approx(slopes, rel=1e-5)


@pytest.mark.slow
def test_rows_validated_under_one_label_do_not_pin_the_rates():
    rng = np.random.default_rng(0)
    data = designs.clinic(rng, 2000, 0.1)
    with caught():
        positives = fit(data, designs.CLINIC, validated=designs.validate(rng, data, [0, 100]))
    both = fit(data, designs.CLINIC, validated=designs.validate(rng, data, [50, 50]))
    assert not positives.diagnostics().ok and status(positives, "anchor rows") != "ok"
    assert status(both, "anchor rows") == "ok"
    data = designs.clinic(rng, 2000, 0.3, fp=0)
    negatives = designs.validate(rng, data, [200, 0])
    results = fit(data, designs.CLINIC, validated=negatives, constraints="T[1|0] = 0")
    assert status(results, "anchor rows") == "ok"


@pytest.mark.slow
def test_lucky_samples_of_a_weak_design_are_not_ok():
    with caught():
        frames = (designs.clinic(np.random.default_rng(s), 500, 0.3, 0, 0, 1.0) for s in range(50))
        checks = [{c.name: c for c in fit(data, designs.CLINIC)._checks} for data in frames]
    lucky = [each["anchor rows"] for each in checks if each["anchor rows"].value > 0.9]
    assert len(lucky) >= 5 and sum(anchors.status == "ok" for anchors in lucky) <= len(lucky) / 2
    assert sum(all(c.status in ("ok", "note") for c in each.values()) for each in checks) <= 2


@pytest.mark.slow
def test_the_test_of_fit_holds_its_level_with_validated_rows():
    pvalues, false_alarms = [], 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        data = designs.strong(rng, 1000, designs.rates(0.1, 0.2))
        known = data["true"].where(rng.random(1000) < np.where(data["x1"] > 0, 0.35, 0.05))
        with caught() as found:
            pvalues.append(fit(data, validated=known, n_starts=1).test_fit().pvalue)
        false_alarms += len(found)
    assert false_alarms <= 3  # the fit's own tests have a level of 1%
    assert np.mean(np.array(pvalues) < 0.05) <= 0.1 and 0.42 < np.mean(pvalues) < 0.65


def test_a_penalised_summary_disowns_its_intervals(two):
    results = fit(two, l2=1)
    assert "not confidence intervals" in " ".join(results.summary().notes)
    assert not results.diagnostics().ok and fit(two).diagnostics().ok


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_a_noise_formula_with_many_terms(seed):
    data, terms = (
        shared("wilms_histology.csv"),
        "age + C(stage) + relaps + dead + specwgt + tumdiam",
    )
    known = data["gold"].where(np.random.default_rng(seed).random(len(data)) < 0.1)
    results = fit(data, f"noisy ~ {terms}", validated=known, noise_formula=f"~ {terms}")
    assert results.converged and results.params.abs().max() < 10 and results.bse.max() < 10


@pytest.mark.slow
def test_the_remedies_work():
    """Each fit fails a check, and passes it once the printed remedy is followed."""
    rng = np.random.default_rng(0)
    weak, small = designs.clinic(rng, 2000, 0.3), simulate(100, classes=2, seed=3)
    small["noisy"] = (small["x1"] > 0).astype(int)
    known, varying = designs.validate(rng, weak, [100, 100]), simulate_varying()
    table = designs.other_study(rng, designs.rates(0.02, 0.2), [200, 100])
    on_weak = {"data": weak, "formula": designs.CLINIC}
    cases = [
        ("convergence", {"data": small}, "l2=1", {"l2": 1}),
        ("convergence", {"data": small}, "l2='cv'", {"l2": "cv"}),
        ("convergence", {"data": varying, "maxiter": 1}, "Raise maxiter", {"maxiter": 50}),
        ("anchor rows", on_weak, "validated=", {"validated": known}),
        ("anchor rows", on_weak, "validation_counts=", {"validation_counts": table}),
        ("anchor rows", on_weak, "constraints=", {"constraints": designs.rates(0.02, 0.2)}),
        (
            "constant noise",
            {"data": varying, "validated": "known"},
            "noise_formula=",
            {"noise_formula": "~ x1"},
        ),
        (
            "functional form",
            {"data": varying, "noise_formula": "~ x1"},
            "Validate rows",
            {"validated": "known"},
        ),
        ("penalty", {"data": varying, "l2": 1}, "without l2=", {"l2": 0}),
    ]
    for name, options, advice, change in cases:
        with caught():
            before, after = (fit(**o).diagnostics().table for o in (options, options | change))
        assert (
            before.loc[name, "status"] in ("warn", "fail") and advice in before.loc[name, "remedy"]
        )
        assert name not in after.index or after.loc[name, "status"] == "ok", (name, advice)
    with caught():
        assert len(fit(**on_weak).sensitivity({"T[0|1]": 0.2, "T[1|0]": 0.02})) == 6
        remedies = " ".join(fit(**on_weak, noise_formula="~ age").diagnostics().table["remedy"])
    assert (
        "noise_formula" in remedies
        and "sensitivity()" not in remedies
        and "validation_counts" not in remedies
    )


def test_warnings_point_at_the_callers_line(two):
    model = elnoise.ELNoisyLogit.from_formula("noisy ~ x1 + x2", two)
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        model.fit(maxiter=0).get_margeff()
        model.fit(l2=1).conf_int_el("x1")
    assert len(given) >= 3 and {warning.filename for warning in given} == {__file__}


@pytest.mark.slow
@pytest.mark.parametrize("name", ["nhanes_bmi", "nhanes_smoking", "politeness"])
def test_a_fit_that_real_validated_rows_refute_warns_at_once(name):
    data = shared(f"{name}.csv").drop(columns=["labelled", "confidence"], errors="ignore")
    for seed in range(3):
        known = data["gold"].sample(400, random_state=seed)
        with pytest.warns(elnoise.ELNoiseWarning, match="fit_aipw") as found:
            results = fit(data, "noisy ~ . - gold", validated=known)
        assert len(found) == 1
    assert results.diagnostics().verdict.startswith("FAILED")


@pytest.mark.slow
def test_the_fit_warns_exactly_when_its_verdict_fails():
    outcomes = set()
    for seed in range(12):  # so few validated rows that the evidence is often borderline
        with caught() as found:
            results = fit(simulate_varying(400, seed=seed), validated="known")
        outcomes.add((bool(found), results.diagnostics().verdict.startswith("FAILED")))
    assert outcomes == {(True, True), (False, False)}


@pytest.mark.slow
def test_a_bootstrap_and_a_bias_analysis_do_not_test_the_model_again():
    with caught() as found:
        results = fit(
            simulate_varying(1500), validated="known", cov_type="bootstrap", cov_kwds={"n_boot": 5}
        )
        results.sensitivity({"T[1|0]": [0.05, 0.1]})
    assert sum("Do not trust this fit" in str(each.message) for each in found) == 1
