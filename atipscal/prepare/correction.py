"""What a method concludes for one execution."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..records import Array


@dataclass(frozen=True)
class Correction:
    applied: bool
    reason: str
    time_s: Array = field(default_factory=lambda: np.zeros(0))  # [time], with the lag taken out
    cadence_s: float = 1.0
    path_m: Array = field(default_factory=lambda: np.zeros((0, 0)))  # [time, antenna], about the array's mean
    window_factor: Array = field(default_factory=lambda: np.zeros(0))  # [window], sign and scale; 0 leaves it alone
    figures: dict[str, Any] = field(default_factory=dict)  # for the result
    antennas: dict[int, dict[str, Any]] = field(default_factory=dict)  # for the result, by antenna id
    notes: tuple[str, ...] = ()  # for the log
