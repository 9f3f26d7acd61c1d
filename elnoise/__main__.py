"""``python -m elnoise``: the README's example, in which the truth is known."""

import statsmodels.formula.api as smf
from statsmodels.datasets import anes96

from . import ELNoisyLogit, compare_fits, datasets

_STORY = """\
The votes of 944 people in the 1996 US election (0 Clinton, 1 Dole), by party identification (PID)
and left-right position (selfLR). The data are real, and the errors are made here: 10% of Clinton's
votes and 20% of Dole's are flipped at random. Every tenth row keeps its true vote as a check.
"""


def main() -> None:
    """Print the corrected fit, and set it beside the true and the naive ones."""
    data = anes96.load_pandas().data
    data["noisy"] = datasets.corrupt_labels(data["vote"], [[0.9, 0.2], [0.1, 0.8]], rng=0)
    data["checked"] = data["vote"][::10]
    results = ELNoisyLogit.from_formula("noisy ~ PID + selfLR", data, validated="checked").fit()
    true = smf.logit("vote ~ PID + selfLR", data).fit(disp=False)
    naive = smf.logit("noisy ~ PID + selfLR", data).fit(disp=False)
    fits = {"true": true, "naive": naive, "corrected": results}
    comparison = compare_fits(fits, show="std_err", digits=2)
    print(_STORY, results.summary(digits=2), "", comparison, sep="\n")


if __name__ == "__main__":
    main()
