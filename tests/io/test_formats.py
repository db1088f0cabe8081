"""Pixels and metadata survive each format, as other libraries read them."""

import json
from pathlib import Path

import imagecodecs
import numpy as np
import ome_types
import pytest
import rasterio
import rioxarray  # noqa: F401  # for .rio
import tifffile
import xarray as xr
import yaozarrs
import zarr
from PIL import Image, ImageCms
from rasterio.control import GroundControlPoint
from rio_cogeo import cog_validate

from tiled_nlgmm import inpaint
from tiled_nlgmm.io.formats import strips

from ..images import box_mask, clutter, erased
from .files import TRANSFORM, read_pixels, write_geotiff

pytestmark = pytest.mark.usefixtures("in_tmp_path")
IMAGE = clutter((90, 110, 3))
NAMES = ['a "b" <c> &amp; é', "\x1b[31mred"]


@pytest.mark.parametrize("dtype", ["i1", ">u2", ">i4", "u4", "i8", "f2", ">f4", "f8"])
@pytest.mark.parametrize("name", ["Sortie é.TIFF", "out.ome.zarr", "out.cog.tif"])
def test_every_type_is_kept(cli, dtype, name):
    image = (IMAGE[..., 0] / 2.3).astype(dtype)
    tifffile.imwrite("in.tif", image, byteorder=">" if ">" in dtype else "<")
    cli("inpaint", "in.tif", name)
    result = zarr.open_array(f"{name}/0")[:] if name.endswith("zarr") else tifffile.imread(name)
    assert result.dtype.name == image.dtype.name
    np.testing.assert_array_equal(result, image)


@pytest.mark.parametrize("between", ["x.zarr", "x.ome.zarr", "x.cog.tif"])
@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("placing", ["north up", "rotated", "gcps"])
def test_georeferencing_survives_a_round_trip(cli, between, zarr_format, placing):
    gcps = [GroundControlPoint(y, x, 5e5 + x, 4e6 - y, 7) for y, x in ((0, 0), (9, 80), (70, 3))]
    options = {
        "north up": {},
        "rotated": {"transform": TRANSFORM * rasterio.Affine.rotation(20)},
        "gcps": {"transform": None, "gcps": gcps},
    }[placing]
    write_geotiff("in.tif", IMAGE[..., :2].astype("i2"), nodata=-9999, **options)
    with rasterio.open("in.tif", "r+") as dataset:
        dataset.scales, dataset.offsets, dataset.descriptions = (0.5, 2), (1, -3), ("red", "nir")
        dataset.units = ("K", "m")
        dataset.update_tags(sensor="TM")
        dataset.update_tags(2, wavelength="830")
    cli("inpaint", "in.tif", between, "--zarr-format", zarr_format)
    cli("inpaint", between, "out.tif")
    with rasterio.open("in.tif") as before, rasterio.open("out.tif") as after:
        for name in ("crs", "transform", "nodata", "scales", "offsets", "descriptions", "units"):
            assert getattr(after, name) == getattr(before, name), name
        assert [(p.row, p.x, p.z) for p in after.gcps[0]] == [
            (p.row, p.x, p.z) for p in before.gcps[0]
        ]
        assert (after.tags()["sensor"], after.tags(2)["wavelength"]) == ("TM", "830")
        np.testing.assert_array_equal(after.read(), before.read())


def test_zarr_opens_in_xarray_and_format_2_in_gdal(cli):
    write_geotiff("in.tif", erased(IMAGE[..., 0], np.s_[:, :30]), nodata=0)
    for version in (2, 3):
        cli("inpaint", "in.tif", f"v{version}.zarr", "--zarr-format", version)
        image = xr.open_zarr(f"v{version}.zarr", decode_coords="all").image
        assert (image.rio.crs, image.rio.transform()) == ("EPSG:32631", TRANSFORM)
        assert image.spatial_ref.grid_mapping_name == "transverse_mercator"
        assert image.isnull().sum() == 90 * 30
    with rasterio.open("v2.zarr") as dataset:
        assert (dataset.crs, dataset.transform, dataset.nodata) == ("EPSG:32631", TRANSFORM, 0)
        np.testing.assert_array_equal(dataset.read(1), read_pixels("in.tif"))


def test_a_cog_is_valid_and_says_what_png_loses(cli):
    write_geotiff("in.tif", clutter((700, 1200)))
    cli("inpaint", "in.tif", "out.cog.tif")
    assert cog_validate("out.cog.tif", strict=True, quiet=True)[0]
    assert "PNG cannot hold the CRS, the transform" in cli("inpaint", "in.tif", "out.png")


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_a_stack_keeps_its_axes_sizes_and_names_through_ome(cli, zarr_format):
    stack = clutter((520, 40, 12)).transpose(2, 0, 1).reshape(2, 3, 2, 520, 40)
    ome = {"axes": "TZCYX", "PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2}
    tifffile.imwrite("in.ome.tif", stack, metadata=ome | {"Channel": {"Name": ["a", "b"]}})
    cli("inpaint", "in.ome.tif", "x.ome.zarr", "--zarr-format", zarr_format)
    yaozarrs.validate_zarr_store("x.ome.zarr")
    group = zarr.open_group("x.ome.zarr")
    np.testing.assert_array_equal(group["0"], stack.swapaxes(1, 2))
    assert (
        np.abs(group["1"][0, 0, 0] - stack[0, 0, 0].reshape(260, 2, 20, 2).mean((1, 3))).max()
        <= 0.5
    )
    attributes = group.attrs.asdict()
    for channel, name in zip(
        attributes.get("ome", attributes)["omero"]["channels"], NAMES, strict=True
    ):
        channel["label"] = name
    del attributes["tiled_nlgmm_metadata"]
    group.attrs.put(attributes)
    assert "\x1b" not in cli("info", "x.ome.zarr")
    cli("inpaint", "x.ome.zarr", "out.ome.tif")
    pixels = ome_types.from_tiff("out.ome.tif", validate=True).images[0].pixels
    assert [channel.name for channel in pixels.channels] == [NAMES[0], "\ufffd[31mred"]
    assert (pixels.physical_size_x, pixels.physical_size_z) == (0.25, 2)
    with tifffile.TiffFile("out.ome.tif") as tiff:
        assert [level.shape[-2] for level in tiff.series[0].levels] == [520, 260]
        np.testing.assert_array_equal(tiff.asarray(), stack.swapaxes(1, 2))


@pytest.mark.parametrize("name", ["out.png", "out.tif", "out.ome.tif"])
def test_a_scans_profile_and_resolution_are_kept(cli, name):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    Image.fromarray(IMAGE).save("in.jpg", icc_profile=profile, dpi=(600, 300))
    cli("inpaint", "in.jpg", name)
    with Image.open(name) as result:
        assert result.info["icc_profile"] == profile
        assert result.info["dpi"] == pytest.approx((600, 300), rel=1e-4)
        np.testing.assert_array_equal(result, Image.open("in.jpg"))


@pytest.mark.parametrize(("photometric", "bands"), [("miniswhite", ()), ("separated", (4,))])
def test_a_scans_colours_keep_their_meaning(cli, photometric, bands):
    image = clutter((40, 50, *bands))
    tifffile.imwrite("in.tif", image, photometric=photometric)
    cli("inpaint", "in.tif", "out.tif")
    with tifffile.TiffFile("out.tif") as tiff:
        assert tiff.pages[0].photometric.name.lower() == photometric
        np.testing.assert_array_equal(tiff.asarray(), image)


def test_a_deep_colour_png_and_its_world_file(cli):
    image = IMAGE.astype(np.uint16) * 251
    Path("in.png").write_bytes(imagecodecs.png_encode(image))
    Path("in.pgw").write_text("30\n0\n0\n-30\n500015\n4599985\n")
    cli("inpaint", "in.png", "out.png")
    np.testing.assert_array_equal(imagecodecs.imread("out.png"), image)
    assert json.loads(cli("info", "in.png", "--json"))["transform"] == list(TRANSFORM)[:6]


@pytest.mark.parametrize("format", ["NETCDF3_CLASSIC", "NETCDF4"])
def test_netcdf_times_are_restored_one_by_one(cli, refusal, format):
    hole = box_mask(IMAGE.shape, (30, 30, 9, 9))
    values = np.moveaxis(erased(IMAGE / 10 + 270, hole, np.nan), -1, 0)
    coords = {
        "time": xr.date_range("2020", periods=3),
        "lat": np.arange(90) / 7,
        "lon": np.arange(110) / 7,
    }
    dataset = xr.Dataset({name: (tuple(coords), values) for name in ("heat", "rain")}, coords)
    packing = {"dtype": "i2", "scale_factor": 0.1, "add_offset": 270, "_FillValue": -1}
    dataset.to_netcdf("in.nc", format=format, encoding={"heat": packing})
    assert "--variable: heat, rain" in refusal("inpaint", "in.nc", "out.zarr")
    cli("inpaint", "in.nc", "out.zarr", "--variable", "heat")
    result, before = xr.open_zarr("out.zarr").image, xr.load_dataset("in.nc").heat
    xr.testing.assert_equal(result.where(before.notnull()).drop_vars("spatial_ref"), before)
    np.testing.assert_allclose(result[1], inpaint(IMAGE[..., 1].astype("i2"), hole) / 10 + 270)
    assert "further bands" in cli("inpaint", "in.nc", "out.tif", "--variable", "heat")


def test_a_vrt_mosaic_and_a_url(cli, refusal):
    sources = ""
    for left in (0, 55):
        write_geotiff(f"{left}.tif", IMAGE[:, left : left + 55, 0])
        sources += (
            f'<SimpleSource><SourceFilename relativeToVRT="1">{left}.tif</SourceFilename>'
            '<SrcRect xOff="0" yOff="0" xSize="55" ySize="90"/>'
            f'<DstRect xOff="{left}" yOff="0" xSize="55" ySize="90"/></SimpleSource>'
        )
    band = f'<VRTRasterBand dataType="Byte" band="1">{sources}</VRTRasterBand>'
    Path("in.vrt").write_text(f'<VRTDataset rasterXSize="110" rasterYSize="90">{band}</VRTDataset>')
    assert "would change the input" in refusal("inpaint", "in.vrt", "55.tif", "--overwrite")
    cli("inpaint", "in.vrt", "out.tif")
    np.testing.assert_array_equal(read_pixels("out.tif"), IMAGE[..., 0])
    zarr.save_array("memory://images/in.zarr", IMAGE)
    cli("inpaint", "memory://images/in.zarr", "out.png")
    np.testing.assert_array_equal(Image.open("out.png"), IMAGE)


@pytest.mark.parametrize(
    ("dtype", "options"),
    [
        ("u1", {"compression": "lzw", "predictor": True}),
        (">u2", {"compression": "zlib", "predictor": True, "byteorder": ">"}),
        ("f4", {"compression": "zstd", "predictor": True}),
        ("u1", {"compression": "packbits"}),
    ],
)
def test_one_huge_strip_is_decoded_through_a_file(cli, monkeypatch, dtype, options):
    monkeypatch.setattr(strips, "HUGE", 1000)
    tifffile.imwrite("in.tif", IMAGE.astype(dtype), photometric="rgb", rowsperstrip=90, **options)
    assert "import" in json.loads(cli("inpaint", "in.tif", "out.tif", "--json"))["stages"]
    np.testing.assert_array_equal(read_pixels("out.tif"), IMAGE)


def test_the_uncertainty_is_written_on_the_images_grid(cli):
    hole = box_mask(IMAGE.shape, (30, 30, 9, 9))
    cli(
        "inpaint",
        write_geotiff("in.tif", erased(IMAGE, hole), nodata=0),
        "out.zarr",
        "--uncertainty",
        "sd.tif",
    )
    _, expected = inpaint(IMAGE, hole, channel_axis=-1, return_uncertainty=True)
    np.testing.assert_array_equal(read_pixels("sd.tif"), expected)
    with rasterio.open("sd.tif") as dataset:
        assert (dataset.transform, dataset.nodata) == (TRANSFORM, None)


def test_ycbcr_comes_back_as_rgb(cli):
    Image.fromarray(IMAGE).convert("YCbCr").save("in.tif")
    cli("inpaint", "in.tif", "out.tif")
    np.testing.assert_allclose(read_pixels("out.tif") / 1, IMAGE, atol=4)


def test_a_crs_that_geotiff_cannot_hold_is_named(cli):
    write_geotiff(
        "in.tif", IMAGE, crs="+proj=ob_tran +o_proj=longlat +o_lat_p=40 +lon_0=10 +R=6371229"
    )
    assert "cannot hold this CRS" in cli("inpaint", "in.tif", "out.tif")
