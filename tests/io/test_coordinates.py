"""Where image and mask both have coordinates, they meet by coordinates."""

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from rasterio import Affine

from tiled_nlgmm import InputError, inpaint

from ..images import box_mask, hills
from .files import inpainted, read_pixels, write_geotiff

pytestmark = pytest.mark.usefixtures("in_tmp_path")
HOLE = box_mask((96, 96), (40, 60, 10, 10), (10, 20, 5, 5))
STEPS = np.arange(96)
GRIDS = {
    "metres": {"y": 5e6 - 10.0 * STEPS, "x": 5e5 + 10.0 * STEPS},
    "fine": {"y": 5e6 - 0.7 * STEPS, "x": 5e5 + 0.7 * STEPS},
    "uneven": {"lat": 30 + STEPS / 10 + STEPS**2 / 300, "lon": STEPS / 7},
    "globe": {"lat": 47.5 - STEPS, "lon": 3.75 * STEPS},
    "pacific": {"lat": 20 - STEPS / 5, "lon": 170 + STEPS / 5},
}


def westwards(mask):
    return mask.assign_coords(lon=(mask.lon + 180) % 360 - 180)


def in_float32(mask):
    return mask.assign_coords({dim: mask[dim].astype("f4") for dim in mask.dims})


def filled_by(image, mask, as_files):
    if not as_files:
        return (inpaint(image, mask, fill="accurate") != image).to_numpy()
    image.to_dataset(name="v").to_netcdf("in.nc")
    mask.astype("u1").to_dataset(name="m").to_netcdf("mask.nc")
    inpainted("in.nc", mask="mask.nc", filled_mask="filled.zarr")
    return xr.open_zarr("filled.zarr").image.to_numpy() > 0


@pytest.mark.filterwarnings("ignore:the mask reaches")
@pytest.mark.parametrize("as_files", [False, True])
@pytest.mark.parametrize(
    ("grid", "change"),
    [
        ("metres", lambda mask: mask[5:, 13:]),
        ("metres", lambda mask: mask[::-1].T.rename(x="easting", y="northing")),
        ("fine", in_float32),
        ("uneven", lambda mask: in_float32(mask[:3:-1, 9:80])),
        ("globe", lambda mask: westwards(mask).sortby("lon")),
        ("pacific", lambda mask: westwards(mask[:, 4:])),
    ],
)
def test_grids_meet(grid, change, as_files):
    image = xr.DataArray(hills() + HOLE * 500, GRIDS[grid], list(GRIDS[grid]))
    np.testing.assert_array_equal(filled_by(image, change(image.copy(data=HOLE)), as_files), HOLE)


@pytest.mark.parametrize("as_files", [False, True])
def test_dates_meet_or_are_refused(as_files):
    days = np.datetime64("2020-05-01", "ns") + np.array([0, 5, 15]) * np.timedelta64(1, "D")
    holes = np.stack([np.roll(HOLE, 7 * step, 0) for step in range(3)])
    image = xr.DataArray(
        hills() + holes * 500, {"time": days} | GRIDS["metres"], ("time", "y", "x")
    )
    mask = image.copy(data=holes).assign_coords(time=days + np.timedelta64(10, "h"))
    np.testing.assert_array_equal(filled_by(image[1:], mask[::-1], as_files), holes[1:])
    with pytest.raises(InputError, match="time=2020-05-16"):
        filled_by(image[1:], mask[:2], as_files)


def test_a_shifted_mask_of_the_images_shape_is_moved_and_says_what_it_misses():
    image = xr.DataArray(hills() + HOLE * 500, GRIDS["metres"], ("y", "x"))
    mask = image.copy(data=np.roll(HOLE, -15, 1)).assign_coords(x=image.x + 150)
    with pytest.warns(UserWarning, match="reaches 84%"):
        np.testing.assert_array_equal(filled_by(image, mask, False), HOLE)


def test_masks_that_cannot_meet_are_refused():
    image = xr.DataArray(hills(), GRIDS["metres"], ("y", "x")).rio.write_crs(32631)
    mask = image.copy(data=HOLE)
    with pytest.raises(InputError, match="outside the image along x"):
        inpaint(image, mask.assign_coords(x=STEPS))
    with pytest.raises(InputError, match="reproject"):
        inpaint(image, mask.rio.write_crs(32632))
    swath = xr.DataArray(hills(), {"lat": (("y", "x"), np.add.outer(STEPS, STEPS / 9))}, ("y", "x"))
    with pytest.raises(InputError, match="lat differs"):
        inpaint(swath, swath.copy(data=HOLE).assign_coords(lat=swath.lat + 3))


def test_a_geotiff_from_0_to_360_meets_one_from_minus_180():
    write_geotiff("in.tif", hills(), crs=4326, transform=Affine(3.75, 0, 0, 0, -1, 48))
    mask = np.roll(HOLE, 48, axis=1).astype("u1")
    write_geotiff("mask.tif", mask, crs=4326, transform=Affine(3.75, 0, -180, 0, -1, 48))
    assert not inpainted("in.tif", mask="mask.tif").notes
    np.testing.assert_array_equal(read_pixels("filled.tif") > 0, HOLE)


@pytest.mark.parametrize("as_files", [False, True])
def test_longitudes_out_of_order_and_coordinates_beside_the_dims(as_files):
    image = xr.DataArray(
        hills() + HOLE * 500, {"lat": STEPS / 2, "lon": STEPS - 48.0}, ("lat", "lon")
    )
    mask = image.copy(data=HOLE).assign_coords(lon=image.lon % 360).sortby("lon")
    np.testing.assert_array_equal(filled_by(image, mask, as_files), HOLE)
    image, mask = (each.swap_dims(lat="y", lon="x") for each in (image, mask[::-1]))
    np.testing.assert_array_equal(filled_by(image, mask, as_files), HOLE)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_an_afternoon_meets_its_own_days_mask(calendar):
    holes = np.stack([np.roll(HOLE, 7 * step, 0) for step in range(3)])
    times = xr.date_range("2020-05-01 13:30", periods=3, calendar=calendar)
    image = xr.DataArray(hills() + holes * 500, {"time": times}, ("time", "y", "x"))
    mask = image.copy(data=holes).assign_coords(time=xr.date_range("2020-05-01", periods=3))
    np.testing.assert_array_equal(filled_by(image[:2], mask, False), holes[:2])
    np.testing.assert_array_equal(filled_by(image[1], mask, False), holes[1])


def test_swaths_that_differ_are_refused_in_files_too():
    grids = {
        "lat": (("y", "x"), np.add.outer(STEPS, STEPS / 9) / 4),
        "lon": (("y", "x"), np.add.outer(STEPS / 9, STEPS)),
    }
    image = xr.DataArray(hills() + HOLE * 500, grids, ("y", "x"))
    np.testing.assert_array_equal(filled_by(image, image.copy(data=HOLE), True), HOLE)
    with pytest.raises(InputError, match="other latitudes"):
        filled_by(image, image.copy(data=HOLE)[::-1], True)


def test_a_computed_mask_does_not_inherit_the_images_nodata():
    image = xr.DataArray(hills() + HOLE * 500, dims=("y", "x"), attrs={"_FillValue": 255})
    np.testing.assert_array_equal(filled_by(image, image.copy(data=HOLE * 255), False), HOLE)
