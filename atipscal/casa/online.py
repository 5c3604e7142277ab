"""The online flags in FLAG_CMD. They are only read: applying them is the user's step."""

import re
from contextlib import suppress
from datetime import date
from functools import cache

import numpy as np

from ..errors import AtipscalError
from ..records import Array, OffSource
from . import log
from .observation import Observation
from .tables import subtable

MJD_ZERO = date(1858, 11, 17)

_SETTING = re.compile(r"""(\w+)\s*=\s*(?:'([^']*)'|"([^"]*)"|(\S+))""")
_STAMP = re.compile(r"(\d{4})[/-](\d\d?)[/-](\d\d?)[/T ](\d\d?):(\d\d?):(\d\d?(?:\.\d*)?)")
_EVERY_BASELINE = re.compile(r"&{1,2}\*$")
_MOUNT = re.compile(r"(NOT.ON|OFF).SOURCE", re.IGNORECASE)
_WHOLE_ANTENNA = {"antenna", "timerange", "mode", "reason", "name"}


def read_off_source(observation: Observation) -> OffSource:
    """Every online flag on a whole antenna: a subreflector or load out of place spoils the power as a slew does."""
    with subtable(observation.table, "FLAG_CMD") as table:
        if table is None or not {"COMMAND", "REASON", "TYPE"} <= set(table.columns):
            return OffSource()
        rows = list(zip(*(table.read(name).tolist() for name in ("COMMAND", "REASON", "TYPE"))))

    @cache
    def ids(names: str) -> Array:
        with suppress(AtipscalError):  # a baseline, or an antenna that was split away
            return observation.select_antennas(names, "FLAG_CMD")
        return np.zeros(0, int)

    found, unread = [], 0
    for command, reason, kind in rows:
        try:
            names, spans = ("", []) if kind.upper() == "UNFLAG" else parse(command, reason)
        except ValueError:
            unread += 1
            continue
        found += [(antenna, *span) for span in spans for antenna in ids(names)]
    if unread:
        log.assume(f"{unread:,} commands in FLAG_CMD have a time range that cannot be read; they are ignored.")
    antenna, start_s, end_s = np.reshape(found, (-1, 3)).T
    return OffSource(antenna.astype(int), start_s, end_s)


def parse(command: str, reason: str = "") -> tuple[str, list[tuple[float, float]]]:
    """The antennas that a command flags whole, as a comma-separated list, and its spans in MJD seconds.

    A command of another kind has no spans. A time range without full dates is a ValueError.
    """
    settings = {key.lower(): "".join(values).strip() for key, *values in _SETTING.findall(command)}
    settings = {key: value for key, value in settings.items() if value}
    whole = settings.keys() <= _WHOLE_ANTENNA or _MOUNT.search(settings.get("reason", reason))
    if not (whole and {"antenna", "timerange"} <= settings.keys() and settings.get("mode", "manual") == "manual"):
        return "", []
    names = ",".join(_EVERY_BASELINE.sub("", part.strip()) for part in settings["antenna"].split(";"))
    ranges = (part.partition("~") for part in settings["timerange"].split(","))
    return names, [(_seconds(first), _seconds(last)) for first, _, last in ranges]


def _seconds(stamp: str) -> float:
    if not (found := _STAMP.fullmatch(stamp.strip())):
        raise ValueError(stamp)
    year, month, day, hour, minute = map(int, found.groups()[:5])
    return (date(year, month, day) - MJD_ZERO).days * 86400.0 + hour * 3600 + minute * 60 + float(found[6])
