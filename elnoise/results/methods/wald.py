"""The results' Wald tests."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from ..._utils.errors import ConstraintError, ELNoiseError, listing
from ..._utils.types import Contrast
from ...inference import wald
from ..base import BaseResults


def t_test(self: BaseResults, r_matrix: Contrast, *, use_t: bool | None = None) -> ContrastResults:
    """Test linear hypotheses one at a time.

    Parameters
    ----------
    r_matrix : str, list of str, array_like or tuple
        Equalities such as ``"x1 = x2"``, or statsmodels' R or (R, q) on `params`. A noisy logit's
        may name rates and proportions too, as for `el_test`.
    use_t : bool, optional
        Refer to Student's t, not the normal; by default as `use_t` says.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> round(float(res.t_test("x1 = x3").pvalue), 2)
    0.85
    """
    use_t = self.use_t if use_t is None else use_t
    return wald.t_test(self._hypothesis(r_matrix), self.df_resid_inference, use_t)


def wald_test(
    self: BaseResults, r_matrix: Contrast, *, use_f: bool | None = None, scalar: bool = True
) -> ContrastResults:
    """Test linear hypotheses jointly.

    Parameters
    ----------
    r_matrix : str, list of str, array_like or tuple
        As for `t_test`.
    use_f : bool, optional
        Refer to the F distribution, not the chi-square; by default as `use_t` says.
    scalar : bool
        Accepted for statsmodels' sake; the statistic is always a number.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> round(float(res.wald_test("x1 = x2, x2 = x3").statistic), 1)
    35.2
    """
    use_f = self.use_t if use_f is None else use_f
    return wald.wald_test(self._hypothesis(r_matrix), self.df_resid_inference if use_f else None)


def f_test(self: BaseResults, r_matrix: Contrast) -> ContrastResults:
    """Test linear hypotheses jointly, as `wald_test` does with ``use_f=True``.

    Parameters
    ----------
    r_matrix : str, list of str, array_like or tuple
        As for `t_test`.

    Returns
    -------
    statsmodels.stats.contrast.ContrastResults

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> round(float(res.f_test("(x1 = 0), (x2 = 0)").fvalue), 1)
    29.3
    """
    return wald_test(self, r_matrix, use_f=True)


def wald_test_terms(
    self: BaseResults,
    skip_single: bool = False,
    extra_constraints: Sequence[tuple[str, Contrast]] | None = None,
    combine_terms: Sequence[str] | None = None,
    scalar: bool = True,
) -> WaldTestResults:
    """Test each term of the formula, over all its columns in all the equations.

    Parameters
    ----------
    skip_single : bool
        Leave out terms with a single coefficient.
    extra_constraints : list of (name, hypothesis), optional
        Further tests.
    combine_terms : list of str, optional
        For each, a joint test of the terms whose names contain it.
    scalar : bool
        Accepted for statsmodels' sake.

    Returns
    -------
    statsmodels.stats.contrast.WaldTestResults

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.wald_test_terms().table["statistic"].round(1).to_dict()
    {'Intercept': 48.3, 'x1': 46.5, 'x2': 57.5, 'x3': 52.6}
    """
    spans = self._term_positions()
    chosen = {name: where for name, where in spans.items() if len(where) > 1 or not skip_single}
    for text in combine_terms or ():
        if not (members := [where for name, where in spans.items() if text in name]):
            raise ConstraintError(f"No term contains {text!r}. The terms are {listing(spans)}.")
        chosen[text] = np.concatenate(members)
    of_terms = {name: self._term_hypothesis(name, where) for name, where in chosen.items()}
    nulls = {name: null for name, null in of_terms.items() if null is not None}
    # A NoisyGLM's results have also taken `scalar` as their second argument.
    extra = () if isinstance(extra_constraints, bool) else extra_constraints or ()
    nulls |= {name: self._hypothesis(value) for name, value in extra}
    return wald.terms_table(nulls, self._df)


def t_test_pairwise(self: object, *args: object, **kwargs: object) -> None:
    """Refuse, since statsmodels' version assumes one equation. Use `t_test` instead.

    Parameters
    ----------
    *args, **kwargs
        Ignored.

    Raises
    ------
    ELNoiseError
        Always.

    Examples
    --------
    >>> from elnoise import ELNoisyLogit, datasets
    >>> res = ELNoisyLogit.from_formula("noisy ~ x1 + x2 + x3", datasets.make_binary()).fit()
    >>> res.t_test_pairwise("x1")
    Traceback (most recent call last):
    elnoise.ELNoiseError: t_test_pairwise is not available. Give the contrasts to t_test.
    """
    raise ELNoiseError("t_test_pairwise is not available. Give the contrasts to t_test.")
