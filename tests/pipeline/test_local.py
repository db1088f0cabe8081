"""A small mask on a large image costs what the mask does."""

import dask.array as da
import numpy as np
import pytest
import tifffile
import zarr
from skimage.data import camera

from tiled_nlgmm import inpaint, restore_file

from ..images import rms

CLEAN = np.pad(camera(), ((0, 3700), (0, 4700)), "symmetric").clip(1)
MASK = np.zeros(CLEAN.shape, bool)
MASK[2000:2090, 2000:2100] = MASK[2300:2304, 2000:2500] = True
DAMAGED = np.where(MASK, np.uint8(255), CLEAN)


class Watched:
    """An array that notes which of its parts are read."""

    shape, dtype, ndim = DAMAGED.shape, DAMAGED.dtype, 2

    def __init__(self):
        self.seen = np.zeros(self.shape, bool)

    def __getitem__(self, key):
        self.seen[key] = True
        return DAMAGED[key]


@pytest.fixture(scope="module")
def mended():
    return inpaint(DAMAGED, MASK, only_mask=True, fill="accurate")


def test_it_is_about_as_good_as_with_the_whole_image(mended):
    assert np.array_equal(mended[~MASK], CLEAN[~MASK])
    assert rms(mended, CLEAN, MASK) < 1.15 * rms(
        inpaint(DAMAGED, MASK, fill="accurate"), CLEAN, MASK
    )


def test_a_lazy_image_gives_the_same_bits_and_is_mostly_not_read(mended):
    source = Watched()
    lazy = da.from_array(source, 256, name=False, meta=DAMAGED[:0, :0])
    result = inpaint(lazy, MASK, only_mask=True, fill="accurate", chunks=256)
    near = np.s_[1536:2560, 1536:2560]
    assert np.array_equal(result[near].compute(), mended[near])
    assert source.seen.mean() < 0.7


def test_a_job_gives_the_same_bits_and_says_what_it_did_not_look_at(mended, tmp_path):
    tifffile.imwrite(tmp_path / "in.tif", DAMAGED, tile=(256, 256))
    tifffile.imwrite(tmp_path / "mask.tif", MASK.astype(np.uint8), tile=(256, 256))
    options = {
        "task": "inpaint",
        "mask": tmp_path / "mask.tif",
        "only_mask": True,
        "fill": "accurate",
    }
    summary = restore_file(
        tmp_path / "in.tif",
        tmp_path / "out.zarr",
        chunks=400,
        report=tmp_path / "r.html",
        **options,
    )
    (_, array), *_ = zarr.open(tmp_path / "out.zarr").arrays()
    assert np.array_equal(array[:], mended)
    assert summary.filled == MASK.sum()
    assert any("surroundings" in note for note in summary.notes)


def test_other_holes_stay_whether_they_are_seen_or_not():
    gappy = DAMAGED.copy()
    gappy[::400] = 0
    result = inpaint(gappy, MASK, nodata=0, only_mask=True)
    assert np.array_equal(result[~MASK], gappy[~MASK])
    assert result[MASK].all()


def test_a_mask_far_out_at_sea_is_still_filled_from_the_land():
    island = np.zeros_like(CLEAN)
    island[:100, 1100:1200] = 77
    assert (inpaint(island, MASK, nodata=0, only_mask=True)[MASK] == 77).all()
