"""``python -m elnoise``: fit, summarise and classify a real survey."""

from . import ELNoisyLogit, datasets

if __name__ == "__main__":
    print("Fair's (1978) survey: whether 6,366 married women reported an affair.\n")
    formula = "affair ~ rate_marriage + age + yrs_married + religious"
    results = ELNoisyLogit.from_formula(formula, datasets.load_affairs()).fit()
    for report in (results, results.el_test("no_noise"), results.test_fit()):
        print(report.summary(), end="\n\n")
    print(results.np_classifier({0: 0.1}).summary())
