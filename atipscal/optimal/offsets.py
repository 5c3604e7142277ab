"""Levels that depend on where an antenna points and are no sky: gain error times air mass, and ground pickup."""

import numpy as np

from ..maths import robust
from ..physics import geometry
from ..records import Array

SHARED, GROUND, TILT, CURVED, SOURCE, CREEP = range(6)  # families of shapes; each has one prior variance
CURVED_RAD = 0.5
MOST_SOURCES = 10


def shapes(time_s: Array, segment: Array, source: Array, look: Array, shared: Array) -> tuple[Array, Array]:
    """Candidate shapes [time, shape] and the family of each. `source` is [time]; `look` is unit vectors [time, 3]."""
    since = time_s - robust.group_means(time_s - time_s[0], segment) - time_s[0]
    # Only the slow part of the shared sky: its quick part is correlated with each antenna's own.
    trend = robust.divide(robust.group_means(shared * since, segment), robust.group_means(since**2, segment), 0)
    families = {SHARED: np.nan_to_num(robust.group_means(shared, segment) + trend * since)[:, None]}
    known = np.isfinite(look.sum(axis=1))
    if known.any():
        look = np.where(known[:, None], look, look[known].mean(axis=0))
        families[GROUND], families[TILT] = look[:, 2:], look[:, :2]
        knots = look[np.linspace(0, len(look) - 1, 60).astype(int)]
        power, axes = np.linalg.eigh(np.exp((knots @ knots.T - 1) / CURVED_RAD**2))
        strong = np.flatnonzero(power > 1e-5 * power[-1])[-12:]
        families[CURVED] = np.exp((look @ knots.T - 1) / CURVED_RAD**2) @ (axes[:, strong] / np.sqrt(power[strong]))
    ids, count = np.unique(source, return_counts=True)
    if len(ids) > 1:
        families[SOURCE] = source[:, None] == ids[np.argsort(-count, kind="stable")[:MOST_SOURCES]]
        phase = np.pi * (time_s - time_s[0]) / np.ptp(time_s)
        orders = np.arange(1, 2 + min(3, int(np.ptp(time_s) // 3600)))
        slow = np.cos(phase[:, None] * orders) / orders
        families[CREEP] = (families[SOURCE][:, :3, None] * slow[:, None]).reshape(len(time_s), -1)
    basis = np.concatenate(list(families.values()), axis=1).astype(float)
    return basis - basis.mean(axis=0), np.repeat(list(families), [f.shape[1] for f in families.values()])


def prior_variances(normals: list[Array], pulls: list[Array], family: Array, gain_error: float, doubt: float) -> Array:
    """The variance [shape] of each family's coefficients that the data favour (MacKay's fixed point).

    Per group of modes, `normals` is [shape, shape] and `pulls` is [shape, mode]. `doubt` counts as that many
    observations of an offset just large enough to see: a few antennas cannot show that there is none.
    """
    strength = np.mean([np.diag(normal) for normal in normals], axis=0)
    index = np.unique(family, return_inverse=True)[1]
    visible = robust.divide(1.0, np.maximum(np.bincount(index, strength), 0), 0)
    variance = 10 * visible
    for _ in range(40):
        size, measured = doubt * visible, np.full(len(visible), doubt)
        for normal, pull in zip(normals, pulls):
            covariance = posterior(normal, variance[index])
            size = size + np.bincount(index, ((covariance @ pull) ** 2).sum(axis=1))
            measured += np.bincount(index, np.maximum(np.diag(covariance @ normal), 0)) * pull.shape[1]
        variance = size / measured
        variance[0] = min(variance[0], (3 * gain_error) ** 2)
    return variance[index]


def posterior(normal: Array, variance: Array) -> Array:
    """The covariance of the coefficients; a prior variance may be zero."""
    root = np.sqrt(variance)
    power, axes = np.linalg.eigh(normal * np.outer(root, root))
    return (axes / (1 + np.maximum(power, 0))) @ axes.T * np.outer(root, root)


def sky_steps(time_s: Array, source: Array, azimuth: Array, elevation: Array) -> Array:
    """[time - 1]: the seconds of wind that would change the sky as much as each step in time and direction does."""
    look = geometry.east_north_up(azimuth, elevation)
    pierce_m = 1300.0 * look[:, :2] / np.maximum(look[:, 2:], 0.1)
    moved_m = np.nan_to_num(np.linalg.norm(np.diff(pierce_m, axis=0), axis=1), nan=200.0)
    return np.hypot(np.diff(time_s), np.where(np.diff(source) != 0, moved_m / 8.0, 0))
