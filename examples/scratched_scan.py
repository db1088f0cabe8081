"""Mend a scratched scan from a mask drawn on its thumbnail: preview first, then run and report.

python examples/scratched_scan.py FOLDER
"""

import sys
from pathlib import Path

from PIL import Image, ImageDraw
from skimage import data

import tiled_nlgmm

SCRATCHES = [[(40, 30), (260, 190), (560, 250)], [(420, 10), (380, 200), (400, 390)]]

folder = Path(sys.argv[1])
folder.mkdir(parents=True, exist_ok=True)

scan = Image.fromarray(data.coffee())
thumbnail = Image.new("L", (scan.width // 2, scan.height // 2))
for points in SCRATCHES:
    ImageDraw.Draw(scan).line(points, "white", 4)
    ImageDraw.Draw(thumbnail).line([(x / 2, y / 2) for x, y in points], 255, 4)
scan.save(folder / "scan.tif", dpi=(600, 600))
thumbnail.save(folder / "scratches.png")

files = folder / "scan.tif", folder / "mended.tif"
options = {"task": "inpaint", "mask": folder / "scratches.png", "grow": 1, "overwrite": True}
print(tiled_nlgmm.restore_file(*files, preview=True, **options))
print(tiled_nlgmm.restore_file(*files, report=folder / "report.html", **options))
