"""Generate a textured RGB mosaic of any size, with scratches, wide holes and noise.

    python -m benchmarks.mosaic mosaic.zarr 16384 [--sigma 10] [--damage 1]

Holes hold the nodata value 0, which the store's attributes declare.
"""

import argparse
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import zarr
from PIL import Image, ImageDraw
from skimage.data import immunohistochemistry

CHUNK = 512
PANEL = 2048  # the damage is drawn one panel at a time
TEXTURE = np.pad(immunohistochemistry(), ((0, 512), (0, 512), (0, 0)), "symmetric")


def clean(ys: np.ndarray, xs: np.ndarray) -> np.ndarray:
    """A mirrored histology image, warped and shaded so that no two places are the same."""
    ys, xs = ys[:, None], xs[None, :]
    rows = (ys + (60 * np.sin(xs / 410)).astype(int)) % len(TEXTURE)
    columns = (xs + (60 * np.sin(ys / 530)).astype(int)) % len(TEXTURE)
    shade = (0.85 + 0.1 * np.sin(ys / 1900) * np.cos(xs / 2300)).astype(np.float32)
    return TEXTURE[rows, columns] * shade[..., None]


def holes(rng: np.random.Generator, damage: float) -> np.ndarray:
    """For one panel. A damage of 1 covers about 1% of it."""
    mask = Image.new("1", (PANEL, PANEL))
    pen = ImageDraw.Draw(mask)
    for _ in range(rng.poisson(8 * damage)):
        heading = rng.uniform(0, 2 * np.pi) + rng.normal(0, 0.2, 30).cumsum()
        steps = 20 * np.stack([np.cos(heading), np.sin(heading)], axis=1)
        points = rng.uniform(0, PANEL, 2) + steps.cumsum(axis=0)
        pen.line([tuple(point) for point in points], 1, int(rng.integers(2, 8)))
    for _ in range(rng.poisson(0.5 * damage)):
        (x, y), (width, height) = rng.uniform(0, PANEL - 400, 2), rng.uniform(80, 400, 2)
        pen.ellipse((x, y, x + width, y + height), 1)
    return np.asarray(mask.convert("L")) > 0


def generate(path: str, side: int, sigma: float = 10, damage: float = 1) -> None:
    store = zarr.create_array(
        path,
        shape=(side, side, 3),
        chunks=(CHUNK, CHUNK, 3),
        dtype="uint8",
        dimension_names=("y", "x", "band"),
        attributes={"nodata": 0},
    )

    def paint(corner: tuple[int, int]) -> None:
        rng = np.random.default_rng(corner)
        ys, xs = (np.arange(start, min(start + PANEL, side)) for start in corner)
        missing, pixels = holes(rng, damage)[: len(ys), : len(xs)], clean(ys, xs)
        if sigma:
            pixels += sigma * rng.standard_normal(pixels.shape, np.float32)
        pixels = np.clip(np.rint(pixels), 1, 255).astype(np.uint8)
        pixels[missing] = 0
        store[ys[0] : ys[-1] + 1, xs[0] : xs[-1] + 1] = pixels

    with ThreadPoolExecutor(4) as pool:
        starts = range(0, side, PANEL)
        list(pool.map(paint, [(top, left) for top in starts for left in starts]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path")
    parser.add_argument("side", type=int)
    parser.add_argument("--sigma", type=float, default=10)
    parser.add_argument("--damage", type=float, default=1)
    generate(**vars(parser.parse_args()))
