"""The policy of a quadratic hedge, as runs of formats 3 and 4 may hold it. No method makes one any more.

Its value is v = top(h) − c·(x − H(h))², and H, top and the control are regressions on the memory h.
"""

from dataclasses import dataclass
from typing import Any

from torch import Tensor

from ..model.rollout import Rule
from ..simulation.policy import Decide, Point, Policy
from ..simulation.validation import Score
from .actor.method import Actor
from .base import Method
from .table.stage import Stage
from .table.stored import NodelessPolicy, pack


@dataclass(frozen=True)
class HedgingPolicy(NodelessPolicy):
    """A stage's columns are H, top and the control. Its `level` is c."""

    @property
    def may_jump(self) -> bool:
        return False

    def rule(self, context: Tensor, k: slice) -> Rule:
        return Rule(
            lambda t, x, s, context, *rows: self._decide(self._stack.stage(*rows), context),
            [context, *self._stack.inputs(k)],
            ("hedging", self._stack.nested),
        )

    def _decide(self, stage: Stage, context: Tensor) -> Tensor:
        return self.model.controls.project(stage.features(context) @ stage.weights[:, 2:])

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        model, stage = self.model, self.stages[k]
        phi = stage.features(context)
        fair, top = (phi @ stage.weights[:, :2]).split(1, 1)
        control = self._decide(stage, context)
        p = -2 * stage.level * (x - fair)
        of_fair, of_top = (phi[:, : stage.loadings.shape[1]] @ stage.loadings[: model.common_dim]).permute(2, 1, 0)
        value = top + p * (x - fair) / 2
        return Point(value[:, 0], p, (of_top - p * of_fair) / model.dt**0.5, control)

    def graph(self) -> Decide:
        stack = self._stack
        return lambda k, t, x, context, s: self._decide(stack.at(k), context)

    def tensors(self) -> dict[str, Tensor]:
        return pack(self.stages, None, self.recall)


class StoredHedge(Actor):
    """It reads such a policy. A run that is resumed goes on with the other methods."""

    name, is_retired = "table", True

    def manifest(self) -> dict[str, Any]:
        return super().manifest() | {"sweep": "hedging"}

    def policy_from(self, tensors: dict[str, Tensor], *, constant: bool) -> Policy:
        return HedgingPolicy.stored(self.model, self.settings.memory, tensors, self.like)

    def finished(self, best: Score, work: float) -> Policy:
        return best.policy

    def description(self) -> str:
        return "an earlier release's sweep for a quadratic hedge"

    read_state = Method.read_state
