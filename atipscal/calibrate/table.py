"""Write the corrections as a calibration table."""

from pathlib import Path

import numpy as np

from ..casa import caltable as tables
from ..casa import log
from ..files import output
from ..inputs import Inputs
from .gaps import path_at
from .solve import Outcome


def write(path: Path, inputs: Inputs, outcomes: list[Outcome]) -> None:
    """Excess path becomes a phase here, window by window."""
    observation, antennas = inputs.observation, len(inputs.observation.antennas.names)
    log.progress("writing the table")
    output.check_room(path, 2**22)
    tables.create(path, observation)
    for execution, outcome in zip(inputs.executions, outcomes):
        runs, correction, known = execution.runs[inputs.selected(execution)], outcome.correction, {}
        window_of = observation.window_of(runs.description)
        for window in np.unique(window_of):
            own, index = runs[window_of == window], np.flatnonzero(outcome.windows.ids == window)
            if not (correction.applied and (~own.auto).any() and correction.window_factor[index[0]]):
                own = tables.scan_ends(own)  # all ones, so two solutions a scan say it all
                phase = np.zeros((len(own), antennas))
            else:
                dump_s = observation.index.dump_s[int(own.description[~own.auto][0])]
                own = tables.stamps(own[~own.auto], dump_s)
                if (key := (own.time_s.tobytes(), dump_s)) not in known:
                    known = {key: path_at(correction, execution.schedule, own.time_s, dump_s)}
                phase = known[key] * (outcome.windows.rad_per_m * correction.window_factor)[index[0]]
            output.check_room(path, phase.size * tables.BYTES_PER_ROW)
            tables.append(path, int(window), own, phase, np.flatnonzero(execution.members))
