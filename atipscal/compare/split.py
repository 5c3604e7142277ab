"""Measure bright sources in a calibrated split, as delivered and with the table that was made for it.

Nothing is solved for and taken out: a point at the phase centre, or a source over its model, should have no phase.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ..casa import executions, log
from ..casa.executions import Execution
from ..casa.observation import Observation
from ..casa.runs import Runs
from ..casa.visibilities import check_column, read_rows
from ..delivered.split import opened_split
from ..errors import AtipscalError
from ..inputs import visibilities
from ..maths.stretches import Stretches
from ..records import Array, Schedule
from . import residuals
from .comparison import TRANSFER_S, Comparison, Example, Trial
from .track import PhaseTrack, TrackBuilder

# Decision thresholds
INCOHERENT_RAD = np.radians(90.0)  # an rms this near the 104 degrees of random phases shows no change

COLUMN = "data"  # the one that applycal corrects


@contextmanager
def opened(applyto: str, vis: Observation) -> Iterator[Observation]:
    """The split, unless it shares no time with `vis`."""
    with opened_split(applyto, vis) as observation:
        time_s, vis_s = observation.index.runs.time_s, vis.index.runs.time_s
        if not ((time_s >= vis_s.min()) & (time_s <= vis_s.max())).any():
            raise AtipscalError(f"applyto: {observation.path} is not a split of {vis.path}: they share no time.")
        yield observation


def measure(
    comparison: Comparison, channels: dict[int, Array], calfield: str, checkfield: str, targets: bool = True
) -> None:
    """Read the visibilities into the `comparison`, whose observation is the split.

    Without a `checkfield` the check sources are measured, and if `targets` is true all else that is no calibrator.
    """
    observation, intents = comparison.observation, comparison.observation.intents
    check_column(observation, COLUMN)
    comparison.on_split = True
    chosen = []
    for execution in executions.split(observation, calfield, np.zeros(0, int)):
        runs = execution.runs
        state = intents.index(runs.state)
        if checkfield.strip():
            wanted = np.isin(runs.field, observation.select_fields(checkfield, "checkfield"))
        elif targets:
            wanted = ~np.isin(runs.first, execution.fitted.first)
        else:
            wanted = intents.check[state]
        wanted &= ~runs.auto & intents.on_sky[state] & (execution.schedule.segment_at(runs.time_s) >= 0)
        wanted &= np.isin(observation.spw_of(runs.description), list(channels))
        if wanted.any():
            chosen.append((execution, runs[wanted]))
    if not chosen:
        raise AtipscalError(
            f"{observation.path} has no {'target or ' if targets else ''}check source in the selected spws. Name a "
            f"bright field with checkfield. The fields are {observation.list_fields()}."
        )
    # In a set of several executions, the table holds ones for those that it was not made for.
    if changed := [(execution, runs) for execution, runs in chosen if _changes(comparison, execution.schedule)]:
        chosen = changed
    offered = {spw for _, runs in chosen for spw in observation.spw_of(runs.description).tolist()}
    spws = comparison.common_spws(offered, "sources")
    for execution, runs in chosen:
        _measure_execution(comparison, execution, runs, {spw: channels[spw] for spw in spws})


def execution_during(observation: Observation, span_s: tuple[float, float]) -> Execution:
    """The split's execution that shares the most time with a span."""

    def shared_s(execution: Execution) -> float:
        return min(execution.span_s[1], span_s[1]) - max(execution.span_s[0], span_s[0])

    return max(executions.split(observation, "", np.zeros(0, int)), key=shared_s)


def _changes(comparison: Comparison, schedule: Schedule) -> bool:
    """Whether the table has any phase during the schedule."""
    return any(
        np.nan_to_num(solutions.phase[schedule.segment_at(solutions.time_s) >= 0]).any()
        for solutions in comparison.table.spws.values()
    )


def _measure_execution(comparison: Comparison, execution: Execution, runs: Runs, channels: dict[int, Array]) -> None:
    observation, schedule = comparison.observation, execution.schedule
    segment = schedule.segment_at(runs.time_s)
    by_source: dict[int, Trial] = {}
    examples = []
    for description in visibilities.by_richness(observation, runs, channels):
        spw = observation.descriptions[description].spw
        track = _track(comparison, schedule, runs[runs.description == description], channels[spw])
        if track is None:
            continue
        examples.append((spw, track))
        for source in np.unique(schedule.source[track.segment]).tolist():
            trial = by_source.setdefault(source, comparison.new_trial(TRANSFER_S))
            trial.add(residuals.about_zero(track.of(schedule.source == source)), schedule, comparison.scale(spw))
    total = comparison.new_trial(TRANSFER_S)
    for source, trial in by_source.items():
        source_runs = runs[schedule.source[segment] == source]
        trial.fields.update(source_runs.field.tolist())
        trial.fitted = _was_fitted(comparison, execution, source_runs)
        if trial.tally.overall().rms_rad.min() > INCOHERENT_RAD:
            comparison.incoherent |= trial.fields
        else:
            total.merge(trial)
            comparison.target_measured |= _is_target(observation, source_runs)
    measured = np.isin(schedule.start_s, list(total.scan_starts_s))
    for spw, track in examples:
        if measured[track.segment].any():
            comparison.offer(Example(execution, spw, track.of(measured)))
    comparison.check.merge(total)
    comparison.executions.append((execution, total))
    comparison.check_offered.update(runs.field.tolist())
    comparison.count_coverage(schedule, np.unique(segment), channels, measured)


def _is_target(observation: Observation, runs: Runs) -> bool:
    intents = observation.intents
    state = intents.index(runs.state)
    return bool((intents.science[state] & ~intents.calibrator[state] & ~intents.check[state]).any())


def _was_fitted(comparison: Comparison, execution: Execution, runs: Runs) -> bool | None:
    if comparison.table.result is None:
        return None
    return bool(np.isin(runs.first, execution.fitted.first).any())


def _track(comparison: Comparison, schedule: Schedule, runs: Runs, channels: Array) -> PhaseTrack | None:
    """`runs` are of one data description, and `channels` is a mask."""
    builder = TrackBuilder(schedule.observing, schedule.source)
    for segment, time_s, sums, weight in _parts(comparison, schedule, runs, channels):
        builder.add(segment, time_s, sums, weight)
    comparison.resolved |= builder.resolved
    return builder.track()


def _parts(
    comparison: Comparison, schedule: Schedule, runs: Runs, channels: Array
) -> Iterator[tuple[int, Array, Array, Array]]:
    """The arguments of `TrackBuilder.add`, part after part.

    Each polarisation gets its own gains before they are summed, and no constant phase is taken out.
    """
    observation = comparison.observation
    setup = observation.descriptions[int(runs.description[0])]
    integrations = runs.integrations()
    time_s, integration = integrations.time_s, integrations.of_run
    segment = schedule.segment_at(time_s)
    gains = np.stack([comparison.gains(setup.spw, time_s, pol) for pol in range(len(setup.pols))], axis=-1)
    antennas = np.flatnonzero(schedule.observing)
    ends = tuple(antennas[side] for side in np.triu_indices(len(antennas), 1))
    baselines = len(ends[0])
    baseline = np.zeros((len(schedule.observing),) * 2, int)
    baseline[ends] = baseline[ends[::-1]] = np.arange(baselines)
    scans = Stretches.of(segment)
    parts = Stretches.of(segment, scans.position // max(8, visibilities.PART_CELLS // baselines))
    for times in parts:
        log.progress(f"reading the split, spw {setup.spw}, {times.start / len(time_s):.0%}")
        inside = (integration >= times.start) & (integration < times.stop)
        rows = runs[inside].rows()
        order = np.argsort(rows)
        row_integration = runs[inside].each_row(integration[inside])[order]
        sums = np.zeros((2, times.stop - times.start, baselines), complex)
        weight = np.zeros(sums.shape[1:])
        for chunk in read_rows(observation, rows[order], COLUMN, setup.pols, channels):
            when = row_integration[chunk.rows]
            row_sums, row_weight = comparison.calibrate(
                (chunk.values * chunk.weight).sum(axis=1),
                np.broadcast_to(chunk.weight, chunk.values.shape).sum(axis=1),
                gains[:, when, chunk.one] * gains[:, when, chunk.two].conj(),
            )
            row_sums = row_sums.sum(axis=-1)
            cell = when - times.start, baseline[chunk.one, chunk.two]
            for case_sums, values in zip(sums, np.where(chunk.one < chunk.two, row_sums, row_sums.conj())):
                np.add.at(case_sums, cell, values)
            np.add.at(weight, cell, row_weight.sum(axis=-1))
        yield int(segment[times.start]), time_s[times], sums, weight
