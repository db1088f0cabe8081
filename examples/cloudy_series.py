"""Make a cloud-free series from a lazy (time, band, y, x) cube, such as odc-stac gives.

python examples/cloudy_series.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from PIL import Image
from scipy import ndimage

import tiled_nlgmm

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)

# Fields of six crops, each of which greens at its own time of year.
rng, days, side = np.random.default_rng(0), np.array([0, 10, 25, 30, 45, 70]), 192
seeds = rng.random((side, side)) < 0.002
owners = ndimage.distance_transform_edt(~seeds, return_distances=False, return_indices=True)
crops = rng.integers(6, size=seeds.shape)[*owners]
green = (1 + np.sin(days[:, None, None] / 25 + crops)) / 2
soil = 1 + 0.3 * ndimage.gaussian_filter(rng.normal(size=seeds.shape), 1.5)
truth = soil * np.stack([0.25 - 0.2 * green, 0.18 + 0.05 * green, 0.12 - 0.08 * green], 1)
cube = xr.DataArray(
    rng.normal(truth, 0.002).astype(np.float32),
    {"time": np.datetime64("2024-04-01", "ns") + days * np.timedelta64(1, "D")},
    ("time", "band", "y", "x"),
    name="reflectance",
).chunk(time=1)
haze = ndimage.gaussian_filter(rng.normal(size=(len(days), side, side)), (0, 12, 12))
clouds = xr.DataArray(haze > 0.7 * haze.std(), dims=("time", "y", "x"))
clouds[2] = True  # one date is lost altogether

clear = tiled_nlgmm.inpaint(cube, clouds, across="time", fill="accurate").compute()
clear.to_netcdf(folder / "clear.nc")

alone = tiled_nlgmm.inpaint(cube[[0]], clouds[[0]], fill="accurate")
for name, result in (("alone", alone), ("across", clear)):
    error = (result[0] - truth[0]).where(clouds[0])
    print(f"PSNR {name}: {-10 * np.log10(float((error**2).mean()) / 0.3**2):.1f} dB")
rows = [np.hstack(each.transpose(..., "band").values) for each in (cube.where(~clouds, 0.3), clear)]
Image.fromarray((np.vstack(rows) * 850).clip(0, 255).astype(np.uint8)).save(folder / "series.png")
