import netCDF4
import numpy as np
import pytest
import rioxarray
import xarray as xr

from tiled_nlgmm import InputError, denoise, inpaint

from .images import box_mask, clutter, erased, noisy
from .io.files import TRANSFORM, write_geotiff
from .waiting import python

IMAGE = clutter((70, 90, 3))
HOLE = box_mask(IMAGE.shape, (20, 30, 12, 15))
DATA = xr.DataArray(IMAGE, {"y": np.arange(70), "x": np.arange(90)}, ("y", "x", "band"))
MASK = DATA.isel(band=0).copy(data=HOLE)


@pytest.fixture(scope="module")
def filled():
    return DATA.copy(data=inpaint(IMAGE, HOLE, channel_axis=-1))


@pytest.mark.parametrize("options", [{}, {"chunks": 40}, {"chunks": 40, "masked": True}])
def test_what_rioxarray_opens_keeps_its_labels(tmp_path, filled, options):
    data = rioxarray.open_rasterio(
        write_geotiff(tmp_path / "in.tif", erased(IMAGE, HOLE), nodata=0), **options
    )
    result = data.nlgmm.inpaint()
    assert (result.chunks, result.attrs, result.encoding) == (
        data.chunks,
        data.attrs,
        data.encoding,
    )
    assert (result.rio.crs, result.rio.transform()) == ("EPSG:32631", TRANSFORM)
    np.testing.assert_array_equal(result.round().transpose("y", "x", "band"), filled)


def test_dims_are_found_by_name_in_any_order(filled):
    data = DATA.expand_dims(time=2).transpose("x", "band", "y", "time")
    result = data.nlgmm.inpaint(MASK.T.isel(y=slice(None, None, -1)))
    assert result.isel(time=1).transpose(*DATA.dims).identical(filled)


def test_dims_may_be_given(filled):
    names = {"y": "along", "x": "across", "band": "stain"}
    data = DATA.rename(names).transpose("across", "stain", "along")
    result = inpaint(
        data,
        MASK.rename(y="along", x="across"),
        channel_axis="stain",
        spatial_dims=("along", "across"),
    )
    assert result.transpose(*names.values()).identical(filled.rename(names))
    with pytest.raises(InputError, match="no dim 'colour'"):
        inpaint(data, channel_axis="colour")


def test_a_datasets_images_are_restored_and_the_rest_is_kept(tmp_path, filled):
    dataset = xr.Dataset(
        {"rgb": DATA, "grey": DATA[..., 0], "flag": MASK, "gain": ("band", [1, 2, 3])},
        attrs={"a": 1},
    )
    dataset.to_zarr(tmp_path / "in.zarr", consolidated=False)
    lazy = xr.open_zarr(tmp_path / "in.zarr", consolidated=False)
    result, uncertainty = lazy.nlgmm.inpaint(MASK, return_uncertainty=True)
    assert result.rgb.chunks
    assert result.rgb.encoding == lazy.rgb.encoding
    assert result.identical(dataset.assign(rgb=filled, grey=DATA[..., 0].nlgmm.inpaint(HOLE)))
    assert set(uncertainty) == {"rgb", "grey"}


def test_noise_is_estimated_by_band():
    sigma = DATA.copy(data=noisy(0 * IMAGE, np.array([2, 4, 8]))).nlgmm.estimate_noise()
    np.testing.assert_allclose(sigma, [2, 4, 8], rtol=0.1)


@pytest.mark.parametrize("modules", ["tiled_nlgmm, xarray", "xarray, tiled_nlgmm"])
def test_the_accessor_is_there_whichever_is_imported_first(modules):
    code = f"import {modules}; print(hasattr(xarray.Dataset(), 'nlgmm'))"
    assert python("-c", code).stdout.strip() == "True"


def test_floats_are_saved_without_the_range_and_sign_of_their_packing(tmp_path):
    stored = xr.DataArray(15_000 + IMAGE[..., 0].astype("i2"), dims=("y", "x"), name="heat")
    stored.attrs = {"scale_factor": 0.02, "valid_range": np.array([7500, 30_000], "i2")}
    unpacked = xr.decode_cf(stored.to_dataset()).heat
    inpaint(unpacked, HOLE, dtype="float32").to_netcdf(tmp_path / "out.nc")
    with netCDF4.Dataset(tmp_path / "out.nc") as file:
        assert not np.ma.is_masked(file["heat"][:])
    stored.attrs = {"_Unsigned": "true", "_FillValue": np.int16(-1)}
    result = denoise(stored.where(~HOLE, -1), sigma=1, dtype="float32")
    assert (result.to_numpy()[HOLE] == result.attrs["_FillValue"]).all()


def test_a_guide_with_one_date_that_the_image_lacks_serves_every_date():
    days = np.array(["2020-01-01", "2020-01-09", "2020-03-01"], "M8[ns]")
    series = DATA.rename(band="time").assign_coords(time=days)
    one, undated = (inpaint(series[..., :2], HOLE, guide=series[..., at]) for at in ([2], 2))
    xr.testing.assert_identical(one, undated)


def test_bands_that_are_denoised_across_share_one_sigma():
    with pytest.raises(InputError, match="share one sigma"):
        denoise(DATA, sigma=(0, 5, 9), across="band")
