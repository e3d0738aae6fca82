"""Every ordinary way of saving a column gives the same values, or a message that names the cause."""

import datetime as dt
import gzip
import subprocess
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mcq import InputError
from mcq.data import columns, sheets
from mcq.data.options import Options
from mcq.data.reading import from_sequence, read

VALUES = [12.5, 3.25, 1383.5, 7, 0.125]
PLAIN = "id,service,note\n1,12.5,Zoë\n2,3.25,b\n3,1383.5,c\n4,7,d\n5,0.125,e\n"
SINGLE = "service\n12.5\n3.25\n1383.5\n7\n0.125\n"
BARE = SINGLE.partition("\n")[2]
GERMAN = PLAIN.replace(",", ";").replace(".", ",")
START = dt.datetime(2024, 3, 12, 23, 58, 10)
GAPS = [30, 0, 95, 4000, 86400]
STAMPS = [START + dt.timedelta(seconds=int(s)) for s in np.cumsum([0, *GAPS])]


@pytest.fixture
def saved(tmp_path):
    def saved(content, **options):
        path = tmp_path / "data.csv"
        if isinstance(content, dict):
            book = openpyxl.Workbook()
            book.remove(book.active)
            for name, rows in content.items():
                sheet = book.create_sheet(name)
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read(path, Options(**options))

    return saved


def lines(values, header="when"):
    return "\n".join([header, *map(str, values)])


FORMS = {
    "plain": PLAIN,
    **{e: PLAIN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
    "gzip": gzip.compress(PLAIN.encode(), mtime=0),
    "crlf": PLAIN.replace("\n", "\r\n"),
    "cr": PLAIN.replace("\n", "\r"),
    **{
        name: PLAIN.replace(",", s)
        for name, s in (("tabs", "\t"), ("bars", "|"), ("padded", " , "))
    },
    "blanks": PLAIN.replace(",", "   "),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1383", "1.383"),
    "thousands spaces": GERMAN.replace("1383", "1\u202f383"),
    "thousands commas": PLAIN.replace("1383.5", '"1,383.5"'),
    "sep line": "sep=;\n" + GERMAN,
    "capitals": PLAIN.upper(),
    "title": "Desk 3, March 2024\n\n" + PLAIN,
    "padded title": "Desk 3,,\n,,\n" + PLAIN,
    "details": "Exported,2024-03-01\nRows,5\n" + PLAIN,
    "details above two columns": "Rows,5\n\nwho,service\n" + "".join(f"x,{v}\n" for v in VALUES),
    "units": PLAIN.replace("note\n", "note\n,[s],\n"),
    "groups": "customer,times,\n" + PLAIN,
    "empty rows": PLAIN.replace("\n3", "\n\n  \n,,\n3") + ",,\n",
    "totals": PLAIN + "Total,1406.375,\nMax,1383.5,\nExported by the desk\n",
    "repeated header": PLAIN.replace("\n3", "\nid,service,note\n3"),
    "line break in a cell": PLAIN.replace(",b", ',"b\nb"'),
    "one column": SINGLE,
    "one column, commas": SINGLE.replace(".", ","),
    "one column, title": "Service times at desk 3\n" + SINGLE,
    "comments": "# made by a script\n# " + SINGLE.replace("\n7", "\n# lunch\n7"),
    "R": '"service"\n' + "".join(f'"{i}" {v}\n' for i, v in enumerate(VALUES, 1)),
    "pandas": pd.DataFrame({"service": VALUES}).to_csv(),
    "markdown": "| id | service |\n|---|---|\n"
    + "".join(f"| {i} | {v} |\n" for i, v in enumerate(VALUES)),
    "xlsx": {"Data": [["id", "Service "], *enumerate(VALUES)]},
    "xlsx after notes": {
        "Notes": [["Version", 2]],
        "Data": [["Desk 3"], [], [None, "service"], *([None, v] for v in VALUES)],
    },
    "xlsx, some as text": {"Data": [["service"], ["12,5"], [3.25], ["1.383,5"], [7], [0.125]]},
}


@pytest.mark.parametrize("column", ["service", None])
@pytest.mark.parametrize("form", FORMS)
def test_ways_of_saving(saved, form, column):
    found = saved(FORMS[form], column=column)
    assert found.values.tolist() == VALUES
    assert (found.kind, found.cautions) == ("durations", [])


@pytest.mark.parametrize(
    ("content", "options"),
    [
        (BARE, {}),
        (BARE.replace(".", ","), {}),
        ("".join(f"{v:.18e} 4.0\n" for v in VALUES), {"column": 1}),
        (pd.DataFrame(VALUES).to_csv(), {}),
        (PLAIN, {"column": "2"}),
        (PLAIN.replace("service", "2024"), {"column": "2024"}),
        (PLAIN.replace("service", "Durée").encode("cp1252"), {"column": "dure\u0301e"}),
        (PLAIN.replace("service", "Service Time"), {"column": "service_time"}),
        (lines(["12500 ms", "3.25s", "1383.5 s", "7 s", "125000 µs"]), {}),
        (lines(["0:00:12.5", "0:03.25", "0:23:03.5", "0 days 00:00:07", "0:00:00,125"]), {}),
        ({"Data": [[dt.timedelta(seconds=v)] for v in VALUES]}, {}),
        ({"A": [[1], [3], [2]], "B": [[v] for v in VALUES]}, {"sheet": "b"}),
    ],
)
def test_other_headers_and_spellings(saved, content, options):
    assert saved(content, **options).values.tolist() == VALUES


@pytest.mark.parametrize(
    "form",
    [
        "%Y-%m-%d %H:%M:%S",
        "%Y-%m-%dT%H:%M:%SZ",
        "%Y-%m-%d %H:%M:%S.123456789",
        "%Y-%m-%d %H:%M:%S,500",
        "%Y-%m-%d %H:%M:%S UTC",
        "%Y%m%dT%H%M%S",
        "%Y/%m/%d %H:%M:%S",
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%m/%d/%y %H:%M:%S",
        "%d.%m.%Y %H:%M:%S",
        "%d %b %Y %H:%M:%S",
        '"%B %d, %Y %I:%M:%S %p"',
        "%a %b %d %H:%M:%S %Y",
        "%d/%b/%Y:%H:%M:%S +0100",
    ],
)
def test_timestamps_are_differenced(saved, form):
    found = saved(lines(t.strftime(form) for t in STAMPS))
    assert (found.values.tolist(), found.kind, found.unit) == (GAPS, "timestamps", "s")


def test_timestamps_in_other_arrangements(saved):
    assert saved({"Data": [["when"], *([t] for t in STAMPS)]}).values.tolist() == GAPS
    assert saved(lines(STAMPS[::-1])).values.tolist() == GAPS
    assert saved(lines(STAMPS), unit="min").values.tolist() == [gap / 60 for gap in GAPS]
    apart = lines((f"{t:%Y-%m-%d,%H:%M:%S}" for t in STAMPS), "day,time")
    assert saved(apart, kind="timestamps").values.tolist() == GAPS
    summer = ["2024-03-31 01:59:00+01:00", "2024-03-31 03:01:00+02:00"]
    assert saved(lines(summer)).values.tolist() == [120]
    assert saved(lines(s.replace("-", "/") for s in summer)).values.tolist() == [120]


def test_large_stamps_keep_their_digits(saved):
    nanoseconds = 1710000000123456789 + np.array([0, 1, 4, 4, 13])
    assert saved(lines(nanoseconds, "timestamp")).values.tolist() == [1, 3, 0, 9]
    seconds = lines(["1710000000.001", "1710000000.004", "1710000000.104"])
    assert saved(seconds, kind="timestamps").values.tolist() == [0.003, 0.1]


@pytest.mark.parametrize(
    ("content", "said", "remedy", "values"),
    [
        (lines([1, 2, 4, 8, 9]), "--timestamps", {"kind": "timestamps"}, [1, 2, 4, 1]),
        (lines([1, 2, 4, 8, 9]), "--durations", {"kind": "durations"}, [1, 2, 4, 8, 9]),
        (lines(["1,250", "3,500"]), "1250 or 1.25", {"decimal": "comma"}, [1.25, 3.5]),
        (lines(["1.250", "980"]), "--decimal comma", {"decimal": "comma"}, [1250, 980]),
        ("12,5\n3,25\n", "--decimal comma", {"decimal": "comma"}, [12.5, 3.25]),
        ("12,5\n3,25\n", "--column", {"column": 2}, [5, 25]),
        (lines(["12:30", "1:05"]), "--clock", {"clock": "minutes"}, [750, 65]),
        (
            lines(["01/02/2024 10:00", "02/02/2024 10:00"]),
            "day first or month first",
            {"dates": "month_first", "unit": "d"},
            [31],
        ),
        (
            lines(["24/03/11 10:00", "24/03/12 10:00"]),
            "--dates year_first",
            {"dates": "year_first", "unit": "d"},
            [1],
        ),
        ({"A": [[1], [3], [2]], "B": [[5], [4], [6]]}, "'A', 'B'", {"sheet": 2}, [5, 4, 6]),
        ("t,T,t\n1,2,3\n", "place of one: 1, 3", {"column": 3}, [3]),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(saved, content, said, remedy, values):
    with pytest.raises(InputError, match=said):
        saved(content, **({"column": "t"} if "place" in said else {}))
    assert saved(content, **remedy).values.tolist() == values


def test_what_is_not_ambiguous_is_not_refused(saved):
    assert saved(lines(["01/02/2024 10:00", "01/02/2024 10:05"])).values.tolist() == [300]
    assert saved("a;b\nx;1,250\ny;3,500\n").values.tolist() == [1.25, 3.5]
    assert saved("a\tb\n0,5\t1,250\n2\t3\n", column="b").values.tolist() == [1.25, 3]
    assert saved(lines([1, 2, 4, 8, 9], "Service time (s)")).kind == "durations"


@pytest.mark.parametrize(
    ("content", "said", "values"),
    [
        (PLAIN.replace("3.25", ""), "row 3, where column 'service' is empty", [12.5, *VALUES[2:]]),
        (PLAIN.replace("\n3", "\nSubtotal,15.75,\n3"), "row 4.*subtotal", VALUES),
        (lines([*VALUES, *VALUES, 2 * sum(VALUES)]), "row 12.*sum", VALUES * 2),
        (lines([STAMPS[i] for i in (0, 3, 1, 2, 4, 5)]), "row 4.*out of order", GAPS),
        (lines(["11:59:00 PM", "12:01:00 AM", "12:02:00 AM"]), "row 3.*midnight", [120, 60]),
        ("service\nabc\n" + BARE, "row 2, 'abc', is taken as the header", VALUES),
    ],
)
def test_nothing_is_dropped_or_moved_silently(saved, content, said, values):
    found = saved(content)
    assert found.values.tolist() == values
    assert pd.Series(found.cautions).str.contains(said).tolist() == [True]


@pytest.mark.parametrize(
    ("content", "options", "said"),
    [
        (PLAIN.replace("3.25", "-3.25"), {}, "row 3, '-3.25', is negative"),
        ("Title\n\n" + PLAIN.replace("3.25", "slow"), {}, "row 5, 'slow', is not a number"),
        (PLAIN.replace("12.5", "n/a"), {}, "row 2, 'n/a'"),
        (SINGLE.replace("12.5", "slow"), {"column": "service"}, "row 2, 'slow'"),
        (SINGLE + "slow\n", {}, "row 7, 'slow'"),
        (BARE.replace("12.5", "NaN"), {}, "row 1, 'NaN'"),
        (PLAIN.replace("3.25", "1e999"), {}, "row 3.*not a finite number"),
        (SINGLE.replace("3.25", "3,25"), {}, "row 3.*decimal point"),
        (PLAIN.replace("3.25", "3,25"), {}, "row 3 has 4 cells"),
        (PLAIN.replace(",b", ',"b'), {}, "row 3 has a quote"),
        ("a;b\nx;1,234,5\n", {"column": "b"}, "row 2.*not a number"),
        ("a;b\nx;1,234\ny;1.234\n", {}, "row 2.*ambiguous"),
        (SINGLE.replace("3.25", "3 ms"), {}, "row 3.*has a unit"),
        ({"Data": [["service"], [1], [True], [2]]}, {}, "row 3, 'True'"),
        ({"Data": [["service"], [1], [-2]]}, {}, "row 3, -2, is negative"),
        (PLAIN, {"column": "wait"}, "Its columns: 'id', 'service', 'note'"),
        (PLAIN, {"column": "note"}, "row 2, 'Zoë', is not a number"),
        (PLAIN, {"unit": "ms"}, "unit is unknown"),
        (PLAIN, {"sheet": "A"}, "no sheets"),
        ({"Data": [[1]]}, {"sheet": "A"}, "Its sheets: 'Data'"),
        (lines(STAMPS), {"kind": "durations"}, "a moment"),
        (lines(STAMPS[:1]), {}, "only timestamp"),
        (lines(["2024-02-28 10:00", "2024-02-30 10:00"]), {}, "row 3.*not a date"),
        (lines(["2024-03-01 10:00Z", "2024-03-01 11:00"]), {}, "time zones"),
        (lines(["2024-12-03 10:00", "13/03/2024 10:00"]), {}, "swapped day and month"),
        ("\n \n", {}, "is empty"),
        ("id,service\n", {}, "no numbers or times"),
        (b"PK\x03\x04 broken", {}, "damaged"),
        (b"\xd0\xcf\x11\xe0 old", {}, "xls workbook"),
        (gzip.compress(PLAIN.encode(), mtime=0)[:-9], {}, "damaged gzip"),
    ],
)
def test_bad_data_name_their_place(saved, content, options, said):
    with pytest.raises(InputError, match=rf"data\.csv: .*{said}"):
        saved(content, **options)


def test_a_missing_file_lists_those_present(tmp_path):
    (tmp_path / "march.xlsx").touch()
    for name in ("april.csv", "none/april.csv", ""):
        with pytest.raises(InputError, match=r"Data files in .*: march\.xlsx"):
            read(tmp_path / name, Options())


def test_limits(saved, monkeypatch):
    monkeypatch.setattr(columns, "MAX_VALUES", 4)
    with pytest.raises(InputError, match="over 4 values"):
        saved(PLAIN)
    monkeypatch.setattr(sheets, "MAX_BYTES", 8000)
    with pytest.raises(InputError, match="is over the limit"):
        saved("1\n" * 5000)
    for packed in ({"Data": [[1]]}, gzip.compress(b"1\n" * 5000, mtime=0)):
        with pytest.raises(InputError, match="unpacks to over the limit"):
            saved(packed)


def test_values_from_python():
    stamps = pd.Series(STAMPS)
    for given_ in (STAMPS, stamps, stamps.values, stamps.dt.tz_localize("UTC"), stamps.diff()[1:]):
        assert from_sequence(given_, Options()).values.tolist() == GAPS


@given(st.lists(st.text('0123456789.,;:/-e"\t x#', max_size=9), max_size=6))
def test_any_text_gives_durations_or_a_message(tmp_path_factory, rows):
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_text("\n".join(rows))
    try:
        values = read(path, Options()).values
    except InputError:
        return
    assert len(values) and (values >= 0).all() and np.isfinite(values).all()


@given(st.binary(max_size=60), st.sampled_from(sorted(FORMS)), st.integers(0, 120))
def test_any_bytes_give_durations_or_a_message(tmp_path_factory, noise, form, place):
    content = FORMS[form].encode() if isinstance(FORMS[form], str) else FORMS[form]
    content = content if isinstance(content, bytes) else b""
    path = tmp_path_factory.getbasetemp() / "any.csv"
    path.write_bytes(content[:place] + noise + content[place:])
    try:
        values = read(path, Options()).values
    except InputError:
        return
    assert len(values) and (values >= 0).all() and np.isfinite(values).all()


def test_the_reader_imports_no_large_library():
    code = "import sys, mcq.data.reading; assert not {'jax', 'scipy', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_a_row_of_invisible_marks_is_no_row_of_values(saved):
    with pytest.raises(InputError, match="no numbers or times"):
        saved("Month,Date,Time\n\u200b\n")
