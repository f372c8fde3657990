"""A family's table of arguments, and which members learn from which."""

import inspect
import math
import re
from collections.abc import Callable, Mapping
from difflib import get_close_matches
from itertools import islice
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas

from ..errors import ProblemError, suggest
from ..problem import Problem, can_stop, is_forever
from ..series.numbers import is_missing, is_number

MOST_MEMBERS = 20_000  # each is compared with all others of its shape
NEIGHBOURS = 3  # that a member is offered; it takes the nearest of its own kind
_LABEL = re.compile(r"(.*[ _-])?(id|no|nr|sku|ean|code|number|name|item|product|article|label)", re.IGNORECASE)


class Row(NamedTuple):
    arguments: dict[str, Any]
    labels: dict[str, Any]  # columns that only name the member


def argument_for(column: object, parameters: Mapping[str, inspect.Parameter]) -> str | None:
    """The argument that a column gives, in any case."""
    key = "_".join(str(column).casefold().split())
    found = [name for name in parameters if name == column] or [name for name in parameters if name.casefold() == key]
    return found[0] if found else None


def is_label(column: object) -> bool:
    return bool(_LABEL.fullmatch(str(column).strip()))


def rows_from(table: Any, make: Callable[..., Any]) -> list[Row]:
    """From dicts or a DataFrame. An empty cell is nan, unless its argument may be None."""
    if isinstance(table, pandas.DataFrame):
        named = any(table.index.names) or table.index.dtype.kind not in "iu"
        table = (table.reset_index() if named else table).to_dict("records")
    if isinstance(table, str | Mapping) or not hasattr(table, "__iter__"):
        raise ProblemError(f"rows: expected a DataFrame, or a dict of arguments for each member, found {table!r:.60}")
    parameters, rows = inspect.signature(make).parameters, list[Row]()
    takes_any = any(parameter.kind == parameter.VAR_KEYWORD for parameter in parameters.values())
    if len(table := list(islice(table, MOST_MEMBERS + 1))) > MOST_MEMBERS:
        raise ProblemError(f"rows: a family may have {MOST_MEMBERS:,} members. Split it.")
    for given in (given for given in table if not isinstance(given, Mapping)):
        raise ProblemError(f"rows: expected a dict of arguments for each member, found {given!r:.60}")
    texts = _text_columns(table, parameters)
    for given in table:
        rows.append(row := Row({}, {}))
        for column, value in given.items():
            value = value.item() if isinstance(value, np.generic) else value
            value = math.nan if value is pandas.NA else value
            if name := argument_for(column, parameters):
                if name in row.arguments:
                    raise ProblemError(f"rows: two columns give the argument {name}")
                row.arguments[name] = _as_declared(value, parameters[name])
            elif takes_any and not is_label(column):
                row.arguments[column] = value
            elif is_label(column) or column in texts:
                row.labels[str(column)] = value
            else:
                raise ProblemError(
                    f"rows: {column!r} is no argument of the problem. {suggest(column, parameters)} A column that only "
                    "names the members must hold text, or have a name such as id or sku."
                )
    if not rows:
        raise ProblemError("rows: expected at least one member, found none")
    return rows


def _text_columns(table: list[Mapping], parameters: Mapping[str, inspect.Parameter]) -> set[Any]:
    """Those that hold words or nothing, unless the name looks like a slip for an argument's."""
    columns = dict.fromkeys(column for row in table for column in row)
    cells = {column: [row[column] for row in table if not _is_empty(row.get(column, ""))] for column in columns}
    return {
        column
        for column, own in cells.items()
        if not get_close_matches(str(column).casefold(), parameters, cutoff=0.8)
        and (not own or any(isinstance(cell, str) and not is_number(cell) and not is_missing(cell) for cell in own))
    }


def _is_empty(value: Any) -> bool:
    return value is pandas.NA or (isinstance(value, float | str) and (value != value or value == ""))


def made(make: Callable[..., Problem], arguments: dict[str, Any]) -> Problem:
    """An empty cell does not stand for the default: a product whose demand is missing must not get a plan."""
    for name in (name for name, value in arguments.items() if isinstance(value, float) and math.isnan(value)):
        raise ProblemError(f"{name} is missing: its cell is empty, or nan")
    if not isinstance(problem := make(**arguments), Problem):
        raise ProblemError(f"expected a deepshjb.Problem, found {problem!r:.60}")
    return problem


def _as_declared(value: Any, parameter: inspect.Parameter) -> Any:
    """pandas turns None into nan, and a column of integers into floats if one cell is empty."""
    if parameter.default is None and _is_empty(value):
        return None
    is_whole = parameter.annotation in (int, "int", int | None, "int | None") or type(parameter.default) is int
    return int(value) if is_whole and isinstance(value, float) and value.is_integer() else value


def shape_of(problem: Problem) -> list[int]:
    """Only members of one shape can learn from each other."""
    sizes = problem.steps, problem.state_dim, problem.common_dim, problem.private_dim, problem.controls.dim
    return [*sizes, int(is_forever(problem)), int(can_stop(problem))]


def coordinates(rows: list[dict[str, Any]]) -> np.ndarray:
    """(n, arguments). Positive numbers count by their logarithm, since members may differ by orders of magnitude."""
    columns = [np.zeros(len(rows))]
    for name in dict.fromkeys(name for row in rows for name in row):
        cells = [row.get(name) for row in rows]
        if all(isinstance(cell, Real) for cell in cells):
            values = np.nan_to_num(np.array(cells, dtype=float), posinf=1e30, neginf=-1e30)
            columns.append(np.log(values) if (values > 0).all() else values / (values.std() or 1))
        else:
            columns.append(pandas.factorize(np.array([repr(cell)[:200] for cell in cells]))[0].clip(max=1))
    return np.stack(columns, 1)


def nearest(points: np.ndarray, one: np.ndarray) -> list[int]:
    return np.square(points - one).sum(1).argsort(kind="stable")[:NEIGHBOURS].tolist()


def teachers(rows: list[dict[str, Any]], shapes: list[Any]) -> dict[int, list[int]]:
    """For each member, in the order of solving, its nearest earlier ones. This does not depend on the workers.

    Each shape begins in its middle, and goes on with the member that is farthest from all that are done. So most
    members lie between others, and few wait for one.
    """
    places, ranked = coordinates(rows), []
    for shape in dict.fromkeys(map(tuple, shapes)):
        members = np.flatnonzero([tuple(one) == shape for one in shapes])
        points, order = places[members], list[int]()
        distance = np.full(len(members), np.inf)
        i = nearest(points, np.median(points, 0))[0]
        for rank in range(len(members)):
            ranked.append((rank, int(members[i]), [int(members[order[j]]) for j in nearest(points[order], points[i])]))
            order.append(i)
            distance = np.minimum(distance, np.square(points - points[i]).sum(1))
            distance[i] = -1
            i = int(distance.argmax())
    return {member: earlier for _, member, earlier in sorted(ranked)}
