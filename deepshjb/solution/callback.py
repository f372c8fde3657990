"""How the solver reports. It knows nothing of files or TensorBoard."""

import warnings

from torch import Tensor

from ..figures import with_error
from ..methods.base import Record
from .solution import Solution


class Callback:
    """Subclass it, override what you need, and pass it in `solve(..., callbacks=[...])`."""

    def on_start(self) -> None:
        """Before the first iteration."""

    def on_step(self, step: int, losses: Tensor) -> None:
        """After each gradient step of the networks. `losses` (3,) are the mean squared errors of p, ψ and the BSDE."""

    def on_policy_step(self, step: int, loss: Tensor) -> None:
        """After each gradient step of the actor. `loss` is minus the reward of its batch."""

    def on_iteration(self, record: Record, solution: Solution) -> bool | None:
        """After each policy iteration, with a snapshot of that iterate. Return True to stop."""
        return None

    def on_finish(self, solution: Solution) -> None:
        """With the result, before `solve` returns it."""


class Progress(Callback):
    """A bar, in a terminal or a notebook."""

    def __init__(self, total: int | None) -> None:
        with warnings.catch_warnings(action="ignore"):  # a notebook without widgets gets a bar in text
            from tqdm.auto import tqdm
        self.bar = tqdm(desc="policy iteration", total=total)

    def on_step(self, step: int, losses: Tensor) -> None:
        self.bar.update(0)  # keeps the clock running

    def on_policy_step(self, step: int, loss: Tensor) -> None:
        self.bar.update(0)

    def on_iteration(self, record: Record, solution: Solution) -> None:
        self.bar.set_postfix_str(f"reward {with_error(record.reward, record.reward_stderr)}", refresh=False)
        self.bar.update()
