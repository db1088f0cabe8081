import numpy as np

from tiled_nlgmm.kernels import classes as kernels

from ..images import land_cover


def plain_vote(classes, known, y, x):
    radius, rim = kernels.RADIUS, kernels.RIM

    def patch(image, y, x):
        return image[y - rim : y + rim + 1, x - rim : x + rim + 1]

    trust, votes = np.where(known, 1, 0.3) * (classes >= 0), np.zeros(classes.max() + 1)
    weights = patch(kernels.PATCH_WEIGHTS, radius, radius) * patch(trust, y, x)
    np.add.at(votes, patch(classes, y, x), 0.3 * weights)
    for (i, j), nearness in np.ndenumerate(kernels.SOURCE_WEIGHTS):
        if known[source := (y + i - radius, x + j - radius)]:
            distance = np.average(patch(classes, y, x) != patch(classes, *source), weights=weights)
            votes[classes[source]] += nearness * np.exp(-distance / 0.1)
    return votes.argmax()


def test_the_vote_agrees_with_its_oracle():
    rng, classes = np.random.default_rng(0), land_cover((36, 36), 2, range(5))
    classes[rng.random(classes.shape) < 0.05] = -1
    known = (rng.random(classes.shape) < 0.5) & (classes >= 0)
    holes = np.flatnonzero(np.pad((~known & (classes >= 0))[8:-8, 8:-8], 8))
    winners, count = np.empty_like(holes), kernels.SOURCE_WEIGHTS.size
    kernels.vote(classes, known, holes, winners, np.empty((count, 2), int), np.empty(count))
    expected = [plain_vote(classes, known, *divmod(hole, 36)) for hole in holes]
    assert classes.flat[winners].tolist() == expected
    assert (classes.flat[holes] != expected).any()
