import numpy as np
import pytest
import xarray as xr
from rasterio.fill import fillnodata
from scipy import ndimage
from skimage import data

from tiled_nlgmm import inpaint, restore

from ..images import box_mask, clutter, detail, dropout, erased, noisy, psnr, rms, stripes

TISSUE = data.immunohistochemistry()[:256, :256]
EXTENT = TISSUE.shape[:2]
HOLES = {
    "blocks": box_mask(EXTENT, (30, 40, 40, 40), (150, 160, 50, 50), (170, 40, 30, 30)),
    "stripes": stripes(EXTENT),
    "dropout": dropout(EXTENT),
}
both_fills = pytest.mark.parametrize("fill", ["texture", "accurate"])


def filled(truth, hole, **options):
    return inpaint(
        erased(truth, hole), hole, channel_axis=-1 if truth.ndim == 3 else None, **options
    )


@pytest.mark.parametrize(
    ("kind", "accurate_floor", "texture_floor"),
    [("blocks", 21.0, 19.2), ("stripes", 26.3, 24.5), ("dropout", 33.5, 32.6)],
)
def test_quality_floors(kind, accurate_floor, texture_floor):
    hole = HOLES[kind]
    accurate, texture = (filled(TISSUE, hole, fill=fill) for fill in ("accurate", "texture"))
    assert psnr(accurate, TISSUE, hole) > accurate_floor
    assert psnr(texture, TISSUE, hole) > texture_floor
    assert 0.75 < detail(texture, hole) / detail(TISSUE, hole) < 1.25


@both_fills
@pytest.mark.parametrize("kind", [*HOLES, "wide"])
def test_a_ramp_is_continued(fill, kind):
    ramp = np.add.outer(0.3 * np.arange(256), 0.7 * np.arange(256))
    hole = HOLES.get(kind, box_mask(EXTENT, (41, 53, 150, 141))) & box_mask(
        EXTENT, (8, 8, 240, 240)
    )
    assert np.abs(filled(ramp, hole, fill=fill) - ramp).max() < 0.5


@both_fills
def test_blank_background_stays_blank(fill):
    slide = np.full((400, 600, 3), 240, np.uint8)
    slide[:256, -256:] = TISSUE
    hole = box_mask(slide.shape, (150, 60, 150, 150))
    assert np.abs(filled(slide, hole, fill=fill)[hole] - 240.0).max() <= 1


@both_fills
def test_a_fill_leaves_no_rim(fill):
    hole = HOLES["blocks"]
    across = hole[1:] != hole[:-1]
    steps = [
        np.abs(np.diff(image.astype(float), axis=0))[across].mean()
        for image in (filled(TISSUE, hole, fill=fill), TISSUE)
    ]
    assert steps[0] < 1.1 * steps[1]


@both_fills
@pytest.mark.parametrize("kind", HOLES)
def test_known_bands_guide_a_missing_one(fill, kind):
    mask = HOLES[kind][..., None] & np.array([False, True, False])
    guided, blind = filled(TISSUE, mask, fill=fill), filled(TISSUE, HOLES[kind], fill=fill)
    np.testing.assert_array_equal(guided[~mask], TISSUE[~mask])
    assert psnr(guided, TISSUE, mask) > psnr(blind, TISSUE, mask) + 8


def test_a_periodic_pattern_is_continued():
    truth, hole = np.tile(clutter((24, 24)), (10, 10)), box_mask((240, 240), (100, 100, 40, 40))
    assert psnr(filled(truth, hole), truth, hole) > 30


def test_a_restored_fill_is_as_quiet_as_its_surroundings():
    truth, hole = ndimage.gaussian_filter(clutter(EXTENT, dtype=float), 3), HOLES["blocks"]
    result = restore(erased(noisy(truth, 20), hole), hole, sigma=20)
    assert 0.6 < detail(result, hole) / detail(result, ~hole) < 1.5


@both_fills
def test_uncertainty_ranks_the_errors(fill):
    truth, hole = data.camera()[60:316, 150:406], HOLES["blocks"] | HOLES["stripes"]
    result, uncertainty = filled(truth, hole, fill=fill, return_uncertainty=True)
    np.testing.assert_array_equal(result, filled(truth, hole, fill=fill))
    assert not uncertainty[~hole].any()
    low, high = np.percentile(uncertainty[hole], [50, 90])
    doubtful, sure = uncertainty >= high, hole & (uncertainty <= low)
    assert rms(result, truth, doubtful) > 2 * rms(result, truth, sure)
    assert 0.5 < rms(result, truth, hole) / rms(uncertainty, 0, hole) < 2


def test_an_empty_band_is_left_and_the_others_are_filled():
    hole = HOLES["blocks"]
    result = inpaint(
        np.dstack([erased(TISSUE, hole), 0 * hole]).astype(np.uint8), nodata=0, channel_axis=-1
    )
    np.testing.assert_array_equal(
        result[..., :3], inpaint(erased(TISSUE, hole), nodata=0, channel_axis=-1)
    )
    assert not result[..., 3].any()


def test_a_hidden_summit_is_a_dome_within_the_type_and_the_valid_range():
    radius = np.hypot(*np.indices((200, 200)) - 100)
    hole, peak = radius < 20, np.exp(-((radius / 45) ** 2))
    dem = (1000 + 2000 * peak).astype("f4")
    assert inpaint(dem, hole, fill="accurate").max() > dem[~hole].max() + 100
    assert inpaint(dem, hole).max() <= dem[~hole].max()
    assert inpaint(-dem, hole, fill="accurate").min() < -dem[~hole].max() - 100
    assert inpaint(dem[~hole].max() + 9 - dem, hole, fill="accurate").min() == 0
    assert inpaint((305 * peak).clip(0, 255).astype("u1"), hole, fill="accurate")[hole].min() > 240
    limited = xr.DataArray(erased(dem, hole, np.nan), dims=("y", "x"), attrs={"valid_max": 2700.0})
    assert inpaint(limited, fill="accurate").max() == 2700


@pytest.mark.parametrize("blur", [0, 3])
def test_an_edge_does_not_ring(blur):
    y, x = np.indices((120, 120))
    step = ndimage.gaussian_filter(np.where(x + y / 3 > 80, 900.0, 100.0), blur)
    result = inpaint(step, box_mask(step.shape, (40, 40, 40, 40)), fill="accurate")
    assert step.min() <= result.min() <= result.max() <= step.max()


def test_a_summit_stays_within_what_its_packing_can_store():
    radius = np.hypot(*np.indices((200, 200)) - 100)
    dem = xr.DataArray(
        erased(3000 * np.exp(-((radius / 45) ** 2)), radius < 20, np.nan), dims=("y", "x")
    )
    dem.encoding = {"dtype": "i2", "scale_factor": 0.078, "_FillValue": -32768}
    assert dem.max() < inpaint(dem, fill="accurate").max() < 0.078 * 32767


@pytest.mark.parametrize("kind", HOLES)
def test_the_fast_fill_beats_gdal(kind):
    hole = HOLES[kind]
    bands = [fillnodata(band.astype(np.float32), ~hole) for band in np.moveaxis(TISSUE, -1, 0)]
    fast, deviation = filled(TISSUE, hole, quality="fast", return_uncertainty=True)
    assert psnr(fast, TISSUE, hole) > psnr(np.dstack(bands), TISSUE, hole)
    assert 0.5 < (np.abs(fast - TISSUE.astype(float)) <= deviation)[hole].mean() < 0.9


def test_the_best_fill_is_nearer_the_truth_and_as_sharp():
    hole = HOLES["blocks"]
    usual, best = (filled(TISSUE, hole, quality=each) for each in ("balanced", "best"))
    assert psnr(best, TISSUE, hole) > psnr(usual, TISSUE, hole) + 0.1
    assert 0.75 < detail(best, hole) / detail(TISSUE, hole) < 1.25
