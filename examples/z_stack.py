"""Denoise a z-stack with the help of its neighbouring slices, from OME-TIFF to OME-TIFF.

python examples/z_stack.py FOLDER
"""

import sys
from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage
from skimage.metrics import peak_signal_noise_ratio

import tiled_nlgmm

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)

# The membranes of packed cells, at up to 30 photons a voxel.
rng = np.random.default_rng(0)
centres = rng.random((24, 160, 160)) < 2e-4
owners = ndimage.distance_transform_edt(~centres, return_distances=False, return_indices=True)
walls = ndimage.morphological_gradient(np.ravel_multi_index(owners, centres.shape), 2) > 0
photons = 4 + 26 * ndimage.gaussian_filter(1.0 * walls, (0.7, 1, 1))
truth, noisy = 100 + 10 * photons, (100 + 10 * rng.poisson(photons)).astype(np.uint16)
tifffile.imwrite(folder / "stack.ome.tif", noisy, metadata={"axes": "ZYX"})

for name, across in (("alone", None), ("across", "z")):
    output = folder / f"{name}.ome.tif"
    tiled_nlgmm.restore_file(
        folder / "stack.ome.tif", output, task="denoise", across=across, overwrite=True
    )
    psnr = peak_signal_noise_ratio(truth, tifffile.imread(output) / 1, data_range=260)
    print(f"PSNR {name}: {psnr:.1f} dB")
