"""A family's own files. rows.npz has the arguments and labels as JSON, and one copy of each array."""

from dataclasses import asdict, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas
import torch
from torch import Tensor

from .. import __version__, risk
from ..errors import RunError
from ..frames import is_frame, read_frame, wall_clock
from ..scenarios import Scenarios
from ..solution.files import read_archive, read_json, reading, write_archive, write_json
from ..solution.manifest import FAMILY, FORMAT, GALLERY
from .member import RECORD, Recipe
from .rows import Row

ROWS = "rows.npz"
_RISKS = {kind.__name__: kind for kind in (risk.CVaR, risk.Entropic, risk.MeanVariance)}


def write_family(folder: Path, recipe: Recipe, rows: list[Row]) -> None:
    _write_rows(folder, rows)
    module, name = (getattr(recipe.make, key, "") for key in ("__module__", "__qualname__"))
    problem = {"module": GALLERY if module.startswith(f"{GALLERY}.") else module, "name": name}
    manifest = {"format": FORMAT, "version": __version__, "seed": recipe.seed, "settings": recipe.settings._as_dict()}
    write_json(folder / FAMILY, manifest | {"problem": problem})  # last: it marks the folder as whole


def read_record(folder: Path, member: int) -> dict[str, Any]:
    path = folder / "members" / str(member) / RECORD
    return read_json(path) if path.exists() else {"status": "unfinished", "message": "The run has not come to it."}


def _write_rows(folder: Path, rows: list[Row]) -> None:
    arrays: dict[str, Tensor] = {}
    names: dict[int, Any] = {}

    def kept(array: Any) -> str:
        arrays[name := str(len(arrays))] = array.detach() if isinstance(array, Tensor) else torch.tensor(array)
        return name

    def encoded(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, int | float | str | None):
            return value
        if isinstance(value, list | tuple):
            return {"kind": type(value).__name__, "values": [*map(encoded, value)]}
        if type(value) is dict:
            return {"kind": "dict", "values": [encoded(pair) for pair in value.items()]}
        if type(value) in _RISKS.values() and is_dataclass(value):
            return {"kind": type(value).__name__, "fields": asdict(value)}  # type: ignore[arg-type]
        if id(value) not in names:
            names[id(value)] = data(value)
        return names[id(value)]

    def data(value: Any) -> dict[str, Any]:
        if isinstance(value, Tensor | np.ndarray):
            return {"kind": "Tensor" if isinstance(value, Tensor) else "ndarray", "array": kept(value)}
        if isinstance(value, Scenarios):
            return {"kind": "Scenarios", "array": kept(value.rows), "layout": value._layout()}
        if is_frame(value):
            values, columns, times = read_frame(value)
            zone = times is not None and times.tz and str(times.tz)
            times = (
                None if times is None else kept(wall_clock(times.tz_convert(None) if zone else times).astype(np.int64))
            )
            return {"kind": "DataFrame", "array": kept(values), "columns": columns, "times": times, "zone": zone}
        raise RunError(
            f"an argument that is a {type(value).__name__} cannot be stored. Give `solve_many` a function that makes "
            "it from numbers, or save the members one by one."
        )

    header = [[{name: encoded(v) for name, v in row.arguments.items()}, _texts(row.labels)] for row in rows]
    write_archive(folder / ROWS, {"rows": header}, arrays)


def _texts(labels: dict[str, Any]) -> dict[str, Any]:
    return {name: value if isinstance(value, int | float | str) else str(value) for name, value in labels.items()}


def read_rows(folder: Path) -> list[Row]:
    header, arrays = read_archive(folder / ROWS)

    def decoded(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        if "values" in value:
            return {"dict": dict, "tuple": tuple}.get(value["kind"], list)(map(decoded, value["values"]))
        if "fields" in value:
            return _RISKS[value["kind"]](**value["fields"])
        array = arrays[value["array"]]
        if value["kind"] == "DataFrame":
            times = value["times"] and pandas.DatetimeIndex(arrays[value["times"]].numpy().astype("datetime64[us]"))
            times = times.tz_localize("UTC").tz_convert(value["zone"]) if value["zone"] else times
            return pandas.DataFrame(array.numpy(), times, value["columns"], copy=False)
        if value["kind"] == "Scenarios":
            return Scenarios._rebuilt(array, value["layout"])
        return array.numpy() if value["kind"] == "ndarray" else array

    with reading(folder / ROWS):
        return [Row({name: decoded(v) for name, v in own.items()}, dict(labels)) for own, labels in header["rows"]]
