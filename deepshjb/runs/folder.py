"""Making and locking a run's folder."""

import shutil
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from ..errors import RunError
from ..solution.files import write_json, write_text
from ..solution.manifest import MANIFEST

CONFIG, RESULT, LOCK = "config.yaml", "result.json", ".lock"


def fresh_name(label: str) -> Path:
    """A path under runs/ that no other run has, even one started in the same second."""
    return Path("runs") / f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{label}_{uuid.uuid4().hex[:6]}"


def require_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(not path.name.startswith(".") for path in folder.iterdir())):
        hint = ", or go on with `deepshjb resume`" if (folder / CONFIG).exists() else ""
        raise RunError(f"run_dir: {folder} exists and is not empty. Choose another folder{hint}.")


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees the lock when the process dies."""
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise RunError(f"{folder} is in use by another process") from None
    try:
        yield
    finally:
        lock.release()


def create(folder: Path, config: str, manifest: dict[str, Any]) -> None:
    """Make a run's folder. A new one appears with its config inside, so it can be resumed at once."""

    def fill(target: Path) -> None:
        write_json(target / MANIFEST, manifest)
        write_text(target / CONFIG, config)

    require_unused(folder)
    if folder.exists():  # perhaps a mounted volume, which cannot be replaced
        with locked(folder):
            require_unused(folder)
            fill(folder)
        return
    staging = folder.with_name(f".new-{uuid.uuid4().hex}")
    try:
        staging.mkdir(parents=True)
        fill(staging)
        staging.rename(folder)
    except OSError as error:
        require_unused(folder)
        raise RunError(f"run_dir: cannot create {folder}: {error.strerror}") from error
    finally:
        shutil.rmtree(staging, ignore_errors=True)
