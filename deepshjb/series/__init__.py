"""Time series from files as people save them. Nothing is guessed, filled in or dropped without a word."""

import os
from collections.abc import Mapping, Sequence
from datetime import timezone
from pathlib import Path
from typing import Any

import pandas
import torch
from torch import Tensor

from ..errors import DataError
from .options import Options
from .table import Series, read

__all__ = ["Options", "Series", "read", "read_frame", "read_series"]


def read_series(
    path: str | os.PathLike[str],
    columns: str | int | Sequence[str | int] | None = None,
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    time: str | int | bool | None = None,
    where: Mapping[str, str] | None = None,
    last_row: int | None = None,
    missing: str = "error",
    gaps: str = "error",
    duplicates: str = "error",
    timezone: str | None = None,
) -> Tensor:
    """The `columns` of a CSV, TSV or xlsx file, oldest row first: (rows, k), in float64.

    A .npy or .npz file gives its array, which may be an ensemble (n, rows, k). Whatever is ambiguous raises a
    `DataError` that names the row and the option that settles it. docs/data.md describes the options.
    """
    options = Options(
        columns,
        sheet,
        encoding,
        separator,
        decimal,
        dayfirst,
        time,
        where,
        last_row,
        missing,
        gaps,
        duplicates,
        timezone,
    )
    return torch.from_numpy(read(Path(path), options).values)


def read_frame(path: str | os.PathLike[str], columns: Any = None, **options: Any) -> Any:
    """The same as a DataFrame, with the file's names and times. A solution that is trained on it knows both.

    The times have a zone if the option `timezone` names one. Otherwise they are as the file's clock shows them.
    """
    found = read(Path(path), chosen := Options(columns, **options))
    if found.values.ndim != 2:
        raise DataError(f"{path} holds an ensemble, which has no table. Use read_series.")
    times = None if found.times is None else pandas.DatetimeIndex(found.times)
    if times is not None and found.offsets is not None and (chosen.timezone or len(set(found.offsets)) == 1):
        times = (
            (times - found.offsets).tz_localize("UTC").tz_convert(chosen.timezone or timezone(found.offsets[0].item()))
        )
    elif times is not None and chosen.timezone:
        times = times.tz_localize(chosen.timezone, ~times.duplicated(), "shift_forward")
    return pandas.DataFrame(found.values, times, found.names)
