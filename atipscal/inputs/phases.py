"""The calibrator's antenna phases, solved from its visibilities."""

from collections.abc import Container
from dataclasses import dataclass, field, replace

import numpy as np

from ..casa import log
from ..casa.executions import Execution
from ..maths import timing
from ..prepare import phases
from ..records import Array, Phases
from . import phasetable, thinning
from .gather import Inputs, selected_spws
from .visibilities import Part, Reader

# Decision thresholds
GAP = 0.1  # of an antenna's time on the calibrators, that may go without a phase before further spws are read
RESOLVED = 0.1  # with more structure, a disc has nulls, and antenna phases are several times worse than they seem


def calibrator_phases(inputs: Inputs, execution: Execution) -> Phases | None:
    """None if the execution has no calibrator that can be solved."""
    observation, schedule, datacolumn = inputs.observation, execution.schedule, inputs.options.datacolumn
    if inputs.phasetable is not None:
        return phasetable.phases_of(inputs.phasetable, selected_spws(inputs, execution).ids.tolist(), execution)
    if not len(execution.fitted):
        return None
    science = np.intersect1d(execution.science, observation.spw_of(execution.fitted.description))
    channels = {spw: mask for spw, mask in inputs.channels.items() if spw in science} or inputs.channels
    plan = thinning.plan(observation, schedule, execution.fitted, channels, datacolumn)
    reader = Reader(observation, schedule, plan.runs, channels, datacolumn, plan.strides, plan.averages)
    solver, followers = Solver(reader), dict(plan.followers)
    solver.solve(set(reader.spws) - followers.keys())
    # An antenna can be flagged for a while in some spws only, so more are read for as long as that helps.
    before = np.inf
    while followers and GAP < (gap := solver.worst_gap(plan.antennas)) < before:
        further, before = list(followers)[: thinning.FEWEST_SPWS], gap
        solver.solve(further)
        followers = {spw: leader for spw, leader in followers.items() if spw not in further}
    solved = solver.phases(len(observation.antennas.names))
    return None if solved is None else replace(solved, followers=followers | plan.partly_read)


@dataclass
class _Span:
    """The solutions in one of a reader's parts. Phases and variances are [solution, observing antenna], by spw."""

    averaged: int  # integrations in a solution
    resolved: bool
    time_s: Array  # [solution]
    width_s: Array  # [solution]
    phase: dict[int, Array] = field(default_factory=dict)
    variance: dict[int, Array] = field(default_factory=dict)


class Solver:
    """Solves antenna phases at every integration, or every few where the source is faint."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self._spans: dict[int, _Span] = {}  # by first integration
        self._spws: list[int] = []

    def solve(self, spws: Container[int] | None = None) -> None:
        """These spws, or all of the reader's."""
        self._spws += [spw for spw in self._reader.spws if spws is None or spw in spws]
        for part in self._reader.parts(spws):
            if part.weight.any():
                self._add(part)

    def _add(self, part: Part) -> None:
        if part.integrations.start not in self._spans:
            self._spans[part.integrations.start] = self._new_span(part)
        span = self._spans[part.integrations.start]
        sums, weight = (timing.add_up(values, span.averaged) for values in (part.sums, part.weight))
        phase, variance = phases.solve_with_errors(sums, weight, len(self._reader.antennas))
        span.phase[part.spw], span.variance[part.spw] = phase.astype(np.float32), variance.astype(np.float32)

    def _new_span(self, part: Part) -> _Span:
        """The first spw, which is the widest, sets how long every spw's solutions are."""
        antennas, time_s = len(self._reader.antennas), self._reader.time_s[part.integrations]
        averaged = phases.integrations_to_average(part.sums, part.weight, antennas)
        since_s = timing.add_up(time_s - time_s[0], averaged) / timing.add_up(np.ones(len(time_s)), averaged)
        return _Span(
            averaged=averaged,
            resolved=phases.structure(part.sums, part.weight, antennas) > RESOLVED,
            time_s=time_s[0] + since_s,
            width_s=timing.add_up(self._reader.integration_s[part.integrations], averaged),
        )

    def worst_gap(self, antennas: Array | None) -> float:
        """The largest share of the parts in which one of the `antennas` [observing antenna] has no phase as yet."""
        has_phase = np.zeros(len(self._reader.antennas))
        for span in self._spans.values():
            has_phase += np.any([np.isfinite(phase).any(axis=0) for phase in span.phase.values()], axis=0)
        return float(1 - has_phase[antennas].min(initial=np.inf) / len(self._reader.spans()))

    def phases(self, antennas: int) -> Phases | None:
        """What has been solved, or None if nothing could be. `antennas` counts the whole ANTENNA table."""
        spans = [self._spans[start] for start in sorted(self._spans)]
        # With more, it is the phase calibrator that is resolved, and nothing can replace that.
        if 0 < sum(span.resolved for span in spans) <= len(spans) / 2:
            log.assume("a calibrator is resolved and has no model, so those scans are not fitted. `setjy` gives one.")
            spans = [span for span in spans if not span.resolved]
        if not any(np.isfinite(phase).any() for span in spans for phase in span.phase.values()):
            return None
        if (most := max(span.averaged for span in spans)) > 1:
            log.info(f"The calibrator is faint: up to {most} integrations go into one solution.")
        time_s = np.concatenate([span.time_s for span in spans])
        phase, variance = np.full((2, len(self._spws), len(time_s), antennas), np.nan, np.float32)
        start = 0
        for span in spans:
            times = slice(start, start + len(span.time_s))
            start = times.stop
            for spw in span.phase:
                phase[self._spws.index(spw), times][:, self._reader.antennas] = span.phase[spw]
                variance[self._spws.index(spw), times][:, self._reader.antennas] = span.variance[spw]
        return Phases(time_s, np.concatenate([span.width_s for span in spans]), np.array(self._spws), phase, variance)
