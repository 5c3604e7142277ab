"""Write the corrections as a calibration table."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ..casa import caltable, log, tables
from ..casa.executions import Execution
from ..casa.index import Runs
from ..files import output
from ..inputs import Inputs
from ..records import Array
from .gaps import path_at
from .solve import Outcome


def write(path: Path, inputs: Inputs, outcomes: list[Outcome]) -> None:
    log.progress("writing the table")
    output.check_room(path, 2**22)
    caltable.create(path, inputs.observation)
    with tables.opened(path, write=True) as table:
        for execution, outcome in zip(inputs.executions, outcomes):
            for window, runs, phase in _solutions(inputs, execution, outcome):
                output.check_room(path, phase.size * caltable.BYTES_PER_ROW)
                caltable.append(table, window, runs, phase, np.flatnonzero(execution.members))


def _solutions(inputs: Inputs, execution: Execution, outcome: Outcome) -> Iterator[tuple[int, Runs, Array]]:
    """Each window, its stamps and their phases [stamp, antenna]. Excess path becomes a phase here."""
    observation, correction, known = inputs.observation, outcome.correction, {}
    runs = execution.runs[inputs.selected(execution)]
    window_of = observation.window_of(runs.description)
    for window in np.unique(window_of).tolist():
        own, index = runs[window_of == window], np.flatnonzero(outcome.windows.ids == window)
        if not (correction.applied and (~own.auto).any() and correction.window_factor[index[0]]):
            own = caltable.scan_ends(own)  # all ones, so two solutions a scan say it all
            yield window, own, np.zeros((len(own), len(observation.antennas.names)))
            continue
        dump_s = observation.index.dump_s[int(own.description[~own.auto][0])]
        own = caltable.stamps(own[~own.auto], dump_s)
        if (key := (own.time_s.tobytes(), dump_s)) not in known:
            known = {key: _path(outcome, own.time_s, dump_s, runs.time_s[~runs.auto])}
        yield window, own, known[key] * (outcome.windows.rad_per_m * correction.window_factor)[index[0]]


def _path(outcome: Outcome, time_s: Array, dump_s: float, every_s: Array) -> Array:
    """The path [time, antenna] at one window's stamps, among `every_s` of all windows.

    Gaps in the power are bridged through the scans that lack this window too. Gains may be carried from window to
    window, as from band to band, and they cancel a bridge only if it is the same in both.
    """
    schedule = outcome.schedule
    other_s = np.unique(every_s[~np.isin(schedule.segment_at(every_s), schedule.segment_at(time_s))])
    other_s = other_s[np.unique(other_s // dump_s, return_index=True)[1]]
    both_s = np.sort(np.r_[time_s, other_s])
    return path_at(outcome.correction, schedule, both_s, dump_s)[np.searchsorted(both_s, time_s)]
