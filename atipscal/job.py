"""One call's inputs, checked against the observation, and the work for each of its executions."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from . import power as carriers
from .casa import atm, caltable, executions, log, visibilities
from .casa.executions import Execution
from .casa.observation import Observation
from .detector import Detector
from .errors import AtipscalError
from .parameters import as_path, parse_signs
from .physics import geometry
from .power import logfile
from .records import Array, Correction, Phases, Power, Schedule, Windows
from .results import Outcome
from .solve import optimal, recipe
from .solve.channels import merge_bands
from .solve.problem import Problem, Settings

METHODS = {"optimal": optimal.solve, "paper": recipe.solve}


class Job:
    """Making one refuses whatever is wrong with the call, before any data are read."""

    def __init__(self, observation: Observation, values: dict[str, Any]) -> None:
        self.observation, self.values = observation, values
        self.fields = observation.select_fields(values["field"], "field")
        self.channels = observation.select_windows(values["spw"])
        self._excluded = observation.select_antennas(values["excludeantennas"], "excludeantennas")
        skipped = np.zeros(0, int)
        if values["excludefields"].strip():
            skipped = observation.select_fields(values["excludefields"], "excludefields")
        self._signs = parse_signs(values["sign"])
        for window in self._signs.keys() - {None, *self.channels}:
            raise AtipscalError(f"sign names spw {window}, which is not among those selected: {list(self.channels)}.")
        self.executions = [
            execution
            for execution in executions.split(observation, values["calfield"], skipped)
            if (self.selected(execution) & ~execution.runs.auto).any()
        ]
        if not self.executions:
            raise AtipscalError(f"field={values['field']!r} with spw={values['spw']!r} matches no cross-correlations.")
        self._detector = Detector.load(values["detector"]) if values["detector"] else None
        self._phasetable, logged = None, None
        if values["phasetable"]:
            self._phasetable = caltable.read(as_path(values["phasetable"]), observation, "phasetable")
        else:
            visibilities.check_column(observation, values["datacolumn"])
        if values["powerfile"]:
            logged = logfile.parse(as_path(values["powerfile"]), observation.antennas.names, bool(self._detector))
        self._readers = carriers.readers(values["powersource"], values["powercolumn"], logged)

    def selected(self, execution: Execution) -> Array:
        """[run]: True for those that get solutions."""
        window = self.observation.window_of(execution.runs.description)
        return np.isin(execution.runs.field, self.fields) & np.isin(window, list(self.channels))

    def powers(self, execution: Execution, absent: dict[str, str]) -> Iterator[Power]:
        """The carriers that can serve this call, best first. `absent` gathers why the others cannot."""
        for power in carriers.search(self.observation, execution, self._readers, absent):
            power.values[..., self._excluded] = np.nan
            if self._detector is not None:
                power = self._in_kelvin(power, self._detector, execution.schedule)
            if self.values["scale"] != "fit" and power.unit == "unknown":
                log.assume(f"{power.description} has no unit, and is taken to be in kelvins.")
                power = replace(power, unit="K")
            if not np.isfinite(power.values).any():
                absent[power.carrier] = "no antenna is left with power"
            elif self.values["scale"] != "fit" and power.unit != "K":
                absent[power.carrier] = "raw counts, not kelvins, which need scale='fit' or a detector file"
            else:
                yield merge_bands(power)

    def _in_kelvin(self, power: Power, detector: Detector, schedule: Schedule) -> Power:
        nearest = np.searchsorted((schedule.start_s[1:] + schedule.end_s[:-1]) / 2, power.time_s)
        azimuth, elevation = np.degrees(geometry.pointing(self.observation.antennas, schedule, nearest, power.time_s))
        if np.isnan(elevation).any():
            log.assume("where the direction is unknown, the ground pickup is not subtracted.")
        for antenna in np.flatnonzero(np.isfinite(power.values).any(axis=(0, 1))):
            name = self.observation.antennas.names[antenna].removesuffix(f"@{antenna}")
            kelvin = detector.sky_kelvin(name, power.values[..., antenna], azimuth, elevation)
            if self.values["method"] == "optimal":  # it works on ratios of system temperature, and ignores levels
                kelvin += np.mean([constants.receiver_k for constants in detector.antennas.values()])
                kelvin[~(kelvin > 0)] = np.nan
            power.values[..., antenna] = kelvin
        return replace(power, unit="K")

    def phases(self, execution: Execution) -> Phases | None:
        if self._phasetable is not None:
            dump_s = min(self.observation.index.dump_s.values())
            return caltable.as_phases(
                self._phasetable, self.windows(execution).ids.tolist(), execution.schedule, dump_s
            )
        if not len(execution.fitted):
            return None
        reader = visibilities.Reader(
            self.observation, execution.schedule, execution.fitted, self.channels, self.values["datacolumn"]
        )
        return visibilities.solve_calibrator(reader, len(self.observation.antennas.names))

    def windows(self, execution: Execution) -> Windows:
        """Those selected that have cross-correlations, as yet without dispersion."""
        used = np.unique(self.observation.window_of(execution.runs.description[~execution.runs.auto]))
        ids = used[np.isin(used, list(self.channels))]
        frequency_hz = np.array([self.observation.windows[window].centre_hz for window in ids])
        for window in ids[~((frequency_hz > 1e6) & (frequency_hz < 1e13))]:
            hz = self.observation.windows[window].centre_hz
            raise AtipscalError(
                f"spw {window} has an impossible frequency, {hz:g} Hz. Mend it, or leave it out with spw."
            )
        return Windows(ids, frequency_hz, np.ones(len(ids)))

    def _settings(self, windows: Windows) -> Settings:
        given: dict[str, Any] = {name: None if value == "auto" else value for name, value in self.values.items()}
        return Settings(
            scale=given["scale"],
            lag_s=given["lag"],
            smooth_s=given["smooth"],
            signs=np.array([self._signs.get(window, self._signs.get(None, 0)) for window in windows.ids], float),
            reach_m=np.inf if given["maxdistance"] is None else given["maxdistance"],
            cutoff_hz=given["cutoff"],
            halfwidth_s=given["halfwidth"],
            time_constant_s=given["timeconstant"],
            absorption_m2_kg=given["absorption"],
            calibrated=self._detector is not None,
        )

    def _require_calibrator(self) -> None:
        if (
            self.values["scale"] == "fit"
            and self._phasetable is None
            and not any(len(e.fitted) for e in self.executions)
        ):
            raise AtipscalError(
                "No scan with the selected data has a phase, bandpass or flux calibration intent. Name a calibrator "
                f"with calfield, or use scale='model'. The fields are {self.observation.list_fields()}."
            )

    def correct(self, execution: Execution) -> Outcome:
        """Try each carrier until one helps; if none does, the first one's reason stands."""
        absent: dict[str, str] = {}
        windows, antennas, first = self.windows(execution), self.observation.antennas, None
        for power in self.powers(execution, absent):
            passed = "".join(f" Passed over {carrier}: {why}." for carrier, why in absent.items())
            log.info(
                f"Using {power.description} (powersource={power.carrier!r}), every {power.cadence_s:.3g} s.{passed}"
            )
            if first is None:
                self._require_calibrator()
                phases = self.phases(execution)
                weather = atm.read_weather(self.observation.table, antennas.site and antennas.site[2], execution.span_s)
            profile = atm.read_profile(weather, np.concatenate([windows.frequency_hz, *power.band_hz]))
            if self.values["dispersion"]:
                dispersion = profile.dispersion[np.searchsorted(profile.frequency_hz, windows.frequency_hz)]
                windows = replace(windows, dispersion=np.clip(dispersion, 0.3, 2))
            log.progress(f"fitting {power.description}")
            problem = Problem(power, antennas, execution.schedule, profile, windows, phases, self._settings(windows))
            correction = METHODS[self.values["method"]](problem)
            outcome = Outcome(execution.schedule, windows, correction, power.carrier, power.description)
            if correction.applied:
                for note in correction.notes:
                    log.info(note)
                return outcome
            first, absent[power.carrier] = first or outcome, correction.reason
        places = "; ".join(f"{carrier}: {why}" for carrier, why in absent.items())
        return first or Outcome(execution.schedule, windows, Correction(False, f"there is no usable power ({places})"))
