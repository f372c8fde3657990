"""Time series from files as people save them. Nothing is guessed, filled in or dropped without a word."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import torch
from torch import Tensor

from .options import Options
from .table import Series, read

__all__ = ["Options", "Series", "read", "read_series"]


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
