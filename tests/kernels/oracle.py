"""The equations of docs/method.md, slowly and plainly. Images are (bands, rows, columns)."""

from itertools import product

import numpy as np


def square(radius):
    return list(product(range(-radius, radius + 1), repeat=2))


class Algorithm1:
    """The paper's energy and its two steps. NaN in `observed` marks the holes."""

    def __init__(self, observed, exemplar, taps, radius, h, fidelity, absent_cost):
        self.v, self.exemplar, self.h, self.fidelity = observed, exemplar, h, fidelity
        self.absent_cost, self.r = absent_cost, len(taps) // 2
        self.g = {z: taps[z[0] + self.r] * taps[z[1] + self.r] for z in square(self.r)}
        self.pixels = set(np.ndindex(observed.shape[1:]))
        holes = {x for x in self.pixels if np.isnan(observed[:, *x]).any()}
        whole = {x for x in self.pixels if not any(add(x, z) in holes for z in self.g)}
        # None stands for the exemplar: the one extra source of a patch that touches a hole.
        self.sources = {
            x: [y for d in square(radius) if (y := add(x, d)) in whole] + [None] * (x not in whole)
            for x in self.pixels
        }

    def pairs(self, x, y):
        """(g(z), x + z, y + z) where both pixels exist."""
        for z, g in self.g.items():
            if add(x, z) in self.pixels and add(y or x, z) in self.pixels:
                yield g, add(x, z), add(y or x, z)

    def distance(self, u, x, y):
        other, pairs = (u if y else self.exemplar), list(self.pairs(x, y))
        present = sum(g * np.mean((u[:, *a] - other[:, *b]) ** 2) for g, a, b in pairs)
        return 0 if x == y else present + self.absent_cost * (1 - sum(g for g, _, _ in pairs))

    def weights(self, u):
        weights = {}
        for x, sources in self.sources.items():
            affinities = np.exp([-self.distance(u, x, y) / self.h for y in sources])
            weights |= {
                (x, y): w for y, w in zip(sources, affinities / affinities.sum(), strict=True)
            }
        return weights

    def update(self, u):
        fidelity = self.fidelity * np.isfinite(self.v)
        numerator, denominator = fidelity * np.nan_to_num(self.v), fidelity.astype(float)
        for (x, y), w in self.weights(u).items():
            for g, a, b in self.pairs(x, y):
                numerator[:, *a] += 2 * g * w * (u if y else self.exemplar)[:, *b]
                denominator[:, *a] += 2 * g * w
                if y:
                    numerator[:, *b] += 2 * g * w * u[:, *a]
                    denominator[:, *b] += 2 * g * w
        return numerator / denominator

    def energy(self, u):
        """J(u, w) at the w that minimises it."""
        terms = (
            w * (self.h * np.log(w) + self.distance(u, *xy)) for xy, w in self.weights(u).items()
        )
        return self.fidelity / 2 * np.nansum((u - self.v) ** 2) / len(u) + sum(terms)


def add(x, z):
    return x[0] + z[0], x[1] + z[1]


def patch_at(planes, y, x, size):
    return planes[..., y : y + size, x : x + size].astype(float)


def match_distance(target, source, weights, channel_weights, level_weights):
    """The weighted squared difference, in which only part of a difference in mean counts."""
    weights, error = weights / weights.sum(), target - source
    mean = (weights * error).sum(axis=(1, 2))
    varying = (weights * (error - mean[:, None, None]) ** 2).sum(axis=(1, 2))
    return (channel_weights * (varying + level_weights * mean**2)).sum()


def harmonic_fill(data):
    """Laplace's equation in the NaNs of one band, solved directly, with no flow across the edge."""
    holes = {x: number for number, x in enumerate(map(tuple, np.argwhere(np.isnan(data))))}
    matrix, known = np.zeros((len(holes), len(holes))), np.zeros(len(holes))
    for x, row in holes.items():
        for y in (add(x, z) for z in ((0, 1), (0, -1), (1, 0), (-1, 0))):
            matrix[row, row] += not np.isinf(data[y])
            if y in holes:
                matrix[row, holes[y]] -= 1
            elif np.isfinite(data[y]):
                known[row] += data[y]
    filled = data.copy()
    filled[np.isnan(data)] = np.linalg.solve(matrix, known)
    return filled


def nearest_patches(guide, penalty, corner, size, radius, count):
    """The corners of the `count` patches nearest to one, itself left out."""
    target = patch_at(guide, *corner, size)
    others = [add(corner, offset) for offset in square(radius) if offset != (0, 0)]
    return sorted(
        others, key=lambda y: ((patch_at(guide, *y, size) - target) ** 2).sum() + penalty[y]
    )[:count]


def wiener_estimates(data, pilot, ridge, gain):
    """A group's filtered patches (rows), and the noise variance left in each."""
    count = len(data)
    centring = np.eye(count) - 1 / count
    gram = centring @ pilot @ pilot.T @ centring
    mixing = np.eye(count) - gain * np.linalg.solve(gram + ridge * np.eye(count), centring)
    return mixing @ data, (mixing**2).sum(axis=1)


def conditional_gaussian(mean, covariance, values, known):
    """The mean and variance of the samples that are not `known`."""
    gain = np.linalg.solve(covariance[known][:, known], covariance[known][:, ~known]).T
    variance = np.diag(covariance[~known][:, ~known] - gain @ covariance[known][:, ~known])
    return mean[~known] + gain @ (values - mean)[known], variance


def anscombe(values, gain, floor):
    return 2 / gain * (np.sqrt(gain * values.astype(float) + floor) - np.sqrt(floor))


def patched(band, sides):
    """Each gap takes the mean of the known pixels in the least square that has any."""
    result = np.where(np.isfinite(band), band, 0)
    for y, x in np.argwhere(~np.isfinite(band)):
        for reach in (side // 2 for side in sides):
            square = band[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1]
            if np.isfinite(square).any():
                result[y, x] = square[np.isfinite(square)].mean()
                break
    return result


def match_cost(distance, variance, guessed, offset, radius, around, costs):
    """A distance with its penalties: for estimates in the source, travel, and being alone."""
    guess_cost, travel_cost, discord_cost, floor = costs
    travel = min(np.abs(offset).sum() / radius, 1)
    discord = np.mean([other != offset for other in around])
    factor = (1 + travel_cost * travel) * (1 + discord_cost * discord)
    return factor * (floor + guess_cost * variance * guessed + distance)


def blended(start, end, share):
    return (1 - share) * start.astype(float) + share * end


def counted_votes(sums, mass, pixels, image):
    """The listed pixels that got a vote take the average, and the rest stay."""
    voted = np.isin(np.arange(len(mass)), pixels) & (mass > 0)
    return np.where(voted, sums / np.where(voted, mass, 1), image)


def activity(bands, side=5):
    """The mean step to the right and down, between known samples, in a square round each pixel."""
    steps = np.abs([bands[:, :-1, 1:] - bands[:, :-1, :-1], bands[:, 1:, :-1] - bands[:, :-1, :-1]])
    result = np.full(bands.shape[1:], np.nan)
    for y, x in product(*(range(side // 2, length - side // 2 - 1) for length in result.shape)):
        if np.isfinite(bands[:, y, x]).any():
            result[y, x] = np.nanmean(patch_at(steps, y - side // 2, x - side // 2, side))
    return result


def halved_cell(square):
    """Of 4 x 4 pixels: their mean, moved along their plane as far as that plane explains them."""
    known, taps = np.isfinite(square), np.outer([1, 3, 3, 1], [1, 3, 3, 1])
    if not known[1:3, 1:3].any():
        return np.nan if np.isnan(square[1:3, 1:3]).any() else np.inf
    terms = np.vstack([np.argwhere(known).T - 1.5, square[known]])
    *centre, mean = np.average(terms, axis=1, weights=taps[known])
    covariance = np.cov(terms, aweights=taps[known], ddof=0)
    slope = np.linalg.solve(covariance[:2, :2] + 1e-6 * np.eye(2), covariance[:2, 2])
    explained = slope @ covariance[:2, 2] / max(covariance[2, 2], 1e-30)
    return mean - explained**8 * (slope @ centre)


def doubled(coarse, y, x):
    """Bilinear, between the finite pixels."""
    rows, columns = np.indices(coarse.shape)
    down, across = (
        np.maximum(1 - abs(at - (fine - 0.5) / 2), 0) for at, fine in ((rows, y), (columns, x))
    )
    weights = down * across * np.isfinite(coarse)
    return np.nansum(weights * np.nan_to_num(coarse, posinf=0)) / (weights.sum() or 1)


def gaps_across(empty, shortest=32, aspect=3, widest=48):
    """For flags with one run in each column, and no bank that jumps: where a straight gap lies."""
    tops = empty.argmax(axis=0)
    ends, gaps = tops + empty.sum(axis=0), np.zeros_like(empty)
    for x in np.flatnonzero(ends - tops <= widest):
        length = max(shortest, aspect * (ends[x] - tops[x]))
        banks = np.array([tops, ends])[:, x : x + length]
        if banks.shape[1] == length:
            strays = banks - np.linspace(banks[:, 0], banks[:, -1], length).T
            is_gentle = (abs(banks[:, -1] - banks[:, 0]) <= 1.1 * (length - 1)).all()
            if is_gentle and np.ptp(strays, axis=1).max() <= 3 + 1e-9:
                gaps[:, x : x + length] = empty[:, x : x + length]
    return gaps
