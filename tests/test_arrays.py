"""Every kind of array goes in, and the same kind comes back."""

import dask
import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

from tiled_nlgmm import denoise, inpaint, restore

from .images import box_mask, clutter, erased, noisy, psnr, rms

IMAGE = clutter((70, 90, 3))
MASK = box_mask(IMAGE.shape, (20, 30, 12, 15))


@pytest.fixture(scope="module")
def filled():
    return inpaint(IMAGE, MASK, channel_axis=-1)


@pytest.mark.parametrize("model", ["gmm", "paper", "paper-coupled"])
@pytest.mark.parametrize("dtype", ["u1", "i1", ">u2", "i4", "u4", "i8", "u8", "f2", "f4", ">f8"])
def test_known_pixels_keep_their_bits_in_any_type(dtype, model):
    image = (IMAGE[..., 0] / 2.1).astype(dtype)
    damaged = erased(image, MASK)
    damaged.flags.writeable = False
    result = inpaint(damaged, MASK, model=model)
    assert result.dtype == image.dtype
    assert result[~MASK].tobytes() == image[~MASK].tobytes()
    assert rms(result, image, MASK) < 25


def test_the_channel_axis_may_be_anywhere(filled):
    for axis in (0, 1):
        result = inpaint(np.moveaxis(IMAGE, -1, axis), MASK, channel_axis=axis)
        np.testing.assert_array_equal(np.moveaxis(result, axis, -1), filled)


@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_leading_axes_are_separate_planes(filled, wrap):
    stack = np.stack([IMAGE, IMAGE[::-1]] * 3).reshape(3, 2, *IMAGE.shape)
    result = np.asarray(inpaint(wrap(stack), MASK, channel_axis=-1))
    np.testing.assert_array_equal(result[2, 0], filled)
    np.testing.assert_array_equal(result[1, 1], inpaint(IMAGE[::-1], MASK, channel_axis=-1))


def test_nodata_nan_and_masked_entries_are_holes(filled):
    np.testing.assert_array_equal(inpaint(erased(IMAGE, MASK), nodata=0, channel_axis=-1), filled)
    floats = IMAGE.astype(np.float32)
    expected = inpaint(floats, MASK, channel_axis=-1)
    for value in (np.nan, np.inf, -np.inf):
        np.testing.assert_array_equal(
            inpaint(erased(floats, MASK, value), channel_axis=-1), expected
        )


@pytest.mark.parametrize(
    "wrap", [lambda array: array, lambda array: da.from_array(array, asarray=False)]
)
def test_masked_arrays_come_back_masked(filled, wrap):
    masked = np.ma.masked_equal(erased(IMAGE, MASK), 0)
    (result,) = dask.compute(inpaint(wrap(masked), channel_axis=-1))
    assert not result.mask.any()
    np.testing.assert_array_equal(result.data, filled)
    (result,) = dask.compute(denoise(wrap(masked), sigma=3, channel_axis=-1))
    np.testing.assert_array_equal(result.mask, masked.mask)


def test_zarr_gives_dask_and_xarray_gives_xarray(filled):
    lazy = inpaint(zarr.array(IMAGE, chunks=(32, 32, 3)), MASK, channel_axis=-1)
    assert lazy.chunksize == (32, 32, 3)
    np.testing.assert_array_equal(lazy, filled)
    labelled = xr.DataArray(IMAGE, {"y": np.arange(70)}, ("y", "x", "band"), attrs={"a": 1})
    assert inpaint(labelled, MASK, channel_axis=-1).identical(labelled.copy(data=filled))


@pytest.mark.parametrize("model", ["gmm", "paper-coupled"])
def test_dask_input_is_only_surveyed(model):
    graphs = []

    def scheduler(graph, keys, **options):
        graphs.append(keys)
        return dask.get(graph, keys)

    with dask.config.set(scheduler=scheduler):
        result = restore(
            da.from_array(np.stack([IMAGE] * 2), chunks=40), MASK, channel_axis=-1, model=model
        )
    assert isinstance(result, da.Array)
    assert len(graphs) == 1
    assert all("survey" in str(key) for key in graphs[0])


@pytest.mark.parametrize("model", ["gmm", "paper", "paper-coupled"])
@pytest.mark.parametrize("shape", [(1, 2), (2, 2), (3, 40), (40, 1), (6, 6)])
def test_tiny_images_are_not_errors(shape, model):
    image, mask = noisy(np.full(shape, 100), 5), box_mask(shape, (0, 0, 1, 1))
    result = restore(erased(image, mask), mask, sigma=5, model=model)
    assert np.abs(result - 100).max() < 25


def test_an_empty_mask_and_a_constant_image_are_not_errors():
    np.testing.assert_array_equal(inpaint(IMAGE, MASK & False, channel_axis=-1), IMAGE)
    constant = np.full(MASK.shape, 7.25)
    for sigma in ("auto", 0, 2):
        np.testing.assert_allclose(restore(erased(constant, MASK), MASK, sigma=sigma), constant)


def test_the_papers_settings_take_effect():
    truth = clutter((32, 32)).repeat(3, axis=0).repeat(3, axis=1) // 2
    image = noisy(truth, 15)

    def run(**settings):
        return denoise(image, sigma=15, model="paper-coupled", **settings)

    assert psnr(run(), truth) > psnr(image, truth) + 1.5
    assert rms(run(h=1e-3), image) < 1e-3
    assert rms(run(fidelity=100), image) < rms(run(fidelity=1), image) < rms(run(), image)
    for array in (image, da.from_array(image)):
        settled = denoise(array, sigma=15, model="paper", max_iterations=5, tolerance=10)
        np.testing.assert_array_equal(settled, run(max_iterations=1))
