"""data.npz: the arrays that a problem with scenarios was built from, so that its run opens without their file."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..frames import is_frame, read_frame, wall_clock
from ..problem import Problem, scenarios_of
from ..scenarios import Scenarios
from .files import read_archive, reading, write_archive

DATA = "data.npz"
_LABELS = "labels of the scenarios"  # no argument has such a name


def data_arguments(problem: Problem) -> dict[str, Any]:
    """Those of the constructor's arguments that hold data, and are kept as attributes of the same name."""
    if scenarios_of(problem) is None:
        return {}
    found = {name: getattr(problem, name, None) for name in inspect.signature(type(problem)).parameters}
    found = {name: read_frame(value).values if is_frame(value) else value for name, value in found.items()}
    return {name: value for name, value in found.items() if isinstance(value, Scenarios | Tensor | np.ndarray)}


def write_data(problem: Problem, folder: Path) -> None:
    header, arrays, scenarios = dict[str, Any](), {}, scenarios_of(problem)
    for name, value in data_arguments(problem).items():
        header[name] = value._layout() if isinstance(value, Scenarios) else type(value).__name__
        arrays[f"{name}.rows"] = _exact(value, problem)
    if header and scenarios and (scenarios.names or scenarios.times is not None):
        header[_LABELS] = {"names": scenarios.names, "digest": scenarios._digest()}
        if scenarios.times is not None:
            arrays["times"] = torch.from_numpy(wall_clock(scenarios.times).astype(np.int64))
    if header:
        write_archive(folder / DATA, header, arrays)


def _exact(value: Any, problem: Problem) -> Tensor:
    """The solver's copy of a problem has its tensors rounded, but the scenarios made from one keep every digit."""
    if isinstance(value, Scenarios):
        return value.rows
    array, scenarios = torch.as_tensor(value).cpu(), scenarios_of(problem)
    if scenarios is not None and scenarios.rows.numel() == array.numel():
        rows = scenarios.rows.view(array.shape)
        return rows if torch.equal(rows.to(array.dtype), array) else array
    return array


def read_data(folder: Path) -> dict[str, Any]:
    """The inverse of `data_arguments`."""
    if not (folder / DATA).exists():
        return {}
    (header, arrays), found = read_archive(folder / DATA), dict[str, Any]()
    with reading(folder / DATA):
        header.pop(_LABELS, None)
        for name, kind in header.items():
            rows = arrays[f"{name}.rows"]
            if isinstance(kind, dict):
                found[name] = Scenarios._rebuilt(rows, kind)
            else:
                found[name] = rows.numpy() if kind == "ndarray" else rows
    return found


def restore_labels(problem: Problem, folder: Path) -> None:
    """Give the problem's scenarios the stored names and times, if they are the same data."""
    if (scenarios := scenarios_of(problem)) and (folder / DATA).exists():
        header, arrays = read_archive(folder / DATA)
        with reading(folder / DATA):
            if _LABELS in header and header[_LABELS]["digest"] == scenarios._digest():
                times = arrays["times"].numpy().astype("datetime64[us]") if "times" in arrays else None
                scenarios._label(header[_LABELS]["names"], times)
