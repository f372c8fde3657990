"""A policy as one stateless graph, for use outside this package. docs/data.md describes its inputs."""

import contextlib
import gc
import inspect
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import config as fx_config
from torch.nn.functional import pad
from tqdm import tqdm

from ..controls import bounds
from ..errors import RunError
from ..memory.bank import in_order
from ..model.at_risk import AtRisk
from ..model.noise import Stream, path_of
from ..simulation.policy import Decide, Policy, play
from .decision import context_at
from .files import replacing
from .query import known_at, query

Inputs = dict[str, Tensor]

_BAR = "export: {desc} |{bar:12}| {elapsed}"
_TOLERANCE = 1e-4  # of the control's range
_PATHS, _TIMES = 61, 12  # at which the file is checked
_OPTIMISED = 1500  # operations: on more, torch's optimiser takes minutes, and a runtime optimises on loading anyway
_TIES = 0.01  # of those points: where a control jumps, rounding may pick the other side
_REPEATED_TIES = 0.05  # the same, if a state to which paths return is counted each time


def _graph(policy: Policy, decide: Decide, names: list[str]) -> nn.Module:
    """A module with the inputs `names`. It owns nothing, so only the tensors that it uses are written."""
    model, times, source = policy.model, policy.model.times(policy.like), policy.model.source

    def forward(step: Tensor, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        k, first, given = step.reshape(1), inputs[0], dict(zip(names[1:], inputs))
        valid = (k >= 0) & (k < model.steps) if not model.forever else k >= 0
        k, x = k.clamp(min=0) % model.period, given.get("x", first.new_zeros(first.shape[0], 0))
        if isinstance(model.problem, AtRisk):
            x = torch.cat([x, given.get("earned", x.new_zeros(x.shape[0]))[:, None] - model.problem.threshold], 1)

        rows = 1 if model.forever else source.past + model.steps + 1 + source.ahead
        w, s = (given.get(name, x.new_zeros(x.shape[0], n, 0)) for name, n in (("w", model.steps + 1), ("s", rows)))
        context, now = context_at(policy, k, w, s)
        found = decide(k, times[k].expand(x.shape[0], 1), x, context, now)
        control = model.controls.project(found[:, : model.controls.dim])
        outputs = [control.where(valid, torch.nan)] if model.controls.dim else []
        # A flag cannot be nan, so there a step out of range is an index out of range.
        outputs += [found[:, -1:][:, (~valid).long()][:, 0] > 0] if model.can_stop else []
        return tuple(outputs) if len(outputs) > 1 else outputs[0]

    def by_name(module: nn.Module, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        return forward(*inputs)

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    by_name.__signature__ = inspect.Signature([inspect.Parameter(v, kind) for v in ("self", *names)])  # type: ignore[attr-defined]
    return type("Graph", (nn.Module,), {"forward": by_name})()


def export(policy: Policy, path: Path) -> None:
    """Nothing is written unless the graph agrees with `query`."""
    if path.suffix.lower() not in (".onnx", ".pt2"):
        raise RunError(f"cannot export to {path}: expected a name that ends in .onnx or .pt2")
    decide, controls = policy.graph(), policy.model.controls
    cases, outputs = list(_cases(policy)), ["control"] * (controls.dim > 0) + ["stop"] * policy.model.can_stop
    try:
        with (
            tqdm(desc="tracing", total=3, bar_format=_BAR, leave=False, disable=None) as bar,
            _quiet(),
            torch.no_grad(),
        ):
            inputs = cases[len(cases) // 2][0]
            batch, graph = torch.export.Dim("batch"), _graph(policy, decide, list(inputs))
            shapes = tuple({0: batch} if v.ndim else None for v in inputs.values())
            program = torch.export.export(graph, tuple(inputs.values()), dynamic_shapes=shapes, strict=False)
            _next_stage(bar, f"converting {len(program.graph.nodes)} operations")
            content, run = (_as_onnx if path.suffix.lower() == ".onnx" else _as_pt2)(program, inputs, outputs)
            _next_stage(bar, "checking the graph")
            errors = torch.cat([(_side_by_side(run(given)) - expected).abs() for given, expected in cases])
    except RunError:
        raise
    except Exception as error:  # the exporters raise many kinds
        while error.__cause__ is not None and isinstance(error.__cause__, Exception):
            error = error.__cause__
        reason = " ".join(str(error).split())[:300]
        raise RunError(
            f"cannot export this policy: {reason}. The graph holds best_control, constraints and the control set, "
            "so they must use operations that the format has, and must not branch on data."
        ) from error
    low, high = bounds(controls, policy.like)
    wrong = ~(errors <= _TOLERANCE * pad(high - low, (0, int(policy.model.can_stop)))).all(-1)
    if wrong.any() and not (policy.may_jump and _are_ties(wrong, [given for given, _ in cases], policy.model.period)):
        raise RunError(
            f"the exported graph differs from `at` by up to {errors.max():.3g} on {int(wrong.sum())} of {len(wrong)} "
            "points, so nothing was written. Does a method of the problem depend on the batch size, as len(x) does?"
        )
    with replacing(path) as file:
        file.write(content)


def _are_ties(wrong: Tensor, cases: list[Inputs], period: int) -> bool:
    """Whether so few of the cases' points are `wrong` (points,) that rounding may be the cause."""
    points = []
    for given in cases:
        rows = torch.cat([v.reshape(len(v), -1).double() for v in given.values() if v.ndim], 1)
        points.append(pad(rows, (0, 1), value=float(given["step"] % period)))
    distinct = len(torch.cat(points).cpu()[wrong.cpu()].unique(dim=0))
    return distinct <= _TIES * len(wrong) and int(wrong.sum()) <= _REPEATED_TIES * len(wrong)


def _next_stage(bar: tqdm, name: str) -> None:
    bar.update()
    bar.set_description_str(name)


def _side_by_side(outputs: Any) -> Tensor:
    parts = [torch.as_tensor(v) for v in ([outputs] if isinstance(outputs, Tensor) else outputs)]
    return torch.cat([v.reshape(len(v), -1).double() for v in parts], 1)


def _cases(policy: Policy) -> Iterator[tuple[Inputs, Tensor]]:
    """Inputs along the policy's own paths, at several steps and batch sizes, each with the right outputs."""
    model, problem = policy.model, policy.model.problem
    paths = play(policy, model.draw(_PATHS, Stream(policy.like, "export"))).paths
    source, w = model.source, path_of(paths.dw)
    s = in_order(paths.past, paths.s[: -1 if source.ahead else None], source.ahead).transpose(0, 1)
    s = pad(s, (0, 0, 0, int(source.ahead > 0)))
    for i, k in enumerate(torch.linspace(0, model.steps - 1, max(3, min(_TIMES, model.steps))).round().long()):
        rows = slice(_PATHS if i else 1)
        x, more = paths.x[k, rows], {}
        if isinstance(problem, AtRisk):
            x, more = x[:, :-1], {"earned": x[:, -1] + problem.threshold} if problem.risk.of == "total" else {}
        arrays = {"x": x, "w": w[rows], "s": s[rows]} | more
        if model.forever:
            latest = torch.arange(1 - policy.lags, 1 + source.ahead) + k + source.past
            arrays = {"x": x, "s": s[rows, latest.clamp(min=0)]}
        inputs = {name: v.contiguous().clone() for name, v in arrays.items() if v.numel()}
        path, series = (None, arrays["s"]) if source.finite or model.forever else (inputs.get("w"), None)
        if series is not None and model.forever:
            series = series[:, : policy.lags + max(known_at(model, int(k)), default=0)]
        point, stops, _ = query(policy, int(k) * model.dt, x, path, series, more.get("earned"))
        yield (
            {"step": k.clone()} | inputs,
            _side_by_side([point.control, *[stops] * model.can_stop][not model.controls.dim :]),
        )


def _as_pt2(
    program: torch.export.ExportedProgram, inputs: Inputs, outputs: list[str]
) -> tuple[bytes, Callable[[Inputs], Any]]:
    # The example inputs are the user's data, and a node's notes name files of their machine.
    program.example_inputs = (tuple(torch.zeros_like(v[:2]) if v.ndim else 0 * v for v in inputs.values()), {})
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            node.meta = {key: value for key, value in node.meta.items() if key in ("val", "unbacked_bindings")}
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    module = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    return buffer.getvalue(), lambda given: module(*given.values())


def _plain_clamps(program: torch.export.ExportedProgram) -> None:
    """torch's ONNX converter fails on a clamp between an int and a float, such as `clamp(0, 1.5)`."""
    for node in program.graph.nodes:
        if node.target is torch.ops.aten.clamp.default and node.meta["val"].is_floating_point():
            node.args = (node.args[0], *(float(v) if isinstance(v, int) else v for v in node.args[1:]))


def _as_onnx(
    program: torch.export.ExportedProgram, inputs: Inputs, outputs: list[str]
) -> tuple[bytes, Callable[[Inputs], Any]]:
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise RunError('ONNX needs the extra [onnx]: pip install ".[onnx]". A .pt2 file needs nothing more.')
    import onnxruntime

    _plain_clamps(program)
    small = len(program.graph.nodes) <= _OPTIMISED
    converted = torch.onnx.export(
        program, dynamo=True, input_names=list(inputs), output_names=outputs, verbose=False, optimize=small
    )
    assert converted is not None
    proto = converted.model_proto
    for node in (*proto.graph.node, *proto.graph.value_info, *proto.graph.input, *proto.graph.output, proto.graph):
        del node.metadata_props[:]  # stack traces, with this machine's paths
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(content := proto.SerializeToString(), options, ["CPUExecutionProvider"])
    return content, lambda given: session.run(None, {k: v.numpy() for k, v in given.items()})


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporters report on their own workings, at length. They also make so many objects that collecting is slow."""
    level, collecting, traces = logging.root.manager.disable, gc.isenabled(), fx_config.do_not_emit_stack_traces
    logging.disable(logging.ERROR)
    gc.disable()
    fx_config.do_not_emit_stack_traces = True
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
        fx_config.do_not_emit_stack_traces = traces
        if collecting:
            gc.enable()
