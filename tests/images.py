"""Images and holes that the tests make for themselves, and how results are scored."""

from pathlib import Path

import numpy as np
import pytest
from scipy import ndimage

SHARED = Path(__file__).parents[2] / "shared" / "data"
needs_shared_data = pytest.mark.skipif(not SHARED.is_dir(), reason="no folder of real rasters")


def clutter(shape, seed=0, dtype=np.uint8):
    """Texture at two scales from 20 to 235, its bands (last, if any) correlated."""
    rng = np.random.default_rng(seed)
    grey = sum(s * ndimage.gaussian_filter(rng.standard_normal(shape[:2]), s) for s in (1, 4))
    if len(shape) == 3:
        grey = grey[..., None] + ndimage.gaussian_filter(rng.standard_normal(shape), (2, 2, 0))
    return np.clip(128 + 70 * grey, 20, 235).astype(dtype)


def box_mask(shape, *boxes):
    mask = np.zeros(shape[:2], bool)
    for top, left, height, width in boxes:
        mask[top : top + height, left : left + width] = True
    return mask


def stripes(shape, width=6, period=24):
    y, x = np.indices(shape[:2])
    return (y + x // 6) % period < width


def dropout(shape):
    return np.random.default_rng(0).random(shape) < 0.5


def erased(image, mask, value=0):
    image = image.copy()
    image[mask] = value
    return image


def noisy(image, sigma, seed=100):  # not the seed of `clutter`, or the two would correlate
    return np.random.default_rng(seed).normal(image, sigma).astype(np.float32)


def rms(result, truth, where=...):
    return np.sqrt(np.mean((np.asarray(result, float) - truth)[where] ** 2))


def psnr(result, truth, where=...):
    return 20 * np.log10(255 / rms(result, truth, where))


def detail(image, where):
    """The mean size of the finest octave."""
    grey = np.atleast_3d(image).mean(axis=2)
    return np.abs(grey - ndimage.gaussian_filter(grey, 1))[where].mean()


def hills(shape=(96, 96), dtype=np.float32):
    y, x = np.indices(shape)
    return (400 + 60 * np.sin(x / 11) * np.cos(y / 14)).astype(dtype)


def land_cover(shape, size, codes=(11, 21, 42, 82), seed=0):
    """Patches about `size` pixels across, with ragged borders."""
    noise = np.random.default_rng(seed).normal(size=(len(codes), *shape))
    fields = sum(s**1.3 * ndimage.gaussian_filter(noise, (0, s, s)) for s in (1, size / 3, size))
    return np.array(codes)[fields.argmax(axis=0)]


def archipelago(shape):
    field = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), 2.5)
    land = field > 0.3 * field.std()
    land[: shape[0] // 4], land[-50:], land[:, :30] = False, True, True
    return land


def two_dates(shape):
    """Three bands of fields; and two in other units, of a date when each crop looked otherwise."""
    rng, crops = np.random.default_rng(0), land_cover(shape, 8, range(5))
    grain = clutter(shape, 1, float)[..., None] - 128
    image = rng.uniform(60, 200, (5, 3))[crops] + 0.3 * grain
    guide = rng.uniform(0.1, 0.5, (5, 2))[crops] + 0.001 * grain
    return noisy(image, 2, 2), noisy(guide, 0.003, 3)


def seasons(count, shape):
    """A series in which each crop greens and fades at its own time."""
    crops, phases = land_cover(shape, 8, range(5)), np.linspace(0, 4, 5)
    levels = 120 + 60 * np.sin(np.arange(count)[:, None] / 4 + phases)
    return noisy(levels[:, crops] + 0.3 * (clutter(shape, 1, float) - 128), 1.5)


def cloud(shape, seed=0, share=0.25):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape[:2]), 9)
    return field > np.quantile(field, 1 - share)


def tissue(shape):
    """A volume of cells with sharp borders."""
    field = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), 2.5)
    return (120 + 60 * np.tanh(3 * field / field.std())).astype(np.float32)
