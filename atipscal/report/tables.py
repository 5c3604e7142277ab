"""The report's tables, from the dicts of the main task (`task`) and of the comparison (`compared`)."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from . import markup
from .markup import number

Result = Mapping[str, Any]

WORSE = 0.95  # an antenna's improvement, below which it is marked
LAGGING = 0.5  # the same, as a share of the median antenna's
_FIGURES = ("rms without (°)", "rms with (°)", "improvement", "coherence without", "coherence with")
_FITTED = {True: "yes", False: "no", None: "not known"}
_ACTIONS = {"radiometer": "own power", "neighbours": "neighbours", "none": "none"}


def _figures(figures: Result) -> list[str]:
    digits = {"rms_without_deg": 1, "rms_with_deg": 1, "improvement": 2, "coherence_without": 3, "coherence_with": 3}
    return [number(figures.get(key), count) for key, count in digits.items()]


def summary(compared: Result) -> str:
    check, fitted = compared["check"], _FITTED[compared["fitted"]]
    rows = [[f"Calibrators: {', '.join(compared['fields'])}", *_figures(compared), fitted]]
    if len(compared["executions"]) > 1:
        rows += [[f"Calibrators from {part['start']}", *_figures(part), fitted] for part in compared["executions"]]
    if compared["transfer"]:
        rows.append(["Calibrators, scan to scan", *_figures(compared["transfer"]), fitted])
    if check:
        rows.append([f"Check source: {', '.join(check['fields'])}", *_figures(check), _FITTED[check["fitted"]]])
    return markup.table(["Phase of", *_FIGURES, "table fitted on it"], rows, range(1, 6))


def fields(task: Result) -> str:
    """Empty for a table from before there were predictions."""
    digits = {"without_deg": 1, "with_deg": 1, "coherence_without": 3, "coherence_with": 3}
    rows = [
        [name, f"{found['covered_fraction']:.0%}", *(number(found[f"predicted_{key}"], n) for key, n in digits.items())]
        for name, found in task.get("fields", {}).items()
    ]
    return markup.table(["Field", "own power", *_FIGURES[:2], *_FIGURES[3:]], rows, range(1, 6)) if rows else ""


def antennas(task: Result | None, compared: Result | None) -> str:
    own = task["antennas"] if task else {}
    measured = compared["antennas"] if compared else {}
    improvements = [figures["improvement"] for figures in measured.values() if figures["improvement"] is not None]
    usual = float(np.median(improvements)) if improvements else None
    header = ["Antenna", *(_FIGURES if compared else ()), *(("detector gain", "correction from") if task else ())]
    rows = []
    for name in measured | own:
        found, figures = own.get(name, {}), measured.get(name, {})
        row = [name, *(_figures(figures) if compared else ())]
        if task:
            error = "" if found.get("gain_error") is None else f" ± {found['gain_error']:.3f}"
            row += [
                number(found.get("gain"), 3) + error,
                _ACTIONS.get(found.get("action", "none"), found.get("action")),
            ]
        problems = [found.get("problem", ""), "" if usual is None else _problem(figures.get("improvement"), usual)]
        rows.append([*row, "; ".join(filter(None, problems))])
    marked = [index for index, row in enumerate(rows) if row[-1]]
    return markup.table([*header, "problem"], rows, range(1, len(header) - bool(task)), marked)


def _problem(improvement: float | None, usual: float) -> str:
    if improvement is None:
        return "nothing to compare: flagged in the data or the table, or too faint"
    if improvement < WORSE:
        return "worse with the table"
    return "improves less than most" if improvement < LAGGING * usual else ""


def found(task: Result) -> str:
    """What the main task found, one column for each execution."""
    lines = {
        "Outcome": lambda part: part["reason"],
        "Time (UTC)": lambda part: f"{part['start']} to {part['end']}",
        "Power": lambda part: part["power"] or "none",
        "Lag (s)": lambda part: number(part["lag_s"], 2),
        "Smoothing (s)": lambda part: number(part["smoothing_s"], 1),
        "Frequency (GHz)": lambda part: number(part["frequency_ghz"], 1),
        "Degrees per kelvin, found": lambda part: number(part["degrees_per_k"], 1),
        "Degrees per kelvin, model": lambda part: number(part["model_degrees_per_k"], 1),
        "Water column (mm)": lambda part: number(part["pwv_mm"], 2),
        "Wind aloft (m/s)": lambda part: number(part.get("wind_m_s"), 1),
        "Wind from azimuth (°)": lambda part: number(part.get("wind_from_deg"), 0),
        "Sign by spw": lambda part: ", ".join(f"{w}: {f'{s:+d}' if s else 'none'}" for w, s in part["signs"].items()),
    }
    return markup.table([], [[name, *map(cell, task["executions"])] for name, cell in lines.items()], range(0))


def parameters(task_name: str, values: Result) -> str:
    rows = [[name, "''" if value == "" else value] for name, value in values.items()]
    return markup.table([task_name, "value"], rows, range(0))
