"""The calibrator's antenna phases, from its visibilities or from a user's gain table."""

import numpy as np

from ..casa import log
from ..casa.caltable import Solutions, Stored
from ..maths import cores, timing
from ..prepare import phases
from ..records import Array, Phases, Schedule
from .visibilities import Part, Reader

RESOLVED = 0.1  # with more structure, a disc has nulls, and antenna phases are several times worse than they seem


def from_visibilities(reader: Reader, antennas: int) -> Phases | None:
    """Antenna phases at every dump, or every few where the source is faint. `antennas` counts the whole table."""
    count: dict[int, int] = {}
    solved: dict[int, tuple[Array, Array, Array, Array]] = {}
    resolved: list[int] = []

    def solve(part: Part) -> None:
        start, present = part.dumps.start, len(reader.antennas)
        if start not in count:
            count[start] = phases.dumps_to_average(part.sums, part.weight, present)
            if phases.structure(part.sums, part.weight, present) > RESOLVED:
                resolved.append(start)
            dumps = timing.add_up(np.ones(len(part.sums)), count[start])
            since = timing.add_up(reader.time_s[part.dumps] - reader.time_s[start], count[start]) / dumps
            blank = np.full((len(reader.windows), len(dumps), antennas), np.nan, np.float32)
            solved[start] = reader.time_s[start] + since, dumps * reader.dump_s, blank, blank.copy()
        sums, weight = (timing.add_up(values, count[start]) for values in (part.sums, part.weight))
        phase, variance = phases.solve_with_errors(sums, weight, present)
        window = reader.windows.index(part.window)
        solved[start][2][window][:, reader.antennas] = phase
        solved[start][3][window][:, reader.antennas] = variance

    with cores.fetching() as fetch:
        for part in reader.parts(fetch):
            if part.weight.any():
                solve(part)
    if 0 < len(resolved) <= len(solved) / 2:  # more, and it is the phase calibrator, which nothing can replace
        log.assume("a calibrator is resolved and has no model, so those scans are not fitted. `setjy` gives one.")
        solved = {start: found for start, found in solved.items() if start not in resolved}
    if not any(np.isfinite(phase).any() for _, _, phase, _ in solved.values()):
        return None
    if (most := max(count[start] for start in solved)) > 1:
        log.info(f"The calibrator is faint: up to {most} dumps go into one solution.")
    time_s, width_s, all_phases, variances = zip(*(solved[start] for start in sorted(solved)))
    return Phases(
        np.concatenate(time_s),
        np.concatenate(width_s),
        np.array(reader.windows),
        np.concatenate(all_phases, axis=1),
        np.concatenate(variances, axis=1),
    )


def from_table(stored: Stored, windows: list[int], schedule: Schedule, dump_s: float) -> Phases | None:
    """A user's `gaincal` solutions, where they fall in the schedule's calibrator scans if it has any."""
    kept = {window: stored.windows[window] for window in windows if window in stored.windows}
    wanted = schedule.calibrator if schedule.calibrator.any() else schedule.on_sky
    inside = {}
    for window, solutions in kept.items():
        segment = schedule.segment_at(solutions.time_s)
        if (pick := (segment >= 0) & wanted[segment]).sum() > 1:
            inside[window] = Solutions(solutions.time_s[pick], solutions.phase[pick], solutions.present[pick])
    if not inside:
        return None
    spacing = min(float(np.percentile(np.diff(s.time_s), 30)) for s in inside.values())
    time_s, index = timing.cluster(np.concatenate([s.time_s for s in inside.values()]), max(spacing, dump_s))
    phase = np.full((len(inside), len(time_s), len(schedule.observing)), np.nan)
    for plane, solutions in zip(phase, inside.values()):
        plane[index[: len(solutions.time_s)]], index = solutions.phase, index[len(solutions.time_s) :]
    segment = schedule.segment_at(time_s)
    width_s = np.minimum(max(spacing, dump_s), (schedule.end_s - schedule.start_s)[segment])
    # A solution for a whole scan reaches into the slew, but its flagged dumps were not part of it.
    phase[:, ~schedule.on_source(time_s, dump_s)] = np.nan
    return Phases(time_s, width_s, np.array(list(inside)), phase, np.full(phase.shape, 0.01))
