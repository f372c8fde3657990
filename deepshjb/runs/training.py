"""A solve that lives in a folder: it checkpoints, survives signals and ends with result.json."""

import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch

from ..solution.files import read_archive, reading, write_archive, write_json
from ..solution.manifest import CHECKPOINT
from ..solution.solution import write_solution
from ..solution.solve import watched
from ..solution.summary import summary_rows
from ..solver.contest import Contest, unpack
from ..solver.start import Run
from .folder import RESULT
from .monitor import Monitor

_ASKING = 8  # gradient steps between the ranks' questions to each other


class Interrupted(BaseException):
    """A signal ended the run."""

    def __init__(self, number: int) -> None:
        self.number = number


class Checkpoints:
    """The solver offers its state after each gradient step and each iteration; this decides when to write and to stop.

    Every rank has one, so that all stop at the same point. Only the one with a `path` writes.
    """

    def __init__(self, run: Run, path: Path | None, seconds: float) -> None:
        self.method, self.path, self.seconds = run.first, path, seconds
        self.written, self.final, self.signal = time.monotonic(), False, 0
        self.previous: dict[int, Any] = {}

    def __call__(self, state: Contest, flush: Callable[[], None] = lambda: None) -> None:
        team, number = self.method.team, self.signal
        if team.size > 1:  # asking the others makes a GPU wait, so not at every step
            asked = state.gradient_steps[1] % _ASKING == 0
            number = int(team.gather(self.method.like.new_full((1,), number)).max()) if asked else 0
        if self.path and (number or not state.gradient_steps[1] or time.monotonic() - self.written >= self.seconds):
            flush()  # first, so that the events are never behind the checkpoint
            header, tensors = state.pack()
            write_archive(self.path, header | {"threads": torch.get_num_threads()}, tensors)
            self.written = time.monotonic()
        self.final = state.outcome is not None or not (state.entries[state.holder].method.saves_midway or team.size > 1)
        if number:
            team.any(False, self.method.like)  # no rank leaves before the file is written
            raise Interrupted(number)

    def on_signal(self, number: int, frame: object) -> None:
        if callable(owner := self.previous[number]) and owner is not signal.default_int_handler:
            # A launcher such as submitit handles this signal, and decides itself when the job ends. Save soon.
            self.written = -math.inf
            owner(number, frame)
        elif self.final or (self.signal and self.method.team.size == 1):  # nothing left to save, or asked twice
            raise Interrupted(number)
        else:
            self.signal = number

    @contextmanager
    def handling_signals(self) -> Iterator[None]:
        numbers = (signal.SIGINT, signal.SIGTERM) if threading.current_thread() is threading.main_thread() else ()
        self.previous = {number: signal.getsignal(number) for number in numbers}
        for number in numbers:
            signal.signal(number, self.on_signal)
        try:
            yield
        finally:
            for number in numbers:
                signal.signal(number, self.previous[number])


@torch.no_grad()
def stored_state(run: Run, folder: Path) -> Contest | None:
    path = folder / CHECKPOINT
    if not path.exists():
        return None
    header, tensors = read_archive(path)
    with reading(path):
        # Sums depend on how they are split between threads, so an exact resume needs the same number.
        if header["threads"] != torch.get_num_threads():
            torch.set_num_threads(header["threads"])
        tensors = {key: value.to(run.first.like.device) for key, value in tensors.items()}
        return unpack({"method": run.first.manifest()} | header, tensors, run.checked, run.settings, run.validation)


def assist(folder: Path | None, run: Run) -> None:
    """Train as a rank that writes nothing, from the start or from the checkpoint in `folder`."""
    checkpoints = Checkpoints(run, None, math.inf)
    with checkpoints.handling_signals():
        watched(run, stored_state(run, folder) if folder else None, (), checkpoints)


def train_in(folder: Path, run: Run, config: dict[str, Any]) -> None:
    """Train, or go on from the folder's checkpoint. The caller holds the folder's lock."""
    checkpoints = Checkpoints(run, folder / CHECKPOINT, config["checkpoint_seconds"])
    with checkpoints.handling_signals(), ExitStack() as stack:
        state = stored_state(run, folder)
        done, steps = (len(state.history), sum(state.gradient_steps)) if state else (0, 0)
        monitor = Monitor(folder, config, done, steps)
        stack.enter_context(monitor.bar)
        solution = watched(run, state, [monitor], partial(checkpoints, flush=monitor.flush))
        write_solution(solution, folder)
        seconds = time.perf_counter() - run.started + (state.seconds if state else 0.0)
        result = monitor.result(solution, seconds)
        write_json(folder / RESULT, result)  # last: it marks the run as finished
    print()
    for name, text in summary_rows(solution, result).items():
        print(f"{name:12} {text}")
