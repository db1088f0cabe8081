"""However a mask was saved, the same pixels are filled."""

import json
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import tifffile
from PIL import Image, ImageFilter, ImageOps
from rasterio import Affine
from scipy.ndimage import maximum_filter

from tiled_nlgmm import inpaint, restore_file

from ..images import box_mask, clutter, erased
from .files import TRANSFORM, inpainted, read_pixels, write_geotiff

pytestmark = pytest.mark.usefixtures("in_tmp_path")
IMAGE = clutter((120, 160))
HOLE = box_mask(IMAGE.shape, (40, 52, 12, 20))
WHITE = HOLE * np.uint8(255)
CORNERS = [(52, 40), (72, 40), (72, 52), (52, 52), (52, 40)]


def filled_by(mask, source=None, **options):
    inpainted(source or write_geotiff("in.tif", IMAGE), mask=mask, **options)
    return read_pixels("filled.tif") > 0


@pytest.mark.parametrize(
    ("name", "pixels"),
    [
        ("ones.png", HOLE.astype(np.uint8)),
        ("white.bmp", WHITE),
        ("one bit.png", HOLE),
        ("one bit.TIF", HOLE),
        ("deep.png", HOLE.astype(np.uint16)),
        ("floats.tif", np.where(HOLE, 1, np.nan).astype(np.float32)),
        ("blue.png", np.dstack([0 * WHITE, 0 * WHITE, WHITE])),
        ("opaque.png", np.dstack([WHITE] * 3 + [WHITE | 255])),
        ("black on clear.png", np.dstack([~WHITE] * 3 + [WHITE])),
        ("rouge à l'été.tif", np.dstack([WHITE | 255, 0 * WHITE, 0 * WHITE, WHITE])),
        ("ringing.JPG", WHITE),
        ("thumbnail.png", WHITE[::4, ::4]),
    ],
)
def test_pictures(name, pixels):
    Image.fromarray(pixels).save(name)
    np.testing.assert_array_equal(filled_by(name), HOLE)


def test_a_soft_edge_is_filled_too():
    soft = Image.fromarray(WHITE).filter(ImageFilter.BoxBlur(1))
    soft.save("soft.png")
    np.testing.assert_array_equal(filled_by("soft.png"), box_mask(HOLE.shape, (39, 51, 14, 22)))


def test_pillows_one_bit_arrays():
    np.testing.assert_array_equal(
        inpaint(IMAGE, np.asarray(Image.fromarray(WHITE).convert("1"))), inpaint(IMAGE, HOLE)
    )


def test_invert_and_grow():
    Image.fromarray(~WHITE).save("keep.png")
    np.testing.assert_array_equal(
        filled_by("keep.png", invert_mask=True, grow=3), box_mask(HOLE.shape, (37, 49, 18, 26))
    )


def test_grow_without_a_mask_widens_nodata():
    source = write_geotiff("in.tif", erased(IMAGE, HOLE), nodata=0)
    np.testing.assert_array_equal(
        filled_by(None, source, grow=2), box_mask(HOLE.shape, (38, 50, 16, 24))
    )


def test_a_mask_of_nearly_everything_draws_a_warning(cli):
    Image.fromarray(~WHITE).save("keep.png")
    assert "--invert-mask" in cli(
        "inpaint", write_geotiff("in.tif", IMAGE), "out.tif", "--mask", "keep.png"
    )
    with pytest.warns(UserWarning, match="covers most"):
        inpaint(IMAGE, ~HOLE)


@pytest.mark.parametrize("options", [{"mask_bits": [3, 9]}, {"mask_values": 0b1001}])
def test_a_qa_band_in_the_image_itself_is_decoded_and_passed_through(options):
    qa = np.where(HOLE, 0b1001, 0b0101).astype(np.uint16)
    source = write_geotiff("in.tif", np.dstack([IMAGE, qa]))
    np.testing.assert_array_equal(filled_by(source, source, mask_band=2, **options), HOLE)
    np.testing.assert_array_equal(read_pixels("out.tif")[..., 1], qa)


def test_masks_by_band_and_by_plane():
    stack = np.stack([clutter((120, 160, 2), seed).transpose(2, 0, 1) for seed in range(3)])
    mask = np.zeros(stack.shape, np.uint8)
    mask[1, 0] = HOLE
    for name, array in (("in.tif", stack), ("mask.tif", mask)):
        tifffile.imwrite(name, array, imagej=True, metadata={"axes": "ZCYX"})
    restore_file("in.tif", "out.tif", task="inpaint", mask="mask.tif", progress=False)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), inpaint(stack, mask, channel_axis=1))


def test_a_raster_on_another_grid():
    coarse = TRANSFORM * Affine.translation(12, 8) * Affine.scale(4)
    write_geotiff("mask.tif", WHITE[8::4, 12:100:4], transform=coarse)
    np.testing.assert_array_equal(filled_by("mask.tif"), HOLE)


def test_a_raster_in_another_crs():
    shifted = "+proj=tmerc +lon_0=3 +k=0.9996 +x_0=0 +datum=WGS84"
    write_geotiff(
        "mask.tif", WHITE, crs=shifted, transform=Affine.translation(-500_000, 0) * TRANSFORM
    )
    np.testing.assert_array_equal(filled_by("mask.tif"), HOLE)


def feature(points, **properties):
    geometry = {"type": "Polygon", "coordinates": [[list(point) for point in points]]}
    return {"type": "Feature", "geometry": geometry, "properties": properties}


ON_MAP = [TRANSFORM * corner for corner in CORNERS]
IN_DEGREES = list(pyproj.Transformer.from_crs(32631, 4326, always_xy=True).itransform(ON_MAP))
NAMED_CRS = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32631"}}


@pytest.mark.parametrize(
    ("document", "encoding"),
    [
        (feature(IN_DEGREES, name="été"), "utf-8-sig"),
        (feature(ON_MAP, name="été"), "cp1252"),
        ({"type": "FeatureCollection", "crs": NAMED_CRS, "features": [feature(ON_MAP)]}, "utf-16"),
        ([feature(CORNERS, objectType="annotation")], "utf-8"),
    ],
)
def test_geojson(document, encoding):
    Path("mask.GeoJSON").write_text(json.dumps(document, ensure_ascii=False), encoding)
    np.testing.assert_array_equal(filled_by("mask.GeoJSON"), HOLE)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_a_mask_drawn_on_a_turned_jpeg_as_displayed(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(IMAGE).save("photo.jpg", exif=exif)
    shown = np.asarray(ImageOps.exif_transpose(Image.open("photo.jpg")))
    hole = box_mask(shown.shape, (10, 20, 8, 8))
    Image.fromarray(hole).save("mask.png")
    np.testing.assert_array_equal(filled_by("mask.png", "photo.jpg"), hole)
    np.testing.assert_array_equal(read_pixels("out.tif")[~hole], shown[~hole])


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("--mask far.tif", "lies outside the image"),
        ("--mask far.json", "no polygon of"),
        ("--mask line.json", "has no area"),
        ("--mask broken.json", "cannot read"),
        ("--mask bands.tif", "--mask-band"),
        ("--mask bands.tif --mask-band 6", "from 1 to 5"),
        ("--mask in.tif --mask-bits 8", "lacks bit 8"),
        ("--invert-mask", "give one with --mask"),
    ],
)
def test_masks_that_cannot_be_meant(refusal, arguments, words):
    write_geotiff("far.tif", WHITE, transform=Affine.translation(1e5, 0) * TRANSFORM)
    write_geotiff("bands.tif", np.dstack([WHITE] * 5))
    Path("far.json").write_text(json.dumps(feature(np.add(CORNERS, 9000).tolist())))
    Path("line.json").write_text(json.dumps({"type": "LineString", "coordinates": CORNERS}))
    Path("broken.json").write_text('{"type": ')
    assert words in refusal(
        "inpaint", write_geotiff("in.tif", IMAGE), "out.tif", *arguments.split()
    )


@pytest.mark.parametrize(
    ("palette", "ground", "saving"),
    [
        ([255, 255, 255, 200, 0, 0, 0, 0, 0], 0, {}),
        ([255, 255, 255, 0, 0, 0, 0, 160, 0], 1, {}),
        ([255, 255, 255, 0, 0, 0, 255, 255, 255], 1, {}),
        ([255, 0, 0, 255, 255, 255, 0, 0, 0], 1, {"transparency": 1}),
    ],
)
def test_an_indexed_picture_is_read_by_index(palette, ground, saving):
    other = np.roll(HOLE, 30, axis=0)
    picture = Image.fromarray(np.select([HOLE, other], [2, 1 - ground], ground).astype("u1"))
    picture.putpalette(palette)
    picture.save("labels.png", **saving)
    np.testing.assert_array_equal(filled_by("labels.png"), HOLE | other)
    np.testing.assert_array_equal(filled_by("labels.png", mask_values=[2]), HOLE)


@pytest.mark.parametrize(
    ("qa", "clear", "holes", "rejected", "margin"),
    [("landsat", 21824, [21762, 54596, 22280, 23888], 1, 0), ("scl", 4, [3, 8, 9, 10], 0, 3)],
)
def test_a_quality_band_gives_the_holes_and_the_collar(qa, clear, holes, rejected, margin):
    collar, band = box_mask(HOLE.shape, (0, 0, 120, 20)), np.full(HOLE.shape, clear, "u2")
    for number, code in enumerate(holes):
        band[10 + 25 * number : 25 + 25 * number, 20:60] = code
    clouds = maximum_filter(band != clear, 2 * margin + 1) & ~collar
    band[collar], band[15, 30] = rejected, clear  # a speck of cloud that was missed
    image = erased(IMAGE.astype("u2"), clouds | collar, 9000)
    image[:, :17] = 0
    source = write_geotiff("in.tif", image)
    np.testing.assert_array_equal(filled_by(write_geotiff("qa.tif", band), source, qa=qa), clouds)
    with rasterio.open("out.tif") as file:
        np.testing.assert_array_equal(file.read_masks(1) == 0, collar)
        assert file.read().max() <= 235


@pytest.mark.parametrize(("qa", "value"), [("landsat", 2720), ("scl", 21824)])
def test_another_kind_of_quality_band_is_refused(refusal, qa, value):
    band = write_geotiff("qa.tif", np.full(HOLE.shape, value, "u2"))
    source = write_geotiff("in.tif", IMAGE)
    assert "is not a" in refusal("inpaint", source, "out.tif", "--mask", band, "--qa", qa)


def test_a_lossless_jpeg_2000_mask_of_ones_is_not_taken_for_ringing():
    storage = {"driver": "JP2OpenJPEG", "reversible": "yes", "quality": 100}
    mask = write_geotiff("mask.jp2", HOLE.astype(np.uint8), **storage)
    np.testing.assert_array_equal(filled_by(mask), HOLE)


def test_grow_erases_nothing_round_the_holes_that_only_mask_leaves():
    source = write_geotiff("in.tif", erased(IMAGE, HOLE), nodata=0)
    filled_by(None, source, detect="hot", only_mask=True, grow=3)
    np.testing.assert_array_equal(read_pixels("out.tif") == 0, HOLE)
