"""The policy and the value as modules that autograd can follow."""

import copy
from dataclasses import replace
from typing import Any

from torch import Tensor, nn

from ..bsde.policy import FieldPolicy
from ..errors import RunError
from ..simulation.cycles import Repeated, one_cycle
from ..simulation.policy import Policy
from .query import answered


class View(nn.Module):
    """Call it as `Solution.at`. It has its own copy of the weights, so training it leaves the solution alone."""

    def __init__(self, policy: Policy, output: str) -> None:
        super().__init__()
        own = one_cycle(policy)
        if not isinstance(own, FieldPolicy):
            raise RunError(
                "this solution has no network: it searches a table or solves a programme, which autograd cannot "
                "follow. Solve with method=networks or method=actor."
            )
        parts = {name: copy.deepcopy(v).requires_grad_() for name, v in vars(own).items() if isinstance(v, nn.Module)}
        reads = "network" if output == "control" and "network" in parts else "field"
        for name, part in parts.items():
            part.requires_grad_(name == reads)
        parts["field"].whole_gradient = True  # type: ignore[assignment]
        self.network, self.output, own = parts[reads], output, replace(own, **parts)  # type: ignore[arg-type]
        self.played = replace(policy, cycle=own) if isinstance(policy, Repeated) else own

    def forward(self, t: float, x: Tensor, w: Any = None, *, s: Any = None, earned: Any = None) -> Tensor:
        """The control (B, l) or the value (B,), with a gradient in x and in the parameters."""
        return getattr(answered(self.played, t, x, w, s, earned).point, self.output)
