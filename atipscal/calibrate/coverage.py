"""Where each antenna's correction comes from, dump by dump."""

from dataclasses import dataclass

import numpy as np

from ..casa.executions import Execution
from ..inputs import Inputs
from ..maths.timing import resample
from ..prepare.correction import Correction
from ..records import Array

ABSENT, NOTHING, NEIGHBOURS, OWN = range(4)


@dataclass(frozen=True)
class Coverage:
    """The dumps of one execution that get solutions. The arrays are [dump, ...]."""

    time_s: Array
    segment: Array
    field: Array  # names
    origin: Array  # [dump, antenna]; ABSENT where the antenna does not look at the source
    dump_s: float


def cover(inputs: Inputs, execution: Execution, correction: Correction) -> Coverage:
    schedule, observation = execution.schedule, inputs.observation
    runs = execution.runs[inputs.selected(execution) & ~execution.runs.auto]
    runs = runs[schedule.segment_at(runs.time_s) >= 0]
    # Windows can differ in their dumps, so each segment is counted by the one with the shortest.
    segment, window = schedule.segment_at(runs.time_s), np.unique(runs.description, return_inverse=True)[1]
    stamps = np.zeros((len(schedule.source), window.max() + 1))
    np.add.at(stamps, (segment, window), 1)
    runs = runs[window == stamps.argmax(axis=1)[segment]]
    runs = runs[np.unique(runs.time_s, return_index=True)[1]]
    segment, dump_s = (
        schedule.segment_at(runs.time_s),
        observation.index.dump_s[int(np.bincount(runs.description).argmax())],
    )
    origin = np.full((len(runs), len(schedule.observing)), NOTHING, np.int8)
    if correction.applied:
        corrected, sampled = np.isfinite(correction.path_m), schedule.segment_at(correction.time_s)
        own = corrected if correction.own is None else correction.own & corrected
        for state, known in ((NEIGHBOURS, corrected), (OWN, own)):
            values = np.where(known, 1.0, np.nan)
            values = resample(values, correction.time_s, sampled, correction.cadence_s, runs.time_s, segment, dump_s)
            origin[np.isfinite(values)] = state
    origin[~schedule.on_source(runs.time_s, dump_s)] = ABSENT
    return Coverage(runs.time_s, segment, np.array(observation.fields.names)[runs.field], origin, dump_s)
