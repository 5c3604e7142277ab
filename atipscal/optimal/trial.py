"""The default method's second stage: smooth the power, then fit and cross-validate it on the calibrator."""

from dataclasses import dataclass

import numpy as np

from ..maths import contrasts, robust
from ..physics import geometry
from ..prepare import calibrator as calibrators
from ..prepare.calibrator import Calibrator
from ..prepare.problem import Problem
from ..records import Array
from . import anchor, response, spatial, verdict
from .align import Aligned, on_calibrator
from .smooth import Smoothed, smooth
from .spectra import Bounds


@dataclass(frozen=True)
class Fitted:
    weights: Array  # [band]
    gain: Array  # [antenna], fractional correction
    gain_error: Array  # [antenna]

    def path(self, sky: Array, shared: Array) -> Array:
        """From the smoothed bands [time, antenna, band] and their shared part [time, band]."""
        own = sky @ self.weights
        return robust.demean(own + self.gain * (own + (shared @ self.weights)[:, None]))


def _bounds(aligned: Aligned, alive: Array) -> Bounds:
    """Noise and drift can be no more than the part of the power that the calibrator's path does not explain."""
    calibrator, channels = aligned.calibrator, aligned.channels
    if calibrator is None:
        return Bounds()
    path = np.where(alive, channels.excess @ aligned.weights, np.nan)
    x, p = calibrator.compare(on_calibrator(calibrator, channels, path[..., None]))
    earlier, later = calibrator.edges.blocks(calibrator.time_s - calibrator.time_s[0])
    noise, drift, least = np.inf, np.inf, 0.0
    for kind in np.unique(calibrator.edges.kind):
        pick = calibrator.edges.kind == kind
        z, seen, apart_s = x[pick, :, 0], p[pick], float(np.mean((later - earlier)[pick]))
        count, present = np.isfinite(z).sum(), np.isfinite(z).any(axis=0).sum()
        power = robust.mean(z**2)
        if count < 10 or not power > 0:
            continue
        share = 1 - robust.divide(robust.mean(z * seen) ** 2, power * robust.mean(seen**2), 0)
        left, margin = share * power * present / (present - 1), 1 + 5 / np.sqrt(count)
        if kind == contrasts.BETWEEN:
            least = left * share / apart_s / margin**2
        else:
            noise = min(noise, 1.5 * margin * left * max(apart_s / channels.cadence_s, 1) / 2)
            drift = min(drift, margin * left / (2 / 3 * apart_s))
    return Bounds(float(noise), float(max(drift, least)), float(least))


class Trial:
    """The smoothed bands for one choice of working antennas, fitted and cross-validated on the calibrator."""

    def __init__(self, problem: Problem, aligned: Aligned, alive: Array) -> None:
        self.alive, self.aligned, self._problem = alive, aligned, problem
        channels, antennas = aligned.channels, len(alive)
        doubt = 0.05 if problem.power.carrier == "wvr" else 0.5  # a WVR hardly sees the ground
        self.distance_m = geometry.distances(problem.antennas.position_m)
        weights = aligned.weights if aligned.weights.any() else aligned.prior.weights
        self.smoothed: Smoothed = smooth(
            channels,
            weights,
            alive,
            problem.schedule.source,
            self.distance_m,
            _bounds(aligned, alive),
            doubt,
            problem.settings.smooth_s,
        )
        self.fitted = Fitted(aligned.weights, np.zeros(antennas), np.full(antennas, channels.gain_error))
        self.calibrator = aligned.calibrator
        if aligned.calibrator is not None and problem.phases is not None:
            self._sky = on_calibrator(aligned.calibrator, channels, self.smoothed.sky)
            self._shared = on_calibrator(aligned.calibrator, channels, self.smoothed.shared)
            guide = self.fill(self._sky @ aligned.weights)
            rad_per_m = problem.windows.rad_per_m[problem.solved] * aligned.signs
            self.calibrator = calibrators.build(problem.phases, problem.schedule, rad_per_m, guide)
            self._cross_validate(self.calibrator)

    def _cross_validate(self, calibrator: Calibrator) -> None:
        x, self.p = calibrator.compare(self._sky)
        shared, kind = calibrator.edges.of(self._shared), calibrator.edges.kind

        def fit(train: Array) -> Fitted:
            if self._problem.settings.scale != "fit":
                return self.fitted
            weights, weight = response.fit_weights(x[train], self.p[train], kind[train], self.aligned.prior)
            own = x[train] @ weights
            total, spread = own + (shared[train] @ weights)[:, None], self.aligned.channels.gain_error
            return Fitted(weights, *response.fit_gains(total, self.p[train] - own, kind[train], weight, spread))

        self.q, self.held_out = np.full(self.p.shape, np.nan), np.full(calibrator.path_m.shape, np.nan)
        for dumps, test, train in verdict.folds(
            calibrator, np.isfinite(self._sky[..., 0] + calibrator.path_m).any(axis=1)
        ):
            fold = fit(train)
            self.q[test] = fold.path(x[test], shared[test])
            self.held_out[dumps] = fold.path(self._sky[dumps], self._shared[dumps])
        self.fitted = fit(np.ones(len(kind), bool))

    def path(self) -> Array:
        """[time, antenna], for the working antennas, from all of the calibrator."""
        path = self.fitted.path(self.smoothed.sky, self.smoothed.shared)
        if self.calibrator is None or self._problem.settings.scale != "fit":
            return path
        scale = float(robust.divide(robust.rms(path), robust.rms(self.smoothed.sky @ self.aligned.weights), 0))
        rad_per_m = float(np.abs(self._problem.windows.rad_per_m[self._problem.solved]).max())
        return path - anchor.correction(
            self.smoothed.offsets, scale, self.aligned.channels, self.calibrator, path, rad_per_m
        )

    def neighbours(self) -> Array:
        """Weights [antenna, antenna] that keep the working antennas and estimate the others within reach."""
        weights, reach_m = np.diag(self.alive).astype(float), self._problem.settings.reach_m
        for antenna in np.flatnonzero(self._problem.schedule.observing & ~self.alive).tolist():
            near = np.flatnonzero(self.alive & (self.distance_m[antenna] <= reach_m))
            if len(near):
                weights[near, antenna] = spatial.neighbour_weights(self.smoothed.variogram, near, antenna)
        return weights

    def fill(self, path: Array) -> Array:
        """`path` [time, antenna] for every antenna; NaN only at times without power."""
        return np.where(np.isfinite(path).any(axis=1, keepdims=True), np.nan_to_num(path) @ self.neighbours(), np.nan)

    def failing(self) -> Array:
        if self.calibrator is None or self.alive.sum() < 3:
            return np.zeros_like(self.alive)
        others = np.full(self.q.shape, np.nan)
        weights = spatial.from_the_others(self.smoothed.variogram[np.ix_(self.alive, self.alive)])
        others[:, self.alive] = np.nan_to_num(self.q[:, self.alive]) @ weights
        return verdict.failing(self.q, self.p, others, self.calibrator.edges.kind)
