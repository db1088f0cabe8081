"""Smooth values over the graph of neighbouring pixels, in a fixed number of steps."""

from collections.abc import Callable

import numpy as np


def neighbour_pairs(present: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two ends of each link between flagged pixels, which are numbered in raster order."""
    numbers = np.cumsum(present).reshape(present.shape) - 1
    down, across = present[:-1] & present[1:], present[:, :-1] & present[:, 1:]
    return (
        np.r_[numbers[:-1][down], numbers[:, :-1][across]],
        np.r_[numbers[1:][down], numbers[:, 1:][across]],
    )


def descend(start: np.ndarray, step: Callable[[np.ndarray], np.ndarray], count: int) -> np.ndarray:
    """Take `count` steps, with Nesterov's momentum."""
    now = ahead = start
    for turn in range(1, count + 1):
        last, now = now, step(ahead)
        ahead = now + np.float32(turn / (turn + 3)) * (now - last)
    return now
