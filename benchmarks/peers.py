"""The tools that a user would run instead. None is a dependency: each runs only if installed.

pip install opencv-contrib-python-headless pypatchmatch bm3d bm4d vapoursynth vapoursynth-bm3dcpu
"""

from functools import partial

import numpy as np
from rasterio.fill import fillnodata
from skimage import restoration


def gdal(image: np.ndarray, hole: np.ndarray) -> np.ndarray:
    bands = np.moveaxis(image, -1, 0).astype(np.float32, order="C")
    return np.dstack([fillnodata(band, ~hole, max_search_distance=200) for band in bands])


def biharmonic(image: np.ndarray, hole: np.ndarray) -> np.ndarray:
    return restoration.inpaint_biharmonic(image / 1.0, hole, channel_axis=-1)


def fsr(image: np.ndarray, hole: np.ndarray) -> np.ndarray:
    import cv2

    cv2.setNumThreads(1)
    result = np.empty_like(image.squeeze())
    cv2.xphoto.inpaint(image.squeeze(), np.uint8(~hole), result, cv2.xphoto.INPAINT_FSR_FAST)
    return np.atleast_3d(result)


def patchmatch(image: np.ndarray, hole: np.ndarray) -> np.ndarray:
    from patchmatch import inpaint

    colour = np.ascontiguousarray(np.broadcast_to(image, (*hole.shape, 3)))
    return inpaint(colour, np.uint8(hole), patch_size=3)[..., : image.shape[2]]


def nl_means(image: np.ndarray, sigma: float) -> np.ndarray:
    return restoration.denoise_nl_means(
        image, 5, 6, h=0.6 * sigma, sigma=sigma, preserve_range=True
    )


def bm3d(image: np.ndarray, sigma: float) -> np.ndarray:
    from bm3d import bm3d

    return 255 * bm3d(image / 255, sigma / 255)


def bm3d_avx2(image: np.ndarray, sigma: float, **effort: int) -> np.ndarray:
    """VapourSynth's plugin, which does best with a sigma 1.3 times the true one."""
    from vapoursynth import GRAYS, core

    core.num_threads = 1
    clip = core.std.BlankClip(format=GRAYS, length=1, height=len(image), width=len(image[0]))
    frame = clip.get_frame(0).copy()
    np.copyto(np.asarray(frame[0]), image / 255)
    source = clip.std.ModifyFrame(clip, lambda n, f: frame)
    step = partial(core.bm3dcpu.BM3D, source, sigma=1.3 * sigma, **effort)
    return 255 * np.asarray(step(ref=step()).get_frame(0)[0])


def coloured_nl_means(image: np.ndarray) -> np.ndarray:
    import cv2

    return cv2.fastNlMeansDenoisingColored(image, None, 5, 10)


def bm4d(stack: np.ndarray, sigma: float) -> np.ndarray:
    from bm4d import bm4d

    return bm4d(stack, sigma)


def regression(image: np.ndarray, hole: np.ndarray, guide: np.ndarray) -> np.ndarray:
    """Each band from all of the guide's, and what that misses interpolated by GDAL."""
    features = np.dstack([guide, np.ones(hole.shape)])
    predicted = features @ np.linalg.lstsq(features[~hole], image[~hole])[0]
    return predicted + gdal(image - predicted, hole)
