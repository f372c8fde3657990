"""A table as a few named tensors, for a run's folder and for one graph of all steps. Its stages differ in size."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import torch
from torch import Tensor

from ...engine import Shared
from ...memory.recall import Recall
from ...model import Model
from ...settings import Memory
from ...simulation.policy import Policy
from .features import Features
from .grid import Grid
from .search import Search
from .stage import Stage

_ARRAYS = [name for name in Features._fields if name != "nested"]


def _parts(stage: Stage) -> dict[str, Tensor]:
    own = {name: getattr(stage, name) for name in ("weights", "level", "loadings", "bends")}
    own["calm"] = stage.usual_factors  # the run format has this name
    own |= {name: getattr(stage.features, name) for name in _ARRAYS}
    return own | {f"axis{i}": axis for i, axis in enumerate(stage.grid.axes)}


def _stage(parts: dict[str, Tensor], nested: bool, counts: Sequence[Tensor] | None = None) -> Stage:
    axes = [parts[f"axis{i}"] for i in range(sum(name.startswith("axis") for name in parts))]
    grid = Grid.of(axes) if counts is None else Grid(axes, counts)
    features = Features(**{name: parts[name] for name in _ARRAYS}, nested=nested)
    return Stage(grid, parts["calm"], features, parts["weights"], parts["level"], parts["loadings"], parts["bends"])


def pack(stages: list[Stage], search: Search | None, recall: Recall) -> dict[str, Tensor]:
    """Each part of the stages is one flat array, beside its shapes."""
    found = {f"recall.{name}": v for name, v in recall.state_dict().items()}
    parts = [_parts(v) for v in stages]
    found["nested"] = torch.tensor(any(stage.features.nested for stage in stages))
    for name in parts[0]:
        found[f"stages.{name}"] = torch.cat([one[name].flatten() for one in parts])
        found[f"shapes.{name}"] = torch.tensor([one[name].shape for one in parts], dtype=torch.long)
    return found | {
        f"search.{name}": torch.as_tensor(value)
        for name, value in (search._asdict() if search else {}).items()
        if name != "points" and value is not None
    }


def unpack(tensors: dict[str, Tensor], like: Tensor) -> tuple[list[Stage], Search | None, dict[str, Tensor]]:
    """The inverse of `pack`, with the state of the `Recall`."""

    def named(prefix: str) -> dict[str, Tensor]:
        return {key.removeprefix(prefix): v for key, v in tensors.items() if key.startswith(prefix)}

    columns = {}
    for name, flat in named("stages.").items():
        shapes = tensors[f"shapes.{name}"].tolist()
        # Copies, since a matrix product may round by where its operands lie, and a resume must be exact.
        columns[name] = [
            v.view(shape).clone() for v, shape in zip(flat.to(like).split([*map(math.prod, shapes)]), shapes)
        ]
    search = {name: v.to(like) if v.ndim else v.item() for name, v in named("search.").items()}
    stages = [_stage(dict(zip(columns, row)), bool(tensors["nested"])) for row in zip(*columns.values())]
    return stages, Search(**search) if search else None, named("recall.")  # type: ignore[arg-type]


class Stack:
    """All stages, padded to one size. Without `weights`, only what a search needs beside its table is kept."""

    def __init__(self, stages: list[Stage], *, weights: bool = True) -> None:
        inputs = max(v.features.project.shape[1] for v in stages)
        ranks = max(v.features.sorts for v in stages)
        self.nested = any(stage.features.nested for stage in stages)
        parts = [_parts(_widened(stage, inputs, ranks) if weights else bare(stage)) for stage in stages]
        self.columns = {name: padded([one[name] for one in parts], name.startswith("axis")) for name in parts[0]}
        counts = [
            (v < torch.finfo(v.dtype).max).sum(1, keepdim=True)
            for name, v in self.columns.items()
            if name.startswith("axis")
        ]
        self.columns["counts"] = torch.cat(
            [self.columns["level"].new_zeros(len(stages), 0, dtype=torch.long), *counts], 1
        )

    def inputs(self, k: slice) -> list[Shared]:
        """Of the steps k, for the engine."""
        return [Shared(column[k]) for column in self.columns.values()]

    def stage(self, *rows: Tensor) -> Stage:
        """From one step's rows of the `inputs`."""
        sizes = rows[-1].unbind() if rows[-1].numel() else ()  # torch cannot load an operation without outputs
        return _stage(dict(zip(self.columns, rows)), self.nested, sizes)

    def at(self, k: Tensor) -> Stage:
        """At a step k (1,) that is not known in advance."""
        return self.stage(*(v[k][0] if v.numel() else v[0] for v in self.columns.values()))


def bare(stage: Stage) -> Stage:
    none = stage.level.new_zeros(0, 0)
    return stage._replace(features=Features(none, none, none, none, none), weights=none, loadings=none)


def padded(arrays: list[Tensor], are_axes: bool = False) -> Tensor:
    """Stacked. An axis goes on with the largest number, and anything else with 0."""
    shape = [max(sizes) for sizes in zip(*(one.shape for one in arrays))]
    found = arrays[0].new_full((len(arrays), *shape), torch.finfo(arrays[0].dtype).max if are_axes else 0)
    for row, one in zip(found, arrays):
        row[tuple(map(slice, one.shape))] = one
    return found


def _widened(stage: Stage, inputs: int, ranks: int) -> Stage:
    """The same function, with so many inputs and ranked ones, so that its hinges begin where the other stages' do."""
    features, own, ranked = stage.features, stage.features.project.shape[1], stage.features.sorts

    def spread(rows: Tensor, first: int) -> Tensor:
        head, middle, tail = rows.tensor_split([first + own, first + own + ranked])
        gaps = (rows.new_zeros(count, rows.shape[1]) for count in (inputs - own, ranks - ranked))
        return torch.cat([head, next(gaps), middle, next(gaps), tail])

    assert ranked in (0, ranks)  # or sorting would mix padding with real values
    features = features._replace(weight=spread(features.weight, 0))
    return stage._replace(features=features, weights=spread(stage.weights, 1), loadings=stage.loadings[:0, :0, :0])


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
