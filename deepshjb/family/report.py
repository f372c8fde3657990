"""One HTML page about a family. It reads only the folder's figures, so it imports nothing of the user's."""

import math
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas
from matplotlib import rc_context
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from ..figures import with_error
from ..solution.files import read_json, reading
from ..solution.manifest import FAMILY
from ..solution.report.page import image, page, table
from ..solution.report.pictures import png, tidy
from .rows import Row
from .stored import read_record, read_rows
from .table import shown, table_of

_ARGUMENTS = 4  # that are plotted: those with the most values
_WIDE = 20  # an axis is logarithmic if its largest value is so many times its smallest


def family_report(folder: Path, rows: list[Row] | None = None, name: str = "") -> str:
    if rows is None:
        with reading(folder / FAMILY):
            rows = read_rows(folder)
            name = read_json(folder / FAMILY)["problem"]["name"]
    records = [read_record(folder, i) for i in range(len(rows))]
    found = table_of(rows, records)
    given = pandas.DataFrame([shown(row.arguments) for row in rows])
    counts = given.astype(str).nunique().sort_values(ascending=False, kind="stable")
    varying = [str(key) for key in counts.index[counts > 1]]
    axes = given[varying].select_dtypes(["number", "bool"]).astype(float).iloc[:, :_ARGUMENTS]
    axes = pandas.DataFrame({"member": range(len(rows))}) if axes.empty else axes
    figures = [key for key in found if f"{key}_stderr" in found]
    policy = pandas.DataFrame([record.get("policy", {}) for record in records], dtype=float).iloc[:, :_ARGUMENTS]
    plots = "".join(
        f"<h2>{title}</h2>\n{image(png(_against(axes, values)), title)}\n"
        for title, values in {"Reward by argument": found[figures[:_ARGUMENTS]], "Policy by argument": policy}.items()
        if values.notna().any(axis=None)
    )
    shared = [[key, _text(given[key][0])] for key in given if key not in varying]
    body = f"""{_in_short(found)}
{plots}
{f"<h2>Parameters of all members</h2>{table([], shared)}" * bool(shared)}
<h2>Members</h2>
{_members(rows, found, given[varying], figures)}"""
    return page(name or "Family", f"{len(rows):,} members", body)


def _in_short(found: pandas.DataFrame) -> str:
    """Members share their random numbers, so their errors are added as if they were fully correlated."""
    costs = found["reward"].sum() < 0
    converged = (found["status"] == "converged").sum()
    cards = {"Converged": f"{converged:,} of {len(found):,}"}
    if found["reward"].notna().any():
        title = "Cost of all members" if costs else "Earnings of all members"
        cards[title] = with_error(abs(found["reward"].sum()), found["reward_stderr"].sum())
    if "saving" in found:
        cards["Saving over today's rule"] = with_error(found["saving"].sum(), found["saving_stderr"].sum())
    note = "The sums are in the reward's own units, over the members that have a solution. ± sums their standard"
    boxes = "".join(f"<div>{escape(title)}<b>{escape(text)}</b></div>" for title, text in cards.items())
    return f'<div class="cards">{boxes}</div>\n<p class="note">{note} errors.</p>'


def _members(rows: list[Row], found: pandas.DataFrame, given: pandas.DataFrame, figures: list[str]) -> str:
    labels, lines = pandas.DataFrame([row.labels for row in rows], index=found.index, dtype=object), []
    for i, own in found.iterrows():
        pairs = [(own[key], own[f"{key}_stderr"]) for key in figures]
        status = own["status"] if own["status"] == "converged" else f"{own['status']}: {own['message']}"
        cells = [*map(_text, labels.loc[i]), *map(_text, given.loc[i])]
        lines.append([str(i), *cells, *(with_error(*v) if math.isfinite(sum(v)) else "" for v in pairs), status])
    return table(["", *labels, *given, *figures, "status"], lines)


def _text(value: Any) -> str:
    return ("" if math.isnan(value) else f"{value:g}") if isinstance(value, float) else str(value)


def _is_wide(values: pandas.Series) -> bool:
    return bool(values.min() > 0 and values.max() > _WIDE * values.min())


@rc_context({"text.parse_math": False})  # a name may hold a $
def _against(axes: pandas.DataFrame, values: pandas.DataFrame) -> Figure:
    """A row of panels for each of the `values`, and a column for each argument. Another argument gives the colour."""
    figure = Figure(figsize=(max(3.6 * axes.shape[1], 6), 2.8 * values.shape[1]), layout="constrained")
    grid = figure.subplots(values.shape[1], axes.shape[1], squeeze=False, sharex="col", sharey="row")
    for (name, x), column in zip(axes.items(), grid.T):
        other = next((own for key, own in axes.items() if key != name), None)
        colours = {} if other is None else {"c": other, "norm": LogNorm() if _is_wide(other) else None}
        for (title, y), panel in zip(values.items(), column):
            points = tidy(panel).scatter(x, y, s=np.clip(2000 / len(x), 4, 24), **colours)
            panel.set_ylabel(str(title) if name == axes.columns[0] else "")
        column[-1].set(xlabel=name, xscale="log" if _is_wide(x) else "linear")
        column[-1].xaxis.set_major_formatter("{x:g}")
        if other is not None:
            figure.colorbar(points, ax=list(column), location="top", label=other.name, format="{x:g}")
    return figure
