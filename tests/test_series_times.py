"""Times that only their values show, or that lie in several columns."""

import datetime as dt

import numpy as np
import pandas as pd
import pytest

import deepshjb as ds

DAYS = [dt.datetime(2023, 12, 25, tzinfo=dt.UTC) + dt.timedelta(days=i) for i in range(12)]
HOURS = [DAYS[0] + dt.timedelta(hours=i) for i in range(50)]
LAYOUTS = {
    "BUS_DT": [f"{t:%Y%m%d}" for t in DAYS],
    "key": [f"{t:%Y%m%d%H%M}" for t in HOURS],
    "stamp": [f"{t.timestamp():.0f}" for t in HOURS],
    "at": [f"{1000 * t.timestamp():.0f}" for t in HOURS],
    "Jahr,Monat,Tag": [f"{t.year},{t.month},{t.day}" for t in DAYS],
    "day,month,year,hour": [f"{t.day},{t.month},{t.year},{t.hour}" for t in HOURS],
    "Year,Month": [f"{2020 + i // 12},{dt.date(2020, 1 + i % 12, 1):%b}" for i in range(30)],
    "year,quarter": [f"{2020 + i // 4},{1 + i % 4}" for i in range(9)],
    "Year": [str(1990 + i) for i in range(9)],
    "TIME": [f"{2020 + i // 12}M{1 + i % 12:02}" for i in range(15)],
    "Date": [f"30-Jun-{year}" for year in range(64, 74)],
    "Delivery,Period": [f"{t:%d-%b-%Y},{i + 1}" for t in DAYS[:6] for i in range(48)],
    "when,n": [f"{t:%Y-%m-%d},{i}" for t in DAYS[:2] for i in range(96)],
    "TRADE_DT,SP": [
        f"2024{day},{i + 1}" for day, count in (("0330", 48), ("0331", 46), ("0401", 48)) for i in range(count)
    ],
    "DAY,SP": [f"2024-10-{day},{i + 1}" for day, count in ((26, 48), (27, 50), (28, 48)) for i in range(count)],
}


def read(tmp_path, header, rows, **options):
    (path := tmp_path / "series.csv").write_text("\n".join([header, *rows]) + "\n")
    return ds.read_series(path, **options).numpy()


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("header", LAYOUTS)
def test_the_rows_come_oldest_first_and_no_part_of_the_time_is_a_series(tmp_path, header, order):
    rows = [f"{time},{i + 0.5}" for i, time in enumerate(LAYOUTS[header])]
    assert read(tmp_path, f"{header},price", rows[::order]).tolist() == [[i + 0.5] for i in range(len(rows))]


def test_a_series_is_not_a_time_for_its_name_or_its_size(tmp_path):
    rows = [f"{i * 7 % 5},{1_500_000_000 + i**3},{2000 + i * 7 % 5}" for i in range(9)]
    assert read(tmp_path, "Day ahead,revenue,load", rows).shape == (9, 3)


def test_units_are_left_off_unless_they_differ(tmp_path):
    assert read(tmp_path, "load,share", ["40 MW,0.5%", "41 MW,1.5%"]).tolist() == [[40, 0.5], [41, 1.5]]
    with pytest.raises(ds.DataError, match="mixes the units MW and GW"):
        read(tmp_path, "load", ["40 MW", "2 GW", "50 MW"])


@pytest.mark.parametrize("cell, reason", [("", "empty"), ("{} crates", "not numbers")])
def test_a_column_that_is_left_out_is_named(tmp_path, cell, reason):
    with pytest.warns(UserWarning, match=f"'other', since .*{reason}"):
        assert read(tmp_path, "price,other", [f"{i * i}.5,{cell.format(i)}" for i in range(6)]).shape == (6, 1)


def test_an_order_that_is_in_doubt_is_mentioned(tmp_path):
    with pytest.warns(UserWarning, match="order of the rows is in doubt"):
        read(tmp_path, "week,price", [f"{9 - i},{i * i}.5" for i in range(8)])


def test_no_advice_throws_away_most_rows(tmp_path):
    for header, rows in (
        ("date,price", [f"{t:%Y-%m-%d},{i}.5" for i, t in enumerate(HOURS)]),
        ("load,price", [f"{i * i}.5,{'' if i % 9 else 1}" for i in range(30)]),
    ):
        with pytest.raises(ds.DataError) as error:
            read(tmp_path, header, rows)
        assert "duplicates=" not in str(error.value) and "'drop'" not in str(error.value)


@pytest.mark.parametrize("spell", [lambda t: t.date(), lambda t: f"{t:%d.%m.%Y}", lambda t: t.isoformat()])
def test_a_frames_index_of_text_or_objects_is_checked_too(spell):
    frame = pd.DataFrame({"price": np.arange(12.0)}, [*map(spell, DAYS)])
    assert str(ds.Scenarios.from_history(frame, 2).times[-1]).startswith("2024-01-05")
    with pytest.raises(ds.DataError, match="not in the order"):
        ds.Scenarios.from_history(frame[::-1], 2)
    with pytest.warns(UserWarning, match="gap"):
        ds.Scenarios.from_history(frame.drop(frame.index[3]), 2)
