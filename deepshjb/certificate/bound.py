"""An upper bound on what any policy can earn, by information relaxation. docs/certificate.md has the proof."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad
from tqdm import tqdm

from ..checks import Checked
from ..clock import is_late
from ..controls import cover, is_convex
from ..figures import with_error
from ..model.argmax import maximise
from ..model.noise import Noise, Stream
from ..numerics.derivatives import gradients
from ..simulation.evaluation import Tally
from ..simulation.policy import Episode, Policy, play
from ..simulation.rollout import Paths, Tape, rollout, shortfall
from .multipliers import solve_paths

_SILENCE = 5  # seconds, after which a progress bar shows
_BESIDE = 256  # ulps
_FAR = 1e18  # beyond any bound, so a projection from there maximises a linear function
_FIRST_MOVE = 0.01  # of the controls' size; the step then doubles until the curvature stops it
_SLACK = 0.1  # the solve stops once it could lower the gap by only this share,
NEGLIGIBLE = 2e-4  # or by this share of the reward's spread


@dataclass(frozen=True)
class Certificate:
    """If `is_bound`, no policy on this time grid earns more than the solution's reward plus `gap`.

    If not, `gap` only estimates what one more improvement step would gain, and proves nothing.
    """

    gap: float
    gap_stderr: float
    is_bound: bool
    paths: int
    foresight: bool = False  # the bound is what knowing each held-out scenario in advance would add

    def is_below(self, target: float | None) -> bool:
        """By two standard errors."""
        return target is not None and self.gap + 2 * self.gap_stderr <= target

    def __str__(self) -> str:
        figure = with_error(self.gap, self.gap_stderr)
        if self.foresight:
            return f"perfect-foresight gap {figure}: even knowing the scenario in advance earns only reward + gap"
        if self.is_bound:
            return f"certified gap {figure}: no policy on this time grid earns more than reward + gap"
        return f"estimated gain of one more step {figure}: an estimate, not a bound"


class Penalty(NamedTuple):
    """What the rival pays for its foresight on some paths. Its mean must be zero for any policy that has none."""

    charge: Callable[[Paths], Tensor]  # for other states and controls on the same paths: (N, B), affine in both
    price: Tensor | None = None  # (N, B, d): its slope in x + b dt, if the policy is an argmax of the Hamiltonian


Pricing = Callable[[Episode], Penalty]


def no_penalty(episode: Episode) -> Penalty:
    """Perfect foresight."""
    return Penalty(lambda paths: torch.zeros_like(paths.t[..., 0]))


@torch.no_grad()
def bound(
    policy: Policy,
    pricing: Pricing,
    checked: Checked,
    noises: Iterable[Noise],
    sweeps: int,
    enough: float = 0.0,
) -> Certificate:
    """The gap on fresh paths, each solved with at most `sweeps` simulations. No effort goes into one below `enough`."""
    tally = Tally()
    with tqdm(desc="certificate", unit=" paths", delay=_SILENCE, miniters=0, leave=False) as bar:
        for noise in noises:
            tally.add(path_gaps(policy, pricing, checked, noise, sweeps, enough, partial(bar.update, 0)), None, noise)
            bar.update(len(noise.z))
            if is_late():
                break
    gap = tally.estimate()
    figures = (gap.mean, gap.stderr) if gap.mean < torch.inf else (torch.inf, 0.0)
    return Certificate(*figures, True, gap.paths, policy.model.source.finite)


def rival_gain(policy: Policy, rival: Policy, noises: Iterable[Noise]) -> Certificate:
    """An estimate where there is no bound."""
    tally = Tally()
    for noise in noises:
        ours, theirs = play(policy, noise), play(replace(rival, model=policy.model), noise)
        tally.add(theirs.reward - ours.reward, theirs.martingale - ours.martingale, noise)
    gain = tally.estimate()
    return Certificate(max(gain.mean, 0.0), gain.stderr, False, gain.paths)


def path_gaps(
    policy: Policy,
    pricing: Pricing,
    checked: Checked,
    noise: Noise,
    sweeps: int,
    enough: float = 0.0,
    tick: Callable[[], object] = lambda: None,
) -> Tensor:
    """For each path (B,), a bound on what knowing its future is worth, once a zero-mean penalty is paid."""
    model, episode = policy.model, play(policy, noise)
    ours, negligible = episode.paths, NEGLIGIBLE * episode.reward.std().nan_to_num(0.0)
    charge, price = pricing(episode)

    def terms(paths: Paths) -> Tensor:
        """The reward of each time, less its penalty: (N+1, B)."""
        tick()
        return paths.rewards(model) - pad(charge(paths), (0, 0, 0, 1))

    own_terms, a, prices = terms(ours), ours.a, ours.t[..., :0]
    if model.limits:
        precision = float(negligible + NEGLIGIBLE * episode.reward.mean().abs())
        a, prices = solve_paths(model, ours, lambda x, a: terms(ours._replace(x=x, a=a)).sum(), precision)

    # On a kink, autograd's slope need not be a tangent. Just beside it, it is one.
    inside = cover(model.controls, 8, a).mean(0)
    aside = _BESIDE * torch.finfo(a.dtype).eps * is_convex(model.controls, a) * (a.abs().mean() or inside.abs().mean())
    aside = aside * (1 + torch.special.ndtr(Stream(a, "aside").normal(*a.shape)))

    def attempt(a: Tensor, *, search: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The penalised gain of controls a (N, B, l) over ours, its gradient, and the bound that it proves."""
        with torch.enable_grad():
            a = (a + (inside - a).clamp(-aside, aside)).requires_grad_()
            plan, tape = a.unbind(), Tape([], [])
            paths = rollout(model, noise, ours.s, lambda k, t, x, s: plan[k], tape=tape)
            gain = (terms(paths) - own_terms).sum(0)
            if model.limits:  # priced, so that they can be dropped
                gain = gain + (prices * model.limits.values(*paths.points)).sum((0, 2))
            slope, *costates = gradients(gain.sum(), [a, *tape.x[1:]])
        # By concavity the state part lies below its tangent, and the tangent is maximised step by step.
        if price is not None and checked.separable:
            rest = shortfall(model, paths, torch.stack(costates) - price)[0]
        else:
            rest = _best_change(
                policy, paths.detach(), slope, search=checked.separable and (search or not checked.concave_in_control)
            )
        upper = (gain.detach() + rest.sum(0)).nan_to_num(torch.inf, torch.inf)
        return gain.detach()[:, None], slope.nan_to_num(0.0, 0.0, 0.0), upper

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return (u * v).sum((0, 2))[:, None]

    def is_solved() -> bool:
        return bool(upper.mean() <= enough or upper.mean() - lower.mean() <= _SLACK * upper.mean() + negligible)

    # Accelerated projected gradient, with a step and a momentum for each path. Every iterate gives a valid
    # bound, so stopping early costs only tightness.
    point = a
    lower, slope, upper = attempt(point)
    step = _FIRST_MOVE * ((dot(a, a).mean() + 1e-12) / dot(slope, slope).clamp(min=1e-30)).sqrt()
    age = torch.zeros_like(step)
    # At a kink no single tangent is tight, but their mean is: the plane `height` + `tilt`·(a − ours).
    tilt, height, weight = torch.zeros_like(slope), torch.zeros_like(step), torch.zeros_like(step)
    for sweep in range(1, sweeps):
        if is_late() or (sweep % 4 == 1 and is_solved()):
            break
        following = model.controls.project(point + step * slope)
        age = torch.where(dot(following - point, following - a) < 0, 0, age + 1)
        new_point = model.controls.project(following + age / (age + 3) * (following - a))
        gain, new_slope, new_upper = attempt(new_point)
        move, turn = new_point - point, new_slope - slope
        safe = (-dot(move, turn) / dot(turn, turn)).nan_to_num(torch.inf, torch.inf)
        step = torch.minimum(step * (2 if sweep < 8 else 1.1), torch.where(safe > 0, safe, step)).clamp(max=1e30)
        a, point, slope = following, new_point, new_slope
        lower, upper = torch.fmax(lower, gain), torch.minimum(upper, new_upper)
        if checked.concave_in_control and price is None:
            weight = weight + sweep * step
            tilt = torch.lerp(tilt, slope, sweep * step / weight)
            height = torch.lerp(height, gain + dot(slope, ours.a - point), sweep * step / weight)
            upper = torch.fmin(upper, height[:, 0] + _best_change(policy, ours, tilt, search=False).sum(0))
    if price is None and not is_solved() and not is_late():
        upper = torch.minimum(upper, attempt(a, search=True)[2])
    return upper.clamp(min=0)


def _best_change(policy: Policy, paths: Paths, slope: Tensor, *, search: bool) -> Tensor:
    """The most (N, B) that another control can add at each step, given the objective's `slope` (N, B, l) in it.

    A reward that is concave in a lies below its tangent. With `search`, it is taken as it is instead.
    """
    model, (t, x, a, s) = policy.model, paths.points
    if not search:
        farthest = model.controls.project(a + _FAR * slope / slope.abs().amax(-1, keepdim=True).clamp(min=1e-30))
        return (slope * (farthest - a)).sum(-1).clamp(min=0)
    with torch.enable_grad():
        at = a.clone().requires_grad_()
        linear = slope - gradients(model.running_reward(t, x, at, s).sum(), [at])[0]

    def objective(t: Tensor, x: Tensor, a: Tensor, linear: Tensor, s: Tensor) -> Tensor:
        return model.running_reward(t, x, a, s) + (linear * a).sum(-1)

    best = maximise(objective, model.controls, t, x, linear, s)
    return (objective(t, x, best, linear, s) - objective(t, x, a, linear, s)).clamp(min=0)
