"""Making and locking a run's folder."""

import shutil
import time
import uuid
from collections.abc import Callable
from pathlib import Path

from ..errors import RunError
from ..solution.files import write_text
from .lock import locked

CONFIG, RESULT = "config.yaml", "result.json"


def fresh_name(label: str) -> Path:
    """A path under runs/ that no other run has, even one started in the same second."""
    return Path("runs") / f"{time.strftime('%Y-%m-%d_%H-%M-%S')}_{label}_{uuid.uuid4().hex[:6]}"


def require_unused(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(not path.name.startswith(".") for path in folder.iterdir())):
        hint = ", or go on with `deepshjb resume`" if (folder / CONFIG).exists() else ""
        raise RunError(f"run_dir: {folder} exists and is not empty. Choose another folder{hint}.")


def create(folder: Path, config: str, write: Callable[[Path], None], *, fresh: bool = True) -> None:
    """Make a run's folder. A new one appears with its config and what `write` adds, so it can be resumed at once.

    Unless `fresh`, it is a sweep's, and may hold files of Hydra's.
    """

    def fill(target: Path) -> None:
        write(target)
        write_text(target / CONFIG, config)

    if not fresh:
        fill(folder)
        return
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
