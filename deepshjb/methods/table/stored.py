"""A table as a few named tensors, for a run's folder and for an exported graph. Its stages differ in size."""

import math
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from ...memory.recall import Recall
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
    found, parts = {f"recall.{name}": v for name, v in recall.state_dict().items()}, [_parts(v) for v in stages]
    found["nested"] = torch.tensor(any(stage.features.nested for stage in stages))
    for name in parts[0]:
        found[f"stages.{name}"] = torch.cat([one[name].flatten() for one in parts])
        found[f"shapes.{name}"] = torch.tensor([one[name].shape for one in parts], dtype=torch.long)
    return found | {
        f"search.{name}": torch.as_tensor(value)
        for name, value in (search._asdict() if search else {}).items()
        if name != "points"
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


def stacked(stages: list[Stage]) -> Callable[[Tensor], Stage]:
    """The stage of a step k (1,) that is not known in advance. All are padded to one size."""
    inputs, ranks = max(v.features.project.shape[1] for v in stages), max(v.features.sorts for v in stages)
    nested = any(stage.features.nested for stage in stages)
    parts = [_parts(_widened(stage, inputs, ranks)) for stage in stages]
    counts, columns = torch.tensor([stage.grid.counts for stage in stages], dtype=torch.long), {}
    for name in parts[0]:
        shape = [max(sizes) for sizes in zip(*(one[name].shape for one in parts))]
        filler = torch.finfo(parts[0][name].dtype).max if name.startswith("axis") else 0
        columns[name] = parts[0][name].new_full((len(parts), *shape), filler)
        for row, one in zip(columns[name], parts):
            row[tuple(map(slice, one[name].shape))] = one[name]

    def stage_at(k: Tensor) -> Stage:
        sizes = counts[k][0].unbind() if counts.numel() else ()  # torch cannot load an operation without outputs
        return _stage({name: v[k][0] if v.numel() else v[0] for name, v in columns.items()}, nested, sizes)

    return stage_at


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
