"""Files as people save them give the same numbers as clean ones, or a message that settles the doubt."""

import io
import zipfile
from datetime import datetime, timedelta

import numpy as np
import openpyxl
import pytest

import deepshjb as ds

VALUES = [round(1000 + 37.25 * i * (-1) ** i, 2) for i in range(60)]
TIMES = [datetime(2023, 1, 12) + timedelta(hours=i) for i in range(60)]


def read(tmp_path, content, *columns, name="data.csv", **options):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return ds.read_series(tmp_path / name, list(columns) or None, **options)[..., 0].tolist()


def table(header, row, times=TIMES, values=VALUES, end="\n"):
    return end.join([header, *(row(t, v) for t, v in zip(times, values))]) + end


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


def plain(t, v):
    return f"{t},{v}"


CLEAN = table("time,price", plain)
HOUR = timedelta(hours=1)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        CLEAN.encode("utf-16"),
        CLEAN.replace("price", "PRICE in €").encode("cp1252"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n\r\n"),
        table("time,price", plain, TIMES[::-1], VALUES[::-1]),
        "Day-ahead prices\nDownloaded in 2025,\n\n" + CLEAN + "\nSource: made up\n",
        table("\ufeffDatum;Anfang;Price [€/MWh];Other", lambda t, v: f"{t:%d.%m.%Y;%H:%M};{german(v)};-"),
        table(
            '"MTU","Price","Currency","BZN"',
            lambda t, v: f'"{t:%d.%m.%Y %H:%M} - {t + HOUR:%d.%m.%Y %H:%M}","{v}","EUR"',
        ),
        table("Elspot;;\nUpdated;;\n;Hours;Price", lambda t, v: f"{t:%d-%m-%Y};{t:%H} - {t + HOUR:%H};{german(v)}"),
        table("REGION,SETTLEMENTDATE,PRICE", lambda t, v: f"NSW1,{t.month}/{t.day}/{t.year} {t.hour}:00,{v}"),
        table(
            "Local,Datetime (UTC),Price", lambda t, v: f"{t + HOUR},{t if t.day < 13 else f'{t:%d/%m/%Y %H:%M}'},{v}"
        ),
    ],
    ids=["clean", "utf16", "cp1252", "tabs", "newest-first", "titles", "smard", "entsoe", "nord-pool", "aemo", "ember"],
)
def test_the_same_numbers(tmp_path, content):
    assert read(tmp_path, content, "pri") == VALUES


def test_a_workbook_and_arrays(tmp_path):
    book = openpyxl.Workbook()
    for row in [["Prices"], [], ["time", "price"], *zip(TIMES, VALUES)]:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    assert ds.read_series(tmp_path / "a.xlsx", "price")[:, 0].tolist() == VALUES
    ensemble = np.reshape(VALUES, (5, 6, 2))
    np.save(tmp_path / "a.npy", ensemble), np.savez_compressed(tmp_path / "a.npz", ensemble)
    assert (
        ds.read_series(tmp_path / "a.npy").tolist() == ds.read_series(tmp_path / "a.npz").tolist() == ensemble.tolist()
    )


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("day, hours", [((3, 26), [0, 1, 3, 4, 5]), ((10, 29), [0, 1, 2, 2, 3, 4])])
def test_daylight_saving_days(tmp_path, day, hours, order):
    times, values = [datetime(2023, *day, hour) for hour in hours], VALUES[: len(hours)]
    assert read(tmp_path, table("time,price", plain, times[::order], values[::order])) == values


def test_trading_days_have_no_gaps_and_repeats_are_announced(tmp_path):
    days = [t for i in range(40) if (t := datetime(2023, 1, 2) + timedelta(i)).weekday() < 5]
    content = table("Date,Close", lambda t, v: f"{t:%Y-%m-%d},{v}", days)
    with pytest.warns(UserWarning, match="only repeat others"):
        assert read(tmp_path, content + content.partition("\n")[2]) == VALUES[: len(days)]


@pytest.mark.parametrize(
    "content, words, option, expected",
    [
        ("time;price\n1;1.234\n2;2.345\n", "row 2.*decimal=", {"decimal": ","}, [1234, 2345]),
        ("date,price\n01/02/2023,1\n02/01/2023,2\n", "row 2.*dayfirst=", {"dayfirst": True}, [2, 1]),
        (
            "date,price\n2023-01-02,1\n2023-01-03,.\n2023-01-04,3\n",
            "row 3.*missing=",
            {"missing": "interpolate"},
            [1, 2, 3],
        ),
        (
            table("time,price", plain, TIMES[:3] + TIMES[4:5], [1, 2, 3, 5]),
            "row 5.*gaps=",
            {"gaps": "previous"},
            [1, 2, 3, 3, 5],
        ),
        (
            table("time,price", plain, TIMES[:2] + TIMES[1:3], [1, 2, 9, 3]),
            "row 4.*duplicates=",
            {"duplicates": "last"},
            [1, 9, 3],
        ),
    ],
)
def test_a_doubt_names_its_row_and_the_option_that_settles_it(tmp_path, content, words, option, expected):
    with pytest.raises(ds.DataError, match=words):
        read(tmp_path, content, "price")
    assert read(tmp_path, content, "price", **option) == expected


def test_a_column_must_be_meant_clearly(tmp_path):
    for name, words in (("p", "fits several"), ("prize", "no column 'prize'.*'price'")):
        with pytest.raises(ds.DataError, match=words):
            read(tmp_path, "price,power\n1,2\n3,4\n", name)


def test_huge_files_are_refused_at_once(tmp_path):
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(501 * 10**6)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**6, 10**6)})
    with zipfile.ZipFile(tmp_path / "big.npz", "w") as archive:
        archive.writestr("header.npy", header.getvalue())
    for name, words in (("big.csv", "limit is 500 MB"), ("big.npz", "declares the shape")):
        with pytest.raises(ds.DataError, match=words):
            ds.read_series(tmp_path / name)
    from deepshjb.solution.files import read_archive

    with pytest.raises(ds.RunError, match="declares the shape"):
        read_archive(tmp_path / "big.npz")
