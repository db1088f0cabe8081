"""What a table is made from, and how it is printed."""

import statistics
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from .images import Images

Rows = Iterable[Sequence[str]]  # the first has the headings


class Bench(NamedTuple):
    images: Images
    scratch: Path
    is_full: bool


def _short(value: float) -> str:
    return f"{value:.0f}" if value >= 100 else f"{value:.3g}" if value >= 1 else f"{value:.2g}"


def spread(values: Iterable[float]) -> str:
    """The median, and the range."""
    ordered = sorted(values)
    middle = _short(statistics.median(ordered))
    return (
        f"{middle} ({_short(ordered[0])} to {_short(ordered[-1])})"
        if ordered[0] < ordered[-1]
        else middle
    )


def markdown(rows: Rows) -> str:
    head, *body = (f"| {' | '.join(row)} |\n" for row in rows)
    return "".join([head, "|---" * (head.count("|") - 1) + "|\n", *body])
