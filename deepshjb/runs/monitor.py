"""Progress on the terminal and in TensorBoard."""

import os
import time
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from tqdm import tqdm

from ..errors import RunError
from ..figures import with_error
from ..methods.base import Record
from ..problem import Problem, risk_of
from ..problems._accuracy import accuracy, reference_for
from ..solution.callback import Callback
from ..solution.report.pictures import pictures
from ..solution.solution import Solution, policy_of
from ..solution.summary import errors_text, result_of
from .board import FINAL, LOSSES, Board

_PICTURE_SECONDS = 60  # between two pictures, since drawing one is slow


class TensorBoard(Callback):
    """A callback that writes the curves and pictures of `deepshjb train` into a folder, beside any that it has."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder, self.drawn = Path(folder), time.monotonic()
        self.losses: dict[int, Tensor] = {}
        self.policy_losses: dict[int, Tensor] = {}
        self.config: dict[str, Any] | None = None
        self.solved: Problem | None = None  # that `reference` is for

    @cached_property
    def board(self) -> Board:
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise RunError(f"cannot create {self.folder}: {error.strerror}") from error
        return Board(self.folder)

    def on_start(self) -> None:
        """Each solve gets a file of its own, and nothing of one that was interrupted."""
        vars(self).pop("board", None)
        self.losses, self.policy_losses, self.solved = {}, {}, None

    def on_step(self, step: int, losses: Tensor) -> None:
        self.losses[step] = losses  # read at the next flush, so that a GPU need not wait

    def on_policy_step(self, step: int, loss: Tensor) -> None:
        self.policy_losses[step] = loss

    def on_iteration(self, record: Record, solution: Solution) -> None:
        self._log(record, solution)
        self._flush()

    def on_finish(self, solution: Solution) -> None:
        self._finish(solution, result_of(solution, solution.history[-1].seconds if solution.history else 0.0, {}))

    def _errors(self, solution: Solution, paths: int) -> dict[str, float]:
        if self.solved is None:
            self.solved = solution.problem
            self.reference = None if risk_of(solution.problem) else reference_for(solution.problem)
        return accuracy(policy_of(solution), solution.settings, self.reference, paths) if self.reference else {}

    def _log(self, record: Record, solution: Solution) -> dict[str, float]:
        """Returns the true errors, if the problem has a reference."""
        n, errors = record.iteration, self._errors(solution, 256) if record.accepted else {}
        if n == 1:
            self.board.hyperparameters(_flat(self.config or solution.settings._as_dict()))
        names = ("reward", "reward_stderr", "change", "unexplained", "step_size", "paths")
        self.board.scalars(n, {f"iteration/{name}": getattr(record, name) for name in names})
        if errors:
            self.board.scalars(n, {f"reference/{name}": value for name, value in errors.items()})
        if time.monotonic() - self.drawn > _PICTURE_SECONDS:
            self._draw(solution, "pictures/")
        return errors

    def _flush(self) -> None:
        for kept, names in ((self.losses, ("gradient", "psi", "bsde")), (self.policy_losses, ("policy",))):
            rows = torch.stack(list(kept.values())).view(len(kept), -1).tolist() if kept else []
            for step, row in zip(kept, rows):
                # A problem without W has no ψ, and `loss=bsde` has only the last loss.
                self.board.scalars(step, {LOSSES + name: value for name, value in zip(names, row) if value})
            kept.clear()
        self.board.flush()

    def _finish(self, solution: Solution, result: dict[str, Any]) -> None:
        numbers = {FINAL + name: value for name, value in result.items() if isinstance(value, float)}
        self.board.scalars(len(solution.history), numbers)
        self._draw(solution, FINAL)
        self._flush()

    def _draw(self, solution: Solution, prefix: str) -> None:
        for name, png in pictures(solution).items():
            self.board.image(len(solution.history), prefix + name, png)
        self.drawn = time.monotonic()


class Monitor(TensorBoard):
    """The command's. It prints too, and its events reach the disk only with a checkpoint."""

    def __init__(self, folder: Path, config: dict[str, Any], done: int, steps: int) -> None:
        super().__init__(folder)
        self.board, self.config = Board(folder, (done, steps)), config
        # disable=None shows the bar on a terminal only, so piped logs hold plain lines.
        total = config["solver"].get("max_iterations")
        self.bar = tqdm(desc="policy iteration", initial=done, total=total, disable=None, leave=False)

    def on_start(self) -> None:
        """It serves one run, whose file goes on from the checkpoint."""

    def on_step(self, step: int, losses: Tensor) -> None:
        super().on_step(step, losses)
        self._show(step)

    def on_policy_step(self, step: int, loss: Tensor) -> None:
        super().on_policy_step(step, loss)
        self._show(step)

    def _show(self, step: int) -> None:
        self.bar.set_postfix_str(f"gradient step {step}", refresh=step % 16 == 0)

    def on_iteration(self, record: Record, solution: Solution) -> None:
        errors = self._log(record, solution)
        brief = errors_text({k: v for k, v in errors.items() if k not in ("initial_value_error", "gradient_error")})
        line = (
            f"{record.iteration:3d} {record.seconds:6.1f}s  reward {with_error(record.reward, record.reward_stderr)}  "
            f"change {record.change:.1e}  unexplained {record.unexplained:.0%}  step {record.step_size:.2f}  "
        )
        with tqdm.external_write_mode():
            print((line + (brief if record.accepted else "(taken back)")).rstrip(), flush=True)
        self.bar.update()

    def on_finish(self, solution: Solution) -> None:
        """The command first writes the solution, and then calls `result`."""

    def flush(self) -> None:
        self._flush()

    def result(self, solution: Solution, seconds: float) -> dict[str, Any]:
        self._finish(solution, result := result_of(solution, seconds, self._errors(solution, 2048)))
        return result


def _flat(config: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in config.items():
        flat |= _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {f"{prefix}{key}": value}
    return flat
