"""The engine's language: the arithmetic of one step on one path, as a graph of scalars.

Every scalar has the graph's floating type. Truth values are 0 and 1, and integers are exact or the path is flagged.
"""

import math
import operator
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

MOST_NODES = 400_000  # a larger step spends its time inside torch's own operations, so tracing would gain little

Ids = np.ndarray  # of node numbers
Node = tuple[str, tuple[int, ...], Any]  # the operation, its operands, and whatever else it needs

ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "div": operator.truediv,
    "fma": lambda a, b, c: float(a) * float(b) + float(c),
    "max": np.maximum,
    "min": np.minimum,
    "lt": operator.lt,
    "le": operator.le,
    "eq": operator.eq,
    "where": lambda test, a, b: a if test else b,
    "neg": operator.neg,
    "abs": abs,
    "sqrt": np.sqrt,
    "floor": np.floor,
    "round": np.rint,
    "exp": np.exp,
    "log": np.log,
    "single": np.float32,  # rounds to float32
    "exact": operator.pos,  # flags the path if an integer of this size may have lost digits
}
ZERO, ONE = 0, 1  # the first two nodes. Torch's own padding with 0 therefore works on arrays of node numbers


class Untraceable(Exception):
    """In words, what the graph cannot hold."""


class Place(NamedTuple):
    """Evenly spaced numbers in one of the arrays that a step is given."""

    array: int
    offset: int
    stride: int
    size: int


class Graph:
    """Equal nodes are made once, and what is known beforehand is worked out at once.

    Besides `ARITHMETIC`, the operations are:

        number           a constant
        input            one number of an array
        read             one number of a `Place`, at an index
        table, pick      a list of nodes, and one of them at an index
        product, row     a matrix that all paths share times a list of nodes, and one row of the result
        outer            one entry of the outer product of two lists of nodes
        variable, begin, end, result    a loop
    """

    def __init__(self, dtype: type[np.floating]) -> None:
        self.dtype, self.nodes, self.known = dtype, list[Node](), dict[Node, int]()
        self.numbers: dict[int, Any] = {}
        self._by_value: dict[float, int] = {}
        self.effects: list[int] = []  # nodes that run although nothing reads them
        self.largest_integer = 2.0 ** (np.finfo(dtype).nmant + 1)
        self.number(0.0)
        self.number(1.0)

    def add(self, op: str, operands: tuple[int, ...] = (), detail: Any = None) -> int:
        node = op, operands, detail
        if (found := self.known.get(node)) is None:
            found = self.known[node] = len(self.nodes)
            self.nodes.append(node)
        return found

    def number(self, value: float) -> int:
        if value and (found := self._by_value.get(value)):
            return found
        rounded = self.dtype(value)
        found = self.add("number", (), float(rounded).hex())
        self.numbers[found], self._by_value[value] = rounded, found
        return found

    def compute(self, op: str, operands: tuple[int, ...]) -> int:
        """A product with 0 is kept, since it is NaN where the other factor is not finite."""
        numbers = self.numbers
        if not numbers.keys().isdisjoint(operands):
            if all(i in numbers for i in operands):
                value = ARITHMETIC[op](*(numbers[i] for i in operands))
                if op != "exact" or abs(value) < self.largest_integer:
                    return self.number(value)
            a, b = operands[0], operands[-1]
            if (op, b) in (("add", ZERO), ("sub", ZERO), ("mul", ONE), ("div", ONE)):
                return a
            if (op, a) in (("add", ZERO), ("mul", ONE)):
                return b
            if op == "where" and a in numbers:
                return operands[1] if numbers[a] else b
            if op == "fma" and ONE in operands[:2]:
                return self.compute("add", (operands[1] if a == ONE else a, b))
            if op == "fma" and b == ZERO:
                return self.compute("mul", operands[:2])
            if op in ("max", "min") and numbers.get(b) == (-math.inf if op == "max" else math.inf):
                return a
        if op in ("where", "max", "min") and operands[-2] == operands[-1]:
            return operands[-1]
        return self.add(op, operands)

    def require_room(self, count: int) -> None:
        if len(self.nodes) + count > MOST_NODES:
            raise Untraceable(f"one step of one path takes more than {MOST_NODES:,} operations")

    def values(self, ids: Iterable[int], shape: tuple[int, ...]) -> "Values":
        return Values(self, np.array(list(ids), dtype=np.int64).reshape(shape))

    def constant(self, array: Any) -> "Values":
        if isinstance(array, (int, float)):
            return Values(self, np.array(self.number(array)))
        array = np.asarray(array, dtype=np.float64)
        self.require_room(array.size)
        return self.values(map(self.number, array.ravel().tolist()), array.shape)

    def apply(self, op: str, *operands: Any) -> "Values":
        """An operation of `ARITHMETIC` on `Values` and numbers, which broadcast."""
        arrays = [v.ids if isinstance(v, Values) else self.constant(v).ids for v in operands]
        shape = np.broadcast(*arrays).shape
        self.require_room(size := math.prod(shape))
        columns = []
        for ids in arrays:
            if 1 < ids.size != size:
                ids = ids + np.zeros(shape, np.int64)  # quicker than `broadcast_to`
            columns.append(ids.ravel().tolist() * (size if ids.size == 1 else 1))
        return self.values([self.compute(op, row) for row in zip(*columns)], shape)

    def read(self, place: Place, index: int) -> int:
        """An index beyond the place flags the path."""
        if 0 <= self.numbers.get(index, -1) < place.size:
            return self.add("input", (), (place.array, place.offset + int(self.numbers[index]) * place.stride))
        return self.add("read", (index,), place)

    def pick(self, table: int, index: int) -> int:
        """Likewise."""
        entries = self.nodes[table][1]
        if 0 <= self.numbers.get(index, -1) < len(entries):
            return entries[int(self.numbers[index])]
        return self.add("pick", (index, table))

    def product(self, column: tuple[int, ...], first_row: Place, spacing: int, rows: int) -> range:
        """Of a matrix whose rows lie `spacing` apart."""
        self.require_room(rows)
        product = self.add("product", column, (first_row, spacing, rows))
        for row in range(rows):
            self.add("row", (product,), row)
        return range(product + 1, product + 1 + rows)

    def outer(self, left: tuple[int, ...], right: tuple[int, ...]) -> "Values":
        """Its entries share one node, since a weight's gradient is summed over the paths without forming them."""
        first, count = len(self.nodes), len(left) * len(right)
        self.require_room(count)
        self.nodes += [("outer", (), (first, left, right))] * count
        return Values(self, np.arange(first, first + count).reshape(len(left), len(right)))


def _operator(op: str, *, swapped: bool = False) -> Callable[["Values", Any], "Values"]:
    return lambda a, b: a.graph.apply(op, *((b, a) if swapped else (a, b)))


class Values:
    """An array of nodes, with NumPy's operators. `~`, `&` and `|` are for truth values."""

    def __init__(self, graph: Graph, ids: Ids) -> None:
        self.graph, self._ids = graph, ids

    @property
    def ids(self) -> Ids:
        return self._ids

    @property
    def shape(self) -> tuple[int, ...]:
        return self.ids.shape

    __add__, __radd__ = _operator("add"), _operator("add", swapped=True)
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __mul__, __rmul__ = _operator("mul"), _operator("mul", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)
    __and__, __or__ = _operator("mul"), _operator("max")
    equals, maximum, minimum = _operator("eq"), _operator("max"), _operator("min")

    def __invert__(self) -> "Values":
        return 1 - self

    def __neg__(self) -> "Values":
        return self.then("neg")

    def __abs__(self) -> "Values":
        return self.then("abs")

    def __getitem__(self, index: Any) -> "Values":
        return self.moved(lambda ids: ids[index])

    def then(self, op: str, *others: Any) -> "Values":
        return self.graph.apply(op, self, *others)

    def choose(self, yes: Any, no: Any) -> "Values":
        return self.then("where", yes, no)

    def is_nan(self) -> "Values":
        return ~self.equals(self)

    def moved(self, function: Callable[[Ids], Any]) -> "Values":
        """The same nodes in other places, which costs nothing when the step runs."""
        return Values(self.graph, np.asarray(function(self.ids)))

    def known(self) -> float | None:
        """Its value, if all of it is one constant."""
        first = int(self.ids.flat[0]) if self.ids.size else ZERO
        return float(self.graph.numbers[first]) if first in self.graph.numbers and (self.ids == first).all() else None


def stack(parts: list[Values]) -> Values:
    """Along a new first axis."""
    return Values(parts[0].graph, np.stack([part.ids for part in parts]))


def join(parts: list[Values]) -> Values:
    """Along the first axis."""
    return Values(parts[0].graph, np.concatenate([part.ids for part in parts]))
