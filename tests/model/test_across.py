"""Denoising with groups from neighbouring planes."""

import dask.array as da
import numpy as np
import pytest
import xarray as xr

from tiled_nlgmm import denoise

from ..images import cloud, clutter, erased, noisy, psnr, rms, tissue

VOLUME = tissue((20, 64, 72))


@pytest.mark.parametrize("sigma", [20, "auto"])
@pytest.mark.parametrize("quality", ["fast", "balanced", "best"])
def test_a_stack_beats_its_planes(quality, sigma):
    given, options = noisy(VOLUME, 20), {"sigma": sigma, "quality": quality}
    across = denoise(given, across=0, **options)
    assert psnr(across, VOLUME) > psnr(denoise(given, **options), VOLUME) + 1
    errors = [rms(*pair) for pair in zip(across, VOLUME, strict=True)]
    assert max(errors[2:-2]) < 1.15 * np.median(errors)  # also where two slabs meet


def test_tiles_laziness_and_the_order_of_axes_change_no_bit():
    given = erased(noisy(tissue((18, 60, 260)), 20), np.s_[3:9, 20:30, 90:140], np.nan)
    given = np.stack([given, noisy(given, 10, 3)], 1)
    whole = denoise(given, across=0, channel_axis=1)
    np.testing.assert_array_equal(np.isnan(whole), np.isnan(given))
    np.testing.assert_array_equal(denoise(given, across=0, channel_axis=1, chunks=96), whole)
    lazy = xr.DataArray(da.from_array(given, 50), dims=("z", "c", "y", "x"))
    turned = denoise(lazy.transpose("c", "y", "x", "z"), across="z", chunks=128)
    np.testing.assert_array_equal(turned.transpose(*lazy.dims), whole)


def test_a_spot_in_one_frame_is_neither_erased_nor_copied_and_a_mover_leaves_no_trail():
    movie, (y, x) = np.tile(clutter((64, 96)) / 4, (10, 1, 1)), np.indices((64, 96))
    spot = 90 * np.exp(-((y - 16) ** 2 + (x - 40) ** 2) / (2 * 1.5**2))
    movers = np.stack([np.hypot(y - 44, x - 8 - 9 * frame) < 4 for frame in range(10)])
    truth = movie + 70 * movers
    truth[5] += spot
    gained = denoise(noisy(truth, 12), across=0) - movie
    shares = (gained * spot).sum(axis=(1, 2)) / (spot**2).sum()
    assert shares[5] > 0.8
    assert abs(np.delete(shares, 5)).max() < 0.08
    assert gained[movers].mean() > 0.9 * 70
    assert abs(gained[1:][movers[:-1]].mean()) < 0.04 * 70


@pytest.mark.parametrize("count", [1, 2])
def test_a_short_stack(count):
    given = noisy(VOLUME[:count], 20)
    assert rms(denoise(given, across="z"), VOLUME[:count]) <= rms(denoise(given), VOLUME[:count])


def test_gaps_and_empty_planes_cost_their_neighbours_little():
    gaps = np.stack([cloud(VOLUME.shape[1:], seed) | (seed % 7 == 3) for seed in range(20)])
    given = erased(noisy(VOLUME, 20), gaps, np.nan)
    result = denoise(given, across=0)
    np.testing.assert_array_equal(np.isnan(result), gaps)
    assert rms(result, VOLUME, ~gaps) < 0.85 * rms(denoise(given), VOLUME, ~gaps)
