"""Durations in several units, stamps without marks, dates over several columns, closed hours."""

import datetime as dt

import numpy as np
import pytest

import mcq
from mcq.data.options import Options
from mcq.data.reading import read
from mcq.distributions import Empirical
from tests.support import command

SECONDS = [99, 16, 3725, 38, 600]
GAPS = (60 * np.random.default_rng(1).integers(1, 200, 60)).tolist()
START = dt.datetime(2024, 12, 29, 22, 5)
STAMPS = [START + dt.timedelta(seconds=int(s)) for s in np.cumsum([0, *GAPS])]


@pytest.fixture
def saved(tmp_path):
    def saved(header, rows, **options):
        (tmp_path / "data.csv").write_text("\n".join([header, *map(str, rows)]).strip())
        return read(tmp_path / "data.csv", Options(**options))

    return saved


@pytest.mark.parametrize(
    "cells",
    [
        ["1m 39s", "0m 16s", "62m 5s", "0m 38s", "10m 0s"],
        ["1m39s", "16s", "1h2m5s", "38s", "10m"],
        ["1 min 39 sec", "16 sec", "1 hr 2 min 5 sec", "38 sec", "10 min"],
        ["1 minute and 39 seconds", "16 seconds", "1 hour 125 seconds", "38 s", "10 minutes"],
        ["1m39", "16s", "1h 2m 05", "38s", "0h10"],
        ["PT1M39S", "PT16S", "PT1H2M5S", "P0DT38S", "PT10M"],
        ["1'39\"", "0'16\"", "62′05″", "0'38''", "10'00"],
    ],
)
def test_durations_in_several_units(saved, cells):
    assert saved("service", cells).values.tolist() == SECONDS
    assert saved("", cells).values.tolist() == SECONDS
    numbered = [f"{i},{cell}" for i, cell in enumerate(cells, 1)]
    assert saved("id,service", numbered, column="service").values.tolist() == SECONDS


@pytest.mark.parametrize(
    "cells", [["1 Std 39s", "0 Std 16s", "2 Std 5s"], ["1m 39s", "5s 1m"], ["1m 39s", "16"]]
)
def test_no_part_of_a_duration_is_dropped(saved, cells):
    with pytest.raises(mcq.InputError, match=r"row \d"):
        saved("service", cells)


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("when", "%Y%m%d%H%M%S"),
        ("when", "%Y%m%d%H%M"),
        ("when", "%y%m%d%H%M%S"),
        ("when", "%d%m%Y%H%M%S"),
        ("when", "%Y%m%d%H%M%S250"),
        ("when", "%Y%m%d%H%M%S.25"),
        ("when", "%Y%m%d %H%M%S"),
        ("when", "%Y%m%d_%H%M"),
        ("when", "%Y%m%d %H:%M:%S"),
        ("when", "%Y-%m-%d_%H-%M-%S"),
        ("when", "%b %d %H:%M:%S"),
        ("when", "%d %b %H:%M"),
        ("Date,Time", "%y%m%d,%H%M%S"),
        ("Date,Time", "%Y%m%d,%H%M"),
        ("Date,Time", "%Y%m%d,%H:%M:%S"),
        ("Date,Time", "%Y-%m-%d,%-H%M%S"),
        ("Date,Time", "%d-%b,%I:%M %p"),
        ("Month,Date,Time", "%b,%-d,%H:%M:%S"),
        ("Time,Day,Month,Year", "%H:%M,%d,%m,%Y"),
        ("year,month,day,hour,minute,second", "%Y,%m,%d,%H,%M,%S"),
        ("date,hour,minute", "%Y-%m-%d,%-H,%-M"),
        ("", "%b %d %H:%M:%S host started"),
    ],
)
def test_stamps_without_marks_or_over_several_columns(saved, header, form):
    rows = [stamp.strftime(form) for stamp in STAMPS]
    found = saved(header, rows, kind=None if header == "when" else "timestamps")
    assert (found.values.tolist(), found.unit, found.cautions) == (GAPS, "s", [])
    if "Time" in header:
        assert saved(header, rows, column="Time", kind="timestamps").values.tolist() == GAPS


def test_plain_numbers_stay_plain(saved):
    assert saved("t", [100, 200, 400, 1000], kind="timestamps").values.tolist() == [100, 200, 600]
    unix = [1710010000, 1710010003, 1710010010]
    assert saved("timestamp", unix).values.tolist() == [3, 7]
    with pytest.raises(mcq.InputError, match="--clock none"):
        saved("service", ["0139", "0016", "0205"])
    assert saved("service", ["0139", "0016"], clock="none").values.tolist() == [139, 16]
    assert saved("service", ["0139", "0016"], clock="minutes").values.tolist() == [99, 16]


def test_times_of_day_in_no_order_are_not_taken_for_durations(saved):
    rows = [f"2025-04-07,{time}" for time in ("08:09:57", "08:22:53", "08:13:43", "08:20:14")]
    with pytest.raises(mcq.InputError, match=r"times of day.*--timestamps"):
        saved("Date,Entry Time", rows, column="Entry Time")
    assert saved("Date,Duration", rows, column="Duration").kind == "durations"
    assert "days alone" in saved("Date,Time", rows, column="Date").cautions[0]


def test_a_date_holds_for_the_rows_below_it(saved):
    rows = ["2025-04-07,11:00 PM", ",11:30 PM", "2025-04-09,1:00 AM", ",1:10 AM"]
    assert saved("Date,Time", rows, column="Time", unit="min").values.tolist() == [30, 1530, 10]


@pytest.mark.parametrize(
    ("is_open", "closures"),
    [
        (lambda t: 9 <= t.hour < 17, 13),
        (lambda t: t.weekday() < 5, 2),
        (lambda t: t.hour not in (12, 13), 14),
        (lambda t: True, 0),
    ],
)
@pytest.mark.parametrize("write", [str, lambda t: int(t.replace(tzinfo=dt.UTC).timestamp())])
def test_closed_hours(saved, is_open, closures, write):
    seconds = np.sort(np.random.default_rng(2).integers(0, 14 * 86400, 2000))
    stamps = [dt.datetime(2024, 3, 13) + dt.timedelta(seconds=int(s)) for s in seconds]
    rows = [write(stamp) for stamp in stamps if is_open(stamp)]
    assert ["closed hours" in said for said in saved("timestamp", rows).cautions] == [True] * (
        closures > 0
    )
    assert saved("timestamp", rows, closed="keep").cautions == []
    assert len(saved("timestamp", rows, closed="skip").values) == len(rows) - 1 - closures


@pytest.mark.parametrize(
    ("header", "form"),
    [
        ("start,end", "{0},{1}"),
        ("start,end", "{0:%Y%m%d%H%M%S},{1:%Y%m%d%H%M%S}"),
        ("start,end", "{0:%H:%M},{1:%H:%M}"),
        ("day,start,end", "{0:%Y-%m-%d},{0:%H:%M:%S},{1:%H:%M:%S}"),
    ],
)
def test_each_end_less_its_start(saved, header, form):
    rows = [form.format(STAMPS[i], STAMPS[i + 1]) for i in range(len(GAPS))]
    with pytest.raises(mcq.InputError, match="--start, --end"):
        saved(header, rows)
    assert saved(header, rows, start="start", end="end").values.tolist() == GAPS
    with pytest.raises(mcq.InputError, match="before its start"):
        saved(header, rows, start="end", end="start")


@pytest.mark.filterwarnings("ignore::mcq.errors.McqWarning")
def test_start_and_end_reach_the_command_and_the_law(saved, tmp_path):
    saved("in,out", ["1,3.5", "2,3", "7,11"], start="in", end="out")
    path = tmp_path / "data.csv"
    assert (
        'start = "in", end = "out" }' in command("fit", path, "--start", "in", "--end", "out").out
    )
    assert Empirical(file=path, start="in", end="out").values.tolist() == [2.5, 1, 4]


@pytest.mark.parametrize(
    "spell",
    [
        "{:.13E}".format,
        "{:.18e}".format,
        lambda number: f"{number:.11E}".replace(".", ","),
        '"{:,}"'.format,
        lambda number: f"{number:,}".replace(",", "."),
        lambda number: f"{number:,}".replace(",", "'"),
    ],
)
def test_runs_of_digits_that_a_spreadsheet_has_formatted(saved, spell):
    cells = [spell(int(f"{stamp:%Y%m%d%H%M%S}")) for stamp in STAMPS]
    assert saved("timestamp", cells).values.tolist() == GAPS


@pytest.mark.parametrize("number", [lambda s: int(f"{s:%Y%m%d%H%M%S}"), lambda s: 1735e9 + s.day])
def test_stamps_that_were_rounded_away_are_refused(saved, number):
    cells = [f"{number(stamp):.5E}" for stamp in STAMPS]
    for options in ({}, {"kind": "timestamps"}):
        with pytest.raises(mcq.InputError, match="rounded away"):
            saved("when", cells, **options)
    assert saved("when", cells, kind="durations").values.tolist() == list(map(float, cells))


def test_large_durations_with_exponents_stay_durations(saved):
    values = [1e11 * gap for gap in GAPS]
    assert saved("x", [f"{value:.5E}" for value in values]).values.tolist() == values


def test_a_comma_after_each_whole_number_is_a_separator(saved):
    found = saved("timestamp,", [f"{stamp:%Y%m%d%H%M%S}," for stamp in STAMPS])
    assert (found.column, found.values.tolist()) == ("timestamp", GAPS)


def test_a_column_that_belies_its_name_gets_a_warning(saved):
    assert "despite its name" in saved("timestamp", SECONDS).cautions[0]
    assert not saved("timestamp", SECONDS, kind="durations").cautions


@pytest.mark.parametrize("separator", ["\t", " ", ", "])
@pytest.mark.parametrize(
    "fields", [{"Date": "%Y-%m-%d"}, {"Month": "%b", "Day": "%d"}, {"Date": "%d/%m/%Y"}]
)
def test_a_date_and_a_time_that_would_also_read_as_one_cell(saved, separator, fields):
    header = separator.join([*fields, "Time"])
    rows = [stamp.strftime(separator.join([*fields.values(), "%H:%M:%S"])) for stamp in STAMPS]
    assert saved(header, rows, column="time", kind="timestamps").values.tolist() == GAPS


def test_serial_days_beside_times_of_day(saved):
    rows = [f"{(stamp - dt.datetime(1899, 12, 30)).days},{stamp:%H:%M:%S}" for stamp in STAMPS]
    found = saved("Date,Time", rows, column="Time", kind="timestamps")
    assert found.values.tolist() == GAPS
    assert any("2024-12-29" in note for note in found.notes)


@pytest.mark.parametrize("row", [0, 3, 50])
@pytest.mark.parametrize(
    ("header", "form", "spoilt"),
    [
        ("Month,Date,Time", "%b,%d,%H:%M:%S", "%b,n/a,%H:%M:%S"),
        ("Month,Date,Time", "%b,%d,%H:%M:%S", "unknown,%d,%H:%M:%S"),
        ("Date,Time", "%y%m%d,%H:%M:%S", "#DIV/0!,%H:%M:%S"),
        ("Date,Time", "%Y-%m-%d,%H:%M:%S", "n/a,%H:%M:%S"),
    ],
)
def test_one_bad_date_is_named_and_does_not_drop_the_others(saved, header, form, spoilt, row):
    rows = [stamp.strftime(spoilt if i == row else form) for i, stamp in enumerate(STAMPS)]
    with pytest.raises(mcq.InputError, match=f"row {row + 2},"):
        saved(header, rows, column="Time", kind="timestamps")


@pytest.mark.parametrize("rows", [400, 401, 599, 600, 3000])
@pytest.mark.parametrize("form", ["%Y%m%d%H%M%S", "%d%m%Y%H%M%S", "%s"])
def test_long_columns_of_digits(saved, form, rows):
    stamps = [dt.datetime(2025, 1, 2) + dt.timedelta(minutes=50 * i) for i in range(rows)]
    found = saved("timestamp", [int(stamp.strftime(form)) for stamp in stamps])
    assert np.median(found.values) == 3000 and len(found.notes) == (form != "%s")


def test_dates_with_and_without_their_marks_may_mix(saved):
    forms = ["%Y-%m-%d,%H:%M:%S" if i == 50 else "%Y%m%d,%H:%M:%S" for i in range(len(STAMPS))]
    rows = map(dt.datetime.strftime, STAMPS, forms)
    assert saved("Date,Time", rows, column="Time", kind="timestamps").values.tolist() == GAPS
