"""The real-time correction: each power sample gives each local oscillator's next phase step."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..errors import AtipscalError
from ..records import Array
from ..version import RESULT_FORMAT


class Tracker:
    """A causal filter of level and rate (a critically damped alpha-beta filter), in constant memory.

    `degrees_per_unit` is by antenna name; NaN or None for one with no detector, which follows the others' mean.
    `smoothing_s` is the filter's memory, and `lead_s` how far it looks ahead to undo the detector's delay.
    """

    def __init__(
        self,
        degrees_per_unit: Mapping[str, float | None],
        cadence_s: float = 0.3,
        smoothing_s: float = 2.0,
        lead_s: float = 0.0,
    ) -> None:
        if not (cadence_s > 0 and smoothing_s >= 0 and np.isfinite([cadence_s, smoothing_s, lead_s]).all()):
            raise AtipscalError(
                "Tracker: cadence_s must be positive, smoothing_s not negative, and all of them finite."
            )
        self.antennas = tuple(degrees_per_unit)
        self._scale = np.array([np.nan if k is None else k for k in degrees_per_unit.values()], float)
        self._kept = float(np.exp(-cadence_s / smoothing_s)) if smoothing_s else 0.0
        self._lead = lead_s / cadence_s
        self.reset()

    @classmethod
    def from_result(cls, result: Mapping[str, Any], cadence_s: float = 0.3) -> "Tracker":
        """With the constants that `atipscal` measured in an earlier run."""
        try:
            if result["format_version"] > RESULT_FORMAT:
                raise AtipscalError("This result is from a newer atipscal. Upgrade to use it.")
            if not result["applied"]:
                raise AtipscalError(f"That run was declined, so it has no constants to track with: {result['reason']}")
            scale = {name: antenna["degrees_per_unit"] for name, antenna in result["antennas"].items()}
            delay_s = max(result["lag_s"] + result["time_constant_s"], 0.0)
            return cls(scale, cadence_s, result["smoothing_s"] / 2, delay_s)
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise AtipscalError(f"This is not a result of atipscal: {error!r}.") from error

    def reset(self) -> None:
        """Call after a change of source: the next sample sets a new zero level, and gives no step."""
        self._level = np.full(len(self.antennas), np.nan)
        self._rate = np.zeros(len(self.antennas))

    def step(self, power: ArrayLike) -> Array:
        """Degrees [antenna] to add to each antenna's phase, for one sample [antenna]. NaN or None marks a missing one."""
        reading = np.asarray(power, float)
        if reading.shape != self._scale.shape:
            raise AtipscalError(f"Tracker: give one power for each of the {len(self.antennas)} antennas.")
        phase = np.where(np.isfinite(reading), reading, np.nan) * self._scale
        surprise = phase - self._level - self._rate
        seen = np.isfinite(surprise)
        moved, turned = self._rate + (1 - self._kept**2) * surprise, (1 - self._kept) ** 2 * surprise
        # An antenna without a sample moves with the others, so that the sky they share stays cancelled.
        moved[~seen] = moved[seen].mean() if seen.any() else 0.0
        turned[~seen] = 0.0
        self._level = np.where(np.isnan(self._level), phase, self._level + moved)
        self._rate += turned
        step = moved + self._lead * turned
        return step - step.mean()
