"""Write a simulated detector's readings as a text log."""

from datetime import datetime, timedelta

import numpy as np

HEADER = ("time", "antenna", "power")


def when(time_s):
    return datetime(1858, 11, 17) + timedelta(milliseconds=round(1e3 * time_s))


def iso(time_s):
    return when(time_s).isoformat(timespec="milliseconds")


def rows(truth, power=None, stamp=iso):
    """Cells of text for `power` [sample, antenna], by default the first stream's kelvins; NaN gives no row."""
    power = truth.kelvin[0, 0] if power is None else power
    return [
        (stamp(time_s), name, f"{value:.7f}")
        for time_s, values in zip(truth.samples.time_s, power)
        for name, value in zip(truth.names, values)
        if np.isfinite(value)
    ]


def text(cells, delimiter=",", header=HEADER):
    return "".join(delimiter.join(row) + "\n" for row in [header, *cells])


def write(path, truth, power=None):
    path.write_text(text(rows(truth, power)))
    return path
