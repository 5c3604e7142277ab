"""The plots, each as SVG to put inline. Text stays text, so the browser's fonts draw any name."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from functools import wraps
from typing import Any, ParamSpec

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from ..maths import timing
from ..records import Array
from .content import Content, PowerSeries, Prospect, Series
from .markup import printable

Arguments = ParamSpec("Arguments")
Tests = Mapping[str, Mapping[str, Any]]  # by title, parts of the comparison's result that have `baselines`

WITHOUT, WITH, POWER, FAINT = "#3d4451", "#0072b2", "#e69f00", "#d5d9e0"  # told apart with any colour vision
CASES = (("without", WITHOUT, "o"), ("with", WITH, "s"))
ORIGINS = {"off source": "#ffffff", "nothing": WITHOUT, "neighbours": POWER, "own power": "#9ccbe8"}
WIDTH_IN = 9.6
MOST_TIMES, MOST_POINTS, MOST_VECTOR_POINTS, LONGEST_LABEL = 600, 6000, 150, 90
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "atipscal",  # the same data give the same page
    "text.parse_math": False,
    "font.size": 9.5,
    "axes.titlesize": 9.5,
    "axes.titlelocation": "left",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "legend.frameon": False,
}


def _svg(draw: Callable[Arguments, Figure]) -> Callable[Arguments, str]:
    """Draw in our own style whatever the user's settings are, and leave those as they were."""

    @wraps(draw)
    def drawn(*arguments: Arguments.args, **named: Arguments.kwargs) -> str:
        out = io.StringIO()
        with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
            figure = draw(*arguments, **named)
            figure.savefig(out, format="svg", dpi=130, metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
        opening, rest = out.getvalue().partition("<svg")[2].split(">", 1)
        # Inline, it needs no namespaces, and its numbered groups would share ids with the other plots'.
        opening = re.sub(r'\s(xmlns(:\w+)?|width|height)="[^"]*"', "", opening)
        return f'<svg role="img"{opening}>' + re.sub(r'<g id="[^"]*"', "<g", rest)

    return drawn


def _panels(rows: int, columns: int, height_in: float, **sharing: bool) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(WIDTH_IN, height_in), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **sharing).ravel())  # type: ignore[call-overload]


def _label(text: str) -> str:
    text = printable(text)
    return text if len(text) <= LONGEST_LABEL else f"{text[: LONGEST_LABEL // 2]}\u2026{text[-LONGEST_LABEL // 2 :]}"


def _legend_above(axes: Axes) -> None:
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1.12), ncols=3, markerscale=1.5, borderaxespad=0, borderpad=0)


@_svg
def against_time(content: Content, series: Series) -> Figure:
    figure, panels = _panels(len(content.shown), 1, 0.9 + 1.35 * len(content.shown), sharex=True)
    starts = timing.bounds(series.scan[:MOST_TIMES])[0][1:]

    def broken(values: Array) -> Array:
        return np.insert(values[:MOST_TIMES].astype(float), starts, np.nan)

    minutes = broken(series.elapsed_s) / 60
    for axes, baseline in zip(panels, content.shown):
        for start in starts:
            axes.axvline(series.elapsed_s[start - 1 : start + 1].mean() / 60, color=FAINT, linewidth=0.8)
        without, with_ = series.phase_deg[..., baseline]
        axes.plot(minutes, broken(without), color=WITHOUT, linewidth=1.6, label="phase")
        if content.power is not None:
            scaled = content.power.slope * content.power.values[:, baseline]
            axes.plot(minutes, broken(scaled), color=POWER, linewidth=1.1, label="scaled power")
        axes.plot(minutes, broken(with_), color=WITH, linewidth=1.1, label="phase with the table")
        axes.set(title=_label(content.labels[baseline]), ylabel="degrees", xmargin=0.005)
    _legend_above(panels[0])
    panels[-1].set_xlabel("minutes on the calibrators")
    return figure


@_svg
def against_power(series: Series, power: PowerSeries) -> Figure:
    figure, (axes,) = _panels(1, 1, 3.6)
    good = np.isfinite(power.values)
    some = slice(None, None, int(good.sum()) // MOST_POINTS + 1)
    x, y = power.values[good][some], series.phase_deg[0][good][some]
    size = 3 if len(x) > 1500 else 6
    axes.plot(x, y, ".", color=WITHOUT, markersize=size, markeredgewidth=0, alpha=0.45, rasterized=True)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())  # the points set the limits, not the lines
    ends, per = np.array(axes.get_xlim()), f"degrees per {power.unit}"
    axes.plot(ends, power.slope * ends, color=POWER, label=f"fitted by {power.slope_origin}: {power.slope:.1f} {per}")
    if power.model_slope is not None:
        axes.plot(ends, power.model_slope * ends, "--", color=WITH, label=f"model: {power.model_slope:.1f} {per}")
    axes.set(xlabel=f"difference in power ({power.unit})", ylabel="phase (degrees)")
    axes.legend(loc="upper right" if power.slope < 0 else "upper left")
    return figure


def _against_length(tests: Tests, key: str, label: str) -> tuple[Figure, list[Axes]]:
    """`key` has a gap for the case."""
    figure, panels = _panels(1, len(tests), 3.3, sharey=True)
    for axes, (title, test) in zip(panels, tests.items()):
        length_m = [baseline["length_m"] for baseline in test["baselines"]]
        many = len(length_m) > MOST_VECTOR_POINTS
        for case, colour, marker in CASES:
            values = [baseline[key.format(case)] for baseline in test["baselines"]]
            style: dict[str, Any] = {"markersize": 2.5 if many else 4.5, "markeredgewidth": 0, "alpha": 0.8}
            axes.plot(length_m, values, marker, color=colour, label=f"{case} the table", rasterized=many, **style)
        axes.set(title=title, xlabel="baseline length (m)", xlim=(0, 1.04 * max(*length_m, 1)))
        axes.grid(axis="y", color=FAINT, linewidth=0.6)
    panels[0].set_ylabel(label)
    _legend_above(panels[-1])
    return figure, panels


@_svg
def rms_against_length(tests: Tests) -> Figure:
    figure, panels = _against_length(tests, "rms_{}_deg", "phase rms (degrees)")
    panels[0].set_ylim(bottom=0)
    return figure


@_svg
def coherence_against_length(tests: Tests) -> Figure:
    figure, panels = _against_length(tests, "coherence_{}", "coherence")
    low = panels[0].get_ylim()[0]
    panels[0].set_ylim(max(min(low, 0.9), -0.02), 1 + 0.03 * (1 - min(low, 0.9)))
    return figure


@_svg
def structure_function(series: Series) -> Figure:
    figure, (axes,) = _panels(1, 1, 3.3)
    for values, (case, colour, marker) in zip(np.maximum(series.structure_deg, 1e-3), CASES):
        axes.loglog(series.lag_s, values, marker=marker, markersize=4, color=colour, label=f"{case} the table")
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axis.set_minor_formatter(NullFormatter())
    axes.set(xlabel="time apart (s)", ylabel="rms change of phase (degrees)")
    axes.set_ylim(axes.get_ylim()[0] / 1.5, axes.get_ylim()[1] * 1.5)  # wide enough to hold a labelled tick
    axes.grid(color=FAINT, linewidth=0.6)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2)
    return figure


@_svg
def table_phase(content: Content) -> Figure:
    figure, panels = _panels(len(content.shown), 1, 0.6 + 1.1 * len(content.shown), sharex=True)
    for axes, baseline, degrees in zip(panels, content.shown, content.table_deg.T):
        axes.plot(content.table_s / 60, degrees, color=WITH, linewidth=1, marker="." if len(degrees) < 100 else "")
        axes.set(title=_label(content.labels[baseline]), ylabel="degrees", xmargin=0.005)
    panels[-1].set_xlabel("minutes since the start")
    return figure


@_svg
def prediction(prospect: Prospect, by_length_deg: Array, by_scan_deg: Array) -> Figure:
    figure, (left, right) = _panels(1, 2, 3.3, sharey=True)
    many = len(prospect.length_m) > MOST_VECTOR_POINTS
    for by_length, by_scan, (case, colour, marker) in zip(by_length_deg, by_scan_deg, CASES):
        style: dict[str, Any] = {"color": colour, "markersize": 4.5, "alpha": 0.8}
        small: dict[str, Any] = {"markersize": 2.5 if many else 4.5, "markeredgewidth": 0, "rasterized": many}
        left.plot(prospect.length_m, by_length, marker, **style | small)
        for hollow, label in ((False, f"{case} the table"), (True, None)):
            pick, face = prospect.on_calibrator == hollow, "none" if hollow else colour
            right.plot(prospect.scan_s[pick] / 60, by_scan[pick], marker, markerfacecolor=face, label=label, **style)
    left.set(title="by baseline", xlabel="baseline length (m)", ylabel="predicted phase rms (degrees)")
    left.set(xlim=(0, None), ylim=(0, None))
    right.set(title="by scan", xlabel="minutes since the start")
    for axes in (left, right):
        axes.grid(axis="y", color=FAINT, linewidth=0.6)
    _legend_above(right)
    return figure


@_svg
def origins(prospect: Prospect) -> Figure:
    count = len(prospect.antennas)
    figure, (axes,) = _panels(1, 1, 1.1 + 0.15 * count)
    colours, extent = ListedColormap(list(ORIGINS.values())), (0, prospect.span_s / 60, count - 0.5, -0.5)
    axes.imshow(prospect.origin.T, colours, vmin=-0.5, vmax=3.5, aspect="auto", interpolation="none", extent=extent)
    axes.hlines(np.arange(count - 1) + 0.5, *extent[:2], color="white", linewidth=1)
    axes.set_yticks(range(count), [_label(name) for name in prospect.antennas], fontsize=8)
    axes.set_xlabel("minutes since the start")
    keys = [Patch(facecolor=colour, edgecolor=FAINT, label=name) for name, colour in reversed(ORIGINS.items())]
    axes.legend(handles=keys, loc="lower right", bbox_to_anchor=(1, 1), ncols=len(keys))
    return figure
