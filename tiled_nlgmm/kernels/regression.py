"""The loops of a kernel regression."""

import numpy as np

from .compiler import kernel
from .linalg import multiply, transpose
from .simd import LANES, fma, load, peek, splat, store


@kernel
def gram(rows: np.ndarray, columns: np.ndarray, out: np.ndarray) -> None:
    """out <- rows rows'. `columns` is scratch for the transpose."""
    count, length = rows.shape
    transpose(rows, count, length, columns)
    multiply(rows, columns, count, length, count, out)


@kernel
def eliminate(system: np.ndarray) -> None:
    """[A, B] <- [junk, A^-1 B] for a positive definite A, by Gauss's method."""
    count = len(system)
    for pivot in range(count):
        row = system[pivot, pivot:]
        scale = 1 / row[0]
        for j in range(len(row)):
            row[j] *= scale
        for i in range(pivot + 1, count):
            other, factor = system[i, pivot:], system[i, pivot]
            for j in range(len(row)):
                other[j] -= factor * row[j]
    for pivot in range(count - 1, 0, -1):
        for i in range(pivot):
            for j in range(count, system.shape[1]):
                system[i, j] -= system[i, pivot] * system[pivot, j]


@kernel
def likeness(points: np.ndarray, centres: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
    """out[c, p] <- (1 + |(points[:, p] - centres[c]) * scales[c]|^2)^-2. Rows are whole vectors."""
    for start in range(0, points.shape[1], LANES):
        for centre in range(len(centres)):
            sums = splat(1)
            for axis in range(len(points)):
                step = load(points, (axis, start)) - splat(peek(centres, (centre, axis)))
                step *= splat(peek(scales, (centre, axis)))
                sums = fma(step, step, sums)
            store(out, (centre, start), splat(1) / (sums * sums))
