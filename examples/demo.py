"""Damage a histology image, restore it with the command, and draw before and after.

python examples/demo.py FOLDER
"""

import subprocess
import sys
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from skimage.data import immunohistochemistry
from skimage.metrics import peak_signal_noise_ratio

SIGMA = 15


def draw_holes(size: tuple[int, int], rng: np.random.Generator) -> Image.Image:
    """Scratches, and a few blots."""
    mask = Image.new("L", size)
    pen = ImageDraw.Draw(mask)
    for _ in range(8):
        heading = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.2, 16).cumsum()
        steps = 20 * np.stack([np.cos(heading), np.sin(heading)], axis=1)
        points = rng.uniform(0.2, 0.8, 2) * size + steps.cumsum(axis=0)
        pen.line([tuple(point) for point in points], 255, int(rng.integers(2, 8)))
    for x, y in rng.uniform(0.1, 0.85, (4, 2)) * size:
        pen.ellipse((x, y, x + 44, y + 36), 255)
    return mask


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    truth, rng = immunohistochemistry(), np.random.default_rng(3)
    mask = draw_holes(truth.shape[1::-1], rng)
    damaged = np.clip(np.rint(rng.normal(truth, SIGMA)), 0, 255).astype(np.uint8)
    damaged[np.asarray(mask) > 0] = 0
    Image.fromarray(damaged).save(folder / "damaged.png")
    mask.save(folder / "mask.png")

    arguments = "restore damaged.png restored.png --mask mask.png --chunks 256 --overwrite"
    print("tiled-nlgmm", arguments, flush=True)
    subprocess.run(
        [sys.executable, "-m", "tiled_nlgmm", *arguments.split()], cwd=folder, check=True
    )

    restored = np.asarray(Image.open(folder / "restored.png"))
    for name, image in (("before", damaged), ("after", restored)):
        print(f"PSNR {name}: {peak_signal_noise_ratio(truth, image):.1f} dB")
    picture = folder / "before_after.jpg"
    Image.fromarray(np.hstack([damaged, restored])).save(picture, quality=92)
    print("picture:", picture)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
