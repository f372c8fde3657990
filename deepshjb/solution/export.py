"""A policy as one stateless graph, for use outside this package. docs/data.md describes its inputs."""

import contextlib
import io
import logging
import warnings
from collections.abc import Callable, Iterator
from importlib.util import find_spec
from pathlib import Path

import torch
from torch import Tensor, nn

from ..controls import bounds
from ..errors import RunError
from ..model.noise import Stream, path_of
from ..simulation.policy import Decide, Policy, play
from .files import replacing
from .query import query

Inputs = dict[str, Tensor]

_TOLERANCE = 1e-4  # of the control's range
_PATHS, _TIMES = 61, 12  # at which the file is checked
_TIES = 0.01  # of those points: where a control jumps, rounding may pick the other side


class Graph(nn.Module):
    """(step, x, w, s) -> control. The subclasses leave out an input of width 0."""

    def __init__(self, policy: Policy, decide: Decide) -> None:
        super().__init__()
        self.policy, self.decide, self.problem = policy, decide, policy.model.problem
        self.register_buffer("times", policy.model.times(policy.like))

    def control(self, step: Tensor, x: Tensor, w: Tensor | None, s: Tensor | None) -> Tensor:
        policy, model, k, past = self.policy, self.policy.model, step.reshape(1), self.policy.model.source.past

        def so_far(path: Tensor | None, rows: int) -> Tensor:
            """Time-major, with zeros for whatever stands after the step."""
            if path is None:
                return x.new_zeros(rows, x.shape[0], 0)
            known = torch.arange(rows, device=x.device)[:, None, None] <= k + (rows - model.steps - 1)
            return torch.where(known, path.transpose(0, 1), 0)

        w, s = so_far(w, model.steps + 1), so_far(s, past + model.steps + 1)
        context = policy.context(w[1:] - w[:-1], s[past:-1], s[:past], k)
        t, now = self.get_buffer("times")[k].expand(x.shape[0], 1), s[k + past][0]
        return model.controls.project(self.decide(k, t, x, context[0], now))


class _Both(Graph):
    def forward(self, step: Tensor, x: Tensor, w: Tensor, s: Tensor) -> Tensor:
        return self.control(step, x, w, s)


class _OnlyW(Graph):
    def forward(self, step: Tensor, x: Tensor, w: Tensor) -> Tensor:
        return self.control(step, x, w, None)


class _OnlyS(Graph):
    def forward(self, step: Tensor, x: Tensor, s: Tensor) -> Tensor:
        return self.control(step, x, None, s)


class _Neither(Graph):
    def forward(self, step: Tensor, x: Tensor) -> Tensor:
        return self.control(step, x, None, None)


_GRAPHS = {(True, True): _Both, (True, False): _OnlyW, (False, True): _OnlyS, (False, False): _Neither}


def export(policy: Policy, path: Path) -> None:
    """Nothing is written unless the graph agrees with `query`."""
    if path.suffix.lower() not in (".onnx", ".pt2"):
        raise RunError(f"cannot export to {path}: expected a name that ends in .onnx or .pt2")
    if not policy.like.is_cpu:
        raise RunError("export works on the CPU: save the solution, and load it with device='cpu'")
    decide, controls = policy.graph(), policy.model.controls
    cases = list(_cases(policy))
    try:
        with _quiet(), torch.no_grad():
            inputs = cases[len(cases) // 2][0]
            batch, graph = torch.export.Dim("batch"), _GRAPHS["w" in inputs, "s" in inputs](policy, decide)
            shapes = tuple({0: batch} if v.ndim else None for v in inputs.values())
            program = torch.export.export(graph, tuple(inputs.values()), dynamic_shapes=shapes, strict=False)
            content, run = (_as_onnx if path.suffix.lower() == ".onnx" else _as_pt2)(program, inputs)
            errors = torch.cat([(run(given) - expected).abs() for given, expected in cases])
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
    wrong = ~(errors <= _TOLERANCE * (high - low)).all(-1)
    if wrong.float().mean() > _TIES * policy.may_jump:
        raise RunError(
            f"the exported graph differs from `at` by up to {errors.max():.3g} on {int(wrong.sum())} of {len(wrong)} "
            "points, so nothing was written. Does a method of the problem depend on the batch size, as len(x) does?"
        )
    with replacing(path) as file:
        file.write(content)


def _cases(policy: Policy) -> Iterator[tuple[Inputs, Tensor]]:
    """Inputs along the policy's own paths, at several steps and batch sizes, each with the right control."""
    model = policy.model
    paths = play(policy, model.draw(_PATHS, Stream(policy.like, "export"))).paths
    w, s = path_of(paths.dw), (torch.cat([paths.past, paths.s]) if len(paths.past) else paths.s).transpose(0, 1)
    for i, k in enumerate(torch.linspace(0, model.steps - 1, max(3, min(_TIMES, model.steps))).round().long()):
        rows = slice(_PATHS if i else 1)
        inputs = {"x": paths.x[k, rows], "w": w[rows], "s": s[rows]}
        inputs = {name: v.contiguous().clone() for name, v in inputs.items() if v.shape[-1]}
        given = (None, inputs["s"]) if model.source.finite else (inputs.get("w"), None)
        yield {"step": k.clone()} | inputs, query(policy, int(k) * model.dt, inputs["x"], *given).control


def _as_pt2(program: torch.export.ExportedProgram, inputs: Inputs) -> tuple[bytes, Callable[[Inputs], Tensor]]:
    buffer = io.BytesIO()
    torch.export.save(program, buffer)
    module = torch.export.load(io.BytesIO(buffer.getvalue())).module()
    return buffer.getvalue(), lambda given: module(*given.values())


def _plain_clamps(program: torch.export.ExportedProgram) -> None:
    """torch's ONNX converter fails on a clamp between an int and a float, such as `clamp(0, 1.5)`."""
    for node in program.graph.nodes:
        if node.target is torch.ops.aten.clamp.default and node.meta["val"].is_floating_point():
            node.args = (node.args[0], *(float(v) if isinstance(v, int) else v for v in node.args[1:]))


def _as_onnx(program: torch.export.ExportedProgram, inputs: Inputs) -> tuple[bytes, Callable[[Inputs], Tensor]]:
    if not all(map(find_spec, ("onnx", "onnxscript", "onnxruntime"))):
        raise RunError('ONNX needs the extra [onnx]: pip install ".[onnx]". A .pt2 file needs nothing more.')
    import onnxruntime

    _plain_clamps(program)
    converted = torch.onnx.export(
        program, dynamo=True, input_names=list(inputs), output_names=["control"], verbose=False
    )
    assert converted is not None
    proto = converted.model_proto
    for node in (*proto.graph.node, *proto.graph.value_info, *proto.graph.input, *proto.graph.output, proto.graph):
        del node.metadata_props[:]  # stack traces, with this machine's paths
    options = onnxruntime.SessionOptions()
    options.log_severity_level = 3
    session = onnxruntime.InferenceSession(content := proto.SerializeToString(), options, ["CPUExecutionProvider"])
    return content, lambda given: torch.from_numpy(session.run(None, {k: v.numpy() for k, v in given.items()})[0])


@contextlib.contextmanager
def _quiet() -> Iterator[None]:
    """The exporters report on their own workings, at length."""
    level = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"), contextlib.redirect_stderr(io.StringIO()):
            yield
    finally:
        logging.disable(level)
