"""Timing one call over and over."""
import time
from typing import Any, Callable


def measure(call: Callable[[], Any], seconds: float, pause: float) -> list[float]:
    """In milliseconds, the shortest first."""
    times = []
    end = time.monotonic() + seconds
    while (start := time.monotonic()) < end:
        call()
        times.append((time.monotonic() - start) * 1000)
        time.sleep(pause)
    return sorted(times)


def percentile(times: list[float], percent: int) -> float:
    return times[len(times) * percent // 100]
