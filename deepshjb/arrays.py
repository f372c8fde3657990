"""NumPy's files, read without unpickling, and without believing the sizes that they declare."""

import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np


def read_array(file: IO[bytes], size: int) -> np.ndarray:
    """A .npy stream of `size` bytes. A shape that these cannot hold raises ValueError before anything is allocated."""
    headers = {(1, 0): np.lib.format.read_array_header_1_0}
    shape, _, dtype = headers.get(np.lib.format.read_magic(file), np.lib.format.read_array_header_2_0)(file)
    if math.prod(shape) * max(dtype.itemsize, 1) > size:
        raise ValueError(f"an array declares the shape {shape}, but has only {size} bytes")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)


@contextmanager
def open_archive(path: Path, most_bytes: int) -> Iterator[dict[str, Callable[[], np.ndarray]]]:
    """For each array of an .npz file, a function that reads it."""

    def read(entry: zipfile.ZipInfo) -> np.ndarray:
        with archive.open(entry) as file:
            return read_array(file, entry.file_size)

    with zipfile.ZipFile(path) as archive:
        if (size := sum(entry.file_size for entry in archive.infolist())) > most_bytes:
            raise ValueError(f"it declares {size:,} bytes of arrays, and at most {most_bytes:,} are possible")
        yield {entry.filename.removesuffix(".npy"): partial(read, entry) for entry in archive.infolist()}
