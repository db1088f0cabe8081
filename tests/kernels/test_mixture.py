"""The kernels of the mixture with covariances."""

import numpy as np
import pytest

from tiled_nlgmm.model.denoise import wiener
from tiled_nlgmm.model.denoise.rounds import Round
from tiled_nlgmm.model.fill import posterior
from tiled_nlgmm.model.filters import bell
from tiled_nlgmm.model.neighbours import find_groups

from . import oracle

RNG = np.random.default_rng(0)
PLANES, PILOT = RNG.standard_normal((2, 2, 50, 70), np.float32)
PENALTY = RNG.random((50, 70), np.float32)
CORNER = (14, 15)


def group_of(size, radius, count, planes=PLANES, penalty=PENALTY):
    groups = find_groups(
        planes, penalty, np.array([CORNER[0] * 70 + CORNER[1]]), size, radius, count
    )
    return groups, [divmod(flat, 70) for flat in groups.members[0, : groups.counts[0]].tolist()]


def rows_of(planes, corners, size):
    return np.array([oracle.patch_at(planes, *corner, size).ravel() for corner in corners])


@pytest.mark.parametrize(("size", "radius", "count"), [(8, 7, 16), (3, 2, 5), (12, 11, 64)])
def test_the_search_finds_the_nearest_patches(size, radius, count):
    _, (first, *others) = group_of(size, radius, count)
    assert first == CORNER
    assert set(others) == set(
        oracle.nearest_patches(PLANES, PENALTY, CORNER, size, radius, count - 1)
    )


def test_ties_fill_a_group_and_barred_patches_do_not():
    assert len(set(group_of(8, 7, 16, 0 * PLANES, 0 * PENALTY)[1])) == 16
    penalty = np.full_like(PENALTY, np.inf)
    penalty[14, 15:19] = 0
    assert group_of(8, 7, 16, penalty=penalty)[1] == [(14, 15), (14, 16), (14, 17), (14, 18)]


@pytest.mark.parametrize("has_pilot", [False, True])
@pytest.mark.parametrize(("size", "count"), [(8, 16), (5, 7), (11, 40), (6, 64)])
def test_a_group_is_wiener_filtered(size, count, has_pilot):
    groups, corners = group_of(size, 7, count)
    step, variance = Round(size, count, 7, 1, ridge=1.5), 0.3
    result = wiener.filter_channels(
        PLANES[:1], PILOT[:1] if has_pilot else None, groups, step, variance
    )
    data, pilot = (
        rows_of(planes[0], corners, size) for planes in (PLANES, PILOT if has_pilot else PLANES)
    )
    noise = size * size * variance
    estimates, left = oracle.wiener_estimates(
        data, pilot, 1.5 * noise, (1.5 if has_pilot else 2.5) * noise
    )
    sums, mass = np.zeros((2, 50, 70))
    window = np.outer(*[bell(size, wiener.WINDOW_WIDTH)] * 2)
    for (y, x), estimate, variance in zip(corners, estimates, left, strict=True):
        sums[y : y + size, x : x + size] += window / variance * estimate.reshape(size, size)
        mass[y : y + size, x : x + size] += window / variance
    np.testing.assert_allclose(result[0][mass > 0], sums[mass > 0] / mass[mass > 0], atol=2e-4)


@pytest.mark.parametrize("bands", [None, np.array([[1, 0.6], [0.6, 1]])])
@pytest.mark.parametrize("size", [5, 12])
def test_missing_samples_get_their_conditional_mean(size, bands):
    groups, (_, *others) = group_of(size, 7, 30)
    sweep = posterior.Sweep(size, 30, 7, 1, shrinkage=0.7)
    missing = np.random.default_rng(1).random((50, 70) if bands is None else (2, 50, 70)) < 0.4
    result = posterior.condition(PLANES, missing, groups, sweep, bands)
    prior = posterior.spatial_prior(sweep)
    prior = prior if bands is None else np.kron(bands, prior)
    covariance = np.cov(rows_of(PLANES[0] if bands is None else PLANES, others, size).T, bias=True)
    covariance += 0.7 * covariance.diagonal().mean() * prior
    known = rows_of(missing, [CORNER], size)[0] == 0
    for part in (0, 1) if bands is None else (slice(None),):
        mean, variance = oracle.conditional_gaussian(
            rows_of(PLANES[part], others, size).mean(axis=0),
            covariance,
            rows_of(PLANES[part], [CORNER], size)[0],
            known,
        )
        np.testing.assert_allclose(
            rows_of(result.mean[part], [CORNER], size)[0, ~known], mean, atol=1e-4
        )
        np.testing.assert_allclose(
            rows_of(result.variance, [CORNER], size)[0, ~known], variance, rtol=1e-4
        )
