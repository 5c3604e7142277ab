"""Each parameter, declared once. Checks, help, the command line, inp and go, the XML and the reference come from it."""

import difflib
import inspect
import math
import numbers
import os
import textwrap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from .errors import AtipscalError

Function = TypeVar("Function", bound=Callable[..., Any])
POWER_SOURCES = ("auto", "wvr", "sqld", "syspower", "autocorr", "syscal", "column", "file")


@dataclass(frozen=True)
class Parameter:
    """`kind` is path, text, selection, choice, number, signs or switch. A number may also be one of `choices`."""

    name: str
    kind: str
    default: Any
    help: str
    choices: tuple[str, ...] = ()
    limits: tuple[float, float] = (-math.inf, math.inf)
    required: bool = False

    def check(self, value: Any) -> Any:
        """The value in its plain form, or an AtipscalError that says what is allowed."""
        try:
            return getattr(self, f"_{self.kind}")(value)
        except (TypeError, ValueError, OverflowError):
            near = difflib.get_close_matches(str(value).lower(), self.choices, 1)
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise AtipscalError(f"{self.name}={value!r} is not valid: give {self.allowed}.{hint}") from None

    @property
    def allowed(self) -> str:
        listed = ", ".join(map(repr, self.choices))
        return {
            "path": "a path",
            "text": "text",
            "selection": "a selection, as text, a number or a list",
            "choice": f"one of {listed}",
            "number": (f"{listed} or " if listed else "") + "a number from {:g} to {:g}".format(*self.limits),
            "signs": "'auto', +1, -1, or signs by window such as '0:+1,1:-1'",
            "switch": "True or False",
        }[self.kind]

    def _path(self, value: Any) -> str:
        text = os.fspath(value)
        _require(isinstance(text, str) and "\0" not in text and bool(text.strip() or not self.required))
        text.encode()  # CASA takes UTF-8 only
        return str(text)

    def _text(self, value: Any) -> str:
        _require(isinstance(value, str) and "\0" not in value)
        value.encode()
        return str(value)

    def _selection(self, value: Any) -> str:
        if isinstance(value, numbers.Integral) and not isinstance(value, bool):
            return str(value)
        if isinstance(value, str | bytes | Mapping):
            return self._text(value)
        return ",".join(map(self._selection, value))

    def _choice(self, value: Any) -> str:
        _require(self._text(value).lower() in self.choices)
        return str(value).lower()

    def _number(self, value: Any) -> float | str:
        if isinstance(value, str) and value.lower() in self.choices:
            return value.lower()
        _require(isinstance(value, numbers.Real | str) and not isinstance(value, bool))
        _require(self.limits[0] <= float(value) <= self.limits[1])
        return float(value)

    def _signs(self, value: Any) -> str:
        if isinstance(value, Mapping):
            value = ",".join(f"{window}:{sign}" for window, sign in value.items())
        text = str(value).strip().lower()
        parse_signs(text)
        return text

    def _switch(self, value: Any) -> bool:
        _require(type(value).__name__ in ("bool", "bool_"))
        return bool(value)


def _require(condition: bool) -> None:
    if not condition:
        raise ValueError


def parse_signs(text: str) -> dict[int | None, int]:
    """Signs by window id; the key None stands for every window."""
    signs: dict[int | None, int] = {}
    for part in [] if text == "auto" else text.split(","):
        window, _, sign = part.rpartition(":")
        _require(float(sign) in (1, -1))
        signs[int(window) if window else None] = int(float(sign))
    return signs


@dataclass(frozen=True)
class Task:
    name: str
    summary: str
    returns: str
    parameters: tuple[Parameter, ...]

    def check(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Every parameter's checked value."""
        names = [parameter.name for parameter in self.parameters]
        for name in given.keys() - set(names):
            near = difflib.get_close_matches(name, names, 1)
            hint = f"Did you mean {near[0]!r}?" if near else f"It has {', '.join(names)}."
            raise AtipscalError(f"{self.name} has no parameter {name!r}. {hint}")
        return {p.name: p.check(given.get(p.name, p.default)) for p in self.parameters}

    def call(self, values: Mapping[str, Any]) -> str:
        return f"{self.name}({', '.join(f'{name}={value!r}' for name, value in values.items())})"

    def describe(self, function: Function) -> Function:
        """Give `function` this task's signature and help."""
        lines = [self.summary, "", self.returns, "", "Parameters"]
        for p in self.parameters:
            lines += textwrap.wrap(f"{p.name}={p.default!r}: {p.help}", 100, subsequent_indent="    ")
        function.__doc__ = "\n".join(lines)
        kinds = {True: inspect.Parameter.POSITIONAL_OR_KEYWORD, False: inspect.Parameter.KEYWORD_ONLY}
        listed = [inspect.Parameter(p.name, kinds[p.required], default=p.default) for p in self.parameters]
        function.__signature__ = inspect.Signature(listed)  # type: ignore[attr-defined]
        return function


def as_path(text: str) -> Path:
    return Path(os.path.realpath(os.path.expanduser(text)))


_VIS = Parameter("vis", "path", "", "The Measurement Set. It is only read.", required=True)
_CALFIELD = Parameter(
    "calfield", "selection", "", "The calibrators. By default, the scans with a phase, bandpass or flux intent."
)
_DATACOLUMN = Parameter(
    "datacolumn", "choice", "data", "Where the calibrator's visibilities are.", ("data", "corrected")
)
_REPORT = Parameter("report", "path", "", "An HTML report to write.")

ATIPSCAL = Task(
    "atipscal",
    "Turn each antenna's total power into a table that corrects the atmosphere's phase.",
    "Returns a dict with `applied`, `reason`, `powersource`, `improvement` and `antennas`. If the power does not\n"
    "help, the table is all ones and `applied` is False. A wrong call or no usable power raises AtipscalError.",
    (
        _VIS,
        Parameter("caltable", "path", "", "The T Jones table to write.", required=True),
        Parameter("field", "selection", "", "The fields that get solutions; all by default."),
        Parameter(
            "spw", "selection", "", "The windows that get solutions, and the channels to fit on; all by default."
        ),
        _CALFIELD,
        Parameter("powersource", "choice", "auto", "Where the total power is.", POWER_SOURCES),
        Parameter("powercolumn", "text", "", "For powersource='column': COLUMN of the main table, or SUBTABLE/COLUMN."),
        Parameter("powerfile", "path", "", "For powersource='file': a text log with columns time, antenna, power."),
        Parameter("detector", "path", "", "A detector file, which turns readings into kelvins less the ground pickup."),
        Parameter(
            "method", "choice", "optimal", "'paper' is the 1995 recipe, which is always applied.", ("optimal", "paper")
        ),
        Parameter(
            "scale",
            "number",
            "fit",
            "Phase per kelvin: fitted on the calibrator, from the model alone, or degrees per kelvin at the first "
            "window's frequency (positive for ALMA's sign).",
            ("fit", "model"),
            (-1e6, 1e6),
        ),
        Parameter("sign", "signs", "auto", "+1 (ALMA's convention) or -1, for all windows or as '0:+1,1:-1'."),
        Parameter(
            "lag", "number", "auto", "Seconds by which the power's time stamps are late.", ("auto",), (-120, 120)
        ),
        Parameter(
            "smooth",
            "number",
            "auto",
            "Seconds of running mean, in place of the fitted noise filter.",
            ("auto",),
            (0, 3600),
        ),
        Parameter("dispersion", "switch", True, "Allow for the dispersion of water vapour at each window's frequency."),
        Parameter("excludeantennas", "selection", "", "Antennas whose power is not used; neighbours stand in."),
        Parameter("excludefields", "selection", "", "Fields whose power is not used."),
        Parameter(
            "maxdistance", "number", "auto", "Metres beyond which an antenna is no neighbour.", ("auto",), (0, 2e7)
        ),
        _DATACOLUMN,
        Parameter("phasetable", "path", "", "A gaincal table (solint='int') to fit on, in place of the visibilities."),
        Parameter(
            "cutoff", "number", 0.075, "For method='paper': the low-pass filter's cutoff, in Hz.", (), (1e-4, 100)
        ),
        Parameter(
            "halfwidth", "number", 45.0, "For method='paper': where the filter is truncated, in seconds.", (), (0, 3600)
        ),
        Parameter(
            "timeconstant", "number", "auto", "For method='paper': the detector's, in seconds.", ("auto",), (0, 60)
        ),
        Parameter(
            "absorption",
            "number",
            "auto",
            "For method='paper': the vapour's absorption coefficient in m2/kg; by default from ATM.",
            ("auto",),
            (1e-7, 100),
        ),
        _REPORT,
        Parameter("overwrite", "switch", False, "Replace an existing calibration table or report."),
    ),
)

ATIPSCOMPARE = Task(
    "atipscompare",
    "Set calibrator-only calibration beside the same with a phase table, to say whether to apply it.",
    "Returns a dict with `helps`, `reason`, `improvement` (rms without / with), `antennas` and `baselines`.",
    (
        _VIS,
        Parameter("caltable", "path", "", "Any antenna-based phase table: atipscal's, wvrgcal's.", required=True),
        Parameter("spw", "selection", "", "The windows and channels to compare on; all by default."),
        _CALFIELD,
        Parameter("checkfield", "selection", "", "A check source. By default, the scans with a check-source intent."),
        _DATACOLUMN,
        _REPORT,
        Parameter("overwrite", "switch", False, "Replace an existing report."),
    ),
)


def check_atipscal(given: Mapping[str, Any]) -> dict[str, Any]:
    """As `ATIPSCAL.check`, and also that the values make sense together."""
    values = ATIPSCAL.check(given)
    for source, name in (("column", "powercolumn"), ("file", "powerfile")):
        if values[name] and values["powersource"] == "auto":
            values["powersource"] = source
        if bool(values[name]) != (values["powersource"] == source):
            raise AtipscalError(f"powersource={source!r} and {name} go together, and only one of them is given.")
    if values["scale"] == 0:
        raise AtipscalError("scale=0 would correct nothing. Give 'fit', 'model' or degrees per kelvin.")
    only = {"paper": ("cutoff", "halfwidth", "timeconstant", "absorption"), "optimal": ("smooth", "maxdistance")}
    for parameter in ATIPSCAL.parameters:
        for method, names in only.items():
            if parameter.name in names and values["method"] != method and values[parameter.name] != parameter.default:
                raise AtipscalError(f"{parameter.name} has an effect only with method={method!r}.")
    return values
