"""Timing, and control over the cores that a benchmark may use. Linux only."""

import contextlib
import multiprocessing
import os
import time
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from typing import TypeVar

import jax

T = TypeVar("T")
Call = Callable[[], object]

CORES = sorted(os.sched_getaffinity(0))


def use_cores(count: int) -> None:
    """Keep every thread of this process on the first `count` cores."""
    jax.devices()  # XLA sizes its pool of threads when it starts.
    for thread in os.listdir("/proc/self/task"):
        with contextlib.suppress(ProcessLookupError):  # It has ended meanwhile.
            os.sched_setaffinity(int(thread), CORES[:count])


def chosen(names: Iterable[str], only: Sequence[str]) -> list[str]:
    """The names that hold one of the words of `--only`."""
    return [name for name in names if any(word in name for word in only)]


def in_fresh_process(fn: Callable[..., T], *args: str) -> T:
    """`fn(*args)` in float64 on one core, where nothing has been compiled yet."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), _start) as pool:
        return pool.submit(fn, *args).result()


def _start() -> None:
    jax.config.update("jax_enable_x64", True)
    use_cores(1)


def once(call: Callable[[], T]) -> tuple[T, float]:
    """The result of a call, and its wall time."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def fastest(call: Callable[[], T], budget: float = 0.15) -> tuple[T, float]:
    """The result, and the least wall time of as many calls as fit in the budget."""
    result, seconds = once(call)
    times = [seconds]
    while sum(times) < budget:
        times.append(once(call)[1])
    return result, min(times)


def warm(call: Callable[[], T], budget: float = 0.6) -> tuple[T, float]:
    """`fastest`, after one call that may compile."""
    once(call)
    return fastest(call, budget)


def in_turns(*calls: Call, rounds: int = 5) -> list[float]:
    """The least time of each call. They alternate, since the machine's speed drifts."""
    for call in calls:
        once(call)
    times = [[fastest(call, 0.1)[1] for call in calls] for _ in range(rounds)]
    return [min(own) for own in zip(*times)]


def report(label: str, ratio: float, target: str = "", detail: str = "") -> None:
    """Print one ratio, with its target such as ">= 6"."""
    verdict = ""
    if target:
        sign, bound = target.split()
        met = ratio >= float(bound) if sign == ">=" else ratio <= float(bound)
        verdict = f"{target} {'met' if met else 'MISSED'}"
    print(f"  {label:<52}{ratio:8.2f}  {verdict:<14}{detail}".rstrip(), flush=True)
