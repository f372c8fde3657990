"""How the solver reports. It knows nothing of files, terminals or TensorBoard."""

from torch import Tensor

from ..methods.record import Record
from ..solution.solution import Solution


class Callback:
    """Subclass it, override what you need, and pass it in `solve(..., callbacks=[...])`."""

    def on_step(self, step: int, losses: Tensor) -> None:
        """After each gradient step. `losses` (3,) are the mean squared errors of p, ψ and the BSDE."""

    def on_iteration(self, record: Record, solution: Solution) -> bool | None:
        """After each policy iteration, with a snapshot of that iterate. Return True to stop."""
        return None
