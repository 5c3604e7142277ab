"""The plain dict that the main task returns."""

from collections.abc import Mapping
from typing import Any, TypedDict, cast

import numpy as np

from ..files.plain import plain
from ..files.values import iso
from ..version import RESULT_FORMAT, __version__
from .solve import Outcome

_FIGURES: dict[str, Any] = {
    "improvement": 1.0,
    "lag_s": 0.0,
    "time_constant_s": 0.0,
    "smoothing_s": None,
    "degrees_per_k": None,
    "model_degrees_per_k": None,
    "pwv_mm": None,
    "weights": None,
}
_ANTENNA = dict.fromkeys(("gain", "gain_error", "degrees_per_unit", "rms_without_deg", "rms_with_deg"))


class AntennaResult(TypedDict):
    action: str
    problem: str
    lag_s: float
    gain: float | None
    gain_error: float | None
    degrees_per_unit: float | None
    rms_without_deg: float | None
    rms_with_deg: float | None


class ExecutionResult(TypedDict):
    applied: bool
    reason: str
    powersource: str
    power: str
    start: str
    end: str
    frequency_ghz: float
    improvement: float | None
    lag_s: float
    time_constant_s: float
    smoothing_s: float | None
    degrees_per_k: float | None
    model_degrees_per_k: float | None
    pwv_mm: float | None
    weights: list[float | None] | None
    signs: dict[str, int]


class Result(ExecutionResult):
    """docs/formats.md says what each key holds."""

    format_version: int
    atipscal_version: str
    antennas: dict[str, AntennaResult]
    executions: list[ExecutionResult]
    assumptions: list[str]
    parameters: dict[str, Any]


def _summary(outcome: Outcome) -> dict[str, Any]:
    correction = outcome.correction
    factors = correction.window_factor if correction.applied else np.zeros(len(outcome.windows.ids))
    return {
        "applied": correction.applied,
        "reason": f"{'Applied' if correction.applied else 'Declined'}: {correction.reason}.",
        "powersource": outcome.powersource,
        "power": outcome.description,
        "start": iso(outcome.schedule.start_s[0]),
        "end": iso(outcome.schedule.end_s[-1]),
        "frequency_ghz": outcome.windows.frequency_hz[0] / 1e9,
        **_FIGURES,
        **correction.figures,
        "signs": {int(window): int(np.sign(factor)) for window, factor in zip(outcome.windows.ids, factors)},
    }


def build(
    outcomes: list[Outcome], names: tuple[str, ...], parameters: dict[str, Any], assumptions: list[str]
) -> Result:
    """The top level describes the longest execution that was applied; `executions` has each."""
    ranked = sorted(
        outcomes,
        key=lambda o: (o.correction.applied, bool(o.powersource), (o.schedule.end_s - o.schedule.start_s).sum()),
    )
    antennas: dict[int, dict[str, Any]] = {}
    signs: dict[int, int] = {}
    for outcome in ranked:
        correction, summary = outcome.correction, _summary(outcome)
        signs |= summary["signs"]
        for antenna in np.flatnonzero(outcome.schedule.observing).tolist():
            found = correction.antennas.get(antenna, {}) | ({} if correction.applied else {"action": "none"})
            antennas[antenna] = {"action": "none", "problem": "", "lag_s": summary["lag_s"], **_ANTENNA, **found}
    if len(outcomes) > 1:
        applied = sum(outcome.correction.applied for outcome in outcomes)
        summary["reason"] += f" {applied} of the {len(outcomes)} executions are corrected; `executions` has each."
    return cast(
        Result,
        plain(
            {
                "format_version": RESULT_FORMAT,
                "atipscal_version": __version__,
                **summary,
                "signs": signs,
                "antennas": {names[antenna]: antennas[antenna] for antenna in sorted(antennas)},
                "executions": [_summary(outcome) for outcome in outcomes],
                "assumptions": assumptions,
                "parameters": parameters,
            }
        ),
    )


def describe(result: Mapping[str, Any]) -> list[str]:
    """Lines for the log or a terminal, the verdict first."""

    def cell(value: float | None, form: str) -> str:
        return "-" if value is None else format(value, form)

    width = max(7, *map(len, result["antennas"]))
    lines = [result["reason"], f"Power: {result['power']}; lag {result['lag_s']:.2f} s."]
    if result["model_degrees_per_k"] is not None:
        lines.append(
            f"Degrees per kelvin at {result['frequency_ghz']:.1f} GHz: {result['model_degrees_per_k']:.1f} by the "
            f"model, {cell(result['degrees_per_k'], '.1f')} found."
        )
    lines.append(f"{'antenna':{width}}   gain    +-   rms without   with (deg)  action")
    for name, a in result["antennas"].items():
        lines.append(
            f"{name:{width}} {cell(a['gain'], '.3f'):>6} {cell(a['gain_error'], '.3f'):>6} "
            f"{cell(a['rms_without_deg'], '.1f'):>12} {cell(a['rms_with_deg'], '.1f'):>6}        "
            f"{a['action']}{': ' + a['problem'] if a['problem'] else ''}"
        )
    return lines
