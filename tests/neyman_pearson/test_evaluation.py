"""What a classifier shows of itself, and its errors on held-out rows."""

import numpy as np
import pandas as pd
import pytest

import elnoise
from elnoise import DataError, ELNoisyLogit, datasets, np_rule

NOISE = [[0.9, 0.2], [0.1, 0.8]]


def rows(n, rng, width=3, shift=0.0):
    x = rng.standard_normal((n, width))
    data = pd.DataFrame(x).add_prefix("x")
    data["true"] = (x[:, :3] @ [2.5, 2, 1] + shift > rng.logistic(size=n)).astype(int)
    return data.assign(noisy=datasets.corrupt_labels(data["true"], NOISE, rng))


def fitted(data, **options):
    return ELNoisyLogit.from_formula("noisy ~ .", data.drop(columns="true")).fit(**options)


@pytest.fixture(scope="module")
def case():
    rng = np.random.default_rng(0)
    train = rows(4000, rng)
    return train, fitted(train), rows(20_000, rng, shift=-1.5)


@pytest.mark.parametrize("method", ["cx", "umbrella"])
@pytest.mark.parametrize("protected", [0, 1])
def test_the_threshold_and_scores_give_the_predictions(case, method, protected):
    train, res, test = case
    rule = res.np_classifier({protected: 0.1}, method=method)
    assert (rule.scores(test) > rule.threshold).astype(int).equals(rule.predict(test).astype(int))
    assert f"1 where the score is above {rule.threshold:.4g}" in str(rule.summary())
    assert np.isnan(rule.scores(test[:2].assign(x0=[np.nan, 0]))).tolist() == [True, False]
    wrong = (rule.predict(train) != train["noisy"]).groupby(train["noisy"]).mean()
    assert rule.summary_frame()["noisy_error"].tolist() == pytest.approx(wrong.tolist())


def test_the_costs_and_scores_give_the_predictions():
    proba = np.random.default_rng(0).dirichlet([0.5] * 3, 500)
    rule = np_rule(proba, {0: 0.2, (1, 2): 0.03})
    assert (rule.scores(proba) @ rule.costs).idxmin(axis=1).tolist() == rule.predict(proba).tolist()
    assert rule.threshold is None and rule.costs.loc[1, 2] > rule.costs.loc[1, 0]
    assert "Costs of each prediction" in str(rule.summary())


def test_noisy_labels_are_corrected_even_where_the_classes_shares_have_moved(case):
    _, res, test = case
    rule = res.np_classifier({1: 0.05}, weights={0: 1, (0, 1): 1})
    truth, table = rule.evaluate(test, "true")["error"], rule.evaluate(test, noisy_labels="noisy")
    assert ((table["lower"] < truth) & (truth < table["upper"])).all()
    with pytest.warns(elnoise.ELNoiseWarning, match="give it as noisy_labels="):
        assert rule.evaluate(test, "noisy")["error"][1] > table["upper"][1] + 0.05


def test_the_corrected_errors_variance_is_the_delta_methods(case):
    _, res, test = case
    rule = res.np_classifier({1: 0.2})
    counts = pd.crosstab(test["noisy"], rule.predict(test)).to_numpy().ravel()
    rates = res.params[["T[1|0]", "T[0|1]"]]

    def error(values):
        fp, fn = values[4:]
        joint = np.linalg.solve([[1 - fp, fn], [fp, 1 - fn]], values[:4].reshape(2, 2))
        return joint[1, 0] / joint[1].sum()

    at = np.append(counts, rates)
    slopes = np.array([error(at + step) - error(at - step) for step in 1e-5 * np.eye(6)]) / 2e-5
    cov = res.cov_params().loc[rates.index, rates.index].to_numpy()
    variance = slopes[:4] ** 2 @ counts + slopes[4:] @ cov @ slopes[4:]
    table = rule.evaluate(test, noisy_labels="noisy")
    assert table.loc[1, ["error", "std_err"]].tolist() == pytest.approx(
        [error(at), variance**0.5], rel=1e-4
    )


@pytest.mark.slow
def test_some_validated_rows_give_intervals_that_cover_under_any_noise(case):
    _, res, test = case
    rule, rng, tables = res.np_classifier({1: 0.2}), np.random.default_rng(1), []
    test = test.assign(noisy=test["noisy"].where(test["x0"] > 0, 0))
    test["prob"] = np.where(test["x1"] > 0, 0.3, 0.1)
    truth = rule.evaluate(test, "true")["error"][1]
    for _ in range(150):
        part = test.sample(2000, replace=True, random_state=rng, ignore_index=True)
        some = part["true"][rng.random(2000) < part["prob"]]
        tables.append(
            rule.evaluate(part, some, noisy_labels="noisy", validation_prob="prob").loc[1]
        )
    frame = pd.DataFrame(tables)
    assert ((frame["lower"] < truth) & (truth < frame["upper"])).mean() > 0.9
    assert frame["error"].mean() == pytest.approx(truth, abs=3 * frame["error"].sem())
    assert frame["std_err"].mean() == pytest.approx(frame["error"].std(), rel=0.2)


def test_all_rows_validated_is_plain_counting(case):
    _, res, test = case
    rule = res.np_classifier(0.1)
    both = rule.evaluate(test, "true", noisy_labels="noisy")
    pd.testing.assert_frame_equal(both, rule.evaluate(test, "true"))


def test_labels_that_cannot_be_corrected_are_refused(case):
    _, res, test = case
    rule, proba = res.np_classifier(0.1), res.predict(test)
    with pytest.raises(DataError, match="Give true_labels, noisy_labels"):
        rule.evaluate(test)
    with pytest.raises(DataError, match="under each noisy label"):
        rule.evaluate(test, test["true"][test["noisy"] == 1], noisy_labels="noisy")
    with pytest.raises(DataError, match="Give some true_labels as well"):
        np_rule(proba, 0.1).evaluate(proba, noisy_labels=test["noisy"])


@pytest.mark.slow
def test_too_hopeful_errors_are_named_and_the_remedy_works():
    rng = np.random.default_rng(0)
    train, test = rows(2000, rng, 57), rows(20_000, rng, 57)
    with pytest.warns(elnoise.ELNoiseWarning, match="too hopeful.*l2='cv'"):
        rule = fitted(train, l2=1).np_classifier(0.05)
    tuned = fitted(train, l2="cv").np_classifier(0.05)
    errors = [each.evaluate(test, "true")["error"][0] for each in (tuned, rule)]
    assert errors[0] < 0.0575 < errors[1]


def test_validated_rows_that_were_chosen_by_the_rule_need_their_probabilities(case):
    _, res, test = case
    rule, test, draw = res.np_classifier(0.1), test[:4000], np.random.default_rng(2).random(4000)
    is_near = (rule.scores(test) - 0.5).abs() < 0.3
    for is_favoured in is_near, rule.predict(test) != test["noisy"]:
        prob = np.where(is_favoured, 0.3, 0.03)
        some = test["true"].where(draw < prob)
        rule.evaluate(test, some, noisy_labels="noisy", validation_prob=prob)
        with pytest.warns(elnoise.IdentificationWarning, match="as validation_prob="):
            rule.evaluate(test, some, noisy_labels="noisy")
    with pytest.raises(DataError, match="all the held-out rows"):
        rule.evaluate(test, "true", noisy_labels="noisy", validation_prob=prob)


@pytest.mark.slow
def test_intervals_cover_where_few_of_the_sure_rows_are_validated(case):
    _, res, test = case
    rule, rng, covered = res.np_classifier(0.05), np.random.default_rng(3), []
    truth = rule.evaluate(test, "true")["error"]
    test = test.assign(prob=np.where(rule.predict(test) != test["noisy"], 0.5, 0.02))
    for _ in range(100):
        part = test.sample(2000, replace=True, random_state=rng, ignore_index=True)
        some = part["true"].where(rng.random(2000) < part["prob"])
        table = rule.evaluate(part, some, noisy_labels="noisy", validation_prob="prob")
        covered.append((table["lower"] < truth) & (truth < table["upper"]))
    assert np.mean(covered, axis=0).min() > 0.9


def test_a_class_with_no_validated_row_has_no_error():
    rng = np.random.default_rng(4)
    proba = rng.dirichlet([0.3] * 3, 3000)
    true = (proba.cumsum(axis=1) < rng.random((3000, 1))).sum(axis=1).clip(0, 1)
    noisy = np.where(rng.random(3000) < 0.2, rng.integers(3, size=3000), true)
    rule = np_rule(proba, {0: 0.2, (1, 0): 0.1})
    table = rule.evaluate(proba, pd.Series(true)[:600], noisy_labels=noisy)
    truth = rule.evaluate(proba, true)["error"]
    assert table[["error", "std_err"]].iloc[2].isna().all()
    assert ((table["error"] - truth).abs() < 3 * table["std_err"]).tolist() == [1, 1, 0, 1]


def test_noisy_labels_that_the_fitted_rates_cannot_give_are_named(case):
    _, res, test = case
    rule = res.np_classifier(0.1)
    for rows_kept in test["noisy"] == 0, test["noisy"] == 1, test["noisy"] == rule.predict(test):
        with pytest.warns(elnoise.ELNoiseWarning, match="a corrected count is negative"):
            rule.evaluate(test[rows_kept], noisy_labels="noisy")
