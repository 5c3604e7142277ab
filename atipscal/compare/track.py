"""Antenna phases of one spw, solved from its visibilities without a table and with it.

The first axis of a phase array here is `case`: without, then with.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from ..maths import nanstats, timing
from ..prepare import phases
from ..records import Array
from . import source
from .source import Statistic


@dataclass(frozen=True)
class PhaseTrack:
    """One spw of one execution. A phase is NaN in both cases or in neither."""

    time_s: Array  # [time], increasing
    segment: Array  # [time]
    phase: Array  # [case, time, antenna], radians, up to a phase common to each time
    thermal_variance: Array  # [case, time, antenna], square radians; a baseline's is the sum of its antennas'
    retained: Array  # [case, time]: the share of the amplitude that survives the averaging within a solution
    scan_phase: dict[int, Array]  # by segment, [case, antenna]: the solution for the whole scan

    def scan_time_s(self, segment: int) -> float:
        return float(self.time_s[self.segment == segment].mean())

    def of(self, wanted: Array) -> "PhaseTrack":
        """Only the times in `wanted` [segment]."""
        kept = wanted[self.segment]
        arrays = self.phase[:, kept], self.thermal_variance[:, kept], self.retained[:, kept]
        return PhaseTrack(self.time_s[kept], self.segment[kept], *arrays, self.scan_phase)


def phasors(phase: Array) -> Array:
    """exp(i phase), and zero where the phase is NaN."""
    return np.where(np.isfinite(phase), np.exp(1j * np.nan_to_num(phase)), 0)


def _share_of_baseline(variance: Array, antennas: Array) -> Array:
    """An antenna's share of a baseline's variance, from the solver's `variance` [case, time, antenna].

        u = variance (n - 1) / n,   share = u (1 + 4 u)

    The solver's is for an antenna whose n - 1 partners are known; `antennas` [time] is n. The second factor is the
    next order in the noise: the fit inflates the source's amplitude, and the partners' errors weaken each sum.
    """
    linear = variance * (1 - 1 / np.maximum(antennas, 2))[:, None]
    return linear * (1 + 4 * linear)


class TrackBuilder:
    """Solves an spw's visibilities as they stream past, in any order, and keeps only antenna phases."""

    def __init__(self, observing: Array, source_of_segment: Array) -> None:
        """`observing` [antenna] marks the antennas that the baselines run over."""
        self._observing = observing
        self._antennas = int(observing.sum())
        self._source = source_of_segment
        self._pieces: list[PhaseTrack] = []
        self._scan_sums: dict[int, Array] = {}  # by segment, [case, baseline]
        # Each of these is by source; the first also by case.
        self._signal: dict[tuple[int, int], Statistic] = defaultdict(Statistic)
        self._structure: dict[int, Statistic] = defaultdict(Statistic)
        self._power: dict[int, float] = defaultdict(float)

    def add(self, segment: int, time_s: Array, sums: Array, weight: Array) -> None:
        """Part of one scan: weighted `sums` of visibilities [case, time, baseline], and weights [time, baseline]."""
        if not weight.any():
            return
        self._scan_sums[segment] = self._scan_sums.get(segment, 0) + sums.sum(axis=1).astype(np.complex64)
        averaged = min(phases.integrations_to_average(case, weight, self._antennas) for case in sums)
        solved = [
            phases.solve_with_errors(timing.add_up(case, averaged), timing.add_up(weight, averaged), self._antennas)
            for case in sums
        ]
        phase, variance = np.stack(solved, axis=1)
        phase[:, np.isnan(phase).any(axis=0)] = np.nan
        gain = phases.on_baselines(np.repeat(phasors(phase), averaged, axis=1)[:, : len(weight)])
        calibrated = sums * gain.conj()
        amplitude = calibrated.real.sum(axis=(1, 2))
        # The source's flux is unknown, so the case with the less decorrelation counts as having none.
        retained = nanstats.divide(amplitude, amplitude.max(), 1)
        source_id = int(self._source[segment])
        for case, case_sums in enumerate(sums):
            self._signal[source_id, case] += source.signal(case_sums, averaged, self._antennas)
        self._add_structure(source_id, calibrated[amplitude.argmax()], np.where(gain[0] == 0, 0, weight))
        present = np.isfinite(phase[0]).sum(axis=1)
        variance = _share_of_baseline(variance, present)
        solved_s = timing.add_up(time_s, averaged) / timing.add_up(np.ones(len(time_s)), averaged)
        if (kept := present >= 2).any():
            piece = PhaseTrack(
                time_s=solved_s[kept],
                segment=np.full(kept.sum(), segment),
                phase=self._widen(phase[:, kept]),
                thermal_variance=self._widen(variance[:, kept]),
                retained=np.repeat(retained[:, None], kept.sum(), axis=1),
                scan_phase={},
            )
            self._pieces.append(piece)

    def _add_structure(self, source_id: int, calibrated: Array, weight: Array) -> None:
        unexplained, power = source.structure(calibrated, weight, self._antennas)
        self._structure[source_id] += unexplained
        self._power[source_id] += power

    def _widen(self, values: Array) -> Array:
        """From the observing antennas to all, on the last axis."""
        wide = np.full((*values.shape[:-1], len(self._observing)), np.nan, np.float32)
        wide[..., self._observing] = values
        return wide

    @property
    def _detected(self) -> set[int]:
        return {source_id for (source_id, _), signal in self._signal.items() if signal.significant}

    @property
    def resolved(self) -> set[int]:
        """The sources that are neither a point nor like their model."""
        return {each for each in self._detected if source.is_resolved(self._structure[each], self._power[each])}

    def track(self) -> PhaseTrack | None:
        """Without the sources that are lost in noise. None if nothing could be solved."""
        detected = self._detected
        pieces = [piece for piece in self._pieces if self._source[piece.segment[0]] in detected]
        if not pieces:
            return None
        pieces.sort(key=lambda piece: piece.time_s[0])
        segment = np.concatenate([piece.segment for piece in pieces])
        return PhaseTrack(
            time_s=np.concatenate([piece.time_s for piece in pieces]),
            segment=segment,
            phase=np.concatenate([piece.phase for piece in pieces], axis=1),
            thermal_variance=np.concatenate([piece.thermal_variance for piece in pieces], axis=1),
            retained=np.concatenate([piece.retained for piece in pieces], axis=1),
            scan_phase={scan: self._scan_solution(scan) for scan in np.unique(segment).tolist()},
        )

    def _scan_solution(self, segment: int) -> Array:
        gain = phases.solve(self._scan_sums[segment], self._antennas)
        return self._widen(np.where((gain != 0).all(axis=0), np.angle(gain), np.nan))
