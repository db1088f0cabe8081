"""Fill scan-line gaps and the clouds of a QA band, and write a COG.

python examples/satellite_gaps.py FOLDER

The scene is made up from a photograph. Put your own Landsat scene and QA_PIXEL in its place.
"""

import sys
from pathlib import Path

import numpy as np
import rasterio
from skimage import data

import tiled_nlgmm

CLOUD_BIT = 3

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)

ground = data.gravel().astype(np.uint16)
scene = np.stack([8000 + gain * ground for gain in (20, 26, 31, 55)])
y, x = np.indices(ground.shape)
cloud = np.hypot(y - 200, x - 300) < 50
scene[:, cloud] = 40_000
scene[:, (y + x // 7) % 33 < 7] = 0  # the gaps
scene[:, x + y // 5 < 100] = 0  # the collar, which stays empty

grid = {"crs": "EPSG:32631", "transform": rasterio.Affine(30, 0, 500_000, 0, -30, 4_600_000)}
profile = {"driver": "GTiff", "width": 512, "height": 512, "dtype": "uint16", **grid}
with rasterio.open(folder / "scene.tif", "w", count=4, nodata=0, **profile) as file:
    file.write(scene)
with rasterio.open(folder / "qa.tif", "w", count=1, **profile) as file:
    file.write(cloud.astype(np.uint16) << CLOUD_BIT, 1)

summary = tiled_nlgmm.restore_file(
    folder / "scene.tif",
    folder / "filled.cog.tif",
    task="inpaint",
    mask=folder / "qa.tif",
    mask_bits=[CLOUD_BIT],
    grow=2,  # a cloud's edge is wider than its mask
    fill="accurate",
    filled_mask=folder / "filled_mask.tif",
    uncertainty=folder / "uncertainty.tif",
    overwrite=True,
)
print(summary)
