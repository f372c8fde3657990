"""The table's policy: at each step, the argmax of f dt + C."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ...clock import keep_time
from ...engine import Input, gradients
from ...memory.recall import Recall
from ...model import Model
from ...model.rollout import Paths, Rule
from ...simulation.policy import Decide, Point, Policy
from .features import surprises
from .native import Searcher
from .search import Search
from .stage import Choice, Stage
from .stored import Stack, pack, padded

_GATHERED = 32  # nodes for each corner of a cell, beyond which picking corners is cheaper than a whole row
_NUMBERS = 2**23  # in the rows of the table that are made at once


@dataclass(frozen=True)
class TablePolicy(Policy):
    stages: list[Stage]
    search: Search
    recall: Recall

    @property
    def like(self) -> Tensor:
        return self.search.low

    @property
    def factors(self) -> int:
        return len(self.stages[0].usual_factors)

    def context(self, dw: Tensor, s: Tensor, past: Tensor, k: Tensor | None = None) -> Tensor:
        return self.recall.context(dw, s, past, k)

    def choices(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> list[Choice]:
        """For states x (B, n, d) at a context (B, C), in blocks of paths that fit the memory."""
        keep_time()
        stage = self.stages[k]
        rows = len(x) if len(stage.weights) == 1 else _block(stage)
        blocks = zip(x.split(rows), s.split(rows), context.split(rows))
        return [Choice(self.model, stage, t[0], x, s, stage.table(context)) for x, s, context in blocks]

    def best(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
        """The control (B, n, l) and the value (B, n), less the stage's level."""
        a, value = zip(*(self._searcher(choice) for choice in self.choices(k, t, x, context, s)))
        return torch.cat(a), torch.cat(value)

    def values(self, paths: Paths, context: Tensor, steps: list[int]) -> Tensor:
        t, x, _, s = paths.points
        found = [self.best(k, t[k], x[k, :, None], context[k], s[k])[1][:, 0] + self.stages[k].level for k in steps]
        paid = self.model.stopping_reward(t[steps], x[steps], s[steps]) if self.model.can_stop else -torch.inf
        return torch.stack(found).clamp(min=paid)

    @cached_property
    def _searcher(self) -> Searcher:
        return Searcher(self.search, [stage.grid for stage in self.stages])

    @cached_property
    def _stack(self) -> Stack:
        return Stack(self.stages, weights=False)

    @cached_property
    def _tables(self) -> Tensor | None:
        """(N, 1, nodes), if no context tells anything."""
        return padded([v.weights for v in self.stages]) if all(len(v.weights) == 1 for v in self.stages) else None

    @property
    def at_once(self) -> int:
        return super().at_once if self._tables is not None else max(1, _NUMBERS // self._searcher.size)

    def rule(self, context: Tensor, k: slice) -> Rule:
        stages, stack = self.stages[k], self._stack
        if self._tables is None:
            tables = context.new_zeros(*context.shape[:2], self._searcher.size)
            for j, stage in enumerate(stages):
                own = context[j :: len(stages)]
                tables[j :: len(stages), :, : stage.grid.size] = (
                    stage.table(own.flatten(0, 1)).expand(own.shape[:2].numel(), -1).unflatten(0, own.shape[:2])
                )
        inputs: list[Input] = [tables if self._tables is None else self._tables[k], *stack.inputs(k)]
        return Rule(
            lambda t, x, s, table, *rows: self._decide(stack.stage(*rows), t, x, s, table),
            inputs,
            ("table", self.search),
        )

    def _decide(self, stage: Stage, t: Tensor, x: Tensor, s: Tensor, table: Tensor) -> Tensor:
        a, value = self.search(Choice(self.model, stage, t[0], x[:, None], s, table))
        if not self.model.can_stop:
            return a[:, 0]
        return torch.cat([a[:, 0], (self.model.stopping_reward(t, x, s)[:, None] > value + stage.level).to(a)], 1)

    def after(self, k: int, t: Tensor, x: Tensor, a: Tensor, s: Tensor) -> list[Tensor]:
        """The coordinates of the post-decision state, each (B, 1, 1), for x (B, d) and a (B, l)."""
        stage = self.stages[k]
        return list(Choice(self.model, stage, t[0], x[:, None], s, stage.weights).after(a[:, None, None]))

    def read(
        self, k: int, z: list[Tensor], context: Tensor, news: Tensor | None = None, *, slope: bool = False
    ) -> Tensor:
        """C (B,) at z, or its `slope` (B, D). Given the surprises `news` (B, J), the same of the next value less C."""
        stage, found = self.stages[k], []
        rows = len(context) if news is None and len(stage.weights) == 1 else _block(stage)
        for block in (slice(i, i + rows) for i in range(0, len(context), rows)):
            here = [v[block] for v in z]
            if news is None:
                table = stage.table(context[block])
            elif stage.loadings.shape[1] == 1:  # the paths share each loading, so none needs a row of its own
                parts = [
                    self._read(stage, row, here, slope) * v[:, None] for row, v in zip(stage.loadings, news[block].T)
                ]
                found.append(sum(parts, news.new_zeros(len(here[0]), len(z) if slope else 1)))
                continue
            elif not slope and stage.grid.size > _GATHERED * 2 ** len(z):  # only the nodes around z are worked out
                near = stage.grid.read(stage.loadings.flatten(0, 1), [v.reshape(1, -1) for v in here], cautious=False)
                found.append((stage.terms(context[block], news[block]) * near.T).sum(1, keepdim=True))
                continue
            else:
                table = stage.surprise(context[block], news[block])
            found.append(self._read(stage, table, here, slope))
        return torch.cat(found) if slope else torch.cat(found)[:, 0]

    def _read(self, stage: Stage, table: Tensor, z: list[Tensor], slope: bool) -> Tensor:
        return (stage.grid.slope(table, z) if slope else stage.grid.read(table, z, cautious=False)).flatten(1)

    def at(self, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> Point:
        model, (a, value) = self.model, (v[:, 0] for v in self.best(k, t, x[:, None], context, s))
        z, psi = self.after(k, t, x, a, s), [x[:, :0]]
        p = self.read(k, z, context, slope=True)[:, : model.state_dim]
        # The loading on ΔW is p·σ + ψ.
        for unit in torch.eye(model.common_dim, len(self.stages[k].loadings)).to(x):
            moved = (p * model.shock_of(t, x, a, s, unit[: model.common_dim] * model.dt**0.5)).sum(-1)
            psi.append((self.read(k, z, context, unit.expand(len(x), -1)) - moved)[:, None] / model.dt**0.5)
        point = Point(value + self.stages[k].level, p, torch.cat(psi, -1), a)
        return or_stopping(model, point, t, x, s) if model.can_stop else point

    def martingale(self, paths: Paths, context: Tensor) -> Tensor:
        total = super().martingale(paths, context)
        if len(self.stages[0].loadings):
            news, running = surprises(paths.dw, paths.dw_private, self.model.dt), paths.running
            for k, point in enumerate(zip(*paths.points)):
                total += self.read(k, self.after(k, *point), context[k], news[k]).nan_to_num(0.0, 0.0, 0.0) * running[k]
        return total

    def graph(self) -> Decide:
        stack = Stack(self.stages)
        return lambda k, t, x, context, s: self._decide(stage := stack.at(k), t, x, s, stage.table(context))

    def tensors(self) -> dict[str, Tensor]:
        return pack(self.stages, self.search, self.recall)


def or_stopping(model: Model, point: Point, t: Tensor, x: Tensor, s: Tensor) -> Point:
    """Where stopping pays more than going on, v is the stopping reward, and no noise is left to matter."""
    with torch.enable_grad():
        paid = model.stopping_reward(t, x := x.clone().requires_grad_(), s)
        (slope,) = gradients(paid[paid > point.value].sum(), [x])
    stops = (paid > point.value)[:, None]
    return Point(
        point.value.maximum(paid.detach()), slope.where(stops, point.gradient), point.psi * ~stops, point.control
    )


def _block(stage: Stage) -> int:
    return max(1, _NUMBERS // stage.grid.size) * (1 if stage.weights.is_cpu else 16)
