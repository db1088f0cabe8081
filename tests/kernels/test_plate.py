import numpy as np
from scipy import ndimage

from tiled_nlgmm.kernels import plate

RNG = np.random.default_rng(0)


def test_enlarging_is_bilinear_and_keeps_what_is_known():
    coarse, data = RNG.random((9, 12), np.float32), RNG.random((14, 20), np.float32)
    data[RNG.random(data.shape) < 0.5] = np.nan
    start = np.empty_like(data)
    plate.enlarge(coarse, data, start, np.empty(12, np.float32))
    smooth = ndimage.map_coordinates(coarse, np.indices(data.shape) / 2 + 0.75, order=1)
    np.testing.assert_allclose(start, np.where(np.isnan(data), smooth, data), atol=1e-6)


def test_a_step_is_its_stencil_at_the_free_pixels():
    now, last = RNG.random((2, 15, 37), np.float32)
    free, weights = RNG.random(now.shape) < 0.5, RNG.random(5, np.float32)
    by_distance = dict(zip((0, 1, 2, 4), weights[[0, 2, 3, 4]], strict=True))
    stencil = [[by_distance.get(y * y + x * x, 0) for x in range(-2, 3)] for y in range(-2, 3)]
    expected = np.where(free, ndimage.correlate(now, stencil) + weights[1] * last, now)
    plate.bend(now, last, free, np.arange(2, 13), weights)
    np.testing.assert_allclose(last[2:-2, 2:-2], expected[2:-2, 2:-2], rtol=1e-5)
