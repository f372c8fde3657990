"""pandas objects as series."""

import warnings
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas

from .errors import DataError
from .series.dates import stamp, times_of
from .series.options import Options
from .series.timeline import TimedRows, regular

_HOUR = pandas.Timedelta(hours=1)


class Frame(NamedTuple):
    values: np.ndarray  # (rows, k), float64
    names: list[str] | None
    times: Any  # a DatetimeIndex, or None


def is_frame(values: Any) -> bool:
    return isinstance(values, pandas.DataFrame | pandas.Series)


def indexed(frame: Any) -> Any:
    """A DataFrame or a Series, as a DataFrame whose index has the times: its own, or its one column of dates."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    dated = [name for name, kind in frame.dtypes.items() if kind.kind == "M"]
    frame = frame.set_index(dated[0]) if len(dated) == 1 and frame.index.dtype.kind != "M" else frame
    frame = frame.set_axis(_dated(frame.index)) if frame.index.dtype.kind in "OU" else frame
    return frame.to_timestamp() if hasattr(frame.index, "to_timestamp") else frame


def names_in(frame: Any) -> list[str] | None:
    return list(frame.columns) if all(isinstance(name, str) for name in frame.columns) else None


def read_frame(frame: Any) -> Frame:
    frame, columns = indexed(frame), []
    for name, column in frame.items():
        try:
            if column.dtype.kind in "Mm":
                raise TypeError
            columns.append(column.to_numpy(float, na_value=np.nan))
        except (TypeError, ValueError):
            raise DataError(f"the column {name!r} does not hold numbers. Leave it out, or convert it.") from None
    times = frame.index if frame.index.dtype.kind == "M" else None
    if times is not None and not _is_in_order(times):
        raise DataError("the rows are not in the order of their times. Sort them, as with sort_index().")
    return Frame(np.stack(columns, 1) if columns else np.zeros((len(frame), 0)), names_in(frame), times)


def _is_in_order(times: Any) -> bool:
    """Without a zone, the hour that a clock repeats goes back to times that have been."""
    back = np.flatnonzero(times[1:] < times[:-1]) + 1
    repeats = times.tz is None and times.duplicated()[back].all() and (times[back - 1] - times[back] < _HOUR).all()
    return not times.hasnans and (not len(back) or bool(repeats))


def _dated(index: Any) -> Any:
    """An index of dates as text or as objects, by the rules for files, as a DatetimeIndex. Any other as it is."""
    cells = [v.isoformat() if isinstance(v, date) else v for v in index]
    if hasattr(index, "to_timestamp") or sum(bool(stamp(v)) for v in cells[:9]) <= len(cells[:9]) // 2:
        return index
    times = times_of(cells, None, range(len(cells)), None)
    if times.offsets is None:
        return pandas.DatetimeIndex(times.wall.astype("datetime64[us]"))
    return pandas.DatetimeIndex((times.wall - times.offsets).astype("datetime64[us]"), tz="UTC")


def warn_if_irregular(times: Any) -> None:
    """By the rules for files. The rows are taken as they are."""
    wall, utc = (wall_clock(v).astype(np.int64) for v in (times, times.tz_convert(None) if times.tz else times))
    rows = TimedRows(np.arange(len(utc)), utc, wall - utc, np.arange(len(utc), dtype=float)[:, None])
    try:
        regular(rows, [""], Options(), dated=True, local=times.tz is None)
    except DataError as error:
        reason = str(error).partition(" Say ")[0]
        warnings.warn(f"deepshjb: each row is taken as one step, but at {reason}", stacklevel=4)


def wall_clock(times: Any) -> np.ndarray:
    """A DatetimeIndex or an array, as datetime64 that show the local time."""
    return np.asarray(times.tz_localize(None) if hasattr(times, "tz") else times).astype("datetime64[us]")
