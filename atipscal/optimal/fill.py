"""Give an antenna that has no power, for a while or at all, what its neighbours see. Those upwind see it first."""

import numpy as np

from ..records import Array
from .measure import Makeup, Series
from .smooth import krige

NEIGHBOURS = 6  # further ones add little, and fewer leave room for a longer window
OWN_SHARE = 0.02  # of the usual difference between antennas, that none shares with even the nearest


def fill(series: Series, path: Array, makeup: Makeup, wanted: Array, reach_m: float) -> Array:
    """`path` [time, antenna] with the gaps of the `wanted` antennas filled, where any within reach has power."""
    known, out = np.isfinite(path), path.copy()
    for antenna in np.flatnonzero(wanted & (~known & known.any(axis=1, keepdims=True)).any(axis=0)).tolist():
        apart_m = np.abs(series.place_m - series.place_m[antenna])
        helps = (known & ~known[:, antenna, None]).sum(axis=0)
        near = np.flatnonzero((helps >= 0.5 * helps.max()) & (apart_m <= reach_m))
        members = np.r_[antenna, near[np.argsort(apart_m[near])[:NEIGHBOURS]]]
        gaps = ~known[:, antenna] & known[:, members].any(axis=1)
        if gaps.any():
            out[gaps, antenna] = krige(series, path[:, members, None], members, makeup, whole_array=True)[gaps, 0, 0]
    return out


def from_the_others(series: Series, makeup: Makeup) -> Array:
    """Weights [antenna, antenna] that estimate each working antenna from the rest at the same time, by kriging."""
    alive = np.flatnonzero(np.isfinite(series.path).any(axis=0))
    variogram = makeup.screen.variogram(np.subtract.outer(series.place_m[alive], series.place_m[alive]))
    system = np.pad(
        variogram / max(variogram.mean(), 1e-300) - OWN_SHARE * np.eye(len(alive)), (0, 1), constant_values=1
    )
    system[-1, -1] = 0
    inverse, weights = np.linalg.inv(system)[:-1, :-1], np.zeros((len(series.place_m),) * 2)
    weights[np.ix_(alive, alive)] = np.eye(len(alive)) - inverse / np.diag(inverse)
    return weights
