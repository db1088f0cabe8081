"""Time spent inside the kernels, and each hot one's share of the core's arithmetic rate."""

import collections
import sys
import time
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from skimage import data

import tiled_nlgmm
from tiled_nlgmm.kernels.compiler import KERNELS
from tiled_nlgmm.kernels.simd import LANES, fma, splat, total

from .tables import Bench, Rows


def _search(search: Any, corners: np.ndarray, *_: Any) -> float:
    return 3 * len(corners) * len(search.guide) * (search.size * (2 * search.radius + 1)) ** 2


def _wiener(
    data: Any, pilot: Any, members: np.ndarray, counts: Any, settings: Any, *_: Any
) -> float:
    count, pixels = members.shape[1], len(settings.window) ** 2
    return len(members) * (4 * count**2 * pixels + 2 * count**3)


def _kriging(
    image: Any, missing: np.ndarray, members: np.ndarray, counts: Any, model: Any, *_: Any
) -> float:
    known = (~missing[members[:, :1] + model.samples]).sum(axis=1)
    return 2 * len(model.samples) * float((known * (counts + known / 2)).sum())


def _h1(block: Any, mixture: Any, sums: Any) -> float:
    bands, pixels = block.image.shape
    return pixels * len(mixture.offsets) * (10 * bands + 12 * len(mixture.taps) + 50)


# The floating-point operations that a call's mathematics needs, padding not counted.
OPERATIONS: dict[str, Callable[..., float]] = {
    "find_neighbours": _search,
    "filter_groups": _wiener,
    "condition_patches": _kriging,
    "accumulate_update": _h1,
}
seconds, operations = collections.Counter[str](), collections.Counter[str]()


def instrument() -> None:
    """Add each kernel's CPU time in this process, from now on, to `seconds`."""

    def timed(name: str, kernel: Any) -> Any:
        def call(*arguments: Any) -> None:
            start = time.thread_time()
            kernel(*arguments)
            seconds[name] += time.thread_time() - start
            operations[name] += OPERATIONS.get(name, lambda *_: 0)(*arguments)

        return call

    tiled_nlgmm.restore  # noqa: B018  # imports the kernels
    for name, kernel in KERNELS.items():
        module, function = name.split(".")
        setattr(sys.modules[f"tiled_nlgmm.kernels.{module}"], function, timed(function, kernel))


@numba.njit
def _multiply_and_add(steps: int, start: float) -> float:
    x = splat(start)
    a, b, c, d, e = x, x + x, x * x, x + x + x, x * x * x
    f, g, h, i, j = a + b + c, b + c, c + d, d + e, e + a
    for _ in range(steps):
        a, b, c, d, e = fma(a, x, x), fma(b, x, x), fma(c, x, x), fma(d, x, x), fma(e, x, x)
        f, g, h, i, j = fma(f, x, x), fma(g, x, x), fma(h, x, x), fma(i, x, x), fma(j, x, x)
    return total(a + b + c + d + e + f + g + h + i + j)


def peak_rate() -> float:
    """Operations a second, from ten independent chains of fused multiply-adds."""
    _multiply_and_add(1, 0.3)
    start, steps = time.thread_time(), 200_000_000
    _multiply_and_add(steps, 0.3)
    return steps * 10 * 2 * LANES / (time.thread_time() - start)


def profile(bench: Bench) -> Rows:
    image = np.random.default_rng(0).normal(data.immunohistochemistry(), 20)
    y, x = np.indices(image.shape[:2])
    gaps, common = (y + x // 6) % 32 < 9, {"channel_axis": -1, "workers": 1}
    runs = {
        "fast": lambda: tiled_nlgmm.denoise(image, sigma=20, quality="fast", **common),
        "balanced": lambda: tiled_nlgmm.denoise(image, sigma=20, **common),
        "best": lambda: tiled_nlgmm.denoise(image, sigma=20, quality="best", **common),
        "paper": lambda: tiled_nlgmm.denoise(image, sigma=20, model="paper", **common),
        "texture": lambda: tiled_nlgmm.inpaint(image, gaps, **common),
        "accurate": lambda: tiled_nlgmm.inpaint(image, gaps, fill="accurate", **common),
    }
    for run in runs.values():
        run()
    peak = peak_rate()
    instrument()
    yield "Run", "Kernel", "Share of the time", f"Share of the core's {peak / 1e9:.0f} GFLOP/s"
    for name, run in runs.items():
        seconds.clear()
        operations.clear()
        start = time.process_time()
        run()
        elapsed = time.process_time() - start
        for kernel, spent in seconds.most_common(2):
            rate = (
                f"{operations[kernel] / spent / peak:.0%}"
                if kernel in OPERATIONS
                else "not counted"
            )
            yield f"`{name}`", f"`{kernel}`", f"{spent / elapsed:.0%}", rate
