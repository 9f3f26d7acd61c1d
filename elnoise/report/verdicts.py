"""A fit's verdict goes with every table, test, plan and plot that is derived from the fit.

Each public method of a `CarriesVerdict` passes its result to `with_verdict`, with which each kind
of result registers how it keeps the verdict. So a new method needs no code for this.
"""

import functools
import inspect
import re
from collections.abc import Callable
from typing import Any

from .plots import add_footnote

VERDICT = "diagnostics"  # its key in a frame's attrs
HEADING = "Diagnostics"
# The methods that state verdicts of their own, and those whose arrays are for computing with.
_EXEMPT = re.compile(
    "_.*|diagnostics|sensitivity|predict.*|posterior|pseudo_outcomes|cov_params|conf_int"
)


def unless_ok(verdict: str | None) -> str:
    """The verdict, or "" if it is ok. It is ok even if it lists minor checks that were not run."""
    return "" if not verdict or headline(verdict) == "ok" else verdict


def headline(verdict: str) -> str:
    """A verdict without the names of the checks, such as "FAILED" or "use with caution"."""
    return re.split("[,;]| [(]", verdict)[0]


@functools.singledispatch
def with_verdict(value: Any, verdict: str) -> Any:
    """A new result, made to carry `verdict`, which is "" if the fit is ok."""
    value._verdict = verdict
    return value


def _carrying(method: Callable[..., Any]) -> Callable[..., Any]:
    @functools.wraps(method)
    def wrapper(self: CarriesVerdict, *args: Any, **kwargs: Any) -> Any:
        value = method(self, *args, **kwargs)
        if hasattr(type(value), "savefig") and (line := self._verdict_line()):
            given = [item for item in (*args, *kwargs.values()) if hasattr(item, "set_xlabel")]
            add_footnote(value, line, *given)
        is_registered = with_verdict.dispatch(type(value)) is not with_verdict.dispatch(object)
        if is_registered or isinstance(value, CarriesVerdict):
            return with_verdict(value, unless_ok(self._fit_verdict()))
        return value

    wrapper.carries_verdict = True  # type: ignore[attr-defined]
    return wrapper


class CarriesVerdict:
    """A fit, or something derived from one, that hands its verdict to what its methods return."""

    _verdict = ""

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        for name in dir(cls):
            method = inspect.getattr_static(cls, name)
            if _EXEMPT.fullmatch(name) or not inspect.isfunction(method):
                continue
            # Of what statsmodels and pandas define, only a Wald test's frame is a table of ours.
            is_ours = method.__module__.startswith("elnoise.") or name == "summary_frame"
            if is_ours and not hasattr(method, "carries_verdict"):
                setattr(cls, name, _carrying(method))

    def _fit_verdict(self: Any) -> str | None:
        """A fit's or a classifier's own verdict, or else the one that was handed down."""
        source = self.diagnostics() if hasattr(self, "diagnostics") else self
        return getattr(source, "verdict", self._verdict)

    def _verdict_line(self) -> str:
        """The line that shows the verdict, or "" if it is ok."""
        verdict = unless_ok(self._fit_verdict())
        return verdict and f"{HEADING}: {verdict}"
