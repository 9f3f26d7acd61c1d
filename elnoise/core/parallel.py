"""Running replicates through joblib, with the same numbers for any number of workers."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from contextlib import ContextDecorator
from functools import cache
from typing import Any, TypeVar

import numpy as np
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Outcome = TypeVar("Outcome")


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


class _OneThread(ContextDecorator, threading.local):
    """Hold BLAS to one thread, as a context or a decorator.

    The blocks are too small to share, and NumPy's and SciPy's thread pools slow each other down.
    One thread also keeps workers from crowding each other, and sums in the same order.
    """

    def __init__(self) -> None:
        self._limits: list[Any] = []

    def __enter__(self) -> None:
        self._limits.append(_thread_pools().limit(limits=1, user_api="blas"))

    def __exit__(self, *_: object) -> None:
        self._limits.pop().restore_original_limits()


one_thread = _OneThread()


def _run_batch(work: Callable[[Task], Outcome], tasks: Sequence[Task]) -> list[Outcome]:
    with one_thread:
        return [work(task) for task in tasks]


def seeds(rng: np.random.Generator, count: int) -> list[np.random.SeedSequence]:
    """An independent seed for each replicate."""
    return np.random.SeedSequence(rng.integers(2**63)).spawn(count)


@one_thread
def run_all(
    work: Callable[[Task], Outcome],
    tasks: Sequence[Task],
    n_jobs: int | None,
    disp: bool,
    title: str,
) -> list[Outcome]:
    """`work` applied to every task, in order."""
    import joblib
    from tqdm import tqdm

    size = -(-len(tasks) // max(20 * disp, 4 * joblib.effective_n_jobs(n_jobs)))
    batches = [tasks[i : i + size] for i in range(0, len(tasks), size)]
    outcomes: list[Outcome] = []
    with tqdm(total=len(tasks), desc=title, disable=not disp) as bar:
        run = joblib.Parallel(n_jobs=n_jobs, return_as="generator")
        for batch in run(joblib.delayed(_run_batch)(work, batch) for batch in batches):
            outcomes += batch
            bar.update(len(batch))
    return outcomes
