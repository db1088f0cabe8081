import numpy as np
import pytest
import rasterio
import tifffile
import xarray as xr
import zarr
from PIL import Image

from tiled_nlgmm import restore

from .images import SHARED, box_mask, clutter, needs_shared_data
from .waiting import python

IMAGE = clutter((150, 170, 3))
MASK = box_mask(IMAGE.shape, (20, 30, 25, 15))
WRITERS = {
    "png": lambda path: Image.fromarray(IMAGE).save(path),
    "tif": lambda path: tifffile.imwrite(path, IMAGE, compression="lzw"),
    "zarr": lambda path: zarr.save_array(path, IMAGE),
}
READERS = {"png": Image.open, "tif": tifffile.imread, "zarr": lambda path: xr.open_zarr(path).image}


@pytest.fixture(autouse=True)
def files(in_tmp_path):
    Image.fromarray(MASK).save("mask.png")
    WRITERS["png"]("in.png")


@pytest.fixture(scope="module")
def expected():
    return restore(IMAGE, MASK, sigma=(4, 5, 4), channel_axis=-1)


@pytest.mark.parametrize("source", WRITERS)
@pytest.mark.parametrize("destination", READERS)
def test_files_give_the_same_bits_as_arrays(cli, tmp_path, expected, source, destination):
    WRITERS[source](f"in.{source}")
    cli(
        "restore",
        f"in.{source}",
        f"out.{destination}",
        "--mask",
        "mask.png",
        "--sigma",
        "4,5,4",
        "--chunks",
        64,
    )
    np.testing.assert_array_equal(READERS[destination](f"out.{destination}"), expected)
    assert [path.name for path in tmp_path.glob("out*")] == [f"out.{destination}"]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("denoise absent.tif out.tif", "absent.tif does not exist"),
        ("denoise in.png mask.png", "pass --overwrite"),
        ("denoise in.png in.png --overwrite", "would change the input"),
        ("inpaint in.png mask.png --mask mask.png --overwrite", "would change the input"),
        ("denoise in.png out.gif", "end it in one of"),
        ("denoise in.png nowhere/out.png", "does not exist"),
        ("denoise in.png out.png --sigma -3", "negative"),
        ("denoise in.png out.png --sigma much", "not a number"),
        ("inpaint in.png out.png --patch-size 6", "even"),
        ("inpaint in.png out.png --mask small.png", "give a mask"),
        ("inpaint in.png out.png --mask full.png", "no known pixel"),
    ],
)
def test_bad_input_gets_one_line_and_changes_nothing(refusal, tmp_path, arguments, words):
    Image.fromarray(MASK[:40]).save("small.png")
    Image.fromarray(MASK | True).save("full.png")
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert words in refusal(*arguments.split())
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", ["out.png", "out.zarr"])
def test_overwrite_replaces_an_output(cli, name):
    cli("denoise", "in.png", name, "--sigma", 9)
    cli("denoise", "in.png", name, "--sigma", 0, "--overwrite")
    np.testing.assert_array_equal(READERS[name[4:]](name), IMAGE)


def test_help_waits_for_no_heavy_library():
    code = "import sys, tiled_nlgmm.cli; print({'dask', 'numba', 'numpy'} & set(sys.modules))"
    assert python("-c", code).stdout.strip() == "set()"


@needs_shared_data
def test_real_scan_line_gaps_are_all_filled(cli):
    source = SHARED / "damaged" / "landsat7_slcoff_30m_u8.tif"
    cli("inpaint", source, "out.tif", "--nodata", 0)
    with rasterio.open(source) as before, rasterio.open("out.tif") as after:
        assert (after.crs, after.transform) == (before.crs, before.transform)
        old, new = before.read(), after.read()
    assert new.all()
    np.testing.assert_array_equal(new[old > 0], old[old > 0])
