import numpy as np
import pytest

from tiled_nlgmm.kernels import exemplar, matching, projection, voting

from .oracle import counted_votes, match_cost, match_distance, patch_at, square

RADIUS = 2
CHANNEL_WEIGHTS, LEVEL_WEIGHTS = np.array([[1, 3], [0.2, 1]], np.float32)


class Problem:
    def __init__(self, size):
        rng = np.random.default_rng(size)
        self.size = size
        self.image, self.bank = rng.random((2, 2, 30, 48), np.float32)
        self.trust = rng.random((30, 48), np.float32)
        self.taper = rng.random((size, size), np.float32)
        pieces = exemplar.in_pieces(self.taper)
        self.corners = [(4, 6), (6, 6), (10, 12)]
        numbers = np.full((15, 24), -1, np.int32)
        targets = exemplar.Targets(*np.array(self.corners).T.copy(), numbers, 2, size)
        bank = exemplar.Bank.of(self.bank, np.zeros((30, 48), np.float32), size)
        sources = exemplar.Sources(bank, bank, np.zeros(0, np.int64), 0, 0, RADIUS)
        costs = np.zeros(4, np.float32)
        metric = exemplar.Metric(pieces, CHANNEL_WEIGHTS, LEVEL_WEIGHTS, *costs)
        scratch = exemplar.Patch(np.stack([pieces] * 2), pieces.copy())
        self.arguments = self.image, exemplar.Problem(self.trust, targets, sources, metric, scratch)

    def parts(self, corner, offset):
        weights = self.taper * patch_at(self.trust, *corner, self.size)
        source = patch_at(self.bank, *np.add(corner, offset), self.size)
        return patch_at(self.image, *corner, self.size), source, weights


@pytest.mark.parametrize("size", [3, 7, 11])
def test_the_e_step_finds_the_source_of_least_distance(size):
    problem = Problem(size)
    none, matches = np.full((2, 3, 2), exemplar.NO_MATCH)
    matching.improve_matches(*problem.arguments, none, none, matches, matching.Trials.of(2000), 0)
    for corner, match in zip(problem.corners, matches, strict=True):
        distances = {
            offset: match_distance(*problem.parts(corner, offset), CHANNEL_WEIGHTS, LEVEL_WEIGHTS)
            for offset in square(RADIUS)
            if offset != (0, 0)
        }
        assert tuple(match) == min(distances, key=distances.get)


@pytest.mark.parametrize("size", [3, 7, 11])
def test_the_m_step_sums_the_sources_moved_to_their_targets_means(size):
    problem, matches = Problem(size), np.array([[1, -2], [0, 2], [-2, -1]])
    window, adaptation = np.random.default_rng(0).random((size, size), np.float32), [1, 0.5]
    sums, mass = np.zeros((2, 30, 48)), np.zeros((30, 48))
    votes = voting.Votes(
        exemplar.in_pieces(window), *(np.float32(a) for a in (adaptation, sums, mass))
    )
    voting.vote(*problem.arguments, matches, votes)
    for (y, x), match in zip(problem.corners, matches, strict=True):
        target, source, weights = problem.parts((y, x), match)
        shift = adaptation * (weights * (target - source)).sum(axis=(1, 2)) / weights.sum()
        misfit = np.cov((target - source)[0].ravel(), aweights=weights.ravel(), ddof=0) / np.cov(
            target[0].ravel(), aweights=weights.ravel(), ddof=0
        )
        share = window * weights.sum() / (voting.LEAST_MISFIT + min(misfit, 1)) ** 2
        sums[:, y : y + size, x : x + size] += share * (source + shift[:, None, None])
        mass[y : y + size, x : x + size] += share
    np.testing.assert_allclose(votes.sums, sums, rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(votes.mass, mass, rtol=1e-4)


def test_a_descriptor_is_a_projection():
    rng = np.random.default_rng(0)
    planes, basis = rng.random((2, 9, 9), np.float32), rng.random((2, 3, 3, 16), np.float32)
    (ys, xs), out = rng.integers(0, 7, (2, 6)), np.zeros((8, 16), np.float32)
    projection.describe(planes, ys, xs, basis, out)
    patches = [patch_at(planes, y, x, 3) for y, x in zip(ys, xs, strict=True)]
    np.testing.assert_allclose(out[:6], np.tensordot(patches, basis, 3), rtol=1e-5)


@pytest.mark.parametrize("seed", range(6))
def test_the_e_step_weighs_penalties_and_sources_in_the_index(seed):
    problem, rng, costs = Problem(3), np.random.default_rng(seed), (2.5, 0.3, 0.8, 1e-3)
    image, (trust, targets, _, metric, scratch) = problem.arguments
    guessed = np.where(rng.random((30, 48)) < 0.2, np.inf, rng.random((30, 48)) / 4).astype("f4")
    pitch, cell = exemplar.CELL + 8, (2, 3)
    block, corner = rng.random((2, pitch, pitch), np.float32), np.multiply(cell, exemplar.CELL)
    block[:, 5:8, 9:12] = image[:, 4:7, 6:9] + rng.normal(0, 0.02, (2, 3, 3))
    far = exemplar.Bank.of(block, np.zeros((pitch, pitch), np.float32), 3)
    cells = np.array([cell[0] << 32 | cell[1]])
    sources = exemplar.Sources(exemplar.Bank.of(problem.bank, guessed, 3), far, cells, 0, 0, RADIUS)
    targets.numbers[targets.ys // 2, targets.xs // 2] = range(3)
    metric = exemplar.Metric(*metric[:3], *np.float32(costs))
    previous, matches = rng.integers(-RADIUS, RADIUS + 1, (2, 3, 2))
    suggested = np.full((3, 2), exemplar.NO_MATCH)
    suggested[0] = corner + np.subtract((5, 9), problem.corners[0])
    whole = exemplar.Problem(trust, targets, sources, metric, scratch)
    matching.improve_matches(
        image, whole, previous, suggested, matches, matching.Trials.of(2000), 0
    )

    assert tuple(matches[0]) == tuple(suggested[0])
    for number, around in ((1, [tuple(previous[0]), None, None, None]), (2, [None] * 4)):
        at, found = problem.corners[number], {}
        for offset in set(square(RADIUS)) - {(0, 0)}:
            target, source, weights = problem.parts(at, offset)
            distance = match_distance(target, source, weights, CHANNEL_WEIGHTS, LEVEL_WEIGHTS)
            variance = np.cov(target[0].ravel(), aweights=weights.ravel(), ddof=0)
            share = guessed[*np.add(at, offset)]
            found[offset] = match_cost(distance, variance, share, offset, RADIUS, around, costs)
        assert tuple(matches[number]) == min(found, key=found.get)


def test_votes_are_averaged_where_they_are_wanted_and_were_cast():
    rng = np.random.default_rng(0)
    (sums, image), pixels = rng.random((2, 3, 50), np.float32), np.arange(0, 50, 2)
    mass = rng.random(50, np.float32) * (np.arange(50) % 3 > 0)
    expected = counted_votes(sums, mass, pixels, image)
    voting.count_votes(sums, mass, pixels, image)
    np.testing.assert_allclose(image, expected, rtol=1e-6)
