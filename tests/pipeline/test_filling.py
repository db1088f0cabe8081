"""What the pyramid and the index are for."""

import numpy as np

from tiled_nlgmm import inpaint
from tiled_nlgmm.model.fill.index import Index

from ..images import box_mask, clutter, detail, erased, psnr


def test_the_index_finds_a_match_far_beyond_the_halo():
    truth, motif = clutter((512, 2048), seed=1), clutter((61, 61), seed=2)
    truth[:488, -488:] = np.tile(motif, (8, 8))
    truth[100:161, 100:161] = motif
    mask = box_mask(truth.shape, (122, 122, 16, 16))
    found, missed = (inpaint(erased(truth, mask), mask, index_size=size) for size in ("500kB", 0))
    assert psnr(found, truth, mask) > max(30, psnr(missed, truth, mask) + 8)


def test_the_middle_of_a_hole_wider_than_a_tile_gets_texture():
    truth = clutter((900, 900))
    mask, middle = (
        box_mask(truth.shape, box) for box in [(200, 200, 500, 500), (350, 350, 200, 200)]
    )
    filled = inpaint(erased(truth, mask), mask, chunks=160)
    assert 0.75 < detail(filled, middle) / detail(truth, middle) < 1.25


def test_the_index_keeps_to_its_budget(monkeypatch):
    sizes, unpacked = {}, Index.unpacked
    monkeypatch.setattr(
        Index, "unpacked", lambda i, size: sizes.update({id(i): i}) or unpacked(i, size)
    )
    image = clutter((1100, 1100))
    inpaint(image, box_mask(image.shape, (500, 500, 90, 90)), index_size="400kB")
    assert 350_000 < sum(index.nbytes for index in sizes.values()) <= 400_000
