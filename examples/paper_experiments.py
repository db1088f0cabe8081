"""Repeat the paper's experiments, as a figure and a table.

    python examples/paper_experiments.py FOLDER [IMAGE ...]

First, blocks are removed, and filled by a PDE, by transport and by the paper's patch method. Then
noise is added too, and filling alone is set against the joint models.
"""

import sys
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from PIL import Image
from scipy import ndimage
from skimage import data
from skimage.metrics import peak_signal_noise_ratio
from skimage.restoration import inpaint_biharmonic

from tiled_nlgmm import inpaint, restore


def transport(image: np.ndarray, hole: np.ndarray, radius: int = 5) -> np.ndarray:
    """A plain coherence transport: peel the hole, averaging along the level lines."""
    image, known = np.where(hole, 0.0, image), ~hole
    offsets = np.indices((2 * radius + 1,) * 2).reshape(2, -1, 1) - radius
    lengths = np.maximum(np.hypot(*offsets), 1)
    while not known.all():
        weight = np.maximum(ndimage.gaussian_filter(known / 1, 1.4), 1e-9)
        dy, dx = np.gradient(ndimage.gaussian_filter(image, 1.4) / weight) * ndimage.binary_erosion(
            known
        )
        yy, yx, xx = (ndimage.gaussian_filter(term, 4) for term in (dy * dy, dy * dx, dx * dx))
        front = np.nonzero(ndimage.binary_dilation(known) & ~known)
        angle = np.arctan2(2 * yx[front], xx[front] - yy[front]) / 2
        across = offsets[0] * np.sin(angle) + offsets[1] * np.cos(angle)
        near = tuple(
            np.clip(at + step, 0, n - 1)
            for at, step, n in zip(front, offsets, hole.shape, strict=True)
        )
        weights = known[near] * (np.exp(-2 * across**2) + 1e-9) / lengths
        image[front], known[front] = (weights * image[near]).sum(axis=0) / weights.sum(axis=0), True
    return image


def experiments(truth: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
    y, x = np.indices(truth.shape)
    hole = (y % 96 // 24 == 2) & (x % 96 // 24 == 2)
    damaged = np.where(hole, 255, truth)
    results = {
        "blocks": {
            "damaged": damaged,
            "PDE (biharmonic)": inpaint_biharmonic(damaged, hole),
            "transport": transport(damaged, hole),
            "paper": inpaint(damaged, hole, model="paper"),
            "gmm, accurate": inpaint(damaged, hole, fill="accurate"),
        }
    }
    for sigma in (10, 30):
        noisy = np.where(hole, 255, np.random.default_rng(0).normal(truth, sigma))
        results[f"sigma {sigma}"] = {
            "damaged": noisy,
            "filling alone": inpaint(noisy, hole, model="paper"),
            "paper-coupled": restore(noisy, hole, sigma=sigma, model="paper-coupled"),
            "paper": restore(noisy, hole, sigma=sigma, model="paper"),
            "gmm, accurate": restore(noisy, hole, sigma=sigma, fill="accurate"),
        }
    return results


def main(folder: Path, files: list[str]) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    images = {Path(file).stem: np.asarray(Image.open(file).convert("L")) for file in files}
    images = images or {"camera": data.camera()[60:348, 130:418], "brick": data.brick()[:288, :288]}
    figure, rows = plt.subplots(
        3 * len(images), 5, figsize=(13, 8.4 * len(images)), layout="constrained"
    )
    panels, table = (
        iter(rows.flat),
        ["| Image | Experiment | Method | PSNR, dB |", "|---|---|---|---|"],
    )
    for name, truth in images.items():
        for experiment, results in experiments(truth / 1).items():
            for method, result in results.items():
                psnr = peak_signal_noise_ratio(truth / 1, result.clip(0, 255), data_range=255)
                table.append(f"| {name} | {experiment} | {method} | {psnr:.2f} |")
                panel = next(panels)
                panel.imshow(result, cmap="gray", vmin=0, vmax=255)
                panel.set_title(f"{experiment}: {method}, {psnr:.1f} dB", fontsize=9)
                panel.axis("off")
    figure.savefig(folder / "paper_experiments.png", dpi=100)
    (folder / "paper_experiments.md").write_text("\n".join(table) + "\n", "utf-8")
    print(*table, sep="\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2:])
