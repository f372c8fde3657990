"""Data parallelism. Every decision is taken from sums over all ranks, so all ranks take the same one."""

import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

import torch
import torch.distributed as dist
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .clock import SHARED, OutOfTime
from .errors import RunError

T = TypeVar("T")


class _FailedElsewhere(RunError):
    pass


@dataclass(frozen=True)
class Team:
    rank: int = 0
    size: int = 1

    @classmethod
    def current(cls) -> "Team":
        return cls(dist.get_rank(), dist.get_world_size()) if dist.is_available() and dist.is_initialized() else cls()

    @contextmanager
    def on_one_clock(self) -> Iterator[None]:
        """All ranks read the time of their last exchange, so a deadline ends their work at the same point."""
        token = SHARED.set(time.perf_counter() if self.size > 1 else None)
        try:
            self._meet()
            yield
        finally:
            SHARED.reset(token)

    @contextmanager
    def failing_together(self) -> Iterator[None]:
        """Within `on_one_clock`: if one rank raises, the others do so at their next exchange, or at the end."""
        try:
            yield
        except (OutOfTime, _FailedElsewhere):
            raise
        except Exception:
            with suppress(_FailedElsewhere):
                self._meet(failed=True)
            raise
        self._meet()

    def _meet(self, *, failed: bool = False) -> None:
        if SHARED.get() is not None:
            device = "cuda" if dist.get_backend() == "nccl" else "cpu"
            news = torch.tensor([time.perf_counter() * (self.rank == 0), failed], dtype=torch.float64, device=device)
            dist.all_reduce(news)
            SHARED.set(float(news[0]))
            if news[1]:
                raise _FailedElsewhere("It failed on another rank.")

    def sum(self, values: Tensor) -> Tensor:
        if self.size > 1:
            self._meet()
            values = values.contiguous().clone()
            dist.all_reduce(values)
        return values

    def mean(self, values: Tensor) -> Tensor:
        return self.sum(values) / self.size

    def gather(self, values: Tensor) -> Tensor:
        """(n, ...) on each rank -> (size·n, ...)."""
        if self.size == 1:
            return values
        self._meet()
        parts = [torch.empty_like(values, memory_format=torch.contiguous_format) for _ in range(self.size)]
        dist.all_gather(parts, values.contiguous())
        return torch.cat(parts)

    def any(self, flag: bool, like: Tensor) -> bool:
        """Whether any rank raises the flag; `like` gives the device."""
        return flag if self.size == 1 else bool(self.sum(like.new_full((1,), flag)))

    def agree(self, value: T) -> T:
        """Rank 0's object, on every rank, with its tensors on that rank's device."""
        if self.size == 1:
            return value
        self._meet()
        box = [tree_map_only(Tensor, Tensor.cpu, value)]
        dist.broadcast_object_list(box)
        device = next((leaf.device for leaf in tree_leaves(value) if isinstance(leaf, Tensor)), None)
        return tree_map_only(Tensor, lambda tensor: tensor.to(device), box[0])

    def follow_first(self, values: Tensor) -> Tensor:
        """Rank 0's values, on every rank."""
        return self.sum(values * (self.rank == 0))
