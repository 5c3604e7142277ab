"""Fit the variances of sky, drift and noise to how the radiometer path changes at each time scale."""

from dataclasses import dataclass

import numpy as np

from ..maths import contrasts
from ..records import Array

LONGEST_S = 1000.0
MOST_COUNT = 150.0  # the sky's model is good to about 10 %, however many samples there are


@dataclass(frozen=True)
class SkySpectrum:
    """White noise through two first-order lags: flat, then f**-2, then f**-4, which brackets turbulence."""

    variance: float
    fast_s: float
    slow_s: float

    def correlation(self, lag_s: Array) -> Array:
        slow, fast = self.slow_s * np.exp(-lag_s / self.slow_s), self.fast_s * np.exp(-lag_s / self.fast_s)
        return (slow - fast) / (self.slow_s - self.fast_s)


@dataclass(frozen=True)
class Spectra:
    noise: float  # variance per sample
    drift: float  # variance per second of a random walk
    sky: tuple[SkySpectrum, ...]  # per group of modes
    reset: float = 0.0  # variance of a step in level between segments

    def smoothing_s(self, cadence_s: float) -> float:
        """The time in which the typical mode's sky changes by as much as the noise averaged over that time."""
        lag_s = cadence_s * np.geomspace(1, 1000, 60)
        change = np.mean([sky.variance * (1 - sky.correlation(lag_s)) for sky in self.sky], axis=0)
        return float(lag_s[min(int(np.searchsorted(change * lag_s / cadence_s, self.noise)), len(lag_s) - 1)])


@dataclass(frozen=True)
class Bounds:
    """What the calibrator allows."""

    most_noise: float = np.inf
    most_drift: float = np.inf
    least_drift: float = 0.0


def fit(modes: Array, group: Array, time_s: Array, source: Array, cadence_s: float, bounds: Bounds) -> Spectra:
    """`modes` is [time, mode] and `source` is [time]. Noise and drift are the same in every mode."""
    size, spacing, seen, count = _allan(modes, group, time_s, source, cadence_s)
    slow = np.geomspace(max(1.5 * cadence_s, 2.0), max(2000.0, 10 * cadence_s), 13)
    fast = np.geomspace(max(cadence_s / 4, 0.3), max(40.0, cadence_s), 8)
    shapes = [SkySpectrum(1.0, float(f), float(s)) for f in fast for s in slow if s >= 1.5 * f]
    sky = np.empty((len(shapes), len(size)))
    for level, (n, step) in enumerate(zip(size, spacing)):
        lag = np.arange(1, 2 * n)
        pairs = np.where(lag <= n, 3 * lag - 2 * n, 2 * n - lag) * 2 / n**2
        sky[:, level] = [pairs @ (1 - shape.correlation(lag * step)) for shape in shapes]
    white, walk = 2 / size, spacing * (2 * size**2 + 1) / (3 * size)
    pooled = np.average(seen, axis=0, weights=np.bincount(group))
    noises = min(1.1 * pooled[0] / 2, bounds.most_noise) * np.r_[np.geomspace(1, 0.4, 8), 0.3, 0.15, 0.03]
    noises = np.maximum(noises, 1e-3 * pooled[0])
    most = max(min(2 * (pooled / walk).min(), bounds.most_drift), 1e-7 * noises[0] / cadence_s)
    drifts = np.geomspace(np.clip(bounds.least_drift, most / 100, most), most, 9)

    def best_sky(nuisance: Array) -> tuple[Array, Array]:
        """Cost and sky variance [..., group, shape] for a nuisance [..., level]."""
        nuisance, data, weight = nuisance[..., None, None, :], seen[:, None], count[:, None]
        variance = np.broadcast_to(
            (data / sky).mean(axis=-1, keepdims=True), (*nuisance.shape[:-3], len(seen), len(sky), 1)
        )
        least = 1e-4 * variance
        for _ in range(4):
            pull = weight * sky / (nuisance + variance * sky) ** 2
            variance = np.maximum(
                (pull * (data - nuisance)).sum(-1, keepdims=True) / (pull * sky).sum(-1, keepdims=True), least
            )
        model = nuisance + variance * sky
        return (weight * (data / model + np.log(model))).sum(axis=-1) / 2, variance[..., 0]

    def cost(noise: Array, drift: Array) -> Array:
        return best_sky(noise[:, None] * white + drift[:, None] * walk)[0].min(axis=-1).sum(axis=-1)

    noise = noises[np.argmin(cost(noises, drifts[4:5]))]
    # Slow sky and drift look alike, so the drift is a mean over what is allowed rather than the likeliest.
    by_drift = cost(np.array([noise]), drifts)
    drift = np.exp(np.average(np.log(drifts), weights=np.exp(by_drift.min() - by_drift)))
    noise = noises[np.argmin(cost(noises, np.array([drift])))]
    costs, variances = best_sky(noise * white + drift * walk)
    chosen = [(variances[g, best], shapes[best]) for g, best in enumerate(costs.argmin(axis=1))]
    return Spectra(float(noise), float(drift), tuple(SkySpectrum(float(v), s.fast_s, s.slow_s) for v, s in chosen))


def _allan(
    modes: Array, group: Array, time_s: Array, source: Array, cadence_s: float
) -> tuple[Array, Array, Array, Array]:
    """Per octave: block size and sample spacing [level], mean square contrast and its worth in data [group, level].

    Each source is taken by itself, so that slews do not count; long blocks reach across the other sources' scans.
    """
    order = np.argsort(source, kind="stable")
    time_s, modes, members = time_s[order], modes[order], np.bincount(group)
    rows = []
    for level in range(16):
        edges = contrasts.octave(source[order], level)
        if not len(edges) or (level and 2**level * cadence_s > LONGEST_S):
            break
        samples = edges.edges[:, 3] - edges.edges[:, 0]
        spacing = (time_s[edges.edges[:, 3] - 1] - time_s[edges.edges[:, 0]]) / (samples - 1)
        even = spacing <= 1.25 * np.percentile(spacing, 25)
        squares = np.bincount(group, (edges[even].of(modes) ** 2).mean(axis=0)) / members
        worth = even.sum() * members / 1.5
        rows.append(
            (round(samples[even].mean() / 2), spacing[even].mean(), squares + 1e-300, 1 / (1 / worth + 1 / MOST_COUNT))
        )
    size, spacing, seen, count = (np.array(part) for part in zip(*rows))
    return size, spacing, seen.T, count.T
