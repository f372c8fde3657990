"""A family's figures, with a row for each member."""

from typing import Any

import pandas

from ..risk import Risk
from .rows import Row

_FIGURES = "reward", "reward_stderr", "gap"
_SAVING, _WORDS = ("saving", "saving_stderr"), ("method", "message")


def table_of(rows: list[Row], records: list[dict[str, Any]]) -> pandas.DataFrame:
    """The labels, the arguments but for data, the status, the figures, the metrics, the method and the message."""
    given = pandas.DataFrame([row.labels | shown(row.arguments) for row in rows], index=range(len(rows)))
    names = [*_FIGURES, *_SAVING * any("saving" in record for record in records)]
    figures = pandas.DataFrame([{name: record.get(name) for name in names} | _metrics(record) for record in records])
    words = pandas.DataFrame(records, columns=["status", *_WORDS])
    found = pandas.concat([words["status"], figures.astype(float), words[list(_WORDS)]], axis=1)
    return pandas.concat([given.rename(columns={name: f"{name} (given)" for name in found}), found], axis=1)


def shown(arguments: dict[str, Any]) -> dict[str, Any]:
    return {name: v for name, v in arguments.items() if isinstance(v, int | float | str | list | tuple | Risk | None)}


def _metrics(record: dict[str, Any]) -> dict[str, float]:
    taken, found = {"status", *_FIGURES, *_SAVING, *_WORDS}, dict[str, float]()
    for name, (mean, stderr) in record.get("metrics", {}).items():
        name = f"{name} (metric)" if name in taken else name
        found |= {name: mean, f"{name}_stderr": stderr}
    return found
