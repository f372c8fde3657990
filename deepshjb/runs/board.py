"""TensorBoard events. They are written in step with the checkpoints, so a resumed run has each step once."""

import io
import struct
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter
from torch.utils.tensorboard.summary import hparams

from ..errors import RunError
from ..solution.files import replacing

_PREFIX = "events.out.tfevents."
LOSSES = "loss/"  # these tags count gradient steps; all others count policy iterations
FINAL = "result/"  # sorts last, so that TensorBoard opens on the curves


class Board:
    """Events wait in memory until `flush`. torch's writer has a thread of its own, whose errors come late."""

    def __init__(self, folder: Path, resumed: tuple[int, int] | None = None) -> None:
        """Start a new file. If a run is `resumed` at so many iterations and steps, forget what it logged beyond."""
        earlier = sorted(folder.glob(f"{_PREFIX}*"))
        for path in earlier:
            if resumed:
                _trim(path, *resumed)
        self.path = folder / f"{_PREFIX}{int(time.time())}.{len(earlier):04d}"
        self.buffer = io.BytesIO()
        self._add(Event(file_version="brain.Event:2"))
        # What SummaryWriter's purge_step writes: it tells a TensorBoard that is already open.
        if resumed:
            self._add(Event(step=max(resumed) + 1 if earlier else 0, session_log=SessionLog(status=SessionLog.START)))

    def scalars(self, step: int, values: dict[str, float]) -> None:
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self._add(Event(step=step, summary=Summary(value=entries)))

    def image(self, step: int, tag: str, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self._add(Event(step=step, summary=Summary(value=[Summary.Value(tag=tag, image=image)])))

    def hyperparameters(self, values: dict[str, Any]) -> None:
        """Only this run's values: a list of columns would bind all runs, and TensorBoard finds them without one."""
        plain = {k: v if isinstance(v, int | float | str) else str(v) for k, v in values.items()}
        self._add(Event(summary=hparams(plain, {})[1]))

    def flush(self) -> None:
        pending, self.buffer = self.buffer.getvalue(), io.BytesIO()
        try:
            with self.path.open("ab") as file:
                file.write(pending)
        except OSError as error:
            raise RunError(f"cannot write {self.path}: {error.strerror}. The last checkpoint is intact.") from error

    def _add(self, event: Event) -> None:
        event.wall_time = time.time()
        RecordWriter(self.buffer).write(event.SerializeToString())


def _records(data: bytes) -> Iterator[tuple[bytes, Event]]:
    """Each whole record (length, checksum, event, checksum), up to a tail that a kill may have torn."""
    start = 0
    while start + 16 <= len(data):
        (length,) = struct.unpack_from("<Q", data, start)
        payload, end = data[start + 12 : start + 12 + length], start + 16 + length
        expected = io.BytesIO()
        RecordWriter(expected).write(payload)
        if expected.getvalue() != data[start:end]:
            return
        yield data[start:end], Event.FromString(payload)
        start = end


def _trim(path: Path, iterations: int, steps: int) -> None:
    def stays(event: Event) -> bool:
        tag = event.summary.value[0].tag if event.summary.value else ""
        if tag.startswith("_hparams_"):
            return iterations > 0
        return not tag or (
            not tag.startswith(FINAL) and event.step <= (steps if tag.startswith(LOSSES) else iterations)
        )

    kept = b"".join(record for record, event in _records(path.read_bytes()) if stays(event))
    if len(kept) != path.stat().st_size:
        with replacing(path) as file:
            file.write(kept)
