from contextlib import suppress
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from atipscal.casa import online
from atipscal.casa.observation import open_observation
from atipscal.casa.tables import opened, tools

RANGE = "timerange='2024/03/31/04:48:00.000~2024/03/31/04:48:10.500'"


@given(st.datetimes(datetime(1990, 1, 1), datetime(2100, 1, 1)))
def test_times_are_read_as_casa_reads_them(moment):
    stamp, quanta = moment.strftime("%Y/%m/%d/%H:%M:%S.%f")[:-3], tools.quanta()
    seconds = quanta.convert(quanta.quantity(stamp), "s")["value"]
    assert online.parse(f"antenna='ea01&&*' timerange='{stamp}~{stamp}'")[1][0] == pytest.approx(
        (seconds,) * 2, abs=1e-3
    )


@pytest.mark.parametrize(
    ("command", "names"),
    [
        (f"antenna='ea01&&*' {RANGE}", "ea01"),
        (f"{RANGE} antenna=\"DV01&&*;DV02&*\" mode='manual'", "DV01,DV02"),
        (f"antenna='DV01&&*' {RANGE} spw='WVR#NOMINAL' reason='Mount_is_off_source'", "DV01"),
        (f"antenna='ea01&&*' {RANGE} spw='3'", ""),
        (f"antenna='ea01&&*' {RANGE} mode='unflag'", ""),
        ("antenna='ea01'", ""),
        ("mode='shadow'", ""),
    ],
)
def test_only_commands_on_whole_antennas_count(command, names):
    found, spans = online.parse(command)
    assert (found, [end - start for start, end in spans]) == (names, [10.5] * bool(names))


@given(st.text("0123456789/:.~,' =", max_size=60))
def test_any_time_range_is_read_or_is_a_value_error(text):
    with suppress(ValueError):
        assert all(len(span) == 2 for span in online.parse(f"antenna='ea01' timerange='2024/{text}'")[1])


def test_commands_that_cannot_serve_are_passed_over(observed):
    ms, _ = observed("sample")
    commands = [f"antenna='{name}' {RANGE}" for name in ("A03&&*", "gone&&*", "A00&A01", "A02&&*")]
    with opened(ms / "FLAG_CMD", write=True) as table:
        table.append(5, COMMAND=[*commands, "antenna='A01' timerange='4:48~4:49'"], TYPE=[*["FLAG"] * 3, "UNFLAG", ""])
    with open_observation(ms) as observation:
        assert online.read_off_source(observation).antenna.tolist() == [3]
