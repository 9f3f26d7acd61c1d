"""Progress bars that appear only when work is slow and the session is interactive."""

import multiprocessing
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import Any

DELAY = 3.0  # seconds; a shorter wait needs no explanation
SWITCH = "ELNOISE_PROGRESS"  # the environment variable that silences automatic bars
_OFF = ("0", "false", "no", "off")


class Bar:
    """A count of finished steps. This one is never drawn."""

    def update(self, steps: int = 1) -> None:
        """Record that `steps` more are done."""


class _NestedBar(Bar):
    """A bar within another. Its steps only keep the outer one's clock moving."""

    def __init__(self, outer: Bar) -> None:
        self._outer = outer

    def update(self, steps: int = 1) -> None:
        self._outer.update(0)


class _TqdmBar(Bar):
    """A tqdm bar on stderr. Unless `forced`, it appears after `DELAY` and is erased at the end."""

    def __init__(self, title: str, total: int | None, forced: bool) -> None:
        self._title, self._total, self._forced = title, total, forced
        self._started, self._done = time.monotonic(), 0
        self._tqdm: Any = None
        self._failed = False
        self.owner = _this_thread()
        if forced:
            self.update(0)

    def _draw(self) -> None:
        from tqdm import tqdm

        # miniters=0 lets an update of no steps redraw, and smoothing=0 stops it skewing the rate.
        # A delay leaves the first drawing to us: tqdm would keep its lock if that failed.
        options = {"miniters": 0, "smoothing": 0, "initial": 0, "delay": 1e-9}
        self._tqdm = tqdm(desc=self._title, total=self._total, leave=self._forced, **options)
        if not self._tqdm.disable:  # as TQDM_DISABLE sets it; such a bar has no clock
            self._tqdm.n = self._done
            self._tqdm.start_t -= time.monotonic() - self._started
            self._tqdm.refresh(nolock=True)

    @contextmanager
    def _disabled_on_error(self) -> Iterator[None]:
        """Disable a bar that tqdm cannot draw, as with TQDM_ASCII=1 in the environment."""
        try:
            yield
        except Exception as error:
            self._failed = True
            if self._tqdm is not None:
                self._tqdm.disable = True  # or it would try again when it is deleted
            with suppress(OSError, ValueError):
                print(f"No progress bar ({error!r}). Check the TQDM_ variables.", file=sys.stderr)

    def update(self, steps: int = 1) -> None:
        self._done += steps
        if self._failed:
            return
        with self._disabled_on_error():
            if self._tqdm is not None:
                self._tqdm.update(steps)
            elif self._forced or time.monotonic() - self._started >= DELAY:
                self._draw()

    def close(self) -> None:
        if self._tqdm is not None:
            with self._disabled_on_error():
                self._tqdm.close()


_SILENT = Bar()
_mode: ContextVar[bool | None] = ContextVar("progress mode", default=None)
_outermost: ContextVar[Bar | None] = ContextVar("outermost bar", default=None)


def _this_thread() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


def _is_interactive() -> bool:
    """Whether this is the user's own thread, and writes to a terminal or a notebook."""
    if os.environ.get(SWITCH, "").strip().lower() in _OFF:
        return False
    in_worker = multiprocessing.parent_process() is not None
    if in_worker or threading.current_thread() is not threading.main_thread():
        return False
    if type(sys.stderr).__module__.startswith("ipykernel"):
        return True
    try:
        return bool(sys.stderr.isatty())
    except (AttributeError, ValueError):  # stderr is absent or closed
        return False


@contextmanager
def _temporarily_set(variable: ContextVar[Any], value: object) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


@contextmanager
def showing(disp: bool | None) -> Iterator[None]:
    """Show bars always and at once (True), or never (False).

    None keeps the mode of the enclosing call, which is automatic unless that chose another.
    """
    with _temporarily_set(_mode, _mode.get() if disp is None else bool(disp)):
        yield


@contextmanager
def as_worker() -> Iterator[None]:
    """Draw no new bar. Updates still reach the open one, if this very thread opened it."""
    outer = _outermost.get()
    is_ours = isinstance(outer, _TqdmBar) and outer.owner == _this_thread()
    with _temporarily_set(_outermost, outer if is_ours else _SILENT):
        yield


@contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Bar]:
    """A bar for `total` steps, or for an unknown number. Call its ``update`` after each.

    In the automatic mode it is drawn at the first update after `DELAY` seconds.
    """
    outer, mode = _outermost.get(), _mode.get()
    if outer is not None:
        yield _NestedBar(outer)
    elif mode or (mode is None and _is_interactive()):
        bar = _TqdmBar(title, total, forced=bool(mode))
        try:
            with _temporarily_set(_outermost, bar):
                yield bar
        finally:
            bar.close()
    else:
        yield _SILENT
