"""How the sky is shared between antennas: its modes across the array, and estimates from neighbours."""

import numpy as np

from ..maths import contrasts, robust, timing
from ..records import Array

MODE_RATIO = 2.5  # modes within this factor in variance share one spectrum


def structure(changes: Array, distance_m: Array) -> Array:
    """Half the mean square difference [antenna, antenna], in any unit, fitted to contrasts [contrast, antenna].

    It grows as distance to the 5/3, then levels off: far antennas say no more than the array's mean does.
    """
    good = np.isfinite(changes).astype(float)
    x = np.nan_to_num(changes)
    squares = (x**2).T @ good
    seen = robust.divide(squares + squares.T - 2 * x.T @ x, good.T @ good)
    pairs = np.triu((seen > 0) & (distance_m > 0), 1)
    apart = 1.0 - np.eye(len(distance_m))
    if not pairs.any():
        return apart
    best, lowest = apart, np.inf
    for outer_m in np.median(distance_m[pairs]) * np.geomspace(0.05, 10, 14):
        for floor in (0.01, 0.1, 0.4):  # what is each antenna's own: noise, and positions that are not quite right
            shape = (distance_m / outer_m) ** (5 / 3)
            shape = shape / (1 + shape)
            shape = shape + floor * np.median(shape[pairs]) * apart
            if (
                cost := np.var(np.log(seen[pairs] / shape[pairs]))
                + 1e-3 * np.log(outer_m / np.median(distance_m[pairs])) ** 2
            ) < lowest:
                best, lowest = shape, cost
    return best / best[pairs].mean()


def neighbour_weights(variogram: Array, known: Array, wanted: int) -> Array:
    """Ordinary kriging: weights [known] for antenna `wanted`. They sum to one, the nearest counting most."""
    system = np.ones((len(known) + 1,) * 2)
    system[:-1, :-1], system[-1, -1] = variogram[np.ix_(known, known)], 0
    return np.linalg.solve(system, np.r_[variogram[known, wanted], 1])[:-1]


def from_the_others(variogram: Array) -> Array:
    """Weights [antenna, antenna] that estimate each antenna from all the rest."""
    count = len(variogram)
    system = np.ones((count + 1,) * 2)
    system[:-1, :-1], system[-1, -1] = variogram, 0
    inverse = np.linalg.inv(system)[:-1, :-1]
    return np.eye(count) - inverse / np.diag(inverse)


def fill_gaps(values: Array, time_s: Array, segment: Array, source: Array, variogram: Array) -> Array:
    """`values` [time, antenna, band] with each gap filled from the neighbours, joined to the antenna's own edges.

    At least two antennas must be known at every time.
    """
    missing = np.isnan(values[..., 0])
    if not missing.any():
        return values
    weights = from_the_others(variogram)
    filled = np.where(missing[..., None], 0, values)
    level = np.zeros(values.shape)
    gappy = np.flatnonzero(missing.any(axis=0))
    for turn in range(4):  # antennas that are missing together lean on one another
        for antenna in gappy:
            guess = np.einsum("tab,a->tb", filled, weights[:, antenna])
            own = values[:, antenna] - guess
            if turn < 2:
                level[:, antenna] = _level_by_source(own, time_s, segment, source)
            bridged = [timing.bridge(time_s, band, base) for band, base in zip(own.T, level[:, antenna].T)]
            filled[:, antenna] = guess + np.transpose(bridged)
    return filled


def _level_by_source(own: Array, time_s: Array, segment: Array, source: Array) -> Array:
    """[time, band]: the mean of each segment, carried across the empty ones on the same source."""
    level = robust.group_means(own, segment)
    for pick in (source[segment] == s for s in np.unique(source[segment[np.isnan(level[:, 0])]])):
        anchor = pick if np.isfinite(level[pick]).any() else np.ones(len(pick), bool)
        level[pick] = np.transpose([timing.between(time_s, band, anchor)[pick] for band in level.T])
    return level


def modes(variogram: Array, noise: Array) -> tuple[Array, Array, Array]:
    """Patterns across the array in which both sky and noise are independent.

    Returns the matrices to them [antenna, mode] and back [mode, antenna], and each mode's group. `noise` [antenna] is
    relative. The mean of the array is no mode, as it cancels on every baseline.
    """
    differences = np.linalg.svd((1 / noise)[None])[2][1:].T
    variance, axes = np.linalg.eigh(differences.T @ (-variogram / np.outer(noise, noise)) @ differences)
    axes = differences @ axes
    octave = np.log(variance.max() / np.maximum(variance, 1e-4 * variance.max())) // np.log(MODE_RATIO)
    return axes / noise[:, None], axes.T * noise, np.unique(octave, return_inverse=True)[1]


def sky_changes(path: Array, segment: Array, cadence_s: float) -> Array:
    """Contrasts [contrast, antenna] at the scales that a calibration cycle leaves, for `structure`."""
    edges = contrasts.within(segment, contrasts.level(cadence_s, 16))
    edges = edges[edges.kind <= np.log2(max(150 / cadence_s, 1))]
    return (edges if len(edges) > 8 else contrasts.within(segment)).of(path)
