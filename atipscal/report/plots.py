"""How each plot looks. `cases` names the cases that are drawn: both, or only the first if they are the same."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..maths.stretches import Stretches
from ..records import Array
from .content import Origins, PhaseSeries, PowerSeries, Predicted, TablePhase
from .markup import printable

# Limits for speed and memory
MOST_TIMES = 600  # in the plot against time
MOST_POINTS = 6000  # in the plot against power
MOST_VECTOR_POINTS = 150  # on the page; more become a picture

WIDTH_IN = 9.6
LONGEST_LABEL = 90
# These are told apart with any colour vision.
WITHOUT, WITH, POWER, FAINT, TARGET = "#3d4451", "#0072b2", "#e69f00", "#d5d9e0", "#d9ecdc"
CASE_STYLES = ((WITHOUT, "o"), (WITH, "s"))
ORIGINS = {"off source": "#ffffff", "nothing": WITHOUT, "neighbours": POWER, "own power": "#9ccbe8"}


def _panels(rows: int, columns: int, height_in: float, **sharing: bool) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())  # type: ignore[call-overload]


def _label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL // 2]}\u2026{text[-LONGEST_LABEL // 2 :]}"


def _legend_above(axes: Axes, **options: Any) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1.01), ncols=5, borderaxespad=0, borderpad=0, **options)


def _from_zero(axes: Axes) -> tuple[float, float]:
    """Limits for the y axis that leave room above the highest point."""
    return 0, 1.05 * axes.get_ylim()[1]


def _points(count: int) -> dict[str, Any]:
    """The style for so many."""
    many = count > MOST_VECTOR_POINTS
    return {"markersize": 2.5 if many else 4.5, "markeredgewidth": 0, "alpha": 0.8, "rasterized": many}


def against_time(series: PhaseSeries, power: PowerSeries | None, cases: Sequence[str]) -> Figure:
    figure, panels = _panels(len(series.shown), 1, 0.65 + 1.0 * len(series.shown), sharex=True)
    scans = Stretches.of(series.scan[:MOST_TIMES])
    starts = scans.first[1:]

    def broken(values: Array) -> Array:
        return np.insert(values[:MOST_TIMES].astype(float), starts, np.nan)

    minutes = broken(series.elapsed_s) / 60
    marker = "." if scans.length.min() == 1 else ""  # a lone solution draws no line
    for axes, baseline in zip(panels, series.shown):
        for start in starts:
            axes.axvline(series.elapsed_s[start - 1 : start + 1].mean() / 60, color=FAINT, linewidth=0.8)
        without, with_ = series.phase_deg[..., baseline]
        axes.plot(
            minutes, broken(without), color=WITHOUT, linewidth=1.6, marker=marker, label=f"phase {cases[0]}".strip()
        )
        if power is not None:
            scaled = power.slope * power.values[:, baseline]
            axes.plot(minutes, broken(scaled), color=POWER, linewidth=1.1, label="scaled power")
        if len(cases) > 1:
            axes.plot(minutes, broken(with_), color=WITH, linewidth=1.1, marker=marker, label=f"phase {cases[1]}")
        axes.set(ylabel="degrees", xmargin=0.005)
        axes.set_title(_label(series.labels[baseline]), pad=3)
    _legend_above(panels[0])
    panels[-1].set_xlabel(f"minutes on {'the calibrators' if series.on_calibrators else 'source'}")
    return figure


def power_and_phase(series: PhaseSeries, power: PowerSeries) -> tuple[Array, Array]:
    """The points [point] of the plot against power."""
    good = np.isfinite(power.values)
    step = int(good.sum()) // MOST_POINTS + 1
    return power.values[good][::step], series.phase_deg[0][good][::step]


def against_power(series: PhaseSeries, power: PowerSeries) -> Figure:
    figure, (axes,) = _panels(1, 1, 3.4)
    difference, phase_deg = power_and_phase(series, power)
    size = 3 if len(difference) > MOST_POINTS / 4 else 6
    axes.plot(
        difference, phase_deg, ".", color=WITHOUT, markersize=size, markeredgewidth=0, alpha=0.45, rasterized=True
    )
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # the points set the limits, not the lines
    ends = np.array(axes.get_xlim())
    unit = f"degrees per {power.unit}"
    axes.plot(ends, power.slope * ends, color=POWER, label=f"fitted by {power.slope_origin}: {power.slope:.1f} {unit}")
    if power.model_slope is not None:
        axes.plot(ends, power.model_slope * ends, "--", color=WITH, label=f"model: {power.model_slope:.1f} {unit}")
    axes.set(xlabel=f"difference in power ({power.unit})", ylabel="phase (degrees)")
    _legend_above(axes)
    return figure


def rms_by_baseline(panel_points: Mapping[str, tuple[Array, Array]], cases: Sequence[str], quantity: str) -> Figure:
    """A panel for each title, with lengths in metres [baseline] and rms degrees [case, baseline]."""
    figure, panels = _panels(1, len(panel_points), 3.0, sharey=True)
    for axes, (title, (length_m, rms_deg)) in zip(panels, panel_points.items()):
        for case, values, (colour, marker) in zip(cases, rms_deg, CASE_STYLES):
            axes.plot(length_m, values, marker, color=colour, label=case, **_points(len(length_m)))
        axes.set(title=title, xlabel="baseline length (m)", xlim=(0, 1.04 * max(length_m.max(), 1)))
        axes.grid(axis="y", color=FAINT, linewidth=0.6)
    panels[0].set(ylabel=f"{quantity} (degrees)", ylim=_from_zero(panels[0]))
    _legend_above(panels[-1], markerscale=1.5, handletextpad=0, columnspacing=1)
    return figure


def structure_function(series: PhaseSeries, cases: Sequence[str]) -> Figure:
    figure, (axes,) = _panels(1, 1, 3.0)
    for case, values, (colour, marker) in zip(cases, np.maximum(series.structure_deg, 1e-3), CASE_STYLES):
        axes.loglog(series.lag_s, values, marker=marker, markersize=4, color=colour, label=f"phase {case}".strip())
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="time apart (s)", ylabel="rms change of phase (degrees)")
    axes.set_ylim(axes.get_ylim()[0] / 1.5, axes.get_ylim()[1] * 1.5)  # wide enough to hold a labelled tick
    axes.grid(color=FAINT, linewidth=0.6)
    _legend_above(axes)
    return figure


def _target_key(spans_s: Array) -> list[Patch]:
    return [Patch(facecolor=TARGET, label="target's scans")] if len(spans_s) else []


def table_phase(table: TablePhase) -> Figure:
    figure, panels = _panels(len(table.labels), 1, 0.6 + 1.1 * len(table.labels), sharex=True)
    bars = [(start, end - start) for start, end in table.target_spans_s / 60]
    for axes, label, degrees in zip(panels, table.labels, table.phase_deg.T):
        axes.plot(table.time_s / 60, degrees, color=WITH, linewidth=1, marker="." if len(degrees) < 100 else "")
        axes.set(ylabel="degrees", xmargin=0.005, ylim=axes.get_ylim())
        axes.broken_barh(bars, (0, 1), color=TARGET, linewidth=0, transform=axes.get_xaxis_transform())
        axes.set_title(_label(label), pad=3)
    _legend_above(panels[0], handles=_target_key(table.target_spans_s))
    panels[-1].set_xlabel("minutes since the start")
    return figure


def predicted_by_scan(predicted: Predicted, cases: Sequence[str]) -> Figure:
    figure, (axes,) = _panels(1, 1, 2.8)
    for sources, scans in (("target", predicted.on_target), ("others", ~predicted.on_target)):
        for case, rms_deg, (colour, marker) in zip(cases, predicted.by_scan_deg, CASE_STYLES):
            if scans.any():
                style: dict[str, Any] = {"color": colour, "markerfacecolor": colour if sources == "target" else "none"}
                axes.plot(predicted.scan_s[scans] / 60, rms_deg[scans], marker, label=f"{sources} {case}", **style)
    axes.set(xlabel="minutes since the start", ylabel="predicted phase rms (degrees)", ylim=_from_zero(axes))
    axes.grid(axis="y", color=FAINT, linewidth=0.6)
    _legend_above(axes, handletextpad=0, columnspacing=1)
    return figure


def correction_origin(origins: Origins) -> Figure:
    count = len(origins.antennas)
    figure, (axes,) = _panels(1, 1, 1.2 + 0.15 * count)
    minutes = origins.span_s / 60
    colours = ListedColormap(list(ORIGINS.values()))
    extent = (0, minutes, count - 0.5, -0.5)
    axes.imshow(origins.origin.T, colours, vmin=-0.5, vmax=3.5, aspect="auto", interpolation="none", extent=extent)
    axes.hlines(np.arange(count - 1) + 0.5, 0, minutes, color="white", linewidth=1)
    bars = [(start, end - start) for start, end in origins.target_spans_s / 60]
    axes.broken_barh(bars, (-1.6, 1), color=TARGET, linewidth=0)
    axes.set(xlabel="minutes since the start", ylim=(count - 0.5, -1.6))
    axes.set_yticks(range(count), [_label(name) for name in origins.antennas], fontsize=8)
    keys = [Patch(facecolor=colour, edgecolor=FAINT, label=name) for name, colour in reversed(ORIGINS.items())]
    _legend_above(axes, handles=[*_target_key(origins.target_spans_s), *keys])
    return figure
