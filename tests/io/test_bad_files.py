"""A bad file is refused by name, and nothing is written or lost."""

import os
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
import xarray as xr
import zarr
from PIL import Image

from ..images import clutter
from .files import write_geotiff

pytestmark = pytest.mark.usefixtures("in_tmp_path")
IMAGE = clutter((300, 300))
WRITERS = {
    "plain.tif": lambda path: tifffile.imwrite(path, IMAGE),
    "tiled.tif": lambda path: tifffile.imwrite(path, IMAGE, tile=(64, 64), compression="zlib"),
    "stack.ome.tif": lambda path: tifffile.imwrite(path, np.stack([IMAGE] * 5)),
    "imagej.tif": lambda path: tifffile.imwrite(path, np.stack([IMAGE] * 5), imagej=True),
    "pages.tif": lambda path: tifffile.imwrite(
        path, np.stack([IMAGE] * 5), metadata=None, compression="zlib"
    ),
    "geo.tif": lambda path: write_geotiff(path, IMAGE, compress="lzw"),
    "scene.jp2": lambda path: write_geotiff(path, IMAGE, driver="JP2OpenJPEG"),
    "picture.png": lambda path: Image.fromarray(IMAGE).save(path),
    "picture.jpg": lambda path: Image.fromarray(IMAGE).save(path),
    "picture.bmp": lambda path: Image.fromarray(IMAGE).save(path),
    "classic.nc": lambda path: xr.DataArray(IMAGE / 1).to_netcdf(path, format="NETCDF3_CLASSIC"),
    "hdf.nc": lambda path: xr.DataArray(IMAGE).to_netcdf(path),
}


def assert_refused(refusal, name):
    before = set(os.listdir())
    assert name in refusal("denoise", name, "out.zarr")
    assert set(os.listdir()) == before


@pytest.mark.parametrize("kept", [0, 0.6])
@pytest.mark.parametrize("name", WRITERS)
def test_a_truncated_file(refusal, name, kept):
    WRITERS[name](name)
    os.truncate(name, int(kept * os.path.getsize(name)))
    assert_refused(refusal, name)


@pytest.mark.parametrize("name", ["tiled.tif", "geo.tif", "picture.png"])
def test_garbage_in_the_middle(refusal, name):
    WRITERS[name](name)
    with open(name, "r+b") as file:
        file.seek(os.path.getsize(name) // 3)
        file.write(b"\xff" * 9000)
    assert_refused(refusal, name)


def test_a_corrupt_chunk(refusal):
    zarr.save_array("in.zarr", IMAGE)
    Path("in.zarr/c/0/0").write_bytes(b"nonsense")
    assert_refused(refusal, "in.zarr")


@pytest.mark.parametrize("options", [{}, {"compression": "zlib"}, {"tile": (64, 64)}])
def test_a_tiff_that_claims_an_absurd_size(refusal, options):
    tifffile.imwrite("in.tif", IMAGE, metadata=None, **options)
    with tifffile.TiffFile("in.tif", mode="r+") as tiff:
        for name in ("ImageWidth", "ImageLength", "RowsPerStrip"):
            if name in tiff.pages[0].tags:
                tiff.pages[0].tags[name].overwrite(2_000_000)
    assert_refused(refusal, "in.tif")


def test_other_files_that_claim_an_absurd_size(refusal):
    WRITERS["picture.png"]("in.png")
    encoded = Path("in.png").read_bytes()
    header = b"IHDR" + struct.pack(">II", 10**6, 10**6) + encoded[24:29]
    Path("in.png").write_bytes(
        encoded[:12] + header + struct.pack(">I", zlib.crc32(header)) + encoded[33:]
    )
    assert_refused(refusal, "in.png")
    zarr.create_array("in.zarr", shape=(10**11, 10**11), chunks=(64, 64), dtype="u1")
    assert_refused(refusal, "in.zarr")


def test_the_input_and_other_folders_are_safe_from_overwrite(refusal):
    zarr.save_array("outer.zarr/in.zarr", IMAGE)
    zarr.open_group("outer.zarr")
    os.symlink("outer.zarr/in.zarr", "link.zarr")
    for output in ("outer.zarr/in.zarr/out.tif", "outer.zarr", "link.zarr"):
        assert "would change the input" in refusal(
            "denoise", "outer.zarr/in.zarr", output, "--overwrite"
        )
    os.mkdir("thesis.zarr")
    Path("thesis.zarr/chapter.tex").write_text("precious")
    assert "not a zarr store" in refusal(
        "denoise", "outer.zarr/in.zarr", "thesis.zarr", "--overwrite"
    )
    assert Path("thesis.zarr/chapter.tex").read_text() == "precious"
