"""Measuring time and memory."""

import resource
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")
_STATUS = Path("/proc/self/status")


def timed(work: Callable[[], T], repeats: int = 1) -> tuple[float, T]:
    """Return the median seconds that ``work`` takes, and its last result."""
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def peak_megabytes() -> float:
    """Return the most memory that this process has held."""
    if _STATUS.exists():
        # On Linux, ru_maxrss starts from the peak of the parent process.
        return int(_STATUS.read_text().split("VmHWM:")[1].split()[0]) * 1024 / 1e6
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def in_fresh_process(work: Callable[[], T]) -> tuple[T, float]:
    """Return the result of ``work`` in a new interpreter, and its peak megabytes."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(work).result(), pool.submit(peak_megabytes).result()
