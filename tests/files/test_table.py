import csv
import io
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from atipscal import AtipscalError, limits
from atipscal.files import encoding, table

COLUMNS = ("time", "antenna", "power")
ROWS = [("60400.5", "A1", "301.25"), ("60400.6", "Añt 2", "299.5")]
BODY = "60400.5,A1,301.25\n60400.6,Añt 2,299.5\n"
CLEAN = "time,antenna,power\n" + BODY


def batches(content):
    Path("log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    return list(table.read(Path("log.csv"), COLUMNS))


def cells(content):
    return [row for batch in batches(content) for row in zip(*(batch.cells[name] for name in COLUMNS))]


@pytest.mark.parametrize("name", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_encodings_and_line_ends(name, end):
    assert cells(CLEAN.replace("\n", end).encode(name)) == ROWS


@pytest.mark.parametrize(
    "head",
    [
        "Total power, night 2\n\ntime,antenna,power\n",
        "sep=,\nTIME , Antenna , POWER\n",
        "# time,antenna,power\n",
        "# time, antenna and power of the array\n# time antenna power\ntime,antenna,power\n",
        "BIMA, time, antenna, power\nobserver,7\ntime,antenna,power\n",
        "time,antenna,power\n# antenna, time, power are those of 1992\n---,---,---\n,,\n \n",
        "time (UTC),antenna,power [K],\n",
        '"time","antenna","power"\nUTC,,K\n',
    ],
)
def test_what_comes_before_the_rows(head):
    assert cells(head + BODY) == ROWS


def test_units_come_from_brackets_or_from_a_row_of_their_own():
    assert batches("time (UTC),antenna,Power [K]\n" + BODY)[0].units == {"time": "UTC", "power": "K"}
    assert batches("time,antenna,power\nMJD,-,(V)\n" + BODY)[0].units == {"time": "MJD", "power": "V"}


def test_joined_logs_and_the_tail_of_a_crash():
    assert cells(CLEAN + "\ufeff" + CLEAN + "\0" * 500) == ROWS * 2


def test_blanks_may_part_both_the_columns_and_date_from_clock():
    found = cells("antenna   time   power\nA1  2024-03-18 23:45:00  1.5\n")
    assert found == [("2024-03-18 23:45:00", "A1", "1.5")]


def test_line_numbers_hold_across_batches(monkeypatch):
    monkeypatch.setattr(table, "BATCH_ROWS", 3)
    assert [batch.lines for batch in batches("title\n" + CLEAN + "\n# note\n" + BODY)] == [[3, 4, 7], [8]]


def test_a_spreadsheets_error_is_not_skipped_as_a_comment():
    assert cells(CLEAN + "#VALUE!,A1,3\n")[-1] == ("#VALUE!", "A1", "3")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "none of its first 500 lines is a header that names time, antenna, power"),
        ("time,power\n1,2\n", "header that names"),
        ("time,antenna,power\n\n", "a header but no rows"),
        ("\ntime,power,antenna,power\n", "line 2: two columns are named 'power'"),
        (CLEAN + "60400.7,A1\n", "line 4: 2 fields, but the header has 3"),
        (CLEAN + "60400,7,A1,3\n", "line 4: 4 fields.*Decimal commas"),
        ("time antenna flag power\n60400.5 A1 301.2\n", "line 2: 3 fields, but the header has 4"),
        pytest.param(CLEAN + "9" * encoding.LONGEST_LINE, "line 4: it is far too long", id="long"),
        (b"PK\x03\x04" + bytes(range(256)), "a workbook or a compressed file"),
    ],
)
def test_refusals(content, cause):
    with pytest.raises(AtipscalError, match=cause):
        batches(content)


def test_a_missing_file_a_folder_and_a_file_past_the_limit(tmp_path):
    huge = tmp_path / "huge.csv"
    with huge.open("wb") as file:
        file.truncate(limits.TEXT_BYTES + 1)  # sparse, so it takes no room
    for path, cause in (tmp_path / "none", "does not exist"), (tmp_path, "is not a file"), (huge, "Too many bytes"):
        with pytest.raises(AtipscalError, match=cause):
            next(table.read(path, COLUMNS))


CELL = st.text('Ab9é,;| ."', max_size=6).map(lambda inner: f"1{inner}0")


@given(
    st.lists(st.fixed_dictionaries(dict.fromkeys((*COLUMNS, "note"), CELL)), min_size=1, max_size=5),
    st.permutations((*COLUMNS, "note")),
    st.sampled_from(",;\t|"),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["utf-8", "utf-16", "cp1252"]),
)
def test_what_a_csv_writer_saves_is_read_back(rows, order, delimiter, quoting, name):
    saved = io.StringIO()
    writer = csv.DictWriter(saved, order, delimiter=delimiter, quoting=quoting)
    writer.writeheader()
    writer.writerows(rows)
    assert cells(saved.getvalue().encode(name)) == [tuple(row[column] for column in COLUMNS) for row in rows]


@given(st.binary(max_size=60))
def test_rubbish_after_good_rows_leaves_them_or_is_refused_by_line(tail):
    try:
        assert cells(b"time,antenna,power\n1,A,2\n" + tail)[0] == ("1", "A", "2")
    except AtipscalError as error:
        assert ", line " in str(error)
