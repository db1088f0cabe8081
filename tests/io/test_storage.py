"""How an output is stored: its codec, and its pyramid."""

import os

import numpy as np
import openslide
import pytest
import rasterio
import tifffile
from PIL import Image

from tiled_nlgmm import InputError

from ..images import box_mask, clutter
from .files import read_pixels, run, write_geotiff

pytestmark = pytest.mark.usefixtures("in_tmp_path")
GREY = clutter((64, 80))


def write_slide(description=None):
    slide, path = clutter((700, 1100, 3)), "in.tif"
    with tifffile.TiffWriter(path) as file:
        for level in range(4):
            options = {
                "compressionargs": {"level": 80},
                "subfiletype": int(level > 0),
                "description": description,
            }
            file.write(
                slide[:: 2**level, :: 2**level],
                tile=(128, 128),
                compression="jpeg",
                metadata=None,
                **options,
            )
    Image.fromarray(box_mask(slide.shape, (300, 300, 4, 90))).save("mask.png")
    return tifffile.imread(path, key=0)


@pytest.mark.parametrize("description", [None, '{"shape": [700, 1100, 3]}'])
@pytest.mark.parametrize("output", ["out.tif", "out.cog.tif"])
def test_a_pyramid_stays_one_and_its_growth_is_named(output, description):
    slide = write_slide(description=description)
    assert "--compress" in " ".join(run("in.tif", output, mask="mask.png"))
    with openslide.OpenSlide(output) as opened:
        assert opened.level_count >= 3
        np.testing.assert_array_equal(
            opened.read_region((0, 0), 0, (99, 99)).convert("RGB"), slide[:99, :99]
        )


@pytest.mark.parametrize("output", ["out.tif", "out.cog.tif", "out.ome.tif"])
@pytest.mark.parametrize(
    ("compress", "code"), [("same", 7), ("jpeg:70", 7), ("zstd", 50000), ("lzw", 5), ("none", 1)]
)
def test_codecs(output, compress, code):
    slide = write_slide()
    run("in.tif", output, compress=compress)
    with tifffile.TiffFile(output) as tiff:
        assert {level.keyframe.compression for level in tiff.series[0].levels} == {code}
        assert abs(tiff.asarray() - 1.0 * slide).mean() <= (4 if code == 7 else 0)
    assert code != 7 or os.path.getsize(output) < 1.3 * os.path.getsize("in.tif")


@pytest.mark.parametrize("output", ["out.zarr", "out.ome.zarr", "out.nc"])
@pytest.mark.parametrize("compress", ["deflate", "zstd", "none"])
def test_other_formats_codecs(output, compress):
    write_geotiff("in.tif", GREY)
    run("in.tif", output, compress=compress)
    run(output, "back.tif", compress="same")
    with rasterio.open("back.tif") as file:
        assert (file.profile.get("compress", "none"), file.crs) == (
            compress,
            rasterio.CRS.from_epsg(32631),
        )
    np.testing.assert_array_equal(read_pixels("back.tif"), GREY)


@pytest.mark.parametrize(
    ("output", "compress"),
    [("out.tif", "jpeg"), ("out.png", "lzw"), ("out.tif", "jpeg:0"), ("out.tif", "rar")],
)
def test_a_codec_that_cannot_be_is_refused(output, compress):
    tifffile.imwrite("in.tif", GREY.astype("u2"))
    with pytest.raises(InputError, match="compress"):
        run("in.tif", output, compress=compress)


def test_many_bands_are_jpeg_one_by_one_but_not_in_a_cog():
    write_geotiff("in.tif", image := clutter((64, 80, 6)))
    run("in.tif", "out.tif", compress="jpeg:98")
    np.testing.assert_allclose(read_pixels("out.tif"), image, atol=4)
    with pytest.raises(InputError, match="for colours"):
        run("in.tif", "out.cog.tif", compress="jpeg")
