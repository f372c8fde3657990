"""A solve that lives in a folder: it checkpoints, survives signals and ends with result.json."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..simulation.policy import policy_from
from ..solution.files import read_archive, reading, write_archive, write_json
from ..solution.manifest import CHECKPOINT
from ..solution.solution import write_solution
from ..solver.loop import Watchers, iterate
from ..solver.run import Run
from ..solver.state import State
from .board import Board
from .folder import RESULT
from .monitor import Monitor
from .summary import result_of, summary_rows


class Interrupted(BaseException):
    """A signal ended the run."""

    def __init__(self, number: int) -> None:
        self.number = number


class Checkpoints:
    """The solver offers its state after each gradient step and each iteration; this decides when to write."""

    def __init__(self, path: Path, seconds: float) -> None:
        self.path, self.seconds = path, seconds
        self.written, self.final = time.monotonic(), False
        self.signal: int | None = None

    def __call__(self, state: State, flush: Callable[[], None]) -> None:
        if self.signal or not state.descent.done or time.monotonic() - self.written >= self.seconds:
            flush()  # first, so that the events are never behind the checkpoint
            header, tensors = state.pack()
            write_archive(self.path, header | {"threads": torch.get_num_threads()}, tensors)
            self.written, self.final = time.monotonic(), state.outcome is not None
        if self.signal:
            raise Interrupted(self.signal)

    def on_signal(self, number: int, frame: object) -> None:
        if self.signal or self.final:  # asked twice, or nothing left to save
            raise Interrupted(number)
        self.signal = number


@contextmanager
def _handling(handler: Callable[[int, Any], None]) -> Iterator[None]:
    previous = {number: signal.signal(number, handler) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield
    finally:
        for number, old in previous.items():
            signal.signal(number, old)


@torch.no_grad()
def stored_state(run: Run, folder: Path) -> State | None:
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    header, tensors = read_archive(path)
    with reading(path):
        # Sums depend on how they are split between threads, so an exact resume needs the same number.
        if header["threads"] != torch.get_num_threads():
            torch.set_num_threads(header["threads"])
        return State.unpack(
            header,
            {key: value.to(run.like.device) for key, value in tensors.items()},
            lambda group, constant: policy_from(group, run.model, run.step, run.settings, run.like, constant=constant),
            lambda policy, schedule: run.validate(policy.field, run.validation(schedule), policy.given),
            lambda schedule: run.baseline(run.validation(schedule)),
        )


def train_in(folder: Path, run: Run, config: dict[str, Any]) -> None:
    """Train, or go on from the folder's checkpoint. The caller holds the folder's lock."""
    checkpoints = Checkpoints(folder / CHECKPOINT, config["checkpoint_seconds"])
    with _handling(checkpoints.on_signal), ExitStack() as stack:
        state = stored_state(run, folder)
        done, steps = (len(state.history), state.descent.taken + state.descent.done) if state else (0, 0)
        monitor = Monitor(run.checked.problem, Board(folder, done, steps), config, done)
        stack.enter_context(monitor.bar)
        solution = iterate(run, state, Watchers([monitor], partial(checkpoints, flush=monitor.flush)))
        write_solution(solution, folder)
        seconds = time.perf_counter() - run.started + (state.seconds if state else 0.0)
        result = result_of(solution, seconds, monitor.errors(solution, 2048))
        monitor.finish(solution, result)
        write_json(folder / RESULT, result)  # last: it marks the run as finished
    print()
    for name, text in summary_rows(solution, result).items():
        print(f"{name:12} {text}")
