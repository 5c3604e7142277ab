"""What a report is made from. Phases are degrees, and `case` is without the table, then with it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..records import Array

Result = Mapping[str, Any]


@dataclass(frozen=True)
class Subject:
    """The results that a page presents. A stored `task` may be of any version, and so lack the later keys."""

    vis: str  # the name of the set
    writer: str  # the task that writes the page
    parameters: Result  # of its call
    task: Result | None  # the main task's result, if it wrote the table
    compared: Result | None = None  # the comparison's
    measured_ghz: tuple[float, ...] = ()  # the frequencies that the comparison's degrees refer to
    excluded_antennas: tuple[str, ...] = ()
    omissions: tuple[str, ...] = ()  # sentences on what could not be measured or drawn

    @property
    def from_main_task(self) -> bool:
        return self.writer == "atipscal"

    @property
    def targets(self) -> list[str]:
        """The names of the science fields, as far as the `task` says."""
        fields = {} if self.task is None else self.task.get("fields", {})
        return [name for name, field in fields.items() if field.get("target")]

    @property
    def on_split(self) -> bool:
        return bool(self.parameters.get("applyto"))

    @property
    def changes(self) -> bool:
        """False where the two cases are the same, as for a declined table."""
        return self.compared is None or self.compared["improvement"] != 1

    @property
    def cases(self) -> tuple[str, str]:
        """What the two cases are called."""
        if self.parameters.get("against"):
            return "with the other table", "with this table"
        return "as delivered" if self.on_split else "without the table", "with the table"


@dataclass(frozen=True)
class PhaseSeries:
    """Phase against time on some baselines of one spw and execution."""

    scope: str  # says which
    on_calibrators: bool  # each scan about its own mean; if not, sources in a split, about zero
    labels: tuple[str, ...]  # [baseline], shortest first
    shown: tuple[int, ...]  # the few baselines that get a panel each
    scan: Array  # [time]
    elapsed_s: Array  # [time], with the gaps between scans closed
    phase_deg: Array  # [case, time, baseline]
    lag_s: Array  # [lag]
    structure_deg: Array  # [case, lag], the rms change of phase over each lag


@dataclass(frozen=True)
class PowerSeries:
    """The difference in power on the baselines and at the times of a `PhaseSeries`. Slopes are degrees per `unit`."""

    description: str
    unit: str
    values: Array  # [time, baseline]
    slope: float
    slope_origin: str  # who fitted it
    model_slope: float | None
    correlation: float


@dataclass(frozen=True)
class TablePhase:
    """The table's own phase on a few baselines of one spw and execution."""

    scope: str  # says which
    labels: tuple[str, ...]  # [baseline]
    time_s: Array  # [time], since the start; NaN between scans
    phase_deg: Array  # [time, baseline]
    target_spans_s: Array  # [scan, 2], since the start


@dataclass(frozen=True)
class Origins:
    """Where the main task's corrections come from in one execution."""

    scope: str  # says which
    antennas: tuple[str, ...]
    origin: Array  # [time, antenna], evenly from the start: 0 off source, 1 nothing, 2 neighbours, 3 own power
    span_s: float
    target_spans_s: Array  # [scan, 2], since the start


@dataclass(frozen=True)
class Predicted:
    """The rms phase that the main task predicts for one execution."""

    scope: str  # says which
    scan_s: Array  # [scan], the middle of each, since the start
    on_target: Array  # [scan]
    by_scan_deg: Array  # [case, scan]
    length_m: Array  # [baseline]
    by_baseline_deg: Array  # [case, baseline], on the targets if there are any


@dataclass(frozen=True)
class Content:
    """What the plots show, beyond the result dicts."""

    series: PhaseSeries | None = None
    power: PowerSeries | None = None
    no_power: str = ""  # why there is none
    table: TablePhase | None = None
    origins: Origins | None = None
    predicted: Predicted | None = None
