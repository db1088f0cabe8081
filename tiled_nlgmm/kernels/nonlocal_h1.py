"""One iteration of the paper's Algorithm 1: softmax weights, then the symmetric image update.

Channels are flattened, so that an offset between two pixels is one number and each step is one
long vector loop. What wraps round a row's end lands in the margin, which the caller discards.
An offset d serves the pairs (x, x + d) and (x + d, x), so only half of them are visited.
"""

import math
from typing import NamedTuple

import numpy as np

from .compiler import inlined, kernel, routine
from .simd import LANES, exp2, fma, load, maximum, minimum, peek, splat, store

_LOG2_E = math.log2(math.e)
_LEAST_EXPONENT = -80.0  # keeps the sum of a patch's weights above zero


class Block(NamedTuple):
    """Flattened channels of one block. Flags are 0 or 1, and absent pixels hold 0."""

    image: np.ndarray  # (bands, pixels): the current estimate u
    exemplar: np.ndarray  # (bands, pixels): the extra source of each patch that touches a hole
    present: np.ndarray  # the pixel is part of the problem
    is_source: np.ndarray  # the patch centred here is a component of the mixture
    width: int


class Mixture(NamedTuple):
    """The parameters of the weights."""

    taps: np.ndarray  # g along one axis
    offsets: np.ndarray  # the positive half of the search window
    h: float
    absent_cost: float  # stands in for the squared difference where a pixel is absent
    has_holes: bool


class Sums(NamedTuple):
    """The update's numerator and denominator without the fidelity term, and scratch channels."""

    numerator: np.ndarray
    denominator: np.ndarray
    normaliser: np.ndarray
    channel: np.ndarray
    spare: np.ndarray


@inlined
def _filter(source: np.ndarray, taps: np.ndarray, step: int, out: np.ndarray, end: int) -> None:
    reach = len(taps) // 2 * step
    for x in range(reach, end - reach, LANES):
        value = splat(0)
        for tap in range(len(taps)):
            value = fma(splat(peek(taps, tap)), load(source, x - reach + tap * step), value)
        store(out, x, value)


@routine
def _convolve(sums: Sums, taps: np.ndarray, width: int, end: int) -> None:
    """channel <- g * channel."""
    _filter(sums.channel, taps, 1, sums.spare, end)
    _filter(sums.spare, taps, width, sums.channel, end)


@routine
def _affinity(block: Block, other: np.ndarray, offset: int, mixture: Mixture, sums: Sums) -> int:
    """channel(x) <- exp(-|u_B(x) - other_B(x + offset)|^2 / h). Returns where the channel ends."""
    bands, pixels = block.image.shape
    end = pixels - offset - LANES
    for x in range(0, end, LANES):
        squares = splat(0)
        for band in range(bands):
            difference = load(block.image, (band, x)) - load(other, (band, x + offset))
            squares = fma(difference, difference, squares)
        both = load(block.present, x) * load(block.present, x + offset)
        absent = (splat(1) - both) * splat(mixture.absent_cost)
        store(sums.channel, x, fma(both, squares * splat(1 / bands), absent))
    _convolve(sums, mixture.taps, block.width, end)
    for x in range(0, end, LANES):
        exponent = load(sums.channel, x) * splat(-_LOG2_E / mixture.h)
        store(sums.channel, x, exp2(minimum(maximum(exponent, splat(_LEAST_EXPONENT)), splat(0))))
    return end


@inlined
def _add(channel: np.ndarray, x: int, value: float) -> None:
    store(channel, x, load(channel, x) + value)


@routine
def _normalise(block: Block, mixture: Mixture, sums: Sums) -> None:
    """Step 1: normaliser(x) <- 1 / (the sum of x's affinities to its sources)."""
    total, is_source = sums.normaliser, block.is_source
    last = len(total) - LANES
    for x in range(0, last, LANES):
        store(total, x, load(is_source, x))  # a source matches itself exactly
    if mixture.has_holes:
        for x in range(0, _affinity(block, block.exemplar, np.intp(0), mixture, sums), LANES):
            _add(total, x, load(sums.channel, x) * (splat(1) - load(is_source, x)))
    for offset in mixture.offsets:
        end = _affinity(block, block.image, offset, mixture, sums)
        for x in range(0, end, LANES):
            _add(total, x, load(sums.channel, x) * load(is_source, x + offset))
        for x in range(0, end, LANES):
            _add(total, x + offset, load(sums.channel, x) * load(is_source, x))
    for x in range(0, last, LANES):
        store(total, x, load(block.present, x) / maximum(load(total, x), splat(1e-30)))


@routine
def _pull(block: Block, sums: Sums, source: np.ndarray, at: int, origin: int, end: int) -> None:
    """Pull pixel x + at towards source(x + origin) with the weight channel(x)."""
    bands, pixels = source.shape
    for x in range(0, end, LANES):
        weight = load(sums.channel, x) * load(block.present, x + origin)
        _add(sums.denominator, x + at, weight)
        for band in range(bands):
            _add(sums.numerator, band * pixels + x + at, weight * load(source, (band, x + origin)))


@kernel
def accumulate_update(block: Block, mixture: Mixture, sums: Sums) -> None:
    """Step 2: sum g(z) [w(x - z, y) + w(y, x - z)], with and without the factor u(y + z)."""
    _normalise(block, mixture, sums)
    scale, is_source, here = sums.normaliser, block.is_source, np.intp(0)
    end = len(scale) - LANES
    for x in range(0, end, LANES):
        store(sums.channel, x, splat(2) * load(scale, x) * load(is_source, x))
    _convolve(sums, mixture.taps, block.width, end)
    _pull(block, sums, block.image, here, here, end)
    if mixture.has_holes:
        for x in range(0, _affinity(block, block.exemplar, here, mixture, sums), LANES):
            share = load(scale, x) * (splat(1) - load(is_source, x))
            store(sums.channel, x, load(sums.channel, x) * share)
        _convolve(sums, mixture.taps, block.width, end)
        _pull(block, sums, block.exemplar, here, here, end)
    for offset in mixture.offsets:
        end = _affinity(block, block.image, offset, mixture, sums)
        for x in range(0, end, LANES):
            forward = load(scale, x) * load(is_source, x + offset)
            backward = load(scale, x + offset) * load(is_source, x)
            store(sums.channel, x, load(sums.channel, x) * (forward + backward))
        _convolve(sums, mixture.taps, block.width, end)
        _pull(block, sums, block.image, here, offset, end)
        _pull(block, sums, block.image, offset, here, end)
