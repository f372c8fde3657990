"""Simulated paths as an .npz file, written chunk by chunk so that memory stays bounded."""

import shutil
import tempfile
import zipfile
from contextlib import ExitStack
from pathlib import Path

import numpy as np
from torch import Tensor

from ..solution.files import replacing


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
