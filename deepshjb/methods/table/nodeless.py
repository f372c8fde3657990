"""What the policies share whose stages are regressions on the memory, without nodes in x."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

from torch import Tensor

from ...memory.recall import Recall
from ...model import Model
from ...settings import Memory
from ...simulation.policy import Policy
from .stage import Stage
from .stored import Stack, unpack


@dataclass(frozen=True)
class NodelessPolicy(Policy):
    stages: list[Stage]
    recall: Recall

    @classmethod
    def stored(cls, model: Model, memory: Memory, tensors: dict[str, Tensor], like: Tensor) -> Self:
        """The inverse of `tensors`, with the dtype and device of `like`."""
        stages, _, kept = unpack(tensors, like)
        return cls(model.cycle, stages, Recall.stored(model, memory, kept, like))

    @property
    def like(self) -> Tensor:
        return self.recall.mean

    @property
    def factors(self) -> int:
        return len(self.like)

    def context(self, dw: Tensor, s: Tensor, past: Tensor, k: Tensor | None = None) -> Tensor:
        return self.recall.context(dw, s, past, k)

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self.stages)
