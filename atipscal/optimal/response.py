"""How the calibrator's path follows the power: weights of the bands, and gains of the antennas.

`x` is [contrast, antenna, band] and `p` is [contrast, antenna], as `Calibrator.compare` gives them.
"""

from dataclasses import dataclass

import numpy as np

from ..maths import contrasts, robust
from ..prepare.bands import Channels
from ..records import Array

BAND_ERROR = 0.05  # of the model, in one band relative to the others


@dataclass(frozen=True)
class Prior:
    """What the weights are before the calibrator is seen. Without kelvins only their proportions are known."""

    weights: Array  # [band]
    scale_error: float | None  # fractional; None where there is no model
    noise: Array  # [band]

    def precision(self, scale_error: float) -> Array:
        """The scale is held to `scale_error`; any other mixture of bands is held only by the noise it would add."""
        count = len(self.weights)
        keep_scale = np.eye(count) - np.outer(self.weights, np.ones(count)) / self.weights.sum()
        mixing = keep_scale * np.linalg.norm(self.weights * self.noise) / self.noise
        return np.linalg.inv(scale_error**2 * np.outer(self.weights, self.weights) + mixing @ mixing.T)


def model_prior(channels: Channels, scale_error: float | None) -> Prior:
    """The least noisy weights that answer vapour in full, and cancel as much cloud as the bands show."""
    noise, liquid = channels.noise, channels.liquid / channels.liquid.mean()
    covariance, one = np.diag(noise**2), np.ones(len(noise))
    if scale_error is not None and liquid.std() > 0.2:
        level = contrasts.level(channels.cadence_s)
        design = np.stack([one, liquid], axis=1) / noise[:, None]
        vapour, cloud = np.linalg.pinv(design) / noise
        changes = contrasts.octave(channels.segment, level).of(channels.excess @ np.stack([vapour, cloud], axis=1))
        sky, seen = np.nan_to_num(robust.median(robust.mean(changes**2, axis=0), axis=0))
        # Noise, drift and an error of the model all look like a little cloud.
        false = 3 * 2 * (cloud**2 @ noise**2) / 2**level + BAND_ERROR**2 * (cloud @ cloud) * sky
        covariance = covariance + max(seen - false, 0) * 2**level * np.outer(liquid, liquid)
    weights = np.linalg.solve(covariance, one)
    return Prior(weights / weights.sum(), scale_error, noise)


def importance(p: Array, kind: Array) -> Array:
    """Weights [contrast, antenna] under which every time scale counts by its share of the variance.

    That is the error a target sees. Weighting by precision would favour the shortest scales, which hold mostly noise.
    """
    weight = np.zeros(p.shape)
    for k in np.unique(kind):
        good = np.isfinite(p) & (kind == k)[:, None]
        weight[good] = (0.5 if k == contrasts.BETWEEN else 1) / (good.sum() + 30)
    return weight


def variance_by_kind(values: Array, kind: Array, weight: Array | float = 1.0) -> Array:
    """[contrast, 1]: the mean square over each contrast's kind."""
    good = np.isfinite(values) * weight
    index = kind - kind.min(initial=0)
    total, count = (np.bincount(index, v.sum(axis=1)) for v in (np.nan_to_num(values) ** 2 * good, good))
    return robust.divide(total, count, 0)[index, None]


def trust(left: Array, kind: Array, weight: Array) -> Array:
    """[contrast, antenna]: below one for wild residuals, and for an antenna that fits far worse than the others."""
    scaled = np.nan_to_num(robust.divide(left**2, variance_by_kind(left, kind, weight), 0))
    own = robust.divide((scaled * (weight > 0)).sum(axis=0), (weight > 0).sum(axis=0))
    antenna = np.minimum(robust.divide(2 * robust.median(own), own, 1.0), 1) ** 2
    return antenna * np.minimum(robust.divide(16.0, scaled, 1.0), 1)


def fit_weights(x: Array, p: Array, kind: Array, prior: Prior) -> tuple[Array, Array]:
    """Weights [band], and the robust weight [contrast, antenna] that the fit gave each datum."""
    base, data, target = importance(p, kind), np.nan_to_num(x).reshape(-1, x.shape[-1]), np.nan_to_num(p).ravel()
    weight, weights = base, prior.weights
    if not base.any():
        return (weights if prior.scale_error else 0 * weights), base
    for turn in range(4):
        weighted = data * weight.reshape(-1, 1)
        normal, pull = weighted.T @ data, weighted.T @ target
        free = np.linalg.lstsq(normal, pull, rcond=1e-10)[0]
        left = p - x @ (weights if turn else free)
        signal = np.nan_to_num(x @ prior.weights) ** 2
        variance = (weight**2 * signal * variance_by_kind(left, kind, weight)).sum() * contrasts.OVERLAP
        sure = float(robust.divide((weight * signal).sum(), variance, 0))
        weights = _combine(
            normal * sure,
            pull * sure,
            prior,
            float(np.sqrt((weight * np.nan_to_num(p) ** 2).sum() / max((weight * signal).sum(), 1e-300))),
        )
        weight = base * trust(p - x @ weights, kind, weight)
    return weights, weight


def _combine(normal: Array, pull: Array, prior: Prior, largest_scale: float) -> Array:
    if prior.scale_error is None:
        ridge = prior.precision(1.0) / max(2 * largest_scale, 1e-150) ** 2
        return np.linalg.lstsq(normal + ridge, pull, rcond=1e-14)[0]
    loose = prior.precision(max(3.0, largest_scale))
    scale = np.linalg.solve(normal + loose, pull + loose @ prior.weights).sum() / prior.weights.sum()
    error = np.sqrt(np.linalg.inv(normal + loose).sum()) / abs(prior.weights.sum())
    # A model that the calibrator plainly contradicts is simply wrong here, and gives way.
    precision = prior.precision(max(prior.scale_error, abs(scale - 1) - 2.5 * error))
    return np.linalg.solve(normal + precision, pull + precision @ prior.weights)


def fit_gains(total: Array, left: Array, kind: Array, weight: Array, spread: float) -> tuple[Array, Array]:
    """Each antenna's fractional correction and its error, shrunk by how much the antennas are seen to differ.

    `total` is the path above each antenna, the shared part included, and `left` the residual: both [contrast, antenna].
    """
    antennas = total.shape[1]
    good = np.isfinite(total) & np.isfinite(left) & (weight > 0)
    root, noise = np.sqrt(weight) * good, variance_by_kind(left, kind, weight)
    x, y = np.nan_to_num(total) * root, np.nan_to_num(left) * root
    variance = (x**2 * weight * noise).sum() * contrasts.OVERLAP
    if not variance > 0:
        return np.zeros(antennas), np.full(antennas, spread)
    sure = (x**2).sum() / variance
    normal = sure * (np.diag((x**2).sum(axis=0)) - (x / np.maximum(good.sum(axis=1, keepdims=True), 1)).T @ x)
    power, axes = np.linalg.eigh(normal)
    power, pull = np.maximum(power, 0), axes.T @ (sure * (x * y).sum(axis=0))
    tried = (spread * np.geomspace(0.1, 4, 12)[:, None]) ** 2
    evidence = (pull**2 * tried / (1 + tried * power) - np.log1p(tried * power)).sum(axis=1) / 2
    belief = np.exp(evidence - evidence.max()) / (1 + tried[:, 0] / spread**2)
    posterior = belief @ (tried / (1 + tried * power)) / belief.sum()
    return np.clip(axes @ (posterior * pull), -0.7, 2), np.sqrt(axes**2 @ posterior)
