"""One call's inputs, checked against the observation and read into arrays. Both tasks start here."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .. import power as carriers
from ..casa import caltable, executions, log
from ..casa.executions import Execution
from ..casa.observation import Observation
from ..casa.visibilities import check_column
from ..errors import AtipscalError
from ..files.output import as_path
from ..parameters import Options
from ..parameters.kinds import parse_signs
from ..physics import geometry
from ..power import logfile
from ..power.detector import Detector
from ..records import Array, Phases, Power, Schedule, Windows
from . import arrival, onsource, thinning
from .phases import from_table, from_visibilities
from .visibilities import Reader


class Inputs:
    """Making one refuses whatever is wrong with the call, before any data are read; it then finds the slews."""

    def __init__(self, observation: Observation, options: Options) -> None:
        self.observation, self.options = observation, options
        self.fields = observation.select_fields(options.field, "field")
        self.channels = observation.select_windows(options.spw)
        self._excluded = observation.select_antennas(options.excludeantennas, "excludeantennas")
        skipped = np.zeros(0, int)
        if options.excludefields.strip():
            skipped = observation.select_fields(options.excludefields, "excludefields")
        self.signs = parse_signs(options.sign)
        for window in self.signs.keys() - {None, *self.channels}:
            raise AtipscalError(f"sign names spw {window}, which is not among those selected: {list(self.channels)}.")
        shared_power = bool(options.powerfile)
        self.executions = [
            execution
            for execution in executions.split(observation, options.calfield, skipped, shared_power)
            if (self.selected(execution) & ~execution.runs.auto).any()
        ]
        if not self.executions:
            raise AtipscalError(f"field={options.field!r} with spw={options.spw!r} matches no cross-correlations.")
        self._detector = Detector.load(options.detector) if options.detector else None
        self._phasetable, logged = None, None
        if options.phasetable:
            self._phasetable = caltable.read(as_path(options.phasetable), observation, "phasetable")
        else:
            check_column(observation, options.datacolumn)
        if options.powerfile:
            logged = logfile.parse(as_path(options.powerfile), observation.antennas.names, bool(self._detector))
        self.warnings = logged.warnings if logged else ()
        self._readers = carriers.readers(options.powersource, options.powercolumn, logged)
        self.executions = onsource.settle(observation, self.executions, self.channels, options.datacolumn)

    def selected(self, execution: Execution) -> Array:
        """[run]: True for those that get solutions."""
        window = self.observation.window_of(execution.runs.description)
        return np.isin(execution.runs.field, self.fields) & np.isin(window, list(self.channels))

    def powers(self, execution: Execution, absent: dict[str, str]) -> Iterator[Power]:
        """The carriers that can serve this call, best first. `absent` gathers why the others cannot."""
        for power in carriers.search(self.observation, execution, self._readers, absent):
            power.values[..., self._excluded] = np.nan
            self._blank_off_source(power, execution.schedule)
            if self._detector is not None:
                power = self._in_kelvin(power, self._detector, execution.schedule)
            if self.options.scale != "fit" and power.unit == "unknown":
                log.assume(f"{power.description} has no unit, and is taken to be in kelvins.")
                power = replace(power, unit="K")
            if not np.isfinite(power.values).any():
                absent[power.carrier] = "no antenna is left with power"
            elif self.options.scale != "fit" and power.unit != "K":
                absent[power.carrier] = "raw counts, not kelvins, which need scale='fit' or a detector file"
            else:
                yield power

    def _blank_off_source(self, power: Power, schedule: Schedule) -> None:
        """Inside segments only. Between them is a slew in any set, and a lag may yet move those samples."""
        lag_s = 0.0 if isinstance(self.options.lag, str) else self.options.lag
        power = replace(power, time_s=power.time_s - lag_s)
        schedule = replace(schedule, off_source=schedule.off_source + arrival.by_the_ramp(schedule, power))
        if len(schedule.off_source.antenna):
            inside = schedule.segment_at(power.time_s)[:, None] >= 0
            power.values[:, inside & ~schedule.on_source(power.time_s, power.cadence_s)] = np.nan

    def _in_kelvin(self, power: Power, detector: Detector, schedule: Schedule) -> Power:
        nearest = np.searchsorted((schedule.start_s[1:] + schedule.end_s[:-1]) / 2, power.time_s)
        azimuth, elevation = np.degrees(geometry.pointing(self.observation.antennas, schedule, nearest, power.time_s))
        if np.isnan(elevation).any():
            log.assume("where the direction is unknown, the ground pickup is not subtracted.")
        for antenna in np.flatnonzero(np.isfinite(power.values).any(axis=(0, 1))):
            name = self.observation.antennas.names[antenna].removesuffix(f"@{antenna}")
            kelvin = detector.sky_kelvin(name, power.values[..., antenna], azimuth, elevation)
            if self.options.method == "optimal":  # it works on ratios of system temperature, and ignores levels
                kelvin += np.mean([constants.receiver_k for constants in detector.antennas.values()])
                kelvin[~(kelvin > 0)] = np.nan
            power.values[..., antenna] = kelvin
        return replace(power, unit="K")

    def phases(self, execution: Execution) -> Phases | None:
        if self._phasetable is not None:
            dump_s = min(self.observation.index.dump_s.values())
            return from_table(self._phasetable, self.windows(execution).ids.tolist(), execution.schedule, dump_s)
        if not len(execution.fitted):
            return None
        science = np.intersect1d(execution.science, self.observation.window_of(execution.fitted.description))
        channels = {window: mask for window, mask in self.channels.items() if window in science} or self.channels
        what = self.observation, execution.schedule, execution.fitted, channels, self.options.datacolumn
        return from_visibilities(Reader(*what, thinning.strides(*what)), len(self.observation.antennas.names))

    def windows(self, execution: Execution) -> Windows:
        """Those selected that have cross-correlations, the science windows first, as yet without dispersion."""
        used = np.unique(self.observation.window_of(execution.runs.description[~execution.runs.auto]))
        ids = used[np.isin(used, list(self.channels))]
        ids = ids[np.argsort(~np.isin(ids, execution.science), kind="stable")]
        frequency_hz = np.array([self.observation.windows[window].centre_hz for window in ids])
        for window in ids[~((frequency_hz > 1e6) & (frequency_hz < 1e13))]:
            hz = self.observation.windows[window].centre_hz
            raise AtipscalError(
                f"spw {window} has an impossible frequency, {hz:g} Hz. Mend it, or leave it out with spw."
            )
        return Windows(ids, frequency_hz, np.ones(len(ids)))
