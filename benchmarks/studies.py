"""Real data sets with the true label on every row, each standing for a population."""

import functools
from typing import NamedTuple

import numpy as np
import pandas as pd
import patsy
import statsmodels.api as sm

from elnoise import ELNoisyLogit, datasets

import harness

MAX_OF_A_LABEL = 0.8  # sampling by label takes equal numbers, but never all of a rare label
MODELS = "gemini_flash + gemini_pro + llama31 + gpt4o_mini + mistral_v03"
JUDGES = "olz_gpt4o + rmit_gpt4o + rmit_llama70b + rmit_llama8b + trema_4prompts + nist_instruct0"
BLOOD = "log_cadmium + log_lead + log_wbc + hemoglobin + bmi + race"


class Study(NamedTuple):
    file: str
    terms: str
    auxiliary: str
    n_validated: int


STUDIES = {
    "Smoking": Study("nhanes_smoking", "age + female + education", BLOOD, 500),
    "BMI": Study("nhanes_bmi", "age + female + race", "waist_cm + arm_circ_cm + height_cm", 500),
    "Wilms": Study("wilms_histology", "age + relaps + I(stage > 2)", "dead + specwgt", 500),
    "Politeness": Study("politeness", "f3 + f10 + f8", "confidence + n_words", 500),
    "Framing": Study("framing", "C(question.str[:2])", MODELS, 300),
    "CEBaB": Study("cebab_aspects", "n_words", MODELS, 300),
    "TREC": Study("trec_relevance", "query_words", JUDGES, 500),
    "TREC, 2 classes": Study("trec_relevance", "query_words", JUDGES, 500),
}
WAYS = ("at random", "by label")


class Population(NamedTuple):
    """Classes are codes. The truth is the coefficients, then the shares, then the cells of T."""

    design: np.ndarray
    auxiliary: np.ndarray
    noisy: np.ndarray
    gold: np.ndarray
    truth: np.ndarray

    def draw(self, rng):
        rows = rng.integers(len(self.gold), size=len(self.gold))
        return Population(*(values[rows] for values in self[:4]), self.truth)

    def model(self, chosen=None):
        validated = None if chosen is None else np.where(chosen, self.gold, np.nan)
        return ELNoisyLogit(self.noisy, self.design, validated=validated)


@functools.cache
def population(name, terms=None):
    study = STUDIES[name]
    data = harness.read_data(f"{study.file}.csv")
    if name == "TREC, 2 classes":
        data[["noisy", "gold"]] = data[["noisy", "gold"]] >= 2
    keep_gaps = patsy.NAAction(NA_types=[])
    design, auxiliary = (
        np.asarray(patsy.dmatrix(text, data, NA_action=keep_gaps))
        for text in (terms or study.terms, study.auxiliary)
    )
    classes, gold = np.unique(data["gold"], return_inverse=True)
    noisy = np.searchsorted(classes, data["noisy"])
    coef = sm.MNLogit(gold, design).fit(disp=False).params.T
    rates = pd.crosstab(noisy, gold, normalize="columns").to_numpy()
    truth = np.concatenate([coef.ravel(), np.bincount(gold) / len(gold), rates.ravel()])
    return Population(design, auxiliary[:, 1:], noisy, gold, truth)


def choose(labels, size, way, rng):
    """The rows to validate: a simple random sample, or one of equal size under each label."""
    order, totals = rng.permutation(len(labels)), np.bincount(labels)
    if way == "at random":
        return order < size
    quota = np.minimum(size // len(totals), (MAX_OF_A_LABEL * totals).astype(int))
    return pd.Series(order).groupby(labels).rank().to_numpy() <= quota[labels]


@functools.cache
def case_c():
    data = datasets.make_binary("C", n=100_000, rng=1)
    design = sm.add_constant(data[["x1", "x2", "x3"]].to_numpy())
    return Population(
        design, design[:, :0], data["noisy"].to_numpy(), data["true"].to_numpy(), None
    )
