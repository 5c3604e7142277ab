"""Each antenna's detector calibration and ground pickup, and the file that keeps them."""

import json
import os
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from . import output
from .errors import AtipscalError
from .parameters import as_path
from .physics import ground
from .records import Array
from .text import table
from .text.values import Numbers
from .version import DETECTOR_FORMAT

PathLike = str | os.PathLike[str]
LARGEST_BYTES = 2**24
_KIND = "atipscal detector"
_NO_SIGNAL = ("zero", "off")


@dataclass(frozen=True)
class Constants:
    zero: float  # the reading with no signal
    kelvin_per_unit: float
    receiver_k: float
    ground_k: tuple[float, ...] = (0.0,) * ground.TERMS


@dataclass(frozen=True)
class Detector:
    """Turns an antenna's readings into the kelvins of equation 8. `antennas` is by name."""

    antennas: dict[str, Constants]

    @classmethod
    def from_loads(cls, antenna: Sequence[str], load_k: ArrayLike, power: ArrayLike) -> "Detector":
        """From readings on at least two loads. A load of NaN is a reading with the signal off: the zero level."""
        names, (load, reading) = _rows(antenna, load_k, power)
        found = {}
        for name in dict.fromkeys(names.tolist()):
            own = (names == name) & np.isfinite(reading)
            off, on = own & np.isnan(load), own & np.isfinite(load)
            if not off.any() or len(np.unique(load[on])) < 2:
                raise AtipscalError(f"Antenna {name} needs a zero-level reading and loads at two temperatures.")
            slope, level = np.polyfit(load[on], reading[on] - reading[off].mean(), 1)
            if np.ptp(reading[on]) == 0 or not level / slope >= 0:
                raise AtipscalError(f"Antenna {name}'s loads give no positive receiver temperature. Are they swapped?")
            found[name] = Constants(float(reading[off].mean()), float(1 / slope), float(level / slope))
        return cls(found)

    def with_survey(
        self, antenna: Sequence[str], azimuth_deg: ArrayLike, elevation_deg: ArrayLike, power: ArrayLike
    ) -> "Detector":
        """A copy with the ground pickup fitted to readings taken all over a clear sky."""
        names, (azimuth, elevation, reading) = _rows(antenna, azimuth_deg, elevation_deg, power)
        good = np.isfinite(azimuth + elevation + reading)
        names, azimuth, elevation, reading = (
            names[good],
            np.radians(azimuth[good]),
            np.radians(elevation[good]),
            reading[good],
        )
        if not len(names) or not ((elevation > 0) & (elevation <= np.pi / 2)).all():
            raise AtipscalError("The survey needs elevations above 0 and up to 90 degrees.")
        surveyed, index = np.unique([self._name(name) for name in names], return_inverse=True)
        kelvin = np.empty(len(names))
        for number, name in enumerate(surveyed):
            own, constants = index == number, self.antennas[name]
            if not ground.covered(azimuth[own], elevation[own]):
                raise AtipscalError(f"The survey of antenna {name} needs at least 5 azimuths at each of 4 elevations.")
            kelvin[own] = (reading[own] - constants.zero) * constants.kelvin_per_unit - constants.receiver_k
        fitted = zip(surveyed.tolist(), ground.fit(index, azimuth, elevation, kelvin).tolist())
        return Detector(self.antennas | {n: replace(self.antennas[n], ground_k=tuple(c)) for n, c in fitted})

    def sky_kelvin(self, antenna: str, power: ArrayLike, azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Array:
        """Equation 8: readings [..., sample] less the receiver, and less the ground where the direction is known."""
        constants = self.antennas[self._name(antenna)]
        azimuth, elevation = np.broadcast_arrays(*(np.radians(np.ravel(v)) for v in (azimuth_deg, elevation_deg)))
        pickup = np.nan_to_num(ground.terms(azimuth, elevation) @ constants.ground_k)
        return (np.asarray(power, float) - constants.zero) * constants.kelvin_per_unit - (constants.receiver_k + pickup)

    def _name(self, antenna: str) -> str:
        for name in (antenna, *(n for n in self.antennas if n.casefold() == antenna.casefold())):
            if name in self.antennas:
                return str(name)
        raise AtipscalError(f"The detector has no antenna {str(antenna)!r}. It has {', '.join(self.antennas)}.")

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        place = as_path(os.fspath(path))
        output.check_place(place, "detector", [], overwrite, (".json",))
        stored = {"format": _KIND, "format_version": DETECTOR_FORMAT, **asdict(self)}
        output.write_text(place, json.dumps(stored, indent=1) + "\n", overwrite)

    @classmethod
    def load(cls, path: PathLike) -> "Detector":
        try:
            with as_path(os.fspath(path)).open("rb") as file:
                stored = json.loads(file.read(LARGEST_BYTES))
            if stored["format"] != _KIND:
                raise ValueError(f"its format is {stored['format']!r}")
            if stored["format_version"] > DETECTOR_FORMAT:
                raise AtipscalError(f"detector: {path} was written by a newer atipscal. Upgrade to read it.")
            return cls({name: _constants(name, **values) for name, values in stored["antennas"].items()})
        except OSError as error:
            raise AtipscalError(f"detector: cannot read {path}: {error.strerror}.") from error
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError) as error:
            raise AtipscalError(f"detector: {path} is not a whole detector file: {error}.") from error


def _constants(name: str, zero: float, kelvin_per_unit: float, receiver_k: float, ground_k: list[float]) -> Constants:
    numbers = [float(value) for value in (zero, kelvin_per_unit, receiver_k, *ground_k)]
    if not np.isfinite(numbers).all() or not numbers[1] or len(ground_k) != ground.TERMS:
        raise ValueError(f"antenna {name} has impossible constants")
    return Constants(numbers[0], numbers[1], numbers[2], tuple(numbers[3:]))


def _rows(antenna: Sequence[str], *columns: ArrayLike) -> tuple[Array, list[Array]]:
    try:
        names, arrays = np.array(antenna, str), [np.asarray(column, float) for column in columns]
    except (TypeError, ValueError) as error:
        raise AtipscalError(f"The readings are not all numbers: {error}.") from error
    if names.ndim != 1 or not len(names) or any(array.shape != names.shape for array in arrays):
        raise AtipscalError("Give one antenna name and one value of each kind per reading.")
    return names, arrays


def from_files(loads: str, survey: str = "") -> Detector:
    """From text tables: antenna, load, power; and antenna, azimuth, elevation, power."""
    names, (load_k, power) = _read(loads, "load", "power")
    detector = Detector.from_loads(names, load_k, power)
    if not survey:
        return detector
    names, (azimuth, elevation, power) = _read(survey, "azimuth", "elevation", "power")
    return detector.with_survey(names, azimuth, elevation, power)


def _read(path: str, *columns: str) -> tuple[list[str], list[Array]]:
    spelling: dict[str, str] = {}
    names, parts, readers = [], [], [Numbers(column) for column in columns]
    for batch in table.read(as_path(path), ("antenna", *columns)):
        for row, cell in enumerate(loads := batch.cells.get("load", [])):
            if not cell:
                batch.refuse(row, "the load is empty. Give its kelvins, or 'zero' for a reading with no signal.")
            loads[row] = "" if cell.casefold() in _NO_SIGNAL else cell
        names += [spelling.setdefault(name.casefold(), name) for name in batch.cells["antenna"]]
        parts.append([reader.read(batch) for reader in readers])
    return names, [np.concatenate(column) for column in zip(*parts)]
