"""Reading and writing at indices that differ from path to path, and matrix products."""

import math
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import torch

from .graph import Ids, Place, Untraceable, Values, join, stack
from .operands import NeedsFloat64, Operand

_FEW = 8  # numbers: a constant of at most so many becomes nodes, and so does a matrix in a product
_OUTER = 16  # entries, from which an outer product is kept whole

Indices = Sequence[Operand | None]


def _take(source: Operand, first: Ids, index: Values, stride: int, size: int) -> Values:
    """The numbers at the offsets first + index·stride of the source's storage, for indices below `size`."""
    graph, operands = source.graph, source.operands
    if size >= graph.largest_integer:
        raise NeedsFloat64
    first, indices = np.broadcast_arrays(first, index.ids)
    graph.require_room(first.size)
    pairs = list(zip(first.ravel().tolist(), indices.ravel().tolist()))
    if (array := operands.array(source.tensor)) is not None:
        return graph.values([graph.read(Place(array, at, stride, size), i) for at, i in pairs], first.shape)
    nodes, steps = operands.computed(source.tensor), np.arange(size) * stride
    tables = {at: graph.add("table", tuple(nodes[at + steps].tolist())) for at in {at for at, _ in pairs}}
    return graph.values([graph.pick(tables[at], i) for at, i in pairs], first.shape)


def _in_range(index: Values, size: int) -> Values:
    """The same, but a path is flagged where it is not. Torch then plays that path, and raises its own error."""
    return index + ((index >= 0) & (index < size)).choose(0, math.inf).then("exact")


def gather(source: Operand, dim: int, index: Operand, *, sparse_grad: bool = False) -> Values:
    dim, offsets = dim % len(source.shape), source.operands.offsets(source.tensor)
    first = offsets[tuple(slice(1 if axis == dim else size) for axis, size in enumerate(index.shape))]
    return _take(source, first, index, source.tensor.stride(dim), source.shape[dim])


def _numeric(indices: Indices) -> list[Operand | None]:
    """With constant masks as the indices that they stand for."""
    found = list[Operand | None]()
    for one in indices:
        if one is None or one.tensor.dtype not in (torch.bool, torch.uint8):
            found.append(one)
        elif one.is_constant:
            found += map(one.view, one.tensor.nonzero(as_tuple=True))
        else:
            raise Untraceable("it selects by a mask, so a shape depends on the data. Use torch.where")
    return found


def _locate(offsets: Ids, indices: Indices) -> tuple[Ids, Values | None, int, int]:
    """What `_take` needs for advanced indexing, or the offsets alone if all indices are constant."""
    indices = _numeric(indices)
    key: list[Any] = [
        slice(None) if v is None else v.tensor.cpu().numpy() if v.is_constant else np.zeros(v.shape, np.int64)
        for v in indices
    ]
    first = np.asarray(offsets[tuple(key)])
    axes = [axis for axis, v in enumerate(indices) if v is not None]
    moving = {axis: v for axis, v in enumerate(indices) if v is not None and not v.is_constant}
    if not moving:
        return first, None, 0, 0
    # The indices' own axes stay in their place if they are neighbours, and else come first.
    before = axes[0] if axes[-1] - axes[0] == len(axes) - 1 else 0
    after = first.ndim - before - max(key[axis].ndim for axis in axes)
    wrapped = {axis: (v < 0).choose(v + offsets.shape[axis], v)[(..., *[None] * after)] for axis, v in moving.items()}
    strides = {axis: offsets.strides[axis] // offsets.itemsize for axis in moving}
    if len(moving) == 1:
        ((axis, only),) = wrapped.items()
        return first, only, strides[axis], offsets.shape[axis]
    total = reduce(Values.__add__, (_in_range(v, offsets.shape[axis]) * strides[axis] for axis, v in wrapped.items()))
    return first, total, 1, 1 + sum((offsets.shape[axis] - 1) * stride for axis, stride in strides.items())


def index(source: Operand, indices: Indices) -> Values:
    first, moving, stride, size = _locate(source.operands.offsets(source.tensor), indices)
    return _take(source, first, source.graph.constant(0) if moving is None else moving, stride, max(size, 1))


def along(dim: int, one: Operand, of: Operand) -> Indices:
    """One index as `Indices`."""
    return [*[None] * (dim % len(of.shape)), one]


def index_put(target: Operand, indices: Indices, values: Values, accumulate: bool = False) -> Values:
    graph, shape, mask = target.graph, target.shape, indices[-1]
    is_mask = mask is not None and mask.tensor.dtype == torch.bool and not mask.is_constant
    if mask is not None and is_mask and not any(indices[:-1]) and math.prod(values.shape) == 1:
        rest = len(shape) - len(indices) + 1 - len(mask.shape)
        value = values.moved(np.squeeze)
        return mask[(..., *[None] * rest)].choose(target + value if accumulate else value, target)
    places = np.arange(math.prod(shape))
    first, moving, stride, size = _locate(places.reshape(shape), indices)
    found = target.moved(np.ndarray.flatten)
    values = values.moved(lambda ids: _spread(ids, first.shape))
    if moving is None:
        ids = found.ids
        for at, value in zip(first.ravel().tolist(), values.ids.tolist()):
            ids[at] = graph.compute("add", (int(ids[at]), value)) if accumulate else value
        return found
    moving = _in_range(moving, size).moved(lambda ids: _spread(ids, first.shape))
    for i, at in enumerate(first.ravel().tolist()):
        hit = moving[i].equals(np.arange(size))
        old = found[reach := at + np.arange(size) * stride]
        found.ids[reach] = (old + hit.choose(values[i], 0) if accumulate else hit.choose(values[i], old)).ids
    return found


def _spread(ids: Ids, shape: tuple[int, ...]) -> Ids:
    """Broadcast, and flat. Torch allows more leading axes of length 1 than NumPy does."""
    return np.broadcast_to(ids.reshape(ids.shape[max(0, ids.ndim - len(shape)) :]), shape).ravel()


def scatter(target: Operand, dim: int, index: Operand, source: Any, *, accumulate: bool = False) -> Values:
    dim, found, size = dim % len(target.shape), target.moved(np.copy), target.shape[dim]
    part, graph = tuple(map(slice, index.shape)), target.graph
    source = source[part] if isinstance(source, Values) else graph.constant(np.full(index.shape, source))
    places, values = (
        v.moved(lambda ids: np.moveaxis(ids, dim, 0)[..., None]) for v in (_in_range(index, size), source)
    )
    rows = found[(*part[:dim], slice(None), *part[dim + 1 :])].moved(lambda ids: np.moveaxis(ids, dim, -1))
    for j in range(index.shape[dim]):
        hit = places[j].equals(np.arange(size))
        rows.ids[...] = (rows + hit.choose(values[j], 0) if accumulate else hit.choose(values[j], rows)).ids
    return found


def searchsorted(edges: Operand, x: Any, *, right: bool = False, side: str | None = None, **options: Any) -> Values:
    """A binary search that takes the same steps for every x. NaN comes after all edges, as in torch."""
    if options.get("sorter") is not None:
        raise Untraceable("searchsorted with a sorter has no rule")
    graph, size = edges.graph, edges.shape[-1]
    x, found = x if isinstance(x, Values) else graph.constant(x), graph.constant(0)
    if not size:
        return found
    first = edges.operands.offsets(edges.tensor)[..., :1]
    stride = edges.tensor.stride(-1)
    left = size
    while left:
        half = left // 2
        edge = _take(edges, first + half * stride, found, stride, size - half)
        found = (x < edge if right or side == "right" else x <= edge).choose(found, found + (left - half))
        left = half
    return found


def matrix_product(a: Operand, b: Operand) -> Values:
    """(..., r, n) times (..., n, m), with the same leading axes."""
    graph, (*lead, rows, inner), columns = a.graph, a.shape, b.shape[-1]
    if lead:
        return stack([matrix_product(a.view(u), b.view(v)) for u, v in zip(a.tensor, b.tensor)])
    if not inner:
        return graph.constant(0)
    if inner > 1 and (array := _shared_array(b)) is not None:
        return _times_shared(a, b, array)
    if inner > 1 and (array := _shared_array(a)) is not None:
        return _times_shared(b.view(b.tensor.T), a.view(a.tensor.T), array).moved(np.transpose)
    if inner == 1 and rows * columns >= _OUTER and not (a.is_constant or b.is_constant):
        return graph.outer(tuple(a.ids.ravel().tolist()), tuple(b.ids.ravel().tolist()))
    return reduce(lambda total, j: a[:, j, None].then("fma", b[j], total), range(inner), graph.constant(0))


def _shared_array(matrix: Operand) -> int | None:
    array = matrix.operands.array(matrix.tensor) if math.prod(matrix.shape) > _FEW else None
    return array if array is not None and matrix.operands.shared[array] else None


def _times_shared(rows: Values, matrix: Operand, array: int) -> Values:
    graph, (inner, columns), tensor = rows.graph, matrix.shape, matrix.tensor
    place = Place(array, int(tensor.storage_offset()), tensor.stride(0), inner)
    products = (graph.product(tuple(row), place, tensor.stride(1), columns) for row in rows.ids.tolist())
    return stack([graph.values(one, (columns,)) for one in products])


def solve(matrix: Values, sides: Values) -> Values:
    """(..., n, n) and (..., n, m), by Gauss and Jordan with row exchanges."""
    size, lead = matrix.shape[-1], np.broadcast_shapes(matrix.shape[:-2], sides.shape[:-2])
    parts = [
        v.moved(lambda ids: np.moveaxis(np.broadcast_to(ids, lead + ids.shape[-2:]), -1, 0)) for v in (matrix, sides)
    ]
    rows = [join(parts)[..., i] for i in range(size)]  # each (n + m, ...), less the columns that are done
    for i in range(size):
        for j in range(i + 1, size):
            swap = abs(rows[j][0]) > abs(rows[i][0])
            rows[i], rows[j] = swap.choose(rows[j], rows[i]), swap.choose(rows[i], rows[j])
        pivot = rows[i][1:] / rows[i][0]
        rows = [pivot if j == i else (-row[0]).then("fma", pivot, row[1:]) for j, row in enumerate(rows)]
    return stack(rows).moved(lambda ids: np.moveaxis(ids, (0, 1), (-2, -1)))
