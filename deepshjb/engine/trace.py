"""Tracing: a function runs once on one path, and each of torch's operations adds its nodes to a graph."""

import traceback
from collections.abc import Callable, Sequence
from contextvars import ContextVar
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode, _disable_current_modes

from .graph import Graph, Ids, Untraceable, Values
from .operands import NeedsFloat64, Operand, Operands
from .rules import MOVES, RULES, SELECTIONS, SHAPED

TRACER: ContextVar["Tracer | None"] = ContextVar("tracer", default=None)

_TYPES = {torch.float32, torch.float64, torch.bool, torch.int32, torch.int64}
_ESCAPES = {"numpy", "__array__", "tolist", "__dlpack__"}
_LOOKS = {"_local_scalar_dense", "equal", "is_nonzero", "allclose"}
_PACKAGES = Path(torch.__file__).parent, Path(np.__file__).parent, Path(__file__).parent


class Trace(NamedTuple):
    graph: Graph
    outputs: list[Ids]
    dtypes: list[torch.dtype]  # of the outputs
    constants: list[Tensor]  # flat arrays that follow the inputs
    shared: list[bool]  # for the inputs and those arrays
    holds_weights: bool  # whether a constant requires a gradient, which the graph cannot give
    has_hurried: bool  # see `flow.may_hurry`


def trace(function: Callable[..., Sequence[Tensor]], inputs: list[Tensor], shared: list[bool], hurries: bool) -> Trace:
    """`inputs` are those of one step and one path, and some are `shared` by all paths.

    A step that computes anything in float64 gets a graph of that type, which rounds where torch has float32.
    """
    try:
        wide = any(v.dtype == torch.float64 for v in inputs)
        return _trace(function, inputs, shared, hurries, np.float64 if wide else np.float32)
    except NeedsFloat64:
        return _trace(function, inputs, shared, hurries, np.float64)


def _trace(
    function: Callable[..., Sequence[Tensor]], inputs: list[Tensor], shared: list[bool], hurries: bool, dtype: Any
) -> Trace:
    inputs = [v.detach().clone(memory_format=torch.contiguous_format) for v in inputs]
    operands = Operands(Graph(dtype), inputs, shared)
    token = TRACER.set(tracer := Tracer(operands, hurries))
    try:
        with np.errstate(all="ignore"):
            with torch.no_grad(), _Escapes(tracer), tracer:
                outputs = function(*inputs)
            ids = [operands.ids(v).copy() for v in outputs]
    finally:
        TRACER.reset(token)
    if tracer.failure:  # the function has caught it, and gone another way than it would in torch
        raise tracer.failure
    return Trace(
        operands.graph,
        ids,
        [v.dtype for v in outputs],
        operands.constants,
        operands.shared,
        tracer.holds_weights,
        tracer.has_hurried,
    )


@cache
def _kind(func: Any) -> tuple[str, str, bool]:
    """An operation's name, how it is traced, and whether it works in place."""
    full = func.overloadpacket.__name__
    name = full if full.endswith("__") else full.removesuffix("_")
    # A composite, such as `reshape`, may copy after all.
    is_composite = func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd)
    is_view = func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags
    kinds = {
        "random": torch.Tag.nondeterministic_seeded in func.tags,
        "shaped": name in SHAPED,
        "view": is_view and not is_composite and func != torch.ops.aten.view.dtype,
        "ruled": func.namespace == "aten" and (name in RULES or name in MOVES),
    }
    return name, next((kind for kind, holds in kinds.items() if holds), "other"), name != full


def _tensors(arguments: Any) -> list[Tensor]:
    found = []
    for one in arguments:
        if isinstance(one, Tensor):
            found.append(one)
        elif isinstance(one, (list, tuple)):
            found += [v for v in one if isinstance(v, Tensor)]
    return found


def _mapped(function: Callable[[Any], Any], arguments: Any) -> list[Any]:
    return [[*map(function, one)] if isinstance(one, (list, tuple)) else function(one) for one in arguments]


class Tracer(TorchDispatchMode):
    """An operation on constants alone is simply run, and gives a constant."""

    def __init__(self, operands: Operands, hurries: bool) -> None:
        super().__init__()
        self.operands, self.graph, self.depth = operands, operands.graph, 0
        self.failure: Exception | None = None
        self.holds_weights, self.hurries, self.has_hurried = False, hurries, False

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        return False  # or torch would import dynamo, which takes seconds

    def refuse(self, reason: str) -> Exception:
        """With the innermost line outside torch and the engine."""
        own = (v for v in traceback.extract_stack() if not any(map(Path(v.filename).is_relative_to, _PACKAGES)))
        *_, frame = own
        place = f"{Path(frame.filename).name}, line {frame.lineno}, in {frame.name}"
        self.failure = self.failure or Untraceable(f"{place}: {reason}")
        return self.failure

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.depth += 1
        try:
            return self._run(func, args, kwargs or {})
        except Untraceable as error:
            raise self.refuse(str(error)) from None
        except NeedsFloat64 as error:
            self.failure = self.failure or error
            raise
        finally:
            self.depth -= 1

    def _run(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        name, kind, is_in_place = _kind(func)
        if kind == "random":
            raise Untraceable("it draws random numbers")
        given = _tensors([*args, *kwargs.values()])
        constants = [v for v in given if not self.operands.is_traced(v)]
        self.holds_weights |= any(v.requires_grad and v.numel() for v in constants)
        if kind == "shaped" or len(constants) == len(given):
            return func(*args, **kwargs).zero_() if "empty" in name else func(*args, **kwargs)
        if kind == "view":
            return func(*args, **kwargs)
        if kind == "other":
            return self._decomposed(func, args, kwargs)

        options = {key: value for key, value in kwargs.items() if key != "out"}
        is_single = not any(v.dtype == torch.float64 for v in [v for v in given if v.ndim] or given)
        found = self._moved(func, args, options) if name in MOVES else self._ruled(name, args, options, is_single)
        for target in _tensors([kwargs.get("out"), args[0] if is_in_place else None]):
            self.operands.computed(target)
        out = func(*args, **kwargs)
        for tensor, values in zip(_tensors([out]), found if isinstance(found, list | tuple) else [found]):
            if tensor.numel():
                self._write(tensor, values, is_exact=name in MOVES or name in SELECTIONS)
        return out

    def _decomposed(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Torch can write most of its other operations in simpler ones."""
        from torch._decomp import decomposition_table

        if func.overloadpacket.__name__ in _LOOKS:
            raise Untraceable("it reads a tensor's value in Python, as an `if` or `.item()` does. Use torch.where")
        if torch.Tag.dynamic_output_shape in func.tags:
            raise Untraceable(f"the shape of {func.overloadpacket.__name__} depends on the data. Use torch.where")
        with self:
            if (found := func.decompose(*args, **kwargs)) is not NotImplemented:
                return found
            if func in decomposition_table and func.namespace == "aten":
                return decomposition_table[func](*args, **kwargs)
        raise Untraceable(f"the operation {func.overloadpacket.__name__} has no rule")

    def _ruled(self, name: str, args: Any, options: dict[str, Any], is_single: bool) -> Any:
        def operand(value: Any) -> Any:
            if isinstance(value, Tensor):
                is_rounded = is_single and value.dtype == torch.float64 and name != "_to_copy"
                if is_rounded and not self.operands.is_traced(value):
                    value = value.float()
                return Operand(self.operands, value)
            return float(np.float32(value)) if is_single and isinstance(value, float) else value

        return RULES[name](*_mapped(operand, args), **dict(zip(options, _mapped(operand, options.values()))))

    def _moved(self, func: Any, args: Any, options: dict[str, Any]) -> list[Values]:
        ids = _mapped(lambda v: torch.tensor(self.operands.ids(v), device="cpu") if isinstance(v, Tensor) else v, args)
        return [Values(self.graph, v.numpy()) for v in _tensors([func(*ids, **options)])]

    def _write(self, tensor: Tensor, values: Values | None, *, is_exact: bool) -> None:
        if tensor.dtype not in _TYPES:
            raise Untraceable(f"it computes in {tensor.dtype}")
        if tensor.dtype == torch.float64 and self.graph.dtype is np.float32:
            raise NeedsFloat64
        if values is None:  # a by-product that has no rule, and that must not pass for a constant
            values = self.graph.constant(np.nan).then("abs") + self.graph.constant(np.inf).then("exact")
        elif tensor.dtype == torch.float32 and self.graph.dtype is np.float64 and not is_exact:
            values = values.then("single")
        elif tensor.dtype in (torch.int32, torch.int64) and not is_exact:
            values = values.then("exact")
        self.operands.write(tensor, values.ids)

    def loop(self, body: Callable[..., Sequence[Tensor]], state: Sequence[Tensor]) -> list[Tensor]:
        """Repeat state = body(*state), once and then for as long as anything in its last tensor is true."""
        graph, operands, mark = self.graph, self.operands, len(self.graph.nodes)

        def like(tensors: Sequence[Tensor], nodes: list[int]) -> list[Tensor]:
            found = [v.detach().clone(memory_format=torch.contiguous_format) for v in tensors]
            for one, ids in zip(found, np.split(np.array(nodes), np.cumsum([v.numel() for v in found]))):
                operands.write(one, ids) if one.numel() else None
            return found

        def flat(tensors: Sequence[Tensor]) -> list[int]:
            return [i for v in tensors for i in operands.ids(v).ravel().tolist()]

        with _disable_current_modes(), torch._C.DisableTorchFunction():
            variables = [graph.add("variable", (first,), (mark, i)) for i, first in enumerate(flat(state))]
            begin, state = graph.add("begin", (), mark), like(state, variables)
        state = body(*state)
        going = state[-1].any()
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            end = graph.add("end", (begin, *flat([going]), *variables, *flat(state)))
            return like(state, [graph.add("result", (variable, end)) for variable in variables])

    def require(self, holds: Tensor) -> None:
        """Flag the path unless all of this is true."""
        holds = holds.all()
        with _disable_current_modes(), torch._C.DisableTorchFunction():
            self.graph.effects.append(int(Operand(self.operands, holds).choose(0, np.inf).then("exact").ids))


class _Escapes(TorchFunctionMode):
    """The ways out of torch that the dispatcher never sees."""

    def __init__(self, tracer: Tracer) -> None:
        super().__init__()
        self.tracer = tracer

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        tracer = self.tracer
        if getattr(func, "__name__", "") in _ESCAPES and not tracer.depth and tracer.operands.is_traced(args[0]):
            raise tracer.refuse("it takes a tensor's values out of torch, as NumPy or `.tolist()` does")
        if func is torch.nn.functional.one_hot:  # torch's own reads the values, only to check them
            return self._one_hot(*args, **kwargs or {})
        return func(*args, **kwargs or {})

    def _one_hot(self, index: Tensor, num_classes: int = -1) -> Tensor:
        if num_classes < 0:
            return torch.nn.functional.one_hot(index)
        self.tracer.require((index >= 0) & (index < num_classes))
        return (index[..., None] == torch.arange(num_classes, device=index.device)).long()
