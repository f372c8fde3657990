"""The solution at one time, for a path that is given up to then."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from ..calendar import columns_by_name
from ..engine import gradients
from ..frames import indexed, is_frame, names_in, read_frame
from ..model import Model
from ..model.at_risk import AtRisk, plain_problem
from ..model.noise import Noise, path_of
from ..model.sources import Recorded
from ..problem import names_of
from ..simulation.cycles import latest_context
from ..simulation.evaluation import warn_of
from ..simulation.policy import Point, Policy

_POINTS = 2**24  # numbers in one padded block of paths


class Answer(NamedTuple):
    point: Point
    stops: Tensor  # (B,)
    reward: Tensor  # (B,): f dt under its control


def as_tensor(values: Any) -> Tensor:
    values = read_frame(values).values if is_frame(values) else values
    # A copy, since torch refuses a reversed view and warns of a read-only one.
    tensor = torch.as_tensor(values.copy() if isinstance(values, np.ndarray) else values).detach()
    return tensor if tensor.is_floating_point() else tensor.to(torch.get_default_dtype())


def as_series(policy: Policy, values: Any) -> tuple[Tensor, Any]:
    """A DataFrame is the rows of one path: (1, rows, k). It is matched to the training data, and gives its times."""
    if not is_frame(values):
        return as_tensor(values), None
    one_row = values.ndim == 1 and policy.factors > 1
    array, _, times = read_frame(own_columns(policy, values.to_frame().T if one_row else values))
    policy.model.calendar.require_step(times)
    return torch.as_tensor(array)[None], times


def own_columns(policy: Policy, frame: Any) -> Any:
    """A frame with its times as the index, and the policy's factors as its columns."""
    frame = indexed(frame)
    return frame.iloc[:, columns_for(policy, names_in(frame))]


def columns_for(policy: Policy, names: list[str] | None) -> list[int] | slice:
    """By the problem's names for its factors, or by those of its training data."""
    trained = policy.model.calendar.names
    stated = names_of(plain_problem(policy.model.problem), "factor", policy.factors)
    return columns_by_name(names, trained, stated, strict=bool(trained))


def step_of(model: Model, t: float) -> int:
    position = float(t) / model.dt
    last = model.horizon.end
    end = "on" if math.isinf(last) else f"to {last * model.dt:g}"
    if not -0.5 < position < last + 0.5 or abs(position - round(position)) > 1e-3 + 2e-7 * position:
        raise ValueError(f"t must lie on the grid: expected a multiple of {model.dt:g} from 0 {end}, found {t}")
    return round(position)


def known_at(model: Model, k: int) -> list[int]:
    """For each column of data that are known ahead, how many rows after the step k are seen. Else it is empty."""
    known = model.source.scenarios.known if isinstance(model.source, Recorded) else None
    return known[k % len(known)] if known else []


def as_seen(model: Model, k: int, rows: Tensor) -> Tensor:
    """Rows (B, j, k) that end with the last one known at the step k, with 0 for what is not, up to `ahead` rows."""
    if not (known := known_at(model, k)):
        return rows
    lead = torch.arange(rows.shape[1], device=rows.device)[:, None] - (rows.shape[1] - 1 - max(known))
    return pad(rows.where(lead <= lead.new_tensor(known), 0), (0, 0, 0, model.source.ahead - max(known)))


def _history(name: str, values: Any, batch: int, rows: int, width: int, t: float, *, latest: bool = False) -> Tensor:
    """The first `rows` of a path (B, at least rows, width), or the `latest`."""
    path = None if values is None else as_tensor(values)
    if path is None or path.ndim != 3 or len(path) != batch or path.shape[1] < rows or path.shape[2] != width:
        raise ValueError(
            f"{name}: expected the path up to t = {t}, of shape ({batch}, at least {rows}, {width}), "
            f"found {None if path is None else tuple(path.shape)}"
        )
    return path[:, -rows:] if latest else path[:, :rows]


def _finite(name: str, values: Tensor) -> Tensor:
    if not values.isfinite().all():
        raise ValueError(f"{name}: expected finite values, found nan or inf")
    return values


def _path_of_w(model: Model, w: Any, x: Tensor, k: int, t: float) -> Tensor:
    m = model.common_dim
    path = _history("w", x.new_zeros(len(x), k + 1, m) if m == 0 or (w is None and k == 0) else w, len(x), k + 1, m, t)
    if _finite("w", path)[:, 0].any():
        raise ValueError("w: expected a path that starts at w[:, 0] = 0, found another start")
    return path


def factors_along(model: Model, w: Tensor, like: Tensor) -> Tensor:
    """The factors (B, j, k) on a path w (B, j, m) of any length, of a problem without an end."""
    longer = torch.cat([w, w[:, -1:].expand(-1, -(w.shape[1] - 1) % model.period + model.period, -1)], 1).to(like)
    times = (torch.arange(longer.shape[1], dtype=torch.float64, device=like.device) * model.dt).to(like)
    return model.problem.factors(times[:, None], longer).to(like)[:, : w.shape[1]]


def _latest_rows(policy: Policy, k: int, x: Tensor, w: Any, s: Any, t: float) -> Tensor:
    """What the policy of a problem without an end reads: (B, at most lags + ahead, k)."""
    model, ahead = policy.model, max(known_at(policy.model, k), default=0)
    if not policy.factors:
        return x.new_zeros(len(x), 1, 0)
    if s is None and not model.source.is_data:
        if w is None and k and model.common_dim:
            raise ValueError(f"expected the latest {policy.lags} rows s of the factors, or the whole path w")
        return factors_along(model, _path_of_w(model, w, x, k, t), x)[:, -policy.lags :]
    rows, times = (None, None) if s is None else as_series(policy, s)
    rows = rows[:, None] if rows is not None and rows.ndim == 2 and len(rows) == len(x) else rows
    count = min(policy.lags, model.source.past + k + 1) + ahead
    rows = _history("s", rows, len(x), count, policy.factors, t, latest=True)
    model.calendar.require_position(times, -1 - ahead, k, model.dt)
    return _finite("s", as_seen(model, k, rows))


@torch.no_grad()
def query(policy: Policy, t: float, x: Any, w: Any, s: Any, earned: Any = None) -> Answer:
    return answered(policy, t, as_tensor(x), w, s, earned)


class Question(NamedTuple):
    k: int
    given: Tensor  # (B, d): the states as they came
    x: Tensor  # as the policy takes them
    path: Tensor  # W or the factors' rows, up to the step k
    is_w: bool


def question(policy: Policy, t: float, x: Any, w: Any, s: Any, earned: Any) -> Question:
    """The arguments of `Solution.at`, checked."""
    model, like, k = policy.model, policy.like, step_of(policy.model, t)
    x = x if isinstance(x, Tensor) and x.requires_grad else as_tensor(x)
    d = plain_problem(model.problem).state_dim
    if x.ndim != 2 or x.shape[1] != d or not len(x):
        raise ValueError(f"x: expected shape (B, {d}) with B >= 1, found {tuple(x.shape)}")
    if not x.isfinite().all():
        raise ValueError("x: expected finite values, found nan or inf")
    given, x = x, _with_surplus(model, x.to(like), earned, k)
    if s is not None and w is not None and not model.source.is_data:
        raise ValueError("expected the path w or the observed factors s, found both")
    if model.forever:
        path = _latest_rows(policy, k, x, w, s, t)
    elif model.source.is_data or s is not None:
        count = model.source.past + k + 1 + max(known_at(model, k), default=0) * (k < model.steps)
        rows, times = (None, None) if s is None else as_series(policy, s)
        path = _history("s", rows, len(x), count, policy.factors, t)
        model.calendar.require_position(times, model.source.past, 0, model.dt)
        path = _finite("s", as_seen(model, k, path) if k < model.steps else pad(path, (0, 0, 0, model.source.ahead)))
        if not model.source.is_data and policy.reads_w:
            path, s = path_of(policy.inverse(path.to(like).transpose(0, 1))), None
    else:
        path = _path_of_w(model, w, x, k, t)
    return Question(k, given, x, path, s is None and not model.forever)


def answered(policy: Policy, t: float, x: Any, w: Any, s: Any, earned: Any) -> Answer:
    """`query`, with a gradient in x."""
    model = policy.model
    like = policy.like
    m = policy.model.common_dim
    d = plain_problem(policy.model.problem).state_dim
    k, given, x, path, is_w = question(policy, t, x, w, s, earned)
    rows = max(1, _POINTS // ((model.steps + model.source.past) * (m + policy.factors + 1)))
    parts = [_at_step(policy, k, u.to(like), v.to(like), is_w) for u, v in zip(x.split(rows), path.split(rows))]
    value, gradient, psi, control, stops, reward = (torch.cat(column) for column in zip(*parts))
    if isinstance(model.problem, AtRisk) and k:  # the first step's reward is the threshold
        value = value + model.problem.threshold
    point = Point(*(v.to(given) for v in (value, gradient[:, :d], psi, model.controls.project(control))))
    if (
        model.discount < 1 and not model.forever and not isinstance(model.problem, AtRisk)
    ):  # in the money of its own time
        point = point.times(model.discount ** (-k * model.dt))
    return Answer(point, stops.to(given.device), reward)


def _with_surplus(model: Model, x: Tensor, earned: Any, k: int) -> Tensor:
    """With a risk measure, x (B, d) gets one more state."""
    problem = model.problem
    if not isinstance(problem, AtRisk):
        if earned is not None:
            raise ValueError("earned: only a problem with a risk measure takes it")
        return x
    if problem.risk.of == "terminal" or (earned is None and not k):
        earned = x.new_zeros(len(x))
    so_far = None if earned is None else as_tensor(earned).to(x)
    if so_far is None or so_far.shape != x.shape[:1] or not so_far.isfinite().all():
        raise ValueError(f"earned: expected the rewards of the steps before t, as {len(x)} finite numbers")
    return torch.cat([x, so_far[:, None] - problem.threshold], 1)


def _at_step(policy: Policy, k: int, x: Tensor, path: Tensor, is_w: bool) -> tuple[Tensor, ...]:
    """`path` is W, or the factors' rows, up to the step k."""
    model = policy.model
    if model.forever:
        k %= model.period
        context = latest_context(policy, torch.tensor([k], device=x.device), path)
        now = path[:, -1 - model.source.ahead]
        return _decided(policy, k, torch.full_like(path[:, 0].sum(-1, keepdim=True), k * model.dt), x, context, now)
    # The future is never read: the path is held at its last point.
    path, ahead = path.tensor_split([path.shape[1] - model.source.ahead], 1)
    path = torch.cat([path, path[:, -1:].expand(-1, model.steps - k, -1)], 1).transpose(0, 1)
    if not is_w:
        dw = x.new_zeros(model.steps, len(x), model.common_dim)
        past = path[: model.source.past]
        s = path[model.source.past :]
    else:
        noise = Noise.of(x, path.diff(dim=0), path)
        dw, past, s = noise.dw, noise.past, model.factors(noise)
    t = model.times(x)[k].expand(len(x), 1)
    if k == model.steps:
        value, p = _terminal(model, x.detach(), s[k])
        value = value + (p * (x - x.detach())).sum(-1) if x.requires_grad else value
        return value, p, torch.zeros_like(dw[0]), policy.at_the_end(t, x, p, s[k]), t[:, 0] < 0, 0 * value
    past = torch.cat([past, ahead.transpose(0, 1)]) if model.source.ahead else past
    context = policy.context(dw[: k + 1], s[: k + 1], past, torch.tensor([k], device=x.device))
    return _decided(policy, k, t, x, context[0], s[k])


def _decided(policy: Policy, k: int, t: Tensor, x: Tensor, context: Tensor, s: Tensor) -> tuple[Tensor, ...]:
    model, point = policy.model, policy.at(k, t, x, context, s)
    stops = policy.stops(k, t, x, context, s) if model.can_stop else t[:, 0] < 0
    now, y, a, r = (v.detach()[~stops] for v in (t, x, point.control, s))
    # A few points cannot show the usual size of a row, so a state at rest a rounding error outside would count.
    warn_of(model.complaint(now, y, a, r) and model.complaint(now, y, model.admit(now, y, a, r), r))
    plain = plain_problem(model.problem)
    return *point, stops, plain.running_reward(t, x[:, : plain.state_dim], point.control, s) * model.dt


@torch.enable_grad()
def _terminal(model: Model, x: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """G (B,) and its slope (B, d)."""
    x = x.clone().requires_grad_()
    try:
        value = model.terminal_reward(x, s)
    except RuntimeError:  # a reward that autograd cannot follow
        value = model.smoothed(["terminal_reward"], (1 + x.detach().abs().mean(0)) / 10).terminal_reward(x, s)
    return value.detach(), gradients(value.sum(), [x])[0]
