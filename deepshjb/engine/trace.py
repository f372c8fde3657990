"""Tracing: a function runs once on one path, and each of torch's operations adds its nodes to a graph."""

import traceback
from collections.abc import Callable, Sequence
from contextvars import ContextVar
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
    holds_weights: bool  # whether a constant requires a gradient, which the graph cannot give


def trace(function: Callable[..., Sequence[Tensor]], inputs: list[Tensor], shared: list[bool]) -> Trace:
    """`inputs` are those of one step and one path, and some are `shared` by all paths.

    A step that computes anything in float64 gets a graph of that type, which rounds where torch has float32.
    """
    try:
        wide = any(v.dtype == torch.float64 for v in inputs)
        return _trace(function, inputs, shared, np.float64 if wide else np.float32)
    except NeedsFloat64:
        return _trace(function, inputs, shared, np.float64)


def _trace(function: Callable[..., Sequence[Tensor]], inputs: list[Tensor], shared: list[bool], dtype: Any) -> Trace:
    inputs = [v.detach().clone(memory_format=torch.contiguous_format) for v in inputs]
    operands = Operands(Graph(dtype), inputs, shared)
    token = TRACER.set(tracer := Tracer(operands))
    try:
        with np.errstate(all="ignore"):
            with torch.no_grad(), _Escapes(tracer), tracer:
                outputs = function(*inputs)
            ids = [operands.ids(v).copy() for v in outputs]
    finally:
        TRACER.reset(token)
    if tracer.failure:  # the function has caught it, and gone another way than it would in torch
        raise tracer.failure
    return Trace(operands.graph, ids, [v.dtype for v in outputs], operands.constants, tracer.holds_weights)


def _tensors(arguments: Any) -> list[Tensor]:
    flat = (v for one in arguments for v in (one if isinstance(one, list | tuple) else (one,)))
    return [v for v in flat if isinstance(v, Tensor)]


def _mapped(function: Callable[[Any], Any], arguments: Any) -> list[Any]:
    return [[*map(function, one)] if isinstance(one, list | tuple) else function(one) for one in arguments]


class Tracer(TorchDispatchMode):
    """An operation on constants alone is simply run, and gives a constant."""

    def __init__(self, operands: Operands) -> None:
        super().__init__()
        self.operands, self.graph, self.depth = operands, operands.graph, 0
        self.failure: Exception | None = None
        self.holds_weights = False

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
        full, given = func.overloadpacket.__name__, _tensors([*args, *kwargs.values()])
        name = full if full.endswith("__") else full.removesuffix("_")
        if torch.Tag.nondeterministic_seeded in func.tags:
            raise Untraceable("it draws random numbers")
        self.holds_weights |= any(v.requires_grad and v.numel() and not self.operands.is_traced(v) for v in given)
        if name in SHAPED or not any(map(self.operands.is_traced, given)):
            return func(*args, **kwargs).zero_() if "empty" in name else func(*args, **kwargs)
        if func.is_view or name == "_unsafe_view" or torch.Tag.inplace_view in func.tags:
            return self._view(func, args, kwargs)
        if name in _LOOKS:
            raise Untraceable("it reads a tensor's value in Python, as an `if` or `.item()` does. Use torch.where")
        if func.namespace != "aten" or (name not in RULES and name not in MOVES):
            return self._decomposed(func, args, kwargs)

        options = {key: value for key, value in kwargs.items() if key != "out"}
        is_single = not any(v.dtype == torch.float64 for v in [v for v in given if v.ndim] or given)
        found = self._moved(func, args, options) if name in MOVES else self._ruled(name, args, options, is_single)
        for target in _tensors([kwargs.get("out"), args[0] if name != full else None]):
            self.operands.computed(target)
        out = func(*args, **kwargs)
        for tensor, values in zip(_tensors([out]), found if isinstance(found, list | tuple) else [found]):
            if tensor.numel():
                self._write(tensor, values, is_exact=name in MOVES or name in SELECTIONS)
        return out

    def _view(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        if func.has_kernel_for_dispatch_key(torch._C.DispatchKey.CompositeImplicitAutograd):
            with self:  # such as `reshape`, which may copy
                return func.decompose(*args, **kwargs)
        out = func(*args, **kwargs)
        if any(v.dtype != args[0].dtype for v in _tensors([out])):
            raise Untraceable("it reads a tensor's bits as another type")
        return out

    def _decomposed(self, func: Any, args: Any, kwargs: dict[str, Any]) -> Any:
        """Torch can write most of its other operations in simpler ones."""
        from torch._decomp import decomposition_table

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
