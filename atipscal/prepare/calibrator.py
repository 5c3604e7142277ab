"""The calibrator's phases in all windows as one unwrapped path, to set beside the power."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..maths import contrasts, robust, timing
from ..maths.contrasts import Contrasts
from ..records import Array, Phases, Schedule
from . import jumps

LINKED = 0.4  # coherence from scan to scan above which whole turns can be counted
GUIDED = 0.3  # the least coherence from dump to dump about a guide, for that to be of use
AS_GOOD, BETTER = 0.02, 0.1  # differences of coherence that are no real loss, and a clear gain


@dataclass(frozen=True)
class Calibrator:
    time_s: Array  # [time]
    width_s: Array  # [time]
    segment: Array  # [time]
    tuning: Array  # [time], a label for the windows that are observed together
    series: Array  # [time], a label for one source in one tuning
    window_tuning: Array  # [window]
    epoch: Array  # [time, antenna], counts the jumps of its phase between scans
    jumped: Array  # [time, antenna], True just after a jump that lasted
    path_m: Array  # [time, antenna]
    window_m: Array  # [window, time, antenna], each window's own
    thermal_m2: Array  # [time, antenna]
    edges: Contrasts

    def sample(self, values: Array, time_s: Array, segment: Array, cadence_s: float) -> Array:
        """`values` [time, antenna, ...] averaged over the calibrator's dumps."""
        keep = np.isin(segment, self.segment)
        return timing.resample(
            values[keep], time_s[keep], segment[keep], cadence_s, self.time_s, self.segment, self.width_s
        )

    def compare(self, estimate: Array, path_m: Array | None = None) -> tuple[Array, Array]:
        """Contrasts of `estimate` [time, antenna, n] and of the path [contrast, antenna], where both are known."""
        both = np.concatenate([estimate, (self.path_m if path_m is None else path_m)[..., None]], axis=-1)
        both[np.isnan(both).any(axis=-1)] = np.nan
        if np.isnan(both[:, np.isfinite(both).any(axis=(0, 2))]).any():
            # An antenna that drops out must not shift the mean of the others.
            both -= robust.group_means(both, self.series)
            both = robust.demean(both, axis=1)
        changes = self.edges.of(both)
        changes[self.epoch[self.edges.edges[:, 0]] != self.epoch[self.edges.edges[:, 3] - 1]] = np.nan
        changes[np.isfinite(changes[..., 0]).sum(axis=1) < 2] = np.nan
        changes = robust.demean(changes, axis=1)
        return changes[..., :-1], changes[..., -1]

    def thermal(self) -> Array:
        """The variance [contrast, antenna] that noise gives each contrast of the path."""
        sizes = np.diff(self.edges.edges, axis=1)[:, ::2].T
        return np.sum([mean / size[:, None] for mean, size in zip(self.edges.blocks(self.thermal_m2), sizes)], axis=0)

    def within_scans(self, antennas: Array | slice = slice(None)) -> "Calibrator":
        """Without the contrasts between scans, and for comparing only these `antennas`."""
        edges = self.edges[self.edges.kind >= 0]
        return replace(self, edges=edges, path_m=self.path_m[:, antennas], epoch=self.epoch[:, antennas])


def coherence(radians: Array) -> float:
    """The mean cosine of the differences between antennas [..., antenna]: zero for random phases."""
    phasor = np.where(np.isfinite(radians), np.exp(1j * np.nan_to_num(radians)), 0)
    count = np.isfinite(radians).sum(axis=-1)
    return float(robust.divide((np.abs(phasor.sum(axis=-1)) ** 2 - count).sum(), (count * (count - 1.0)).sum(), 0))


def steps(values: Array, segment: Array) -> Array:
    """Changes from dump to dump inside segments, of `values` [..., time, antenna]."""
    return np.diff(values, axis=-2)[..., np.diff(segment) == 0, :]


def build(phases: Phases, schedule: Schedule, rad_per_m: Array, guide_m: Array | None = None) -> Calibrator:
    """`rad_per_m` [window] carries the sign. With `guide_m` [time, antenna], only what it leaves need not wrap."""
    segment = schedule.segment_at(phases.time_s)
    scale, guide = rad_per_m[:, None, None], np.zeros(phases.phase.shape[1:])
    left, linked = _unwrap(phases.phase, segment, schedule.source)
    if guide_m is not None:
        guided = phases.phase - scale * np.nan_to_num(guide_m)
        smooth = coherence(steps(guided, segment))
        plain = coherence(steps(phases.phase, segment))
        # Unwrapping about a wrong guide would copy the guide into the path, and so confirm it.
        if smooth > GUIDED and smooth > plain - AS_GOOD:
            other, other_linked = _unwrap(guided, segment, schedule.source)
            if other_linked > linked - BETTER or smooth > plain + BETTER:
                guide, left, linked = np.nan_to_num(guide_m), other, other_linked
    left, jumped = jumps.mend(left, left + scale * guide, segment)
    left = left / scale
    for _ in range(2):
        left = robust.demean(robust.demean(left, axis=1), axis=2)
    weight = np.where(np.isfinite(left), robust.divide(scale**2, phases.variance, 0), 0)
    # The same weights for a whole segment, so that windows which disagree a little add no noise.
    steady = np.moveaxis(robust.group_means(np.moveaxis(np.where(weight > 0, weight, np.nan), 1, 0), segment), 0, 1)
    window_tuning, tuning = _tunings(np.any(np.isfinite(phases.phase), axis=2), segment)
    series = schedule.source[segment] * (tuning.max() + 1) + tuning
    by_segment = np.zeros(len(schedule.source), int)
    by_segment[segment] = series
    path = robust.mean(left, axis=0, weight=np.nan_to_num(steady))
    edges, epoch = contrasts.within(segment), np.zeros(path.shape, int)
    if linked > LINKED:
        returns = contrasts.between(segment, by_segment)
        epoch, lasting = jumps.between_scans(path, path + guide, segment, returns, float(np.abs(rad_per_m).max()))
        edges, jumped = edges + returns, jumped | (lasting & (guide != 0))
    thermal = robust.divide(1.0, weight.sum(axis=0))
    labels = segment, tuning, series, window_tuning, epoch, jumped
    return Calibrator(phases.time_s, phases.width_s, *labels, path + guide, left + guide, thermal, edges)


def _tunings(present: Array, segment: Array) -> tuple[Array, Array]:
    """Labels [window] and [time] for windows that share scans, from where each is `present` [window, time]."""
    first, stop = timing.bounds(segment)
    in_scan = np.logical_or.reduceat(present, first, axis=1).astype(float)
    label = connected_components(in_scan @ in_scan.T, directed=False)[1]
    return label, np.repeat(label[in_scan.argmax(axis=0)], stop - first)


def _unwrap(phase: Array, segment: Array, source: Array) -> tuple[Array, float]:
    """Continuous phases [window, time, antenna] about the array, and their coherence from scan to scan."""
    good = np.isfinite(phase)
    phasor = np.where(good, np.exp(1j * np.nan_to_num(phase)), 0)
    turn = np.angle((phasor[:, 1:] * phasor[:, :-1].conj()).sum(axis=2, keepdims=True))
    steady = np.nan_to_num(phase) - np.concatenate([np.zeros((len(phase), 1, 1)), np.cumsum(turn, axis=1)], axis=1)
    latest = np.maximum.accumulate(np.where(good, np.arange(phase.shape[1])[:, None], 0), axis=1)
    out = np.where(good, np.unwrap(np.take_along_axis(steady, latest, axis=1), axis=1), np.nan)
    last: dict[int, Array] = {}
    previous, returns = np.full(phase.shape[::2], np.nan), []
    for first, stop in zip(*timing.bounds(segment)):
        level, key = robust.mean(out[:, first:stop], axis=1), int(source[segment[first]])
        same = last.get(key, np.full_like(level, np.nan))
        returns.append(level - same)
        jump = level - np.where(np.isfinite(same), same, previous)
        shared = np.angle(np.where(np.isfinite(jump), np.exp(1j * np.nan_to_num(jump)), 0).sum(axis=1, keepdims=True))
        shift = np.where(np.isfinite(jump), jump - robust.wrap(jump - shared), shared)
        out[:, first:stop] -= shift[:, None]
        last[key] = np.where(np.isfinite(level), level - shift, same)
        previous = np.where(np.isfinite(level), level - shift, previous)
    return out, coherence(np.array(returns))


def relative_signs(calibrator: Calibrator) -> Array:
    """+1 or -1 per window, so that all move with the first of their tuning. It needs no power."""
    edges = calibrator.edges[calibrator.edges.kind >= 0]
    changes = np.nan_to_num(robust.demean(edges.of(np.moveaxis(calibrator.window_m, 0, 1)), axis=2))
    together = np.einsum("cwa,cva->wv", changes, changes)
    signs = np.ones(len(together))
    for own in (np.flatnonzero(calibrator.window_tuning == one) for one in np.unique(calibrator.window_tuning)):
        size = np.sqrt(np.diag(together)[own])
        lead = np.linalg.eigh(robust.divide(together[np.ix_(own, own)], np.outer(size, size), 0))[1][:, -1]
        signs[own] = np.where(lead * lead[np.argmax(size > 0)] < 0, -1.0, 1.0)
    return signs


def scatter(calibrator: Calibrator, estimate: Array) -> tuple[Array, Array]:
    """Rms path [antenna] about each scan's mean and the array's, without and with `estimate` [time, antenna]."""

    def rms(path: Array) -> Array:
        path = path - robust.group_means(path, calibrator.segment)
        return robust.rms(robust.demean(path, axis=1), axis=0)

    covered = np.isfinite(estimate).any(axis=1, keepdims=True)
    path = np.where(covered, calibrator.path_m, np.nan)
    return rms(path), rms(path - np.nan_to_num(estimate))


def improvement(without: Array, with_: Array) -> float:
    return float(robust.divide(robust.rms(without), robust.rms(with_), 1.0))
