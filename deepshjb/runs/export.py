"""Simulated paths as an .npz or CSV file, written chunk by chunk so that memory stays bounded."""

import csv
import io
import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..model import Model
from ..model.rollout import Paths
from ..model.sources import Recorded
from ..problem import names_of
from ..series import Series
from ..solution.files import replacing
from ..solution.simulation import Simulation, distinct_names


class PathWriter(ExitStack):
    def __init__(self, path: Path) -> None:
        super().__init__()
        self.path, self.count = path, 0
        self.spools: dict = {}

    def add(self, arrays: dict[str, Tensor]) -> None:
        """Each has paths as its first axis."""
        for name, tensor in arrays.items():
            array = tensor.cpu().numpy()
            if name not in self.spools:
                spool = self.enter_context(tempfile.TemporaryFile(dir=self.path.parent))  # noqa: SIM115
                self.spools[name] = spool, array.dtype.str, array.shape[1:]
            self.spools[name][0].write(array.tobytes())
        self.count += len(array)

    def write(self, times: Tensor) -> None:
        with replacing(self.path) as file, zipfile.ZipFile(file, "w") as archive:
            with archive.open("t.npy", "w") as entry:
                np.save(entry, times.cpu().numpy())
            for name, (spool, dtype, shape) in self.spools.items():
                with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                    header = {"descr": dtype, "fortran_order": False, "shape": (self.count, *shape)}
                    np.lib.format.write_array_header_1_0(entry, header)
                    spool.seek(0)
                    shutil.copyfileobj(spool, entry)


class StepWriter(ExitStack):
    """A CSV file with one row for each step of each path, and one for its end."""

    def __init__(self, path: Path, model: Model, series: Series | None) -> None:
        super().__init__()
        self.path, self.model, self.series, self.count = path, model, series, 0

    def __enter__(self) -> "StepWriter":
        # The byte-order mark makes a spreadsheet read the names as UTF-8.
        self.text = io.TextIOWrapper(self.enter_context(replacing(self.path)), "utf-8-sig", newline="")
        self.callback(self.text.detach)
        self.rows = csv.writer(self.text)
        return self

    def add(self, paths: Paths) -> None:
        model, source, times = self.model, self.model.source, self.series and self.series.times
        history = source.scenarios if isinstance(source, Recorded) and source.scenarios.is_history else None
        times = times if history is not None and times is not None and len(times) == len(history.rows) else None
        if not self.count:
            sizes = {"factor": paths.s.shape[-1], "state": model.state_dim, "control": model.controls.dim}
            names = [name for kind, size in sizes.items() for name in names_of(model.problem, kind, size)]
            names = [*map(_as_text, distinct_names(names))]
            self.rows.writerow(["path", "step", *["time"] * (times is not None), "t", *names, "reward"])
        grid = model.times(paths.x)[:, None].expand(-1, paths.x.shape[1], 1)
        controls = torch.cat([paths.a, torch.full_like(paths.a[:1], torch.nan)])
        table = torch.cat([grid, paths.s, paths.x, controls, paths.rewards(model)[..., None]], -1).transpose(0, 1).cpu()
        for path in table.numpy():
            first = self.count % len(history) * history.stride + history.past if history is not None else 0
            for k, numbers in enumerate(path):
                when = [self.series.time_text(first + k)] if self.series and times is not None else []
                self.rows.writerow([self.count, k, *when, *("" if v != v else str(v) for v in numbers)])
            self.count += 1


def write_steps(run: Simulation, path: Path) -> None:
    """The same file as a `StepWriter`'s, from paths that are at hand."""
    columns = run.columns()
    with replacing(path) as file:
        text = io.TextIOWrapper(file, "utf-8-sig", newline="")
        rows = csv.writer(text)
        rows.writerow(map(_as_text, columns))
        rows.writerows(["" if v != v else str(v) for v in row] for row in zip(*columns.values()))
        text.detach()


def write_table(table: Any, path: Path) -> None:
    """A DataFrame, without its index."""
    safe = table.map(lambda cell: _as_text(cell) if isinstance(cell, str) else cell).rename(columns=_as_text)
    with replacing(path) as file:
        file.write(safe.to_csv(index=False, lineterminator="\r\n").encode("utf-8-sig"))


def _as_text(name: str) -> str:
    """A spreadsheet would take a name that begins like a formula for one."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) or name.startswith(("\t", "\r")) else name
