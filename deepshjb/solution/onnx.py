"""A graph as ONNX, by either of torch's two exporters."""

import copy
import io
import warnings
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from ..errors import RunError

Inputs = dict[str, Tensor]

_OPTIMISED = 1500  # operations: on more, torch's optimiser takes minutes, and a runtime optimises on loading anyway
# ONNX Runtime has these in float32 only.
_SINGLE = set(
    "Acos Acosh Asin Asinh Atan Atanh Celu Cos Cosh Elu Erf Gelu HardSigmoid HardSwish LeakyRelu Mish Selu Sinh "
    "Softplus Softsign Tan".split()
)


def require_onnx() -> None:
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise RunError('ONNX needs the extra [onnx]: pip install ".[onnx]". A .pt2 file needs nothing more.')


class _Spelling(TorchFunctionMode):
    """Says in other words what the tracer's converter lacks, or gets wrong."""

    def __torch_function__(self, func: Callable, types: Any, args: tuple = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func == Tensor.mT.__get__:  # type: ignore[attr-defined]
            return args[0].transpose(-1, -2)
        if func is Tensor.movedim and all(isinstance(axis, int) for axis in args[1:]) and not kwargs:
            return func(args[0], *(axis % args[0].ndim for axis in args[1:]))
        if func is Tensor.unflatten and len(args) == 3:  # it would fix the size of the batch
            shape, dim = args[0].shape, args[1] % args[0].ndim
            return args[0].reshape(*shape[:dim], *args[2], *shape[dim + 1 :])
        if func is Tensor.diff and len(args) == 1 and kwargs.keys() <= {"dim", "prepend", "append"}:
            dim, parts = kwargs.get("dim", -1), (kwargs.get("prepend"), args[0], kwargs.get("append"))
            values = torch.cat([v for v in parts if v is not None], dim).transpose(0, dim)
            return (values[1:] - values[:-1]).transpose(0, dim)
        if func in (Tensor.diag, torch.diag) and len(args) == 1 and not kwargs and args[0].ndim == 1:
            index = torch.arange(args[0].shape[0], device=args[0].device)
            return torch.where(index[:, None] == index, args[0], torch.zeros_like(args[0]))
        return func(*args, **kwargs)


def traced(graph: nn.Module, inputs: Inputs, outputs: list[str]) -> Any:
    """By running it once, which is fifty times faster than `converted`, but knows fewer operations.

    It would keep only one side of a branch on data, so it raises where code from outside the package takes one.
    """
    import onnx

    buffer, axes = io.BytesIO(), {name: {0: "batch"} for name in [*inputs, *outputs] if name != "step"}
    with warnings.catch_warnings(), _Spelling():
        warnings.filterwarnings("error", category=torch.jit.TracerWarning, message="Converting|Iterating|Using len")
        warnings.filterwarnings("ignore", module=r"deepshjb\.(?!problems)")
        names: dict[str, Any] = {"input_names": list(inputs), "output_names": outputs, "dynamic_axes": axes}
        torch.onnx.export(graph, tuple(inputs.values()), buffer, dynamo=False, opset_version=18, **names)  # type: ignore[arg-type]
    model = onnx.load_from_string(buffer.getvalue())
    del model.graph.input[:]  # it leaves out those that the policy does not read
    for name, value in inputs.items():
        kind = onnx.helper.np_dtype_to_tensor_dtype(value.numpy().dtype)
        model.graph.input.append(
            onnx.helper.make_tensor_value_info(name, kind, ["batch", *value.shape[1:]][: value.ndim])
        )
    return model


def converted(program: torch.export.ExportedProgram, inputs: Inputs, outputs: list[str]) -> Any:
    for node in program.graph.nodes:  # the converter fails on a clamp between an int and a float
        if node.target is torch.ops.aten.clamp.default and node.meta["val"].is_floating_point():
            node.args = (node.args[0], *(float(v) if isinstance(v, int) else v for v in node.args[1:]))
    small = len(program.graph.nodes) <= _OPTIMISED
    found = torch.onnx.export(
        program, dynamo=True, input_names=list(inputs), output_names=outputs, verbose=False, optimize=small
    )
    assert found is not None
    return found.model_proto


def finished(model: Any, labels: dict[str, str], dtype: torch.dtype) -> tuple[bytes, Callable[[Inputs], Any]]:
    """The file's content, and a function that runs it."""
    import onnx
    import onnxruntime

    graph, nodes = model.graph, []
    for part in (*graph.node, *graph.value_info, *graph.input, *graph.output, graph):
        del part.metadata_props[:]  # stack traces, with this machine's paths
        part.ClearField("doc_string")
    for node in graph.node:
        if dtype == torch.float64 and node.op_type in _SINGLE:
            given, result = node.input[0], node.output[0]
            node.input[0], node.output[0] = f"{result}.given", f"{result}.single"
            nodes += [onnx.helper.make_node("Cast", [given], node.input[:1], to=onnx.TensorProto.FLOAT), node]
            node = onnx.helper.make_node("CastLike", [node.output[0], given], [result])
        nodes.append(node)
    used = {name for node in nodes for name in node.input}
    for parts, kept in ((graph.node, nodes), (graph.initializer, [v for v in graph.initializer if v.name in used])):
        kept = [copy.deepcopy(part) for part in kept]
        del parts[:]
        parts.extend(kept)
    onnx.helper.set_model_props(model, labels)
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 4
    session = onnxruntime.InferenceSession(content := model.SerializeToString(), options, ["CPUExecutionProvider"])
    return content, lambda given: session.run(None, {name: v.numpy() for name, v in given.items()})
