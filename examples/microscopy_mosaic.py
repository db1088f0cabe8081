"""Denoise a two-channel mosaic that has photon noise, and write OME-Zarr for napari or QuPath.

python examples/microscopy_mosaic.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import tifffile
import zarr
from skimage import color, data
from skimage.metrics import peak_signal_noise_ratio

import tiled_nlgmm

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)

stains = np.moveaxis(color.rgb2hed(data.immunohistochemistry())[..., ::2], -1, 0)
photons = 2 + 60 * stains / stains.max(axis=(1, 2), keepdims=True)
truth = 100 + 12 * np.pad(photons, ((0, 0), (0, 256), (0, 512)), "symmetric")
noisy = (100 + 12 * np.random.default_rng(0).poisson((truth - 100) / 12)).astype(np.uint16)
sizes = {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
metadata = {"axes": "CYX", "Channel": {"Name": ["nuclei", "marker"]}, **sizes}
tifffile.imwrite(folder / "mosaic.ome.tif", noisy, tile=(256, 256), metadata=metadata)

summary = tiled_nlgmm.restore_file(
    folder / "mosaic.ome.tif", folder / "denoised.ome.zarr", task="denoise", overwrite=True
)
print(summary)
print("fitted gain, truly 12:", [round(band["gain"], 1) for band in summary.noise])
for name, image in (("before", noisy), ("after", zarr.load(folder / "denoised.ome.zarr" / "0"))):
    print(f"PSNR {name}: {peak_signal_noise_ratio(truth, image / 1, data_range=720):.1f} dB")
