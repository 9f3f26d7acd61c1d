"""Running replicates through joblib, with the same numbers for any number of workers."""

import math
import numbers
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

from .errors import ELNoiseError
from .limits import MAX_JOBS, check_limit
from .progress import as_worker, progress, showing

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")
Arguments = ParamSpec("Arguments")

_BATCHES_PER_WORKER = 4  # evens out the load, without sending the data once for every task
_MIN_BATCHES = 20  # so that a bar moves in steps of 5% at most


def _is_per_thread(library: Any) -> bool:
    """Whether a limit on this BLAS holds for the calling thread only, as MKL's can."""
    if getattr(library, "threading_layer", None) == "pthreads":
        return False
    try:
        return bool(library.info(debugging_info=True)["thread_limit_scope"] == "current_thread")
    except (TypeError, KeyError):  # an older threadpoolctl, which sets only the process's limit
        return False


@cache
def _blas(per_thread: bool) -> ThreadpoolController:
    """The BLAS libraries whose limits are per thread, or else those whose limits are shared."""
    blas = ThreadpoolController().select(user_api="blas")
    paths = [lib.filepath for lib in blas.lib_controllers if _is_per_thread(lib) == per_thread]
    return blas.select(filepath=paths)


class _BlasLimit:
    """A reference-counted limit of one BLAS thread, set on first entry and lifted on last exit."""

    def __init__(self, per_thread: bool) -> None:
        self._per_thread, self._callers = per_thread, 0
        self._limiter: Any = None

    def enter(self) -> None:
        if not self._callers:
            self._limiter = _blas(self._per_thread).limit(limits=1)
            self._release_ownership()
        self._callers += 1

    def leave(self) -> None:
        self._callers -= 1
        if not self._callers:
            self._limiter.restore_original_limits()
            self._release_ownership()

    def _release_ownership(self) -> None:
        # Newer threadpoolctl ignores all other threads until the one that set a limit closes a
        # `with` block, and the last to leave may be another thread. This block changes nothing.
        with _blas(self._per_thread).limit(limits=None):
            pass


class _ThreadLocalBlasLimit(_BlasLimit, threading.local):
    """A `_BlasLimit` with a thread-local count."""


class _OneThread:
    """Hold BLAS to one thread, as a context or a decorator.

    The blocks are too small to share, and NumPy's and SciPy's thread pools slow each other down.
    One thread also keeps workers from crowding each other, and sums in the same order.

    Callers are counted over the whole process. If each saved and restored the shared setting by
    itself, it could save the limit of 1 that another thread had set, and leave that in place.
    """

    def __init__(self) -> None:
        self._limits = (_BlasLimit(per_thread=False), _ThreadLocalBlasLimit(per_thread=True))
        self._new_lock()
        if hasattr(os, "register_at_fork"):  # a child must not inherit a lock that is held
            os.register_at_fork(after_in_child=self._new_lock)

    def _new_lock(self) -> None:
        self._lock = threading.Lock()

    def __enter__(self) -> None:
        with self._lock:
            for limit in self._limits:
                limit.enter()

    def __exit__(self, *_: object) -> None:
        with self._lock:
            for limit in self._limits:
                limit.leave()

    def __call__(self, function: Callable[Arguments, Outcome]) -> Callable[Arguments, Outcome]:
        # The wrapper's frame is the package's own, so warnings skip it and name the user's line.
        @wraps(function)
        def limited(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Outcome:
            with self:
                return function(*args, **kwargs)

        return limited


one_thread = _OneThread()


def seeds(rng: np.random.Generator, count: int) -> list[np.random.SeedSequence]:
    """An independent seed for each replicate."""
    return np.random.SeedSequence(rng.integers(2**63)).spawn(count)


def check_jobs(n_jobs: object) -> int | None:
    """Return `n_jobs` as joblib takes it."""
    if n_jobs is None:
        return None
    if isinstance(n_jobs, bool) or not isinstance(n_jobs, numbers.Integral) or n_jobs == 0:
        raise ELNoiseError(
            f"n_jobs must be a whole number of workers, or -1 for every core; got {n_jobs!r}."
        )
    check_limit("workers (n_jobs)", int(n_jobs), MAX_JOBS, "Use n_jobs=-1 for every core.")
    return int(n_jobs)


def _run_batch(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    with one_thread, as_worker():
        return [work(task) for task in tasks]


def _run_batches(
    work: Callable[[Task], Outcome], tasks: Sequence[Task], n_jobs: int | None
) -> Iterator[list[Outcome]]:
    """The results in order, a batch at a time."""
    import joblib

    workers = joblib.effective_n_jobs(n_jobs)
    size = math.ceil(len(tasks) / max(_MIN_BATCHES, _BATCHES_PER_WORKER * workers))
    batches = [tasks[i : i + size] for i in range(0, len(tasks), size)]
    job = joblib.delayed(_run_batch)
    try:
        stream = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
    except ValueError:
        # The multiprocessing backend cannot stream its results, nor pickle a local function.
        portable = joblib.wrap_non_picklable_objects(work, keep_wrapper=False)
        with joblib.Parallel(n_jobs=n_jobs) as pool:
            for i in range(0, len(batches), workers):
                yield from pool(job(portable, batch) for batch in batches[i : i + workers])
    else:
        yield from stream(job(work, batch) for batch in batches)


@one_thread
def run_all(
    work: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    n_jobs: int | None,
    disp: bool | None,
    title: str,
) -> list[Outcome]:
    """`work` applied to every task, in order, under a bar that `disp` governs as in `showing`."""
    n_jobs = check_jobs(n_jobs)
    outcomes: list[Outcome] = []
    if not len(tasks):
        return outcomes
    with showing(disp), progress(title, len(tasks)) as bar:
        for batch in _run_batches(work, tasks, n_jobs):
            outcomes += batch
            bar.update(len(batch))
    return outcomes
