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


def interleaved(works: Sequence[Callable[[], object]], rounds: int) -> list[list]:
    """Each one's results, after a warm-up, with the order reversed in every other round."""
    results = [[] for _ in works]
    for number in range(rounds + 1):
        for work, own in list(zip(works, results, strict=True))[:: -1 if number % 2 else 1]:
            own.append(work())
    return [own[1:] for own in results]


def compared(what: str, ours: list[float], theirs: list[float], scale: float) -> list[str]:
    """A row with both, and the ratios within each round."""
    ratios = [one / other for one, other in zip(ours, theirs, strict=True)]
    digits = 2 if scale * max(ours) < 10 else 1
    return [what, spread(ours, scale, digits), spread(theirs, scale, digits), spread(ratios)]


def spread(values: Sequence[float], scale: float = 1.0, digits: int = 2) -> str:
    """The median, and the quartiles in brackets."""
    low, middle, high = (f"{value * scale:.{digits}f}" for value in statistics.quantiles(values))
    return f"{middle} ({low}-{high})"
