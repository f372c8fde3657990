"""An upper bound on what any policy can earn, by information relaxation. docs/certificate.md has the proof."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..model.noise import Noise, Stream
from ..settings import Settings
from ..simulation.adjoint import gradients, martingale
from ..simulation.policy import Policy, feedback
from ..simulation.rollout import Episode, Tape, play, rollout, shortfall
from .evaluation import Tally, fresh_noise

_LARGEST_GAIN, _TERMS = 0.7, 3  # of the series in `_per_move`; a longer one mostly amplifies the field's errors
_FIRST_MOVE = 0.01  # of the controls' size; the step then doubles until the curvature stops it
_SLACK = 0.1  # the solve stops once it could lower the gap by only this share,
_NEGLIGIBLE = 2e-4  # or by this share of the reward's spread


@dataclass(frozen=True)
class Certificate:
    """If `is_bound`, no policy on this time grid earns more than the solution's reward plus `gap`.

    If not, `gap` only estimates what one more improvement step would gain, and proves nothing.
    """

    gap: float
    gap_stderr: float
    is_bound: bool
    paths: int

    def __str__(self) -> str:
        figure = f"{self.gap:.3g} ± {self.gap_stderr:.2g}"
        if self.is_bound:
            return f"certified gap {figure}: no policy on this time grid earns more than reward + gap"
        return f"estimated gain of one more step {figure}: an estimate, not a bound"


def bound(policy: Policy, settings: Settings, paths: int, sweeps: int, *key: object) -> Certificate:
    """The gap on fresh paths, each solved with at most `sweeps` simulations."""
    tally = Tally()
    for noise in fresh_noise(policy, settings, paths, "certificate", *key):
        tally.add(path_gaps(policy, noise, sweeps))
    gap = tally.estimate()
    if not gap.mean < torch.inf:
        return Certificate(torch.inf, 0.0, True, paths)
    return Certificate(gap.mean, gap.stderr, True, paths)


@torch.no_grad()
def path_gaps(policy: Policy, noise: Noise, sweeps: int) -> Tensor:
    """For each path (B,), a bound on what knowing its future is worth, once a zero-mean penalty is paid."""
    model, episode = policy.model, play(policy, noise)
    ours, our_shocks = episode.paths, episode.paths.shocks(model)
    slopes = martingale(policy.field, ours, our_shocks, episode.context)
    p = policy.field.units.unscale(slopes.scaled, ours.x[:-1]).gradient.nan_to_num(0.0, 0.0, 0.0)
    price = _per_move(policy, episode, slopes.by_state).nan_to_num(0.0, 0.0, 0.0)
    aim, rewards = ours.x[1:] - our_shocks, ours.rewards(model)

    def attempt(a: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The penalised gain of controls a (N, B, l) over ours, its gradient, and the bound that it proves."""
        with torch.enable_grad():
            a = a.detach().requires_grad_()
            plan, tape = a.unbind(), Tape([], [])
            paths = rollout(model, noise, ours.s, lambda k, t, x, s: plan[k], tape=tape)
            shocks = paths.shocks(model)
            penalty = price * (paths.x[1:] - shocks - aim) + p * (shocks - our_shocks)
            gain = (paths.rewards(model) - rewards).sum(0) - penalty.sum((0, 2))
            slope, *costates = gradients(gain.sum(), [a, *tape.x[1:]])
        # By concavity the state part lies below its tangent, and the tangent is maximised step by step.
        upper = gain.detach() + shortfall(model, paths, torch.stack(costates)).sum(0)
        return gain.detach()[:, None], slope.nan_to_num(0.0, 0.0, 0.0), upper.nan_to_num(torch.inf, torch.inf)

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return (u * v).sum((0, 2))[:, None]

    # Accelerated projected gradient, with a step and a momentum for each path. Every iterate gives a valid
    # bound, so stopping early costs only tightness.
    a = point = ours.a
    lower, slope, upper = attempt(point)
    step = _FIRST_MOVE * ((dot(a, a).mean() + 1e-12) / dot(slope, slope).clamp(min=1e-30)).sqrt()
    age, negligible = torch.zeros_like(step), _NEGLIGIBLE * episode.reward.std().nan_to_num(0.0)
    for sweep in range(1, sweeps):
        following = model.controls.project(point + step * slope)
        age = torch.where(dot(following - point, following - a) < 0, 0, age + 1)
        new_point = model.controls.project(following + age / (age + 3) * (following - a))
        gain, new_slope, new_upper = attempt(new_point)
        move, turn = new_point - point, new_slope - slope
        safe = (-dot(move, turn) / dot(turn, turn)).nan_to_num(torch.inf, torch.inf)
        step = torch.minimum(step * (2 if sweep < 8 else 1.1), torch.where(safe > 0, safe, step)).clamp(max=1e30)
        a, point, slope = following, new_point, new_slope
        lower, upper = torch.fmax(lower, gain), torch.minimum(upper, new_upper)
        if sweep % 8 == 0 and upper.mean() - lower.mean() <= _SLACK * upper.mean() + negligible:
            break
    return upper.clamp(min=0)


def _per_move(policy: Policy, episode: Episode, by_state: Tensor) -> Tensor:
    """Turn ∂ΔM/∂X_k into ∂ΔM/∂y_k, for the state y = X + b dt that the control aims at: (N, B, d).

    The field knows only the first, which the policy's feedback has shrunk by ∂y/∂X. A short Neumann series
    inverts that. It is linear in `by_state`, with coefficients known at step k, so the mean stays zero.
    """
    model, unit, paths = policy.model, policy.field.units.x_unit, episode.paths
    stream, pieces = Stream(by_state, "probe"), []
    for k in policy.field.blocks(episode.context):
        with torch.enable_grad():
            t, x, s = paths.t[k], paths.x[k].detach().requires_grad_(), paths.s[k]
            try:
                drift = model.drift(t, x, feedback(policy, policy.prepare(episode.context[k], k), t, x, s)[1], s)
            except RuntimeError:  # an argmax that autograd cannot follow
                return by_state
            moved = drift * -model.dt + 0 * x

        def pull(v: Tensor, moved: Tensor = moved, x: Tensor = x) -> Tensor:
            return torch.autograd.grad(moved, x, v, retain_graph=True)[0]

        probe = stream.normal(*x.shape).sign()
        gain = (pull(probe / unit) * unit).square().mean(-1, keepdim=True).sqrt()
        brake, total = (_LARGEST_GAIN / gain).clamp(max=1), by_state[k]
        for _ in range(_TERMS):
            total = by_state[k] + brake * pull(total)
        pieces.append(total)
    return torch.cat(pieces)
