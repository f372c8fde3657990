"""Files that are written whole or not at all, and read without running anything."""

import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import open_archive
from ..errors import RunError

_PACKING = 100  # our archives are not compressed, and weights that someone has packed again shrink far less than this


@contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """A file that takes the place of `path` only once it is safely on disk."""
    partial = path.with_name(f".{path.name.replace('tfevents', '')}.partial")  # hidden from TensorBoard too
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise RunError(f"cannot write {path}: {error.strerror or error}. Any earlier version is intact.") from error
    finally:
        if partial.exists():
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def strict(data: Any) -> Any:
    """`data` with null for each number that JSON cannot hold."""
    if isinstance(data, dict):
        return {key: strict(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [strict(value) for value in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data


def write_json(path: Path, data: dict[str, Any]) -> None:
    write_text(path, json.dumps(strict(data), indent=1) + "\n")


def read_json(path: Path) -> dict[str, Any]:
    with reading(path):
        return dict(json.loads(path.read_bytes()))


def write_archive(path: Path, header: dict[str, Any], tensors: dict[str, Tensor]) -> None:
    """An .npz file of the tensors, with `header` as JSON bytes under the name "header"."""
    arrays: dict[str, Any] = {"header": np.frombuffer(json.dumps(header).encode(), dtype=np.uint8)}
    arrays |= {name: tensor.detach().cpu().numpy() for name, tensor in tensors.items()}
    # Not np.savez: an old one leaves its archive open when a write fails, and a traceback follows our message.
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read_archive(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    with reading(path), open_archive(path, _PACKING * path.stat().st_size) as arrays:
        header = json.loads(arrays.pop("header")().tobytes())
        return header, {name: torch.tensor(read()) for name, read in arrays.items()}


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a damaged file raises into an error that names the file."""
    try:
        yield
    except RunError:
        raise
    except OSError as error:
        raise RunError(f"cannot read {path}: {error.strerror or error}") from error
    except (
        ValueError,
        TypeError,
        LookupError,
        EOFError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        reason = " ".join(str(error).split())[:200]
        raise RunError(f"{path} is truncated or damaged ({type(error).__name__}: {reason})") from error
