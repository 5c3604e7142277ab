from datetime import datetime, timedelta, timezone
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from atipscal import AtipscalError
from atipscal.files.table import Batch
from atipscal.files.values import Numbers, Times, iso, name_key

NIGHT_S = 60387 * 86400 + 23 * 3600 + 45 * 60  # 18 March 2024, 23:45


def batch(*cells, delimiter=",", unit=""):
    return Batch(Path("log"), delimiter, {"x": unit}, list(range(2, 2 + len(cells))), {"x": list(cells)})


@pytest.mark.parametrize(
    ("cells", "delimiter", "expected"),
    [
        (["1.5", "-2e3", "\u22123", "+4."], ",", [1.5, -2000, -3, 4]),
        (["1.234", "2.345"], ",", [1.234, 2.345]),
        (["1,234", "2,345"], ";", [1.234, 2.345]),
        (["1,234", "2,5"], "\t", [1.234, 2.5]),
        (["1,234", "1,234.5"], ",", [1234, 1234.5]),
        (["1.234", "1.234,5"], ";", [1234, 1234.5]),
        (["999,999", "1,000,001"], "\t", [999999, 1000001]),
        (["1 234,5", "1\u00a0234", "1'234"], ";", [1234.5, 1234, 1234]),
        (["", "NaN", "n/a", "-", "inf", "2"], ",", [np.nan] * 5 + [2]),
    ],
)
def test_numbers(cells, delimiter, expected):
    np.testing.assert_array_equal(Numbers("x").read(batch(*cells, delimiter=delimiter)), expected)


@pytest.mark.parametrize(
    ("cells", "delimiter", "cause"),
    [
        (["7", "1,234"], "\t", "line 3: the ',' in x '1,234' could mark decimals or thousands"),
        (["998", "1.002"], ";", "line 3: the '.' in x '1.002' could mark decimals or thousands"),
        (["1.5", "2,5"], ";", "line 3: x '2,5' has a ',', but other rows have '.'"),
        (["1", "12 5"], ",", "line 3: x '12 5' is not a number"),
        (["1_000"], ",", "line 2: x '1_000' is not a number"),
        (["1.5", "#3"], ",", "line 3: x '#3' is not a number"),
    ],
)
def test_numbers_that_are_refused(cells, delimiter, cause):
    with pytest.raises(AtipscalError, match=cause):
        Numbers("x").read(batch(*cells, delimiter=delimiter))


def test_the_decimal_mark_holds_for_later_batches():
    reader = Numbers("x")
    reader.read(batch("2,5", delimiter="\t"))
    assert reader.read(batch("1,234", delimiter="\t")) == [1.234]


@given(
    st.lists(st.floats(-1e9, 1e9), min_size=1, max_size=5),
    st.sampled_from([",.", ".,", " ,", "'.", "\u00a0,"]),
    st.sampled_from([",.2f", ".4f", ".9e"]),
)
def test_any_locales_numbers_are_read_back(values, marks, form):
    cells = [format(value, form).translate(str.maketrans(",.", marks)) for value in values]
    expected = [float(format(value, form.lstrip(","))) for value in values]
    assert Numbers("x").read(batch(*cells, delimiter=";")).tolist() == expected


def test_each_form_of_time_in_one_column():
    cells = [
        "2024-03-18T23:45:00",
        "2024-03-18 23:45Z",
        "2024-03-19T00:45:00+01:00",
        "2024-03-18T15:45:00,0-0800",
        "2024/03/18/23:45:00.0",
        "18-Mar-2024/23:45:00",
        "18 MAR 2024 23:45:00 UTC",
        "18.03.2024 23:45:00",
        "3/18/2024 23:45:00",
        "18/03/2024 23:45:00",
        f"{NIGHT_S / 86400:.11f}",
        f"{NIGHT_S}",
        f"{NIGHT_S:.9e}",
    ]
    np.testing.assert_allclose(Times("x").read(batch(*cells)) - NIGHT_S, 0, atol=1e-5)
    assert iso(NIGHT_S) == "2024-03-18T23:45:00"


@given(st.datetimes(datetime(1951, 1, 1), datetime(2199, 1, 1)), st.integers(-48, 56))
def test_any_time_is_read_back(when, quarters):
    zoned = when.replace(tzinfo=timezone.utc).astimezone(timezone(timedelta(minutes=15 * quarters)))
    time_s = (when - datetime(1858, 11, 17)).total_seconds()
    cells = zoned.isoformat(), f"{when:%Y/%m/%d/%H:%M:%S.%f}", f"{time_s / 86400:.11f}", f"{time_s:.6f}"
    np.testing.assert_allclose(Times("x").read(batch(*cells)) - time_s, 0, atol=1e-5)


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        ("03/04/2024 23:45:00", "could have its day or its month first"),
        ("23:45:00", "has no date"),
        ("2460388.49", "is no MJD"),
        ("1710805500", "is no MJD"),
        ("2024-02-30T00:00:00", "is not a date and time"),
        ("2024-03-18T24:10:00", "is not a date and time"),
        ("2024-03-18 11:45:00 PM", "is not a date and time"),
        ("", "is not a date and time"),
    ],
)
def test_times_that_are_refused(cell, cause):
    with pytest.raises(AtipscalError, match=f"line 3: x '{cell}' {cause}"):
        Times("x").read(batch("2024-03-18T23:45:00", cell))


@pytest.mark.parametrize("scale", ["local", "PST", "TAI", "UTC+1"])
def test_a_header_that_names_another_time_scale_is_refused(scale):
    with pytest.raises(AtipscalError, match="Convert it to UTC"):
        Times("x").read(batch("2024-03-18T23:45:00", unit=scale))


def test_spellings_of_a_name():
    assert name_key(" DV01") == name_key("dv01") != name_key("dv1")
    assert name_key("007") == name_key("7") != name_key("70")
    assert name_key("An\u0303t") == name_key("A\u00f1t")
