"""The sources of one execution, and the calibrators whose solutions each of them was given."""

from collections import Counter

import numpy as np

from ..casa.executions import Execution
from ..casa.observation import Observation
from ..casa.runs import Runs
from ..maths.stretches import Stretches

# Decision thresholds
ADJACENT_SHARE = 0.3  # of the count of the calibrator that is most often beside a source, for another to be tried


def phase_calibrator_runs(observation: Observation, execution: Execution) -> Runs:
    """The calibrators' runs with a phase intent, or all of them if none has one. Slews are left out."""
    runs = execution.fitted[execution.schedule.segment_at(execution.fitted.time_s) >= 0]
    for_phase = observation.intents.science[observation.intents.index(runs.state)]
    return runs[for_phase] if for_phase.any() else runs


class Sources:
    """A source is named by its first field. The pointings of a mosaic are one, but a calibrator among them is not."""

    def __init__(self, observation: Observation, execution: Execution) -> None:
        is_calibrator = np.isin(np.arange(len(observation.fields.names)), execution.fitted.field)
        labels = 2 * observation.fields.source + is_calibrator
        _, first_field, label = np.unique(labels, return_index=True, return_inverse=True)
        self.of_field = first_field[label]
        self.calibrators: list[int] = np.unique(self.of_field[is_calibrator]).tolist()
        self._runs = execution.runs[~execution.runs.auto]
        self._phase_runs = phase_calibrator_runs(observation, execution)
        self.phase_calibrators: list[int] = np.unique(self.of_field[self._phase_runs.field]).tolist()
        is_check = observation.intents.check[observation.intents.index(self._runs.state)]
        self.checks: list[int] = np.setdiff1d(self.of_field[self._runs.field[is_check]], self.calibrators).tolist()

    def possible_calibrators(self, source: int) -> list[tuple[int, ...]]:
        """Each set that may have calibrated the source: itself, or one that is observed beside it, or all such."""
        if source in self.calibrators:
            return [(source,)]
        if not len(self._phase_runs):
            return []
        observed = self.of_field[self._runs.field]
        visits = Stretches.of(observed).first
        after = np.searchsorted(self._phase_runs.time_s, self._runs.time_s[visits[observed[visits] == source]])
        beside = np.clip(np.r_[after - 1, after], 0, len(self._phase_runs) - 1)
        counts = Counter(self.of_field[self._phase_runs.field[beside]].tolist()).most_common()
        often = [calibrator for calibrator, count in counts if count >= ADJACENT_SHARE * counts[0][1]]
        singly: list[tuple[int, ...]] = [(calibrator,) for calibrator in often]
        return [*singly, tuple(often)] if len(often) > 1 else singly
