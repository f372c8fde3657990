"""Progress on the terminal and in TensorBoard."""

import time
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ..figures import with_error
from ..methods.record import Record
from ..problem import Problem
from ..problems._accuracy import accuracy, reference_for
from ..solution.callback import Callback
from ..solution.solution import Solution, policy_of
from ..solution.summary import errors_text
from .board import FINAL, LOSSES, Board
from .pictures import pictures

_PICTURE_SECONDS = 60


class Monitor(Callback):
    def __init__(self, problem: Problem, board: Board, config: dict[str, Any], done: int) -> None:
        self.board, self.config, self.reference = board, config, reference_for(problem)
        self.losses: dict[int, Tensor] = {}
        self.drawn = time.monotonic()
        # disable=None shows the bar on a terminal only, so piped logs hold plain lines.
        total = config["solver"].get("max_iterations")
        self.bar = tqdm(desc="policy iteration", initial=done, total=total, disable=None, leave=False)

    def on_step(self, step: int, losses: Tensor) -> None:
        self.losses[step] = losses  # read at the next flush, so that a GPU need not wait
        self.bar.set_postfix_str(f"gradient step {step}", refresh=step % 16 == 0)

    def on_iteration(self, record: Record, solution: Solution) -> None:
        n, errors = record.iteration, self.errors(solution, 256) if record.accepted else {}
        if n == 1:
            self.board.hyperparameters(_flat(self.config))
        names = ("reward", "reward_stderr", "change", "unexplained", "step_size", "paths")
        self.board.scalars(n, {f"iteration/{name}": getattr(record, name) for name in names})
        if errors:
            self.board.scalars(n, {f"reference/{name}": value for name, value in errors.items()})
        if time.monotonic() - self.drawn > _PICTURE_SECONDS:
            self._draw(solution, "pictures/")
        brief = errors_text({k: v for k, v in errors.items() if k not in ("initial_value_error", "gradient_error")})
        line = (
            f"{n:3d} {record.seconds:6.1f}s  reward {with_error(record.reward, record.reward_stderr)}  "
            f"change {record.change:.1e}  unexplained {record.unexplained:.0%}  step {record.step_size:.2f}  "
        )
        with tqdm.external_write_mode():
            print((line + (brief if record.accepted else "(taken back)")).rstrip(), flush=True)
        self.bar.update()

    def errors(self, solution: Solution, paths: int) -> dict[str, float]:
        return accuracy(policy_of(solution), solution.settings, self.reference, paths) if self.reference else {}

    def flush(self) -> None:
        if self.losses:
            for step, row in zip(self.losses, torch.stack(list(self.losses.values())).tolist()):
                named = zip(("gradient", "psi", "bsde"), row)
                self.board.scalars(step, {LOSSES + name: value for name, value in named if value})
        self.losses = {}
        self.board.flush()

    def finish(self, solution: Solution, result: dict[str, Any]) -> None:
        numbers = {FINAL + name: value for name, value in result.items() if isinstance(value, float)}
        self.board.scalars(len(solution.history), numbers)
        self._draw(solution, FINAL)
        self.flush()

    def _draw(self, solution: Solution, prefix: str) -> None:
        for name, png in pictures(solution).items():
            self.board.image(len(solution.history), prefix + name, png)
        self.drawn = time.monotonic()


def _flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
