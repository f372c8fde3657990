"""Pictures of a solution, as PNG bytes, for TensorBoard and the report."""

import io

import torch
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..model.noise import Stream
from ..simulation.rollout import play
from ..solution.record import Record
from ..solution.solution import Solution, policy_of

_SHOWN = 5


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return buffer.getvalue()


def _panels(count: int) -> tuple[Figure, list]:
    figure = Figure(figsize=(3.6 * count, 3), layout="constrained")
    axes = list(figure.subplots(1, count, squeeze=False)[0])
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure, axes


@torch.no_grad()
def pictures(solution: Solution) -> dict[str, bytes]:
    """The value and the policy along the first coordinate for one path of W, and some sample paths."""
    policy = policy_of(solution)
    model, units, like = policy.model, policy.field.units, policy.like
    episode = play(policy, model.draw(64, Stream(like, "pictures")))
    paths, times = episode.paths, model.times(like)[:, 0].cpu()
    (value, (left,)), (control, (right,)) = _panels(1), _panels(1)
    for k in sorted({model.steps * quarter // 4 for quarter in range(4)}):
        visited, margin = paths.x[k, :, 0], 0.2 * units.x_unit[0] * (units.elasticity[0] == 0)
        x = paths.x[k, :1].repeat(80, 1)
        x[:, 0] = torch.lerp(visited.min() - margin, visited.max() + margin, torch.linspace(0, 1, 80).to(like))
        context, t, s = (v[k, :1].expand(80, -1) for v in (episode.context, paths.t, paths.s))
        said = policy.field(x[None], context[None], slice(k, k + 1))
        left.plot(x[:, 0].cpu(), said.value[0].cpu(), label=f"t = {times[k]:.4g}")
        right.plot(x[:, 0].cpu(), policy.control(t, x, getattr(said, policy.layer.acts_on)[0], s)[:, 0].cpu())
    left.set(title="Value, for one path of W", xlabel="x₁", ylabel="v")
    left.legend(fontsize=8)
    right.set(title="Policy, for the same path", xlabel="x₁", ylabel="a₁")

    series = {"Factor s₁": paths.s, "State x₁": paths.x, "Control a₁": paths.a}
    series = {name: values for name, values in series.items() if values.shape[-1]}
    samples, axes = _panels(len(series))
    for panel, (name, values) in zip(axes, series.items()):
        panel.plot(times[: len(values)], values[:, :_SHOWN, 0].cpu(), linewidth=1)
        panel.set(title=name, xlabel="t")
    return {"value": _png(value), "policy": _png(control), "paths": _png(samples)}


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
        panel.set(title=title, yscale="log" if any(value > 0 for value in values) else "linear")
    for panel in (reward, change, unexplained):
        panel.set_xlabel("iteration")
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    return _png(figure)
