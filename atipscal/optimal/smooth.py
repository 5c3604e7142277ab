"""Separate the sky from noise, drift and pointing offsets, across the array and in time."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..maths import contrasts, robust, timing
from ..physics import geometry
from ..prepare.bands import Channels
from ..records import Array
from . import offsets, spatial, spectra
from .banded import Smoother
from .spectra import Bounds, Spectra


@dataclass(frozen=True)
class Offsets:
    """What is still unknown about the pointing offsets. The lists are by group of modes."""

    alive: Array  # [antenna]
    to_modes: Array  # [alive antenna, mode]
    from_modes: Array  # [mode, alive antenna]
    group: Array  # [mode]
    effects: list[Array]  # [time, shape], how much of each shape passes for sky
    covariances: list[Array]  # [shape, shape]


@dataclass(frozen=True)
class Smoothed:
    """The operation is linear and the same for every band, so the bands can be weighted afterwards."""

    sky: Array  # [time, antenna, band]; NaN for antennas left out, and at times without power
    shared: Array  # [time, band], the turbulence above the whole array
    variogram: Array  # [antenna, antenna]
    spectra: Spectra
    offsets: Offsets


def smooth(
    channels: Channels,
    weights: Array,
    alive: Array,
    source: Array,
    distance_m: Array,
    bounds: Bounds,
    doubt: float,
    width_s: float | None,
) -> Smoothed:
    """The posterior mean of the sky, with variances fitted to the bands' sum under `weights`.

    `width_s` replaces the fitted noise filter with a running mean.
    """
    path = np.where(alive, channels.excess @ weights, np.nan)
    path[_wild(path, channels.segment, channels.cadence_s)] = np.nan
    variogram = spatial.structure(spatial.sky_changes(path, channels.segment, channels.cadence_s), distance_m)
    own, held = variogram[np.ix_(alive, alive)], np.isfinite(path).sum(axis=1) >= 2
    time_s, segment, looks_at = channels.time_s[held], channels.segment[held], source[channels.segment[held]]
    azimuth, elevation = channels.azimuth[held], channels.elevation[held]
    noise = contrasts.white_noise(path[held][:, alive], segment)
    noise = np.nan_to_num(robust.divide(noise, robust.median(noise)), nan=1.0)
    to_modes, from_modes, group = spatial.modes(own, np.where(noise > 1.3, noise, 1.0))
    values = np.where(np.isnan(path[..., None]), np.nan, channels.excess)[np.ix_(held, alive)]
    values = to_modes.T @ spatial.fill_gaps(values, time_s, segment, source, own)  # [time, mode, band]
    summed, look = values @ weights, geometry.east_north_up(azimuth, elevation)
    basis, family = offsets.shapes(time_s, segment, looks_at, look, channels.common[held] @ weights)
    steps = np.diff(time_s), offsets.sky_steps(time_s, looks_at, azimuth, elevation), np.diff(segment) != 0

    def systems(fitted: Spectra) -> list[tuple[Array, Smoother, Array]]:
        smoothers = [Smoother(fitted, sky, *steps) for sky in fitted.sky]
        return [(group == g, smoother, smoother.whiten(basis)) for g, smoother in enumerate(smoothers)]

    # Offsets and variances each need the other, and two rounds settle them.
    level = np.zeros_like(summed)
    for turn in range(2):
        fitted = spectra.fit(summed - level, group, time_s, looks_at, channels.cadence_s, bounds)
        if turn:
            fitted = replace(fitted, reset=_reset_variance(summed - level, group, fitted, steps))
        solvers = systems(fitted)
        normals = [basis.T @ whitened for _, _, whitened in solvers]
        pulls = [whitened.T @ summed[:, members] for members, _, whitened in solvers]
        variance = offsets.prior_variances(normals, pulls, family, channels.gain_error, doubt)
        for (members, _, _), normal, pull in zip(solvers, normals, pulls):
            level[:, members] = basis @ offsets.posterior(normal, variance) @ pull
    covariances, effects = [offsets.posterior(normal, variance) for normal in normals], []
    for (members, smoother, whitened), covariance in zip(solvers, covariances):
        effects.append(np.full((len(held), len(family)), np.nan, np.float32))
        effects[-1][held] = smoother.split(basis)[0]
        series = values[:, members].reshape(len(values), -1)
        series = series - basis @ (covariance @ (whitened.T @ series))
        sky, drift = smoother.split(series)
        if width_s is not None:
            sky = _running_mean(series - drift, segment, width_s / channels.cadence_s)
        values[:, members] = sky.reshape(len(values), -1, len(weights))
    out = np.full(channels.excess.shape, np.nan)
    out[np.ix_(held, alive)] = from_modes.T @ values
    unknown = Offsets(alive, to_modes, from_modes, group, effects, covariances)
    return Smoothed(out, _shared_turbulence(channels, source), variogram, fitted, unknown)


def _wild(path: Array, segment: Array, cadence_s: float) -> Array:
    """[time, antenna]: segments in which one detector is far rougher than it and the others usually are."""
    wild = np.zeros(path.shape, bool)
    for level in {0, contrasts.level(cadence_s, 10)}:
        edges = contrasts.octave(segment, level)
        if not len(edges) or np.isfinite(path).any(axis=0).sum() < 3:
            continue
        changes = edges.of(path)
        where = segment[edges.edges[:, 0]]
        ids, first = np.unique(where, return_index=True)
        rough = robust.group_means((changes - robust.median(changes, axis=1)[:, None]) ** 2, where)[first]
        rough = robust.divide(rough, np.fmax(robust.median(rough, axis=0), robust.median(rough)))
        for row, antenna in zip(*np.nonzero(rough > 30 * np.fmax(robust.median(rough, axis=1), 1)[:, None])):
            wild[segment == ids[row], antenna] = True
    return wild


def _reset_variance(modes: Array, group: Array, fitted: Spectra, steps: tuple[Array, Array, Array]) -> float:
    """Some receivers set their level anew for every scan. Then the jumps between segments are no sky."""
    step_s, sky_step_s, new = steps
    if not new.any():
        return 0.0
    sky = np.transpose([2 * s.variance * (1 - s.correlation(sky_step_s[new])) for s in fitted.sky])[:, group]
    expected = 2 * (sky + 2 * fitted.noise + fitted.drift * step_s[new, None])  # twice, as a slew's wind is a guess
    seen = np.diff(modes, axis=0)[new] ** 2
    tried = np.r_[0, seen.mean() * np.geomspace(0.01, 3, 12)]
    cost = np.array([(seen / (expected + extra) + np.log(expected + extra)).sum() / 2 for extra in tried])
    return float(2 * tried[cost.argmin()]) if cost[0] - cost.min() > 10 else 0.0


def _running_mean(values: Array, segment: Array, samples: float) -> Array:
    size = 2 * int(samples / 2) + 1  # odd, so that it is centred
    pieces = [values[first:stop] for first, stop in zip(*timing.bounds(segment))]
    return np.concatenate([uniform_filter1d(piece, size, axis=0, mode="nearest") for piece in pieces])


def _shared_turbulence(channels: Channels, source: Array) -> Array:
    """The array's mean [time, band], less what the air mass and a slow trend explain on each source."""
    shared, airmass = np.nan_to_num(channels.common), geometry.airmass(channels.elevation)
    for pick in (source[channels.segment] == s for s in np.unique(source[channels.segment])):
        hours = (channels.time_s[pick] - channels.time_s[pick].mean()) / 3600
        trends = np.stack([np.ones(len(hours)), hours, airmass[pick] - airmass[pick].mean()], axis=1)
        shared[pick] -= trends @ np.linalg.lstsq(trends, shared[pick], rcond=1e-6)[0]
    return _running_mean(shared, channels.segment, 4 / channels.cadence_s)
