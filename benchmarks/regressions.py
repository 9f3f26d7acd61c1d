"""Outside rates, Cox and ordinal models: coverage, real labels, and speed beside statsmodels."""

import time
import warnings

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from exposure import many_rows
from scipy import optimize, special, stats

from elnoise import ELNoiseError, NoisyGLM, NoisyOrderedModel, NoisyPHReg

from harness import arguments, quiet, rate, read_data, replicate, run_parts, write_table

SLOPE, SENSITIVITY, SPECIFICITY = 0.7, 0.8, 0.95
KNOWN = {"said": f"sensitivity = {SENSITIVITY}, specificity = {SPECIFICITY}"}
MODELS = {
    "logit": (NoisyGLM, "ill", {"family": sm.families.Binomial()}),
    "Poisson": (NoisyGLM, "visits", {"family": sm.families.Poisson()}),
    "linear": (NoisyGLM, "score", {}),
    "Gamma": (NoisyGLM, "cost", {"family": sm.families.Gamma(sm.families.links.Log())}),
    "10 trials": (NoisyGLM, "yes + no", {"family": sm.families.Binomial()}),
    "Cox": (NoisyPHReg, "time", {"status": "died"}),
    "ordinal": (NoisyOrderedModel, "grade", {}),
}
COUNTED, VALIDATED = "100 rows a class", "300 validated"
CELLS = [(model, source, 0.33) for model in MODELS for source in ("known", COUNTED, VALIDATED)]
CELLS += [("logit", "known", 0.06), ("logit", COUNTED, 0.06)]


def cohort(rng, n, exposed):
    """A misreported exposure, a confounder, and a response of each kind."""
    x = rng.normal(size=n)
    true = 1 * (rng.random(n) < special.expit(special.logit(exposed) + 0.5 * x))
    said = 1 * (rng.random(n) < np.where(true, SENSITIVITY, 1 - SPECIFICITY))
    eta = SLOPE * true + 0.4 * x
    event, censored = rng.exponential(np.exp(-eta)), rng.exponential(0.5, n)
    yes = rng.binomial(10, special.expit(eta - 1))
    responses = {
        "ill": 1 * (rng.random(n) < special.expit(eta - 1)),
        "visits": rng.poisson(np.exp(eta)),
        "score": eta + rng.normal(size=n),
        "cost": rng.gamma(2, np.exp(eta)),
        "time": np.minimum(event, censored),
        "died": 1 * (event < censored),
        "grade": np.digitize(eta + rng.logistic(size=n), [-1, 0.5, 2]),
    }
    return pd.DataFrame(
        {"x": x, "true": true, "said": said, "yes": yes, "no": 10 - yes} | responses
    )


def full_likelihood(data):
    """The logit's slope by maximum likelihood, with the right model for the exposure."""
    x, ill, said = (data[name].to_numpy() for name in ("x", "ill", "said"))
    t = np.array([[0], [1]])
    of_label = stats.bernoulli.pmf(said, np.where(t, SENSITIVITY, 1 - SPECIFICITY))

    def loss(b):
        of_class = special.expit((2 * t - 1) * (b[0] + b[1] * x))
        of_outcome = special.expit((2 * ill - 1) * (b[2] + b[3] * x + b[4] * t))
        return -np.log((of_label * of_class * of_outcome).sum(axis=0)).mean()

    return optimize.minimize(loss, [-1, 0.5, -1, 0.4, SLOPE]).x[4]


def regression_draw(rng, model, source, exposed):
    """One fit's estimate and interval for the exposure."""
    data, (kind, response, options) = cohort(rng, 3000, exposed), MODELS[model]
    hits = rng.binomial(100, [SPECIFICITY, SENSITIVITY])
    table = [[hits[0], 100 - hits[1]], [100 - hits[0], hits[1]]]
    given = {
        "known": {"rates": KNOWN},
        COUNTED: {"validation_counts": {"said": table}},
        VALIDATED: {"validated": {"said": data["true"][:300]}},
    }
    try:
        res = kind.from_formula(f"{response} ~ said + x", data, **options, **given[source]).fit()
    except ELNoiseError:
        return [{"refused": True}]
    record = {"refused": False, "warned": not res.diagnostics().ok}
    if (model, source) == ("logit", "known"):
        record["likelihood"] = full_likelihood(data)
    return [record | res.summary_frame().loc["said"].to_dict()]


def coverage(options):
    """Each model with each source of rates."""
    cells = [dict(zip(("model", "source", "exposed"), cell, strict=True)) for cell in CELLS]
    draws, rows = replicate(regression_draw, cells, options.reps, options), []
    for (model, source, exposed), part in draws.groupby(list(cells[0]), sort=False):
        fits = part[~part["refused"]]
        row = {"Model": model + (", rare exposure" if exposed < 0.1 else ""), "Rates": source}
        row["Mean"], spread = f"{fits['estimate'].mean():.2f}", fits["estimate"].std()
        row["Coverage, %"] = rate((fits["lower"] < SLOPE) & (fits["upper"] > SLOPE))
        row["Std. error / spread"] = f"{fits['std_err'].median() / spread:.2f}"
        row["Refused or warned, %"] = (
            f"{100 * (1 - (~fits['warned'].astype(bool)).sum() / len(part)):.0f}"
        )
        if fits["likelihood"].notna().any():
            row["Spread / likelihood's"] = f"{spread / fits['likelihood'].std():.2f}"
        rows.append(row)
    note = f"A coefficient of {SLOPE}; 3,000 rows; sensitivity {SENSITIVITY}, specificity "
    note += f"{SPECIFICITY}; about a third exposed, or 6%; {options.reps} draws."
    write_table(options, "regressions_coverage", rows, note)


def real_design(name):
    """A real label's model, data, formula and other arguments."""
    if name == "Wilms, Cox":
        data = read_data("wilms_histology.csv")
        return NoisyPHReg, data, "trel ~ noisy + I(stage > 2) + age", {"status": "relaps"}
    if name == "TREC, ordinal":
        data = read_data("trec_relevance.csv")
        return NoisyOrderedModel, data, "noisy ~ query_words + query_id_3m", {}
    data = read_data("nhanes_bmi.csv")
    order = pd.CategoricalDtype(["under_25", "overweight", "obese"], ordered=True)
    data = data.astype({"noisy": order, "gold": order})
    return NoisyOrderedModel, data, "noisy ~ age + female + race", {}


def real_draw(rng, name):
    """A fit to resampled rows, of which 400 are validated, against that of all the true values."""
    kind, data, formula, options = real_design(name)
    target = kind.from_formula(formula, data, {"noisy": "gold"}, **options).fit().params
    data = data.sample(3000, replace=True, random_state=rng, ignore_index=True)
    res = kind.from_formula(formula, data, {"noisy": data["gold"][:400]}, **options).fit()
    limits, beside = res.conf_int(), res.compare_naive()
    columns = {
        "covered": (limits[0] < target) & (target < limits[1]),
        "naive": (beside["naive"] - target).abs() < 1.96 * beside["naive_std_err"],
        "width": res.bse / beside["validated_std_err"],
    }
    return pd.DataFrame(columns).reset_index(names="term").to_dict("records")


def real(options):
    """Ordinal and Cox models of real labels."""
    cells = [{"name": name} for name in ("Wilms, Cox", "TREC, ordinal", "BMI, ordinal")]
    draws, rows = replicate(real_draw, cells, options.reps // 2, options), []
    for name, part in draws.groupby("name", sort=False):
        terms = part.groupby("term")[["covered", "naive", "width"]].mean() * [100, 100, 1]
        ends = terms.agg(["min", "max"])
        row = {"Data": name, "Coverage, %": "{:.0f} to {:.0f}".format(*ends["covered"])}
        row["Uncorrected, %"] = "{:.0f} to {:.0f}".format(*ends["naive"])
        rows.append(row | {"Width / validated rows'": "{:.2f} to {:.2f}".format(*ends["width"])})
    note = f"Ranges over the parameters; {options.reps // 2} draws of 3,000 rows, 400 validated."
    write_table(options, "regressions_real", rows, note)


def wilms(options):
    """The manual's case-cohort fit, beside R's (survival 3.5-3 and survey 4.1-1)."""
    _, data, formula, given = real_design("Wilms, Cox")
    central = data["gold"].where(data.index % np.where(data["relaps"], 2, 10) == 0)
    prob = central.notna().groupby(data["relaps"]).transform("mean")
    res = NoisyPHReg.from_formula(formula, data, {"noisy": central}, **given).fit(prob)
    fits = {
        "R, all central": [1.380577, 0.087313, 0.5102, 0.079779, 0.065293, 0.014951],
        "R, all local": [1.254138, 0.093081, 0.447834, 0.080107, 0.074764, 0.014981],
        "R, two-phase, weighted": [1.406661, 0.187187, 0.64151, 0.156032, 0.100052, 0.029516],
        "R, two-phase, raked": [1.435527, 0.137897, 0.513104, 0.090147, 0.076824, 0.018132],
        "`NoisyPHReg`": np.c_[res.params, res.bse],
    }
    cells = [[f"{b:.3f} ({se:.3f})" for b, se in np.reshape(v, (3, 2))] for v in fits.values()]
    rows = pd.DataFrame(cells, list(fits), ["Histology", "Stage", "Age"]).reset_index(names="Fit")
    note = "Robust standard errors in brackets; R's survival 3.5-3 and survey 4.1-1."
    write_table(options, "regressions_wilms", rows, note)


def seconds(work, repeats=3):
    """The least processor time of some runs."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        with quiet():
            work()
        times.append(time.process_time() - start)
    return min(times)


def speed(options):
    """Times from a formula to the standard errors, over statsmodels' for the uncorrected model."""
    rng, logit, ratios = np.random.default_rng(0), sm.families.Binomial(), {}
    data = many_rows(20_000, 2).assign(g=np.arange(20_000) % 500)
    for name, terms in {
        "12 coefficients": "+".join(data.columns[:10]),
        "500 dummies": "x1 + C(g)",
    }.items():
        formula, validated = f"logit ~ label + {terms}", {"label": data["true"][:3000]}
        ours = seconds(
            lambda f=formula, v=validated: NoisyGLM.from_formula(f, data, v, logit).fit()
        )
        theirs = seconds(lambda f=formula: smf.glm(f, data, family=logit).fit(cov_type="HC0").bse)
        ratios[f"Logit, 20,000 rows, 3,000 validated, {name}"] = ours / theirs
    for n in (10_000, 100_000):
        own = cohort(rng, n, 0.33)
        given = {"validated": {"said": own["true"][: n // 20]}, "status": "died"}
        ours = seconds(
            lambda d=own, g=given: NoisyPHReg.from_formula("time ~ said + x", d, **g).fit()
        )
        theirs = seconds(
            lambda d=own: smf.phreg("time ~ said + x", d, "died", ties="efron").fit(), 1
        )
        ratios[f"Cox, {n:,} rows, 5% validated"] = ours / theirs
    for n in (3_000, 100_000):
        own, formula = cohort(rng, n, 0.33), "ill ~ said + x"
        res = NoisyGLM.from_formula(formula, own, family=logit, rates=KNOWN).fit()
        drawn = {"sensitivity": stats.beta(80, 20), "specificity": stats.beta(95, 5)}
        ours = seconds(lambda r=res, d=drawn: r.sensitivity(d, n_draws=50, disp=False)) / 50
        theirs = seconds(lambda d=own, f=formula: smf.glm(f, d, family=logit).fit().bse)
        ratios[f"A draw of a logit's bias analysis, {n:,} rows"] = ours / theirs
    rows = [{"Fit": name, "Time / statsmodels": f"{ratio:.2f}"} for name, ratio in ratios.items()]
    write_table(options, "regressions_speed", rows, "Both fits are from a formula.")


if __name__ == "__main__":
    warnings.simplefilter("error", RuntimeWarning)
    PARTS = {"coverage": coverage, "real": real, "wilms": wilms, "speed": speed}
    run_parts(PARTS, arguments(__doc__, PARTS, reps=400).parse_args())
