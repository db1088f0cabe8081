"""Kernels that NumPy or SciPy can do in a line."""

import numpy as np
import pytest
from scipy import ndimage

from tiled_nlgmm.kernels import regression, samples
from tiled_nlgmm.model.defects.local import median
from tiled_nlgmm.model.filters import convolved

RNG = np.random.default_rng(0)


@pytest.mark.parametrize("step", [1, 3])
def test_the_median_is_scipys(step):
    channel, footprint = RNG.random((30, 41), np.float32), np.zeros((2 * step + 1,) * 2, bool)
    footprint[::step, ::step] = True
    wanted = ndimage.median_filter(channel, footprint=footprint, mode="nearest")
    np.testing.assert_array_equal(median(channel, step), wanted)


def test_a_square_of_taps():
    channels, taps = RNG.random((2, 20, 41), np.float32), RNG.random((5, 5), np.float32)
    expected = ndimage.correlate(channels, taps[None])
    np.testing.assert_allclose(convolved(channels, taps), expected, rtol=1e-5)


def test_a_gram_matrix_and_its_solution():
    rows, gram = RNG.normal(size=(16, 48)).astype(np.float32), np.empty((16, 16), np.float32)
    regression.gram(rows, np.empty((48, 16), np.float32), gram)
    np.testing.assert_allclose(gram, rows @ rows.T, atol=1e-4)
    system = np.hstack([gram, wanted := RNG.random((16, 3))])
    regression.eliminate(system)
    np.testing.assert_allclose(gram @ system[:, 16:], wanted, atol=1e-9)


def test_likeness():
    points, (centres, scales) = RNG.random((4, 32), np.float32), RNG.random((2, 5, 4), np.float32)
    regression.likeness(points, centres, scales, out := np.empty((5, 32), np.float32))
    steps = (points - centres[..., None]) * scales[..., None]
    np.testing.assert_allclose(out, (1 + (steps**2).sum(axis=1)) ** -2, rtol=1e-5)


def test_logarithms_and_their_inverse():
    given = RNG.uniform(2, 50, 37).astype(np.float32)
    samples.take_logs(values := given.copy(), 1.0, 1e-3, 2.0)
    np.testing.assert_allclose(values, 2 * np.log(given - 1), atol=1e-5)
    samples.undo_logs(values, 1.0, 1.5, 2.0)
    np.testing.assert_allclose(values, 1 + 1.5 * (given - 1), rtol=1e-5)
