"""What the benchmarks share: paired timing, and Markdown tables."""

import statistics
import time
from collections.abc import Callable, Iterable, Sequence


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, each row as soon as it is known."""
    print(f"\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def mark(met: bool) -> str:
    """Whether a target was met."""
    return "met" if met else "**missed**"


def timed(work: Callable[[], object]) -> float:
    """The wall time of one call."""
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def spread(values: Sequence[float], scale: float = 1.0, digits: int = 2) -> str:
    """The median, and the quartiles in brackets."""
    low, middle, high = (f"{value * scale:.{digits}f}" for value in statistics.quantiles(values))
    return f"{middle} ({low}-{high})"
