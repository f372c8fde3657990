"""The layouts of real exports, with made-up numbers: each comes back exactly, or raises an error that says why."""

import random
import warnings
import zipfile
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import openpyxl
import pytest
from test_series import read

import deepshjb as ds
from deepshjb import series

START = datetime(2024, 1, 10)


def rows(header, spell, count=14, step=timedelta(hours=1), start=START, separator=","):
    return [header, *(f"{spell(start + i * step)}{separator}{i + 1}" for i in range(count))]


def lines(rows):
    return "\n".join(rows) + "\n"


@pytest.mark.parametrize(
    "pattern, step",
    [
        ("%Y-%m-%dT%H", timedelta(hours=1)),
        ("%Y%m%dT%H%M%SZ", timedelta(hours=1)),
        ("%G-W%V", timedelta(weeks=1)),
        ("%Y-%m-%dT%H:%M-05:00", timedelta(hours=1)),
        ("%Y-%m-%d %H:%M:%S.%f", timedelta(milliseconds=250)),
        ("%d.%m.%Y %H:%M:%S.%f", timedelta(milliseconds=250)),
        ("%Y%m%d", timedelta(days=1)),
    ],
)
def test_spellings_of_time_newest_first(tmp_path, pattern, step):
    header, *body = rows("period,price", lambda t: t.strftime(pattern), step=step)
    assert read(tmp_path, lines([header, *body[::-1]])) == list(range(1, 15))


def test_ranges_and_hours_that_end_at_24(tmp_path):
    for spell in (lambda t: f"{t:%Y-%m-%d %H:%M}-{t.hour + 1:02}:00", lambda t: f"{t:%Y-%m-%d} {t.hour + 1:02}:00"):
        assert read(tmp_path, lines(rows("time,price", spell, 30))) == list(range(1, 31))


@pytest.mark.parametrize(
    "row, text, words",
    [
        (10, '2024-01-10 09:00:00,10,"estimated', "row 11: a quote opens"),
        (7, "#DIV/0!,7,ok", "row 8"),
        (1, "2024-01-1O 00:00:00,1,ok", "row 2"),
        (9, "Annual figures", "row 10.*last_row=9"),
    ],
)
def test_no_row_is_dropped_silently(tmp_path, row, text, words):
    content = [f"{line},ok" for line in rows("time,price", str)]
    content[row] = text
    with pytest.raises(ds.DataError, match=words):
        read(tmp_path, lines(content))


def test_an_error_in_a_file_without_times_and_a_time_that_cannot_be_read(tmp_path):
    with pytest.raises(ds.DataError, match=r"row 4: '#DIV/0!'"):
        read(tmp_path, "price,load\n1,5\n2,6\n#DIV/0!,7\n4,8\n")
    with pytest.raises(ds.DataError, match="expected a date or time"):
        read(tmp_path, lines(rows("slot,price", lambda t: f"{t:%Y-%j}T{t.hour}")))


def test_a_stations_number_is_no_series(tmp_path):
    body = [f"USGS\t01234567\t2020-01-{i:02}\t{200 + i}\tA" for i in range(1, 9)]
    assert read(
        tmp_path, lines(["# made up", "agency\tsite_no\tdatetime\tflow\tcd", "5s\t15s\t20d\t14n\t10s", *body])
    ) == list(range(201, 209))


@pytest.mark.parametrize("suffix", ["", " 00:00+01:00"])
def test_trading_days_with_a_saturday_session(tmp_path, suffix):
    days = [day for i in range(26) if (day := datetime(2024, 1, 1) + timedelta(i)).weekday() < 5 or day.day == 20]
    assert read(tmp_path, lines(["Date,Close", *(f"{day:%Y-%m-%d}{suffix},{day.day}" for day in days)])) == [
        day.day for day in days
    ]


def test_a_lost_hour_is_a_gap_unless_the_zone_explains_it(tmp_path):
    for pattern in ("%d.%m.%Y %H:%M", "%Y-%m-%d %H:%M"):
        content = rows(
            "Datum;Preis", lambda t, p=pattern: t.strftime(p), 24, start=datetime(2024, 10, 5, 14), separator=";"
        )
        del content[13]
        with pytest.raises(ds.DataError, match="row 14: there is a gap"):
            read(tmp_path, lines(content), timezone=None if "." in pattern else "Europe/Berlin")
        assert len(read(tmp_path, lines(content), timezone="Australia/Sydney")) == 23
    with pytest.warns(UserWarning, match="as in Australia/Sydney"):
        read(tmp_path, lines(content))
    with pytest.raises(ds.DataError, match="Did you mean 'Europe/Berlin'"):
        read(tmp_path, lines(content), timezone="Europe/Berln")


ZONES = {
    "Europe/Berlin": [(3, 31), (10, 27)],
    "America/New_York": [(3, 10), (11, 3)],
    "America/Santiago": [(4, 7), (9, 8)],
    "Asia/Jerusalem": [(3, 29), (10, 27)],
    "Australia/Lord_Howe": [(4, 7), (10, 6)],
}
PATTERNS = [
    "%Y-%m-%d %H:%M",
    "%Y-%m-%dT%H:%M:%S%z",
    "%Y%m%dT%H%M%S",
    "%d.%m.%Y %H:%M",
    "%m/%d/%Y %I:%M %p",
    "%d %b %Y %H:%M",
]


@pytest.mark.parametrize("seed", range(60))
def test_a_random_series_comes_back_exactly_and_a_damaged_one_raises(tmp_path, seed):
    pick = random.Random(seed)
    zone, pattern, separator = pick.choice(list(ZONES)), pick.choice(PATTERNS), pick.choice(",;\t")
    start, step = (
        datetime(2024, *pick.choice(ZONES[zone]), tzinfo=UTC) - timedelta(2),
        timedelta(minutes=pick.choice([15, 30])),
    )
    times = [(start + i * step).astimezone(ZoneInfo(zone)) for i in range(400)]
    values = [round(pick.gauss(50, 30), 2) for _ in times]
    body = [f"{time.strftime(pattern)}{separator}{value}" for time, value in zip(times, values)][
        :: pick.choice([1, -1])
    ]
    options = {
        "timezone": zone if "." in pattern or pick.random() < 0.5 else None,
        "dayfirst": pattern.startswith("%d"),
    }
    with warnings.catch_warnings(action="ignore"):
        assert read(tmp_path, lines([f"time{separator}price", *body]), **options) == values
        found = series.read(tmp_path / "data.csv", series.Options(**options))
        assert [found.time_text(i) for i in range(400)] == [
            str(t if "%z" in pattern else t.replace(tzinfo=None)) for t in times
        ]
        row = pick.randrange(1, 399)
        damage = pick.choice(
            [[], [body[row] + "x"], ["#REF!" + body[row]], [body[row].replace(separator, separator + '"')]]
        )
        with pytest.raises(ds.DataError):
            read(tmp_path, lines([f"time{separator}price", *body[:row], *damage, *body[row + 1 :]]), **options)


def test_rows_out_of_order_are_announced(tmp_path):
    content = rows("time,price", str)
    with pytest.warns(UserWarning, match="out of order"):
        assert read(tmp_path, lines([content[0], *content[8:], *content[1:8]])) == list(range(1, 15))


def workbook(path, *rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    hours = [[START + timedelta(i // 24), timedelta(hours=i % 24 + 1), i, f"=C{i + 2}*2"] for i in range(30)]
    path, filters = workbook(tmp_path / "a.xlsx", ["date", "time", "price", "twice"], *hours), warnings.filters[:]
    assert ds.read_series(path, "price")[:, 0].tolist() == list(range(30))
    with pytest.raises(ds.DataError, match="'twice' has formulas without values") as kept:
        ds.read_series(path)
    assert kept.traceback and warnings.filters == filters  # a notebook keeps the traceback too
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "strict.xlsx", "w") as new:
        for name in old.namelist():
            new.writestr(
                name,
                old.read(name).replace(
                    b"schemas.openxmlformats.org/spreadsheetml/2006", b"purl.oclc.org/ooxml/spreadsheetml"
                ),
            )
    with pytest.raises(ds.DataError, match="Strict Open XML"):
        ds.read_series(tmp_path / "strict.xlsx")


def test_a_damaged_compressed_archive(tmp_path):
    np.savez_compressed(path := tmp_path / "a.npz", np.arange(5000.0))
    content = path.read_bytes()
    path.write_bytes(content[:70] + b"\xff" * 40 + content[110:])
    with pytest.raises(ds.DataError, match="damaged"):
        ds.read_series(path)


def test_a_zones_number_is_no_series_and_a_gauge_may_begin_late(tmp_path):
    body = [
        f"{START + i * timedelta(hours=1)},{zone},{n},{i}.5" for i in range(9) for zone, n in (("A", 41), ("B", 42))
    ]
    with pytest.warns(UserWarning, match="'PTID', since it only repeats a label"):
        assert read(tmp_path, lines(["time,Zone,PTID,price", *body]), where={"Zone": "B"}) == [
            i + 0.5 for i in range(9)
        ]
    content = lines(["Station,date,rain", *(f"7,{START + timedelta(i):%F},{i if i > 299 else ''}" for i in range(330))])
    with pytest.warns(UserWarning, match="'Station'"):
        with pytest.raises(ds.DataError, match=r"'rain' has no value.*missing='previous'"):
            read(tmp_path, content)
        assert read(tmp_path, content, missing="previous") == list(range(300, 330))


@pytest.mark.parametrize("cells", [("5 EUR", "6 USD", "7 EUR"), ("€5", "$6", "€7"), ("0.05", "5%", "0.06")])
def test_mixed_units_name_their_row(tmp_path, cells):
    with pytest.raises(ds.DataError, match="row 3: the column 'price' mixes the units"):
        read(tmp_path, lines(["time,price", *(f"2024-01-0{i},{cell}" for i, cell in enumerate(cells, 1))]))


def test_clock_changes_between_sparse_rows_and_on_one_ambiguous_day(tmp_path):
    def local(start, hours, count, zone, pattern):
        times = ((start + timedelta(hours=hours * i)).astimezone(ZoneInfo(zone)) for i in range(count))
        return lines(["time,price", *(f"{time:{pattern}},{i}" for i, time in enumerate(times))])

    sparse = local(datetime(2024, 3, 29, tzinfo=UTC), 3, 30, "Europe/Berlin", "%F %R")
    assert read(tmp_path, sparse, timezone="Europe/Berlin") == list(range(30))
    frame = ds.read_frame(tmp_path / "data.csv", timezone="Europe/Berlin")
    assert list(frame) == ["price"] and set(np.diff(frame.index)) == {timedelta(hours=3)}
    day = local(datetime(2022, 11, 6, 4, tzinfo=UTC), 1, 25, "America/New_York", "%m/%d/%Y %R")
    with pytest.raises(ds.DataError, match="dayfirst="):
        read(tmp_path, day, timezone="America/New_York")
    assert read(tmp_path, day, timezone="America/New_York", dayfirst=False) == list(range(25))
    with pytest.raises(ds.DataError, match="timezone cannot be"):
        read(tmp_path, "date,price\n2024-01-01,1\n2024-01-02,2\n", timezone="Nowhere/Land")


def test_formulas_without_values_far_down(tmp_path):
    body = [[START + timedelta(i), i] if i < 300 else [f"=A{i + 1}+1", f"=B{i + 1}+1"] for i in range(310)]
    with pytest.raises(ds.DataError, match=r"row 302: .* formulas without values"):
        ds.read_series(workbook(tmp_path / "a.xlsx", ["date", "price"], *body))


def test_too_many_columns_or_cells_are_refused(tmp_path):
    for title in ([], ["A title"]):
        with pytest.raises(ds.DataError, match="10,000"):
            read(tmp_path, lines([*title, *[",".join(["1.5"] * 300_000)] * 3]))
    with zipfile.ZipFile(tmp_path / "big.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("xl/worksheets/sheet1.xml", b"<c><v>1</v></c>" * 6 * 10**6 * 2)
    with pytest.raises(ds.DataError, match="10,000,000 cells"):
        ds.read_series(tmp_path / "big.xlsx")
