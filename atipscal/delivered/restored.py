"""One execution of `vis`: what had been applied to it, and the change for each of its sources in each spw."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..casa import log
from ..casa.executions import Execution
from ..casa.visibilities import DATA_COLUMNS
from ..inputs.gather import Inputs
from ..inputs.visibilities import by_richness
from ..maths import nanstats
from ..records import Array
from . import change, gains
from .applied import any_applied, applied_gains, bends
from .grid import Grid
from .scans import Solutions, SpwSeries, solve_scans
from .sources import Sources
from .trial import CoherenceTrial, try_on_target

# Decision thresholds
AS_ROUGH = 1.3  # a calibrator whose change is no rougher than so many times the targets' was calibrated as they were
POLS_DIFFER_RAD = 0.5

# Limits for speed and memory
TRIED_SPWS = 2  # in which the change is tried on each target


@dataclass(frozen=True)
class OurCorrection:
    rad_per_m: dict[int, float]  # by spw, with its sign and scale; absent or zero where there is none
    # The path [time, antenna] at integrations of some length, and where it rests on power.
    path_at: Callable[[Array, float], tuple[Array, Array]]


@dataclass(frozen=True)
class Change:
    """One data description's."""

    time_s: Array  # [time]
    source: Array  # [time]
    gain: Array  # [time, antenna, pol], exp(i T); zero at the times of a source that is left as delivered
    unflagged: Array  # [time, antenna, pol]


class RestoredExecution:
    """`datacolumn` holds the calibrated data. If that is 'data', what had been applied cannot be read back."""

    def __init__(
        self, inputs: Inputs, execution: Execution, datacolumn: str, fields: Array, ours: OurCorrection
    ) -> None:
        """`fields` are those that get a change."""
        self._inputs, self._execution, self._ours = inputs, execution, ours
        self._observation, self._schedule = inputs.observation, execution.schedule
        self._datacolumn = datacolumn
        self._sources = Sources(inputs.observation, execution)
        wanted = np.unique(self._sources.of_field[fields]).tolist()
        self._choices = {source: self._sources.possible_calibrators(source) for source in wanted}
        needed = [*wanted, *(one for choices in self._choices.values() for choice in choices for one in choice)]
        runs = execution.runs[~execution.runs.auto]
        segment = self._schedule.segment_at(runs.time_s)
        on_sky = (segment >= 0) & self._schedule.on_sky[segment]
        self._runs = runs[on_sky & np.isin(self._sources.of_field[runs.field], needed)]
        self._ranked = by_richness(self._observation, self._runs, inputs.channels)
        self._solutions: dict[tuple[int, int], Solutions | None] = {}  # by description and calibrator
        self._trials: dict[int, CoherenceTrial] = defaultdict(CoherenceTrial)  # by target
        self._self_calibrated: set[int] = set()
        self._roughness: dict[bool, list[float]] = {True: [], False: []}  # of the change, by whether on a calibrator
        self.radiometer: bool | None = None  # whether a radiometer's correction had been applied
        self.polarisations_differ = False

    def survey(self, descriptions: list[int]) -> None:
        """Find only what had been applied, for an execution that gets no change."""
        wanted = [description for description in self._ranked if description in descriptions]
        if self._datacolumn == "corrected" and wanted:
            grid = self._grid(wanted[0])
            self._note_what_was_applied(grid, applied_gains(grid))

    def changes(self, descriptions: list[int]) -> dict[int, Change]:
        """By description, for those that can have one."""
        wanted = [one for one in self._ranked if one in descriptions and self._rad_per_m(one)]
        changes = {}
        for done, description in enumerate(wanted):
            log.progress(f"reading what had been applied, {done / len(wanted):.0%}")
            changes[description] = self._change(self._series(description), tried=done < TRIED_SPWS)
        for one in changes.values():
            one.gain[np.isin(one.source, self.better_as_delivered())] = 0
        return changes

    @property
    def each_integration(self) -> bool | None:
        """Whether the phase calibrator itself had got a solution for each integration; None if it was not solved."""
        solved = [
            solutions.each_integration
            for (_, calibrator), solutions in self._solutions.items()
            if solutions is not None and calibrator in self._sources.phase_calibrators
        ]
        return bool(np.mean(solved) > 0.5) if solved else None

    def better_as_delivered(self) -> list[int]:
        """The targets that had solutions of their own, or that show in the data and are less steady with the change."""
        return sorted(self._self_calibrated | {source for source, trial in self._trials.items() if trial.harms})

    def loses_to_radiometer(self) -> bool:
        """Whether the calibrators are steadier inside their scans with the radiometer's correction that they had."""
        on_calibrator, on_target = (nanstats.median(np.array(self._roughness[kind], float)) for kind in (True, False))
        if not self.radiometer or not on_calibrator < AS_ROUGH * on_target:
            return False
        solved = [solutions for solutions in self._solutions.values() if solutions is not None]
        return sum((one.trial for one in solved if one.calibrated and not one.each_integration), CoherenceTrial()).harms

    def _rad_per_m(self, description: int) -> float:
        return self._ours.rad_per_m.get(self._observation.descriptions[description].spw, 0.0)

    def _grid(self, description: int) -> Grid:
        grid = Grid.of(self._observation, self._runs[self._runs.description == description])
        return grid.only(self._schedule.observing[grid.one] & self._schedule.observing[grid.two])

    def _series(self, description: int) -> SpwSeries:
        grid = self._grid(description)
        path_m, has_power = self._ours.path_at(grid.time_s, grid.integration_s)
        on_source = self._schedule.on_source(grid.time_s, grid.integration_s)
        applied = applied_gains(grid, DATA_COLUMNS[self._datacolumn])
        return SpwSeries(grid, self._rad_per_m(description), path_m, has_power, on_source, applied)

    def _note_what_was_applied(self, grid: Grid, applied: Array) -> None:
        """A radiometer's correction bends the applied phase on every source, and self-calibration on a target alone."""
        source, segment = self._sources.of_field[grid.field], self._schedule.segment_at(grid.time_s)

        def bends_on(sources: list[int]) -> bool | None:
            times = np.isin(source, sources)
            return bends(grid.during(times), applied[times], segment[times])

        targets = [one for one in self._choices if one not in self._sources.calibrators]
        if bends_on(self._sources.phase_calibrators) is False:
            self.radiometer = False
            self._self_calibrated |= {target for target in targets if bends_on([target])}
        elif self.radiometer is None:
            self.radiometer = bends_on(targets)

    def _change(self, series: SpwSeries, tried: bool) -> Change:
        grid, restored = series.grid, self._datacolumn == "corrected"
        if restored:
            self._note_what_was_applied(grid, series.applied)
        gain, source_at = np.zeros_like(series.applied), self._sources.of_field[grid.field]
        for source, choices in self._choices.items():
            times = source_at == source
            if not times.any() or (restored and not any_applied(series.applied[times])):
                continue
            of_source = series.during(times)
            candidates = [self._by_calibrators(source, of_source, series, choice) for choice in choices]
            if possible := [candidate for candidate in candidates if candidate is not None]:
                # The calibrators that were used are those with which the least changes.
                gain[times] = self._with_cross_hands_kept(max(possible, key=lambda one: np.abs(one.sum(axis=1)).mean()))
                if tried and source not in self._sources.calibrators:
                    self._trials[source] += try_on_target(of_source.grid, DATA_COLUMNS[self._datacolumn], gain[times])
        if tried:
            self._note_roughness(series, np.isin(source_at, self._sources.calibrators))
        return Change(grid.time_s, source_at, gain, series.applied != 0)

    def _with_cross_hands_kept(self, gain: Array) -> Array:
        for pol in range(1, gain.shape[2]):
            gain[..., pol] = gains.aligned(gain[..., pol], gain[..., 0])
            self.polarisations_differ |= bool((np.abs(gain[..., pol] - gain[..., 0]) > POLS_DIFFER_RAD).any())
        return gain

    def _by_calibrators(
        self, source: int, series: SpwSeries, whole: SpwSeries, calibrators: tuple[int, ...]
    ) -> Array | None:
        """The change [time, antenna, pol] of a source's `series`, by the solutions in its `whole` spw or another."""
        here = whole.grid.description
        for description in [here, *(other for other in self._ranked if other != here and self._rad_per_m(other))]:
            solved = [self._solve(description, calibrator, whole) for calibrator in calibrators]
            if parts := [solutions for solutions in solved if solutions is not None]:
                break
        else:
            return None
        solutions = Solutions.joined(parts)
        if source in calibrators and (solutions.each_integration or solutions.trial.gained < 0):
            return None  # its own solutions have left less than our correction would
        if self._datacolumn == "data":
            alone = change.by_power_alone(series, solutions, count_turns=description == here)
            return np.repeat(alone[..., None], len(series.grid.pols), axis=2)
        tied = description == here and solutions.calibrated
        ratio = None if tied else series.rad_per_m / self._rad_per_m(description)
        segment = self._schedule.segment_at(series.grid.time_s)
        return change.source_change(series, solutions, segment, self.radiometer is not False, ratio)

    def _solve(self, description: int, calibrator: int, at_hand: SpwSeries) -> Solutions | None:
        """A calibrator's solutions in one spw, if it has data there."""
        if (description, calibrator) not in self._solutions:
            fitted, source_of = self._execution.fitted, self._sources.of_field
            scans = fitted.scan[(fitted.description == description) & (source_of[fitted.field] == calibrator)]
            solutions = None
            if len(scans):
                series = at_hand if description == at_hand.grid.description else self._series(description)
                series = series.during((source_of[series.grid.field] == calibrator) & np.isin(series.grid.scan, scans))
                solutions = solve_scans(series, self._datacolumn, self._inputs.channels[series.grid.spw])
            self._solutions[description, calibrator] = solutions
        return self._solutions[description, calibrator]

    def _note_roughness(self, series: SpwSeries, on_calibrator: Array) -> None:
        grid, exchange = series.grid, series.exchange[..., 0]
        for kind, roughness in self._roughness.items():
            times = on_calibrator == kind
            roughness.append(gains.roughness(exchange[times], grid.time_s[times], grid.scan[times]))
