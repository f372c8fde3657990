"""Sums, extremes and sorting along an axis. Ties and NaN go as they do in torch."""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np

from .graph import Values, join, stack
from .special import exp, log, power

Dims = int | Sequence[int] | None
Pair = tuple[Values, Values]  # values, and their indices


def _axes(x: Values, dim: Dims) -> list[int]:
    dims = [dim] if isinstance(dim, int) else dim or range(len(x.shape))
    return sorted({axis % len(x.shape) for axis in dims}) if x.shape else []


def _front(x: Values, dim: Dims) -> Values:
    """With these axes as one first axis. The others keep their places, so the result broadcasts against x."""
    axes = _axes(x, dim)
    shape = math.prod(x.shape[axis] for axis in axes), *(1 if i in axes else n for i, n in enumerate(x.shape))
    return x.moved(lambda ids: np.moveaxis(ids, axes, range(len(axes))).reshape(shape))


def _back(rows: Values, dim: int) -> Values:
    """The inverse of `_front`."""
    return rows.moved(lambda ids: ids.swapaxes(0, 1 + dim % (ids.ndim - 1))[0] if ids.ndim > 1 else ids[0])


def reduced(op: str, x: Values, dim: Dims = None) -> Values:
    """In pairs, which is both accurate and parallel."""
    rows = _front(x, dim)
    if not rows.shape[0]:
        return x.graph.constant(np.full(rows.shape[1:], float(op in ("mul", "min"))))
    while (count := rows.shape[0]) > 1:
        rows = join([rows[: count - 1 : 2].then(op, rows[1::2]), rows[count // 2 * 2 :]])
    return rows[0]


def mean(x: Values, dim: Dims = None) -> Values:
    return reduced("add", x, dim) / _front(x, dim).shape[0]


def variance(x: Values, dim: Dims = None, *, correction: float | None = None, keepdim: bool = False) -> Values:
    miss, lost = x - mean(x, dim), 1 if correction is None else correction
    return reduced("add", miss * miss, dim) / max(_front(x, dim).shape[0] - lost, 0)


def norm(x: Values, order: float = 2, dim: Dims = None, keepdim: bool = False, **_: Any) -> Values:
    if math.isinf(order):
        return reduced("max" if order > 0 else "min", abs(x), dim)
    if not order:
        return reduced("add", ~x.equals(0), dim)
    return power(reduced("add", power(abs(x), x.graph.constant(order)), dim), x.graph.constant(1 / order))


def logsumexp(x: Values, dim: Dims, keepdim: bool = False) -> Values:
    top = reduced("max", x, dim)
    top = abs(top).equals(math.inf).choose(0, top)
    return top + log(reduced("add", exp(x - top), dim))


def softmax(x: Values, dim: int, half_to_float: bool = False) -> Values:
    weights = exp(x - reduced("max", x, dim))
    return weights / reduced("add", weights, dim)


def log_softmax(x: Values, dim: int, half_to_float: bool = False) -> Values:
    below = x - reduced("max", x, dim)
    return below - log(reduced("add", exp(below), dim))


def running(op: str, x: Values, dim: int) -> Values:
    rows = _front(x, dim)
    return _back(stack(list(accumulate(map(rows.__getitem__, range(rows.shape[0])), lambda a, b: a.then(op, b)))), dim)


def _indexed(x: Values, dim: Dims) -> Pair:
    rows = _front(x, dim)
    numbers = x.graph.constant(np.arange(rows.shape[0]))
    return rows, numbers.moved(lambda ids: np.broadcast_to(ids.reshape(-1, *[1] * len(x.shape)), rows.shape).copy())


def _better(op: str, first: Pair, second: Pair) -> Pair:
    """The first wins a tie, and NaN beats every number."""
    (a, i), (b, j) = first, second
    return a.then(op, b), (b <= a if op == "max" else b >= a).choose(i, a.equals(a).choose(j, i))


def extreme(op: str, x: Values, dim: int | None = None) -> Pair:
    rows, places = _indexed(x, dim)
    while (count := rows.shape[0]) > 1:
        even = slice(0, count - 1, 2)
        odd = slice(1, None, 2)
        rest = slice(count // 2 * 2, None)
        best, where = _better(op, (rows[even], places[even]), (rows[odd], places[odd]))
        rows, places = join([best, rows[rest]]), join([where, places[rest]])
    return rows[0], places[0]


def running_extreme(op: str, x: Values, dim: int) -> Pair:
    """Here the later one wins a tie."""
    rows, places = _indexed(x, dim)
    found = accumulate(((rows[i], places[i]) for i in range(rows.shape[0])), lambda a, b: _better(op, b, a))
    values, indices = (_back(stack(list(column)), dim) for column in zip(*found))
    return values, indices


def _comparisons(count: int) -> Iterator[list[list[int]]]:
    """The rounds of Batcher's odd-even merge sort, each as the lower and the upper places of its pairs."""
    for merged in (2**i for i in range((count - 1).bit_length())):
        for gap in (merged >> i for i in range(merged.bit_length())):
            starts = (j + i for j in range(gap % merged, count - gap, 2 * gap) for i in range(gap))
            lower = [i for i in starts if i + gap < count and i // (2 * merged) == (i + gap) // (2 * merged)]
            yield [lower, [i + gap for i in lower]]


def sort(x: Values, dim: int = -1, descending: bool = False, part: slice = slice(None), **_: Any) -> Pair:
    """Stable, with NaN as the largest. Of the result, only the `part` along the axis is given."""
    rows, places = _indexed(x, dim)
    rows = rows.moved(np.copy)
    for lower, upper in _comparisons(rows.shape[0]):
        a, b, i, j = rows[lower], rows[upper], places[lower], places[upper]
        large = a.maximum(b)
        a_is_large = a.equals(large) | a.is_nan()
        b_is_large = b.equals(large) | b.is_nan()
        small = a_is_large.choose(b, a)
        wrong = b_is_large - a_is_large if descending else a_is_large - b_is_large
        swap = wrong.then("fma", 2, i > j) > 0
        rows.ids[lower], rows.ids[upper] = (v.ids for v in ((large, small) if descending else (small, large)))
        places.ids[lower] = swap.choose(j, i).ids
        places.ids[upper] = swap.choose(i, j).ids
    return _back(rows[part], dim), _back(places[part], dim)


def median(x: Values, dim: int | None = None, keepdim: bool = False) -> Pair | Values:
    """The lower of two middle values, or NaN if there is one."""
    if dim is None:
        return median(x.moved(np.ravel), 0)[0]
    middle, (top, place) = (x.shape[dim] - 1) // 2, extreme("max", x, dim)
    values, indices = sort(x, dim, part=slice(middle, middle + 1))
    return top.is_nan().choose(top, values), top.is_nan().choose(place, indices)


def extreme_rule(op: str) -> Callable[..., Any]:
    """torch's `max` and `min` take another tensor, or an axis, or neither."""

    def rule(x: Values, dim: Any = None, keepdim: bool = False) -> Any:
        if isinstance(dim, Values):
            return x.then(op, dim)
        return reduced(op, x) if dim is None else extreme(op, x, dim)

    return rule
