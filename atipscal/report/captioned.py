"""Each plot that there are data for, with its title, its caption and its numbers."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from ..maths.stretches import Stretches
from ..records import Array
from . import plots
from .content import Content, Origins, PhaseSeries, PowerSeries, Predicted, Result, Subject, TablePhase
from .drawing import Columns, Plot
from .markup import printable
from .words import frequencies

_RANDOM = "Random phases have an rms of 104 degrees."


def plots_of(subject: Subject, content: Content) -> list[Plot]:
    """In the page's order. A plot that would only repeat another, or show nothing, is left out."""
    series, power, compared = content.series, content.power, subject.compared
    chosen = []
    if series is not None:
        same = np.array_equal(series.phase_deg[0], series.phase_deg[1], equal_nan=True)
        cases = ("",) if same else subject.cases
        chosen.append(_against_time(subject, series, power, cases))
        if power is not None:
            chosen.append(_against_power(series, power))
        if len(series.lag_s) and not (series.on_calibrators and subject.on_split):  # else it is not of the split
            chosen.append(_structure_function(series, cases))
    if compared is not None and compared["baselines"]:
        chosen.append(_rms_by_baseline(subject, compared))
    if content.predicted is not None:
        chosen.append(_predicted_by_baseline(content.predicted, subject.cases))
        chosen.append(_predicted_by_scan(content.predicted, subject.cases))
    if content.table is not None and np.nan_to_num(content.table.phase_deg).any():
        chosen.append(_table_phase(content.table))
    if content.origins is not None and len(np.unique(content.origins.origin[content.origins.origin > 0])) > 1:
        chosen.append(_correction_origin(content.origins))
    return chosen


def _by_case(name: str, degrees: Array, cases: Sequence[str]) -> Columns:
    """A column for each case that is drawn, of `degrees` [case, ...]."""
    names = [f"{name}_without", f"{name}_with"] if len(cases) > 1 else [name]
    return {column: (values.ravel(), "deg") for column, values in zip(names, degrees)}


def _names(names: Sequence[str]) -> Array:
    return np.array([printable(name) for name in names])


def _baselines(series: PhaseSeries) -> str:
    return f"{len(series.labels)} baselines" if len(series.labels) > 1 else "one baseline"


def _against_time(subject: Subject, series: PhaseSeries, power: PowerSeries | None, cases: Sequence[str]) -> Plot:
    caption = f"Scans side by side, with no gain solution taken out; {series.scope}."
    if series.on_calibrators:
        where = " in vis, without the delivered calibration," if subject.on_split else ""
        if subject.on_split and subject.task is not None and subject.task.get("calibrated") == "DATA":
            where = ", as delivered,"
        caption = f"Calibrator scans{where} side by side, each about its own mean; {series.scope}."
    if len(series.scan) > plots.MOST_TIMES:
        caption += f" These are the first {plots.MOST_TIMES} of {len(series.scan)} solutions."
    if power is not None:
        caption += " The power is not smoothed. Where it follows the atmosphere, it lies on the phase."

    def numbers() -> Columns:
        shown = list(series.shown)
        time_s = series.elapsed_s[: plots.MOST_TIMES]
        columns = {
            "time_on_source": (np.tile(time_s, len(shown)), "s"),
            "stretch": (np.tile(Stretches.of(series.scan[: len(time_s)]).label, len(shown)), ""),
            "baseline": (np.repeat(_names(series.labels)[shown], len(time_s)), ""),
            **_by_case("phase", series.phase_deg[:, : len(time_s), shown].transpose(0, 2, 1), cases),
        }
        if power is not None:
            columns["scaled_power"] = power.slope * power.values[: len(time_s), shown].T.ravel(), "deg"
        return columns

    title = "Phase against time" if power is None else "Phase and scaled power against time"
    return Plot("phase_against_time", title, caption, partial(plots.against_time, series, power, cases), numbers)


def _against_power(series: PhaseSeries, power: PowerSeries) -> Plot:
    caption = (
        f"The mean over the bands of {power.description}, on {_baselines(series)}; {series.scope}. The correlation is "
        f"{power.correlation:.2f}. Noise in the power makes the points lie flatter than the true slope."
    )
    if power.model_slope is None:
        caption += " The power is not in kelvins, so it is shown in per cent of its mean and the model gives no slope."

    def numbers() -> Columns:
        difference, phase_deg = plots.power_and_phase(series, power)
        columns = {
            "power_difference": (difference, power.unit),
            "phase": (phase_deg, "deg"),
            "fitted_phase": (power.slope * difference, "deg"),
        }
        if power.model_slope is not None:
            columns["model_phase"] = power.model_slope * difference, "deg"
        return columns

    draw = partial(plots.against_power, series, power)
    return Plot("phase_against_power", "Phase against power", caption, draw, numbers)


def _structure_function(series: PhaseSeries, cases: Sequence[str]) -> Plot:
    caption = (
        f"How far the phase moves in a given time, on {_baselines(series)}; {series.scope}. Gain solutions remove "
        "what is slower than the calibrator cycle. Only the table can remove the rest."
    )
    columns = {"time_apart": (series.lag_s, "s"), **_by_case("rms_change", series.structure_deg, cases)}
    draw = partial(plots.structure_function, series, cases)
    return Plot("structure_function", "Structure function in time", caption, draw, lambda: columns)


def _rms_by_baseline(subject: Subject, compared: Result) -> Plot:
    tests = {"sources in the split": compared}
    if not subject.on_split:
        tests = {"calibrators": compared, "check source": compared["check"]}
    baselines = {title: test["baselines"] for title, test in tests.items() if test}
    every = [baseline for some in baselines.values() for baseline in some]
    cases = subject.cases if subject.changes else subject.cases[:1]

    def values(some: list[Result], key: str) -> Array:
        return np.array([baseline[key] for baseline in some], float)

    def rms_deg(some: list[Result]) -> Array:
        return np.stack([values(some, "rms_without_deg"), values(some, "rms_with_deg")])

    def numbers() -> Columns:
        return {
            "length": (values(every, "length_m"), "m"),
            "antenna1": (_names([baseline["antennas"][0] for baseline in every]), ""),
            "antenna2": (_names([baseline["antennas"][1] for baseline in every]), ""),
            "source": (np.repeat(list(baselines), [len(some) for some in baselines.values()]), ""),
            **_by_case("rms", rms_deg(every), cases),
            "thermal_noise": (values(every, "noise_deg"), "deg"),
        }

    panels = {title: (values(some, "length_m"), rms_deg(some)) for title, some in baselines.items()}
    caption = f"Each point is a baseline, over all spws compared, {frequencies(subject.measured_ghz)}. {_RANDOM}"
    draw = partial(plots.rms_by_baseline, panels, cases, "phase rms")
    return Plot("rms_by_baseline", "Measured rms against baseline length", caption, draw, numbers)


def _predicted_by_baseline(predicted: Predicted, cases: Sequence[str]) -> Plot:
    source = "target" if predicted.on_target.any() else "calibrators"
    caption = f"What gain solutions should leave on the {source}; {predicted.scope}. {_RANDOM}"
    columns = {"length": (predicted.length_m, "m"), **_by_case("rms", predicted.by_baseline_deg, cases)}
    panels = {source: (predicted.length_m, predicted.by_baseline_deg)}
    draw = partial(plots.rms_by_baseline, panels, cases, "predicted phase rms")
    return Plot("predicted_by_baseline", "Predicted rms against baseline length", caption, draw, lambda: columns)


def _predicted_by_scan(predicted: Predicted, cases: Sequence[str]) -> Plot:
    caption = f"What gain solutions should leave, over all baselines; {predicted.scope}."
    columns = {
        "time": (predicted.scan_s, "s"),
        "on_target": (predicted.on_target, ""),
        **_by_case("rms", predicted.by_scan_deg, cases),
    }
    draw = partial(plots.predicted_by_scan, predicted, cases)
    return Plot("predicted_by_scan", "Predicted rms of each scan", caption, draw, lambda: columns)


def _table_phase(table: TablePhase) -> Plot:
    def numbers() -> Columns:
        solved = np.isfinite(table.time_s)
        time_s = table.time_s[solved]
        start_s, end_s = table.target_spans_s.T
        on_target = np.searchsorted(start_s, time_s, side="right") > np.searchsorted(end_s, time_s)
        return {
            "time": (np.tile(time_s, len(table.labels)), "s"),
            "on_target": (np.tile(on_target, len(table.labels)), ""),
            "baseline": (np.repeat(_names(table.labels), len(time_s)), ""),
            "phase": (table.phase_deg[solved].T.ravel(), "deg"),
        }

    caption = f"The phase that applycal takes out; {table.scope}."
    return Plot("table_phase", "The table's phase", caption, partial(plots.table_phase, table), numbers)


def _correction_origin(origins: Origins) -> Plot:
    def numbers() -> Columns:
        times = len(origins.origin)
        origin = origins.origin.T.ravel()
        antenna = np.arange(len(origin)) // times
        spans = Stretches.of(antenna, origin)
        start_s = spans.first % times * origins.span_s / times
        return {
            "start": (start_s, "s"),
            "end": (start_s + spans.length * origins.span_s / times, "s"),
            "antenna": (_names(origins.antennas)[antenna[spans.first]], ""),
            "origin": (np.array(list(plots.ORIGINS))[origin[spans.first]], ""),
        }

    caption = f"Where nothing stands in for the power, data come out as with the calibrator alone; {origins.scope}."
    draw = partial(plots.correction_origin, origins)
    return Plot("correction_origin", "Where each correction comes from", caption, draw, numbers)
