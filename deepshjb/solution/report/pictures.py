"""Pictures of a solution, as PNG bytes, for TensorBoard and the report."""

import io
import math

import numpy as np
import torch
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from ...methods.base import Record
from ...model.noise import Stream
from ...model.rollout import Paths, hold
from ...problem import names_of
from ...simulation.policy import Episode, Policy, play
from ..questions import held_out_rows
from ..solution import Solution, constants_of, policy_of

Names = dict[str, list[str]]

_SHOWN, _EACH, _COLUMNS = 5, 2, 4  # sample paths; factors, states or controls; panels side by side
_FEWEST, _MOST, _POINTS = 64, 1024, 2**16  # paths for the reward's spread, and their points


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _panels(count: int) -> tuple[Figure, list[Axes]]:
    columns = count if count <= _COLUMNS else math.ceil(count / 2)
    figure = Figure(figsize=(3.6 * columns, 3 * math.ceil(count / columns)), layout="constrained")
    return figure, [tidy(figure.add_subplot(math.ceil(count / columns), columns, i + 1)) for i in range(count)]


def tidy(panel: Axes) -> Axes:
    panel.spines[["top", "right"]].set_visible(False)
    panel.grid(alpha=0.25)
    return panel


@torch.no_grad()
@rc_context({"text.parse_math": False})  # a name may hold a $
def pictures(solution: Solution, *, backtest: bool = True) -> dict[str, bytes]:
    """The value and the policy along the first state, some paths, the reward's spread, and any back-test."""
    policy, constant = policy_of(solution), constants_of(solution)[1]
    model, sizes = policy.model, {"factor": policy.factors, "state": policy.model.state_dim}
    names = {
        kind: names_of(model.problem, kind, size) for kind, size in (sizes | {"control": model.controls.dim}).items()
    }
    count = max(_FEWEST, min(_MOST, _POINTS // (model.steps * max(model.state_dim, 1))))
    noise = model.with_tails(False).draw(count, Stream(policy.like, "pictures"), "test")
    episode = play(policy, noise)
    found = _slices(policy, episode, names) if model.controls.dim else {}
    found["paths"] = _samples(episode.paths, model.times(policy.like), names)
    if model.can_stop and (series := _series(episode.paths, names)):
        found["boundary"] = _boundary(policy, episode, *series[0])
    found["spread"] = _spread(episode.reward, hold(model, constant, noise, episode.paths.s).total(model))
    if backtest and (rest := held_out_rows(policy)):
        found["backtest"] = png(solution.backtest(rest).plot())
    return found


def _slices(policy: Policy, episode: Episode, names: Names) -> dict[str, bytes]:
    model, paths = policy.model, episode.paths
    unlimited = model.limits is None and not (paths.x[..., 0] > 0).all()  # a positive state may have to stay so
    (value, (left,)), (control, (right,)) = _panels(1), _panels(1)
    later = (model.steps // model.period - 1) * model.period  # the last cycle
    for k in sorted({later + model.period * quarter // 4 for quarter in range(4)}):
        visited = paths.x[k, :_FEWEST, 0]
        margin = 0.2 * paths.x[..., 0].std() * unlimited
        x = paths.x[k, :1].repeat(80, 1)
        x[:, 0] = torch.lerp(visited.min() - margin, visited.max() + margin, torch.linspace(0, 1, 80).to(x))
        context, t, s = (v[k, :1].expand(80, -1) for v in (episode.context, paths.t, paths.s))
        said = policy.at(k, t, x, context, s)
        left.plot(x[:, 0].cpu(), said.value.cpu(), label=f"t = {float(t[0]):.4g}")
        right.plot(x[:, 0].cpu(), said.control[:, 0].cpu())
    left.set(title="Value, for one path", xlabel=names["state"][0], ylabel="v")
    left.legend(fontsize=8)
    right.set(title="Policy, for the same path", xlabel=names["state"][0], ylabel=names["control"][0])
    return {"value": png(value), "policy": png(control)}


def _boundary(policy: Policy, episode: Episode, name: str, values: Tensor) -> bytes:
    """Where the policy would stop, against the first factor or state (times, B)."""
    points = enumerate(zip(*episode.paths.points))
    stops = torch.stack([policy.stops(k, t, x, episode.context[k], s) for k, (t, x, _, s) in points]).cpu()
    (figure, (panel,)), times = _panels(1), episode.paths.t[..., 0].cpu()
    figure.set_size_inches(7.2, 3.6)
    for label, chosen, colour in (("goes on", ~stops, "0.7"), ("stops", stops, "C3")):
        panel.plot(times[chosen], values[: len(times)][chosen], ".", color=colour, markersize=2, label=label)
    panel.set(title="Exercise boundary", xlabel="t", ylabel=name)
    panel.legend(fontsize=8, markerscale=4)
    return png(figure)


def _series(paths: Paths, names: Names) -> list[tuple[str, Tensor]]:
    """The first factors, states and controls, each with its name and its values (times, B)."""
    arrays = {"factor": paths.s, "state": paths.x, "control": paths.a}
    return [(name, arrays[kind][..., i].cpu()) for kind in arrays for i, name in enumerate(names[kind][:_EACH])]


def _samples(paths: Paths, times: Tensor, names: Names) -> bytes:
    series = _series(paths, names)
    figure, axes = _panels(len(series))
    for panel, (name, values) in zip(axes, series):
        panel.plot(times[: len(values), 0].cpu(), values[:, :_SHOWN], linewidth=1)
        panel.set(title=name, xlabel="t")
    return png(figure)


def _spread(ours: Tensor, simple: Tensor) -> bytes:
    figure, (left, right) = _panels(2)
    for panel, title, values in ((left, "Reward", ours), (right, "Gain over the best constant control", ours - simple)):
        values = values[values.isfinite()].cpu()
        if len(values):
            low, left_mark, middle, right_mark, high = np.quantile(values, [0.002, 0.05, 0.5, 0.95, 0.998]).tolist()
            room = 0.01 * (high - low) + 1e-6 * abs(middle) or 1.0
            panel.hist(values.clamp(low, high), 30, range=(low - room, high + room))
            panel.set_xlabel(f"5%: {left_mark:.4g}   median: {middle:.4g}   95%: {right_mark:.4g}", fontsize=9)
        panel.set(title=title, ylabel="paths")
    return png(figure)


def convergence(history: list[Record]) -> bytes:
    figure, (reward, change, unexplained) = _panels(3)
    kept = [record for record in history if record.accepted]
    n = [record.iteration for record in kept]
    reward.errorbar(n, [r.reward for r in kept], [r.reward_stderr for r in kept], marker=".", elinewidth=0.6)
    reward.set_title("Reward on the validation paths")
    for panel, name, title in (
        (change, "change", "Change in value"),
        (unexplained, "unexplained", "Unexplained share"),
    ):
        values = [getattr(record, name) for record in kept]
        panel.plot(n, values, marker=".")
        panel.set_title(title)
        if any(value > 0 for value in values):
            panel.set_yscale("log", nonpositive="mask")
    for panel in (reward, change, unexplained):
        panel.set_xlabel("iteration")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return png(figure)
