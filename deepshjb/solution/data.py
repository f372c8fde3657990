"""data.npz: the arrays that a problem with scenarios was built from, so that its run opens without their file."""

import inspect
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem, scenarios_of
from ..scenarios import Scenarios
from .files import read_archive, reading, write_archive

DATA = "data.npz"


def data_arguments(problem: Problem) -> dict[str, Any]:
    """Those of the constructor's arguments that hold data, and are kept as attributes of the same name."""
    if scenarios_of(problem) is None:
        return {}
    found = {name: getattr(problem, name, None) for name in inspect.signature(type(problem)).parameters}
    return {name: value for name, value in found.items() if isinstance(value, Scenarios | Tensor | np.ndarray)}


def write_data(problem: Problem, folder: Path) -> None:
    header, arrays = {}, {}
    for name, value in data_arguments(problem).items():
        header[name] = value._layout() if isinstance(value, Scenarios) else type(value).__name__
        arrays[f"{name}.rows"] = _exact(value, problem)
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
        for name, kind in header.items():
            rows = arrays[f"{name}.rows"]
            found[name] = (
                Scenarios._rebuilt(rows, kind)
                if isinstance(kind, dict)
                else rows.numpy()
                if kind == "ndarray"
                else rows
            )
    return found
