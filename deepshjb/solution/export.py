"""A policy as one stateless graph, for use outside this package. docs/data.md describes its inputs."""

import contextlib
import gc
import inspect
import io
import json
import logging
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.fx import config as fx_config
from torch.nn.functional import pad

from ..controls import bounds
from ..errors import RunError
from ..memory.base import in_order
from ..model.at_risk import AtRisk, users_problem
from ..model.noise import Stream, path_of
from ..problem import names_of, unit_of
from ..simulation.policy import Decide, Policy, play
from .decision import context_at
from .files import replacing
from .onnx import Inputs, converted, finished, require_onnx, traced
from .query import known_at, query

_TOLERANCE = 1e-4  # of the control's range
_PATHS, _TIMES = 61, 12  # at which the file is checked
_TIES = 0.01  # of those points: where a control jumps, rounding may pick the other side
_REPEATED_TIES = 0.05  # the same, if a state to which paths return is counted each time


def _graph(policy: Policy, decide: Decide, names: list[str]) -> nn.Module:
    """A module with the inputs `names`. It owns nothing, so only the tensors that it uses are written."""
    model, times, source = policy.model, policy.model.times(policy.like), policy.model.source

    def forward(step: Tensor, *inputs: Tensor) -> Tensor | tuple[Tensor, ...]:
        k, first, given = step.reshape(1), inputs[0], dict(zip(names[1:], inputs))
        valid = (k >= 0) & (k < model.steps) if not model.forever else k >= 0
        k = k.clamp(min=0) % model.period
        x = given.get("x", first.new_zeros(first.shape[0], 0))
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
    if (kind := path.suffix.lower()) not in (".onnx", ".pt2"):
        raise RunError(f"cannot export to {path}: expected a name that ends in .onnx or .pt2")
    if kind == ".onnx":
        require_onnx()
    decide = policy.graph()
    cases = list(_cases(policy))
    labels = _labels(policy)
    content = None
    outputs = ["control"] * (policy.model.controls.dim > 0) + ["stop"] * policy.model.can_stop
    inputs, dtype = cases[len(cases) // 2][0], policy.like.dtype
    graph = _graph(policy, decide, list(inputs))
    with _quiet(), torch.no_grad():
        if kind == ".onnx":
            with contextlib.suppress(Exception):  # the slower exporter may succeed, or else says why
                content = _checked(policy, cases, *finished(traced(graph, inputs, outputs), labels, dtype))
        try:
            if content is None:
                batch = torch.export.Dim("batch")
                shapes = tuple({0: batch} if v.ndim else None for v in inputs.values())
                program = torch.export.export(graph, tuple(inputs.values()), dynamic_shapes=shapes, strict=False)
                if kind == ".onnx":
                    content = _checked(policy, cases, *finished(converted(program, inputs, outputs), labels, dtype))
                else:
                    content = _checked(policy, cases, *_as_pt2(program, inputs, labels))
        except RunError:
            raise
        except Exception as error:  # the exporters raise many kinds
            while error.__cause__ is not None and isinstance(error.__cause__, Exception):
                error = error.__cause__
            reason = " ".join(str(error).split())[:300]
            raise RunError(
                f"cannot export this policy: {reason}. The graph holds the policy's network, and whatever it calls of "
                "the problem. These must use operations that the format has, and must not branch on data."
            ) from error
    with replacing(path) as file:
        file.write(content)


def _labels(policy: Policy) -> dict[str, str]:
    """What the file says of its inputs and outputs, each as JSON."""
    model, problem = policy.model, users_problem(policy.model.problem)
    sizes = {"state": problem.state_dim, "control": model.controls.dim, "factor": policy.factors}
    found: dict[str, Any] = {f"{kind}_names": names_of(problem, kind, size) for kind, size in sizes.items()}
    found |= {f"{kind}_unit": unit_of(problem, kind) for kind in ("reward", "time")}
    found |= {"dt": model.dt, "steps": model.period, "forever": model.forever, "rows_ahead": model.source.ahead}
    found |= {"columns": model.calendar.names, "row_seconds": model.calendar.step, "time_zone": model.calendar.zone}
    found |= {"step_0_at": model.calendar.origin if model.calendar.cycle > 1 else None}
    return {name: json.dumps(value, ensure_ascii=False) for name, value in found.items() if value not in (None, "")}


def _checked(policy: Policy, cases: list[tuple[Inputs, Tensor]], content: bytes, run: Callable[[Inputs], Any]) -> bytes:
    errors = torch.cat([(_side_by_side(run(given)) - expected).abs() for given, expected in cases])
    low, high = bounds(policy.model.controls, policy.like)
    wrong = ~(errors <= _TOLERANCE * pad(high - low, (0, int(policy.model.can_stop)))).all(-1)
    if wrong.any() and not (policy.may_jump and _are_ties(wrong, [given for given, _ in cases], policy.model.period)):
        raise RunError(
            f"the exported graph differs from `at` by up to {errors.max():.3g} on {int(wrong.sum())} of {len(wrong)} "
            "points, so nothing was written. Does a method of the problem depend on the batch size, as len(x) does?"
        )
    return content


def _are_ties(wrong: Tensor, cases: list[Inputs], period: int) -> bool:
    """Whether so few of the cases' points are `wrong` (points,) that rounding may be the cause."""
    points = []
    for given in cases:
        rows = torch.cat([v.reshape(len(v), -1).double() for v in given.values() if v.ndim], 1)
        points.append(pad(rows, (0, 1), value=float(given["step"] % period)))
    distinct = len(torch.cat(points).cpu()[wrong.cpu()].unique(dim=0))
    return distinct <= _TIES * len(wrong) and int(wrong.sum()) <= _REPEATED_TIES * len(wrong)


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
        path, series = (None, arrays["s"]) if model.runs_on_rows else (inputs.get("w"), None)
        if series is not None and model.forever:
            series = series[:, : policy.lags + max(known_at(model, int(k)), default=0)]
        point, stops, _ = query(policy, int(k) * model.dt, x, path, series, more.get("earned"))
        yield (
            {"step": k.clone()} | inputs,
            _side_by_side([point.control, *[stops] * model.can_stop][not model.controls.dim :]),
        )


def _as_pt2(
    program: torch.export.ExportedProgram, inputs: Inputs, labels: dict[str, str]
) -> tuple[bytes, Callable[[Inputs], Any]]:
    # The example inputs are the user's data, and a node's notes name files of their machine.
    program.example_inputs = (tuple(torch.zeros_like(v[:2]) if v.ndim else 0 * v for v in inputs.values()), {})
    for module in program.graph_module.modules():
        for node in module.graph.nodes:
            node.meta = {key: value for key, value in node.meta.items() if key in ("val", "unbacked_bindings")}
    buffer = io.BytesIO()
    torch.export.save(program, buffer, extra_files=labels)
    module = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    return buffer.getvalue(), lambda given: module(*given.values())


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporters report on their own workings, at length. They also make so many objects that collecting is slow."""
    level = logging.root.manager.disable
    collecting = gc.isenabled()
    traces = fx_config.do_not_emit_stack_traces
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
