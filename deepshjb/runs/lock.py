"""One writer for each run folder."""

import errno
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from ..errors import RunError

LOCK, LEASE = ".lock", ".lease"
_RENEWAL, _PATIENCE = 1.0, 15.0  # seconds; a lease that is not renewed for so long is a dead process's


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Be the folder's only writer. The system frees its lock when the process dies; where it has none, a lease ends."""
    if not _has_flock(folder):
        with _leased(folder / LEASE):
            yield
        return
    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(timeout=0)
    except Timeout:
        raise RunError(f"{folder} is in use by another process") from None
    try:
        yield
    finally:
        lock.release()


def _has_flock(folder: Path) -> bool:
    if os.name != "posix":
        return True
    import fcntl

    probe = folder / f".probe-{uuid.uuid4().hex}"
    try:
        with probe.open("w") as file:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
    finally:
        probe.unlink(missing_ok=True)
    return True


@contextmanager
def _leased(path: Path) -> Iterator[None]:
    """A file whose text keeps changing while its owner lives, so no host needs another's clock or process list."""
    owner, done = f"{socket.gethostname()} {uuid.uuid4().hex}", threading.Event()

    def read() -> str | None:
        with suppress(FileNotFoundError):
            return path.read_text()
        return None

    if (seen := read()) is not None:
        deadline = time.monotonic() + _PATIENCE
        while (now := read()) == seen and time.monotonic() < deadline:
            time.sleep(_RENEWAL / 4)
        if now not in (seen, None):
            raise RunError(f"{path.parent} is in use by another process")
        path.unlink(missing_ok=True)
    try:
        with path.open("x") as file:
            file.write(owner)
    except FileExistsError:
        raise RunError(f"{path.parent} is in use by another process") from None
    if seen is not None:  # another process may have cleared the dead lease at the same moment, and ours with it
        time.sleep(_RENEWAL)
        if read() != owner:
            raise RunError(f"{path.parent} is in use by another process")

    def renew() -> None:
        while not done.wait(_RENEWAL):
            with suppress(OSError), path.open("r+") as file:
                file.write(f"{owner} {time.time():20.3f}")

    (thread := threading.Thread(target=renew, daemon=True)).start()
    try:
        yield
    finally:
        done.set()
        thread.join()
        path.unlink(missing_ok=True)
