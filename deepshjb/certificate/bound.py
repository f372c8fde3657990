"""An upper bound on what any policy can earn, by information relaxation. docs/certificate.md has the proof."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..checks import Checked
from ..clock import OutOfTime, is_late, seconds_left, within
from ..controls import bounds, cover, is_convex, listed
from ..engine import gradients
from ..errors import show
from ..figures import with_error
from ..model import Model
from ..model.argmax import maximise
from ..model.noise import Noise, Stream
from ..model.region import region_of
from ..model.rollout import Paths, Rule, rollout, shortfall
from ..problem import has_best_control
from ..simulation.policy import Episode, Policy, play
from ..simulation.tally import Tally
from .multipliers import most_at_once, pricing_work, solve_paths

_ASIDE = 1e-5  # of an interval: beyond the precision of a search along it
_BESIDE = 256  # ulps
_FAR = 1e18  # beyond any bound, so a projection from there maximises a linear function
_FIRST_MOVE = 0.01  # of the controls' size; the step then doubles until the curvature stops it
_DEAREST = 0.1  # work of pricing one path's limits, unless the user asks for a certificate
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
    region: list[list[float]] | float | None = None  # if the bound covers only controls within these bounds, or radius
    withdrawn: str | None = None  # why a bound that was found does not hold

    def is_below(self, target: float | None) -> bool:
        """By two standard errors."""
        return target is not None and self.gap + 2 * self.gap_stderr <= target

    def __str__(self) -> str:
        figure = with_error(self.gap, self.gap_stderr)
        if self.withdrawn:
            return f"no bound: {self.withdrawn}"
        if self.foresight:
            return f"perfect-foresight gap {figure}: even knowing the scenario in advance earns only reward + gap"
        if self.is_bound:
            edges = " and ".join(show(torch.tensor(v)) for v in self.region) if isinstance(self.region, list) else ""
            where = f" with controls between {edges}" if edges else f" with |a| <= {self.region}" * bool(self.region)
            return f"certified gap {figure}: no policy on this time grid{where} earns more than reward + gap"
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
    *,
    priced: bool = False,
) -> Certificate:
    """The gap on fresh paths, each solved with at most `sweeps` simulations. No effort goes into one below `enough`.

    If the penalty is `priced`, the problem's own `best_control` can take the place of a search.
    """
    most = most_at_once(policy.model)
    noises = (one.select(slice(i, i + most)) for one in noises for i in range(0, len(one.z), most))
    found = mean_gap(policy, noises, partial(path_gaps, policy, pricing, checked, sweeps=sweeps, enough=enough))
    if priced and _has_formula(policy.model, checked):
        return found
    if checked.concave_in_control or listed(policy.model.controls) is not None:
        return replace(found, region=region_of(policy.model))
    return replace(found, is_bound=False, withdrawn="the reward is not concave in a, so a search may miss its peak")


def mean_gap(policy: Policy, noises: Iterable[Noise], gaps: Callable[[Noise], Tensor]) -> Certificate:
    """From a bound (B,) on each path. Out of time, it has fewer paths."""
    tally = Tally()
    try:
        for noise in noises:
            tally.add(gaps(noise), None, noise)
            if is_late():
                break
    except OutOfTime:
        if not tally.count:
            raise
    gap = tally.estimate()
    figures = (max(gap.mean, 0.0), gap.stderr) if gap.mean < torch.inf else (torch.inf, 0.0)
    return Certificate(*figures, True, gap.paths, policy.model.source.is_data)


def _has_formula(model: Model, checked: Checked) -> bool:
    """Whether the problem's own `best_control` gives each step's best change, over its whole set."""
    return model.is_classical and has_best_control(model.problem) and checked.separable


def rival_gain(policy: Policy, rival: Policy, noises: Iterable[Noise]) -> Certificate:
    """An estimate where there is no bound."""
    tally = Tally()
    for noise in noises:
        ours = play(policy, noise)
        theirs = play(replace(rival, model=policy.model), noise)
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
    episode: Episode | None = None,
) -> Tensor:
    """For each path (B,), a bound on what knowing its future is worth, once a zero-mean penalty is paid."""
    model, episode = policy.model, episode or play(policy, noise)
    ours = episode.paths
    negligible = NEGLIGIBLE * episode.reward.std(correction=int(len(noise.z) > 1)).nan_to_num(0.0)
    charge, price = pricing(episode)
    by_formula = price is not None and _has_formula(model, checked)

    def terms(paths: Paths) -> Tensor:
        """The reward of each time, less its penalty: (N+1, B)."""
        return paths.rewards(model) - pad(charge(paths), (0, 0, 0, 1))

    own_terms, a, prices = terms(ours), ours.a, ours.t[..., :0]
    if model.limits and enough and pricing_work(model) > _DEAREST:  # dropping the limits gives a bound too
        prices = torch.zeros_like(model.limits.values(*ours.points))
    elif model.limits:
        precision = float(negligible + NEGLIGIBLE * episode.reward.mean().abs())
        with within(seconds_left() / 2):
            a, prices = solve_paths(model, ours, charge, precision)

    # On a kink, autograd's slope need not be a tangent. Just beside it, it is one.
    inside = cover(model.controls, 8, a).mean(0)
    aside = _BESIDE * torch.finfo(a.dtype).eps * is_convex(model.controls, a) * (a.abs().mean() or inside.abs().mean())
    aside = aside * (1 + torch.special.ndtr(Stream(a, "aside").normal(*a.shape)))

    def attempt(a: Tensor, *, search: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        """The penalised gain of controls a (N, B, l) over ours, its gradient, and the bound that it proves."""
        with torch.enable_grad():
            a = (a + (inside - a).clamp(-aside, aside)).requires_grad_()
            nudges = torch.zeros_like(ours.x, requires_grad=by_formula)
            moves = (torch.ones_like(nudges[..., :1]), nudges) if by_formula else None
            paths = rollout(model, noise, ours.s, Rule(lambda t, x, s, a: a, [a], ("given",)), moves)
            gain = (terms(paths) - own_terms).sum(0)
            if model.limits:  # priced, so that they can be dropped
                gain = gain + (prices * model.limits.values(*paths.points)).sum((0, 2))
            slope, costates = gradients(gain.sum(), [a, nudges])
        # By concavity the state part lies below its tangent, and the tangent is maximised step by step.
        if by_formula and price is not None:
            rest = shortfall(model.within(model.problem.controls, a), paths, costates[1:] - price)[0]
        else:
            rest = _best_change(
                policy,
                paths.detach(),
                slope,
                checked,
                search=checked.separable and (search or not checked.concave_in_control),
            )
        upper = (gain.detach() + rest.sum(0)).nan_to_num(torch.inf, torch.inf)
        return gain.detach()[:, None], slope.nan_to_num(0.0, 0.0, 0.0), upper

    def dot(u: Tensor, v: Tensor) -> Tensor:
        return (u * v).sum((0, 2))[:, None]

    def is_solved() -> bool:
        high, low = ((v.flatten() * noise.weight()).mean() for v in (upper, lower))
        return bool(high <= enough or high - low <= _SLACK * high + negligible)

    # Accelerated projected gradient, with a step and a momentum for each path. Every iterate gives a valid
    # bound, so stopping early costs only tightness.
    point = a
    lower, slope, upper = attempt(point)
    step = _FIRST_MOVE * ((dot(a, a).mean() + 1e-12) / dot(slope, slope).clamp(min=1e-30)).sqrt()
    age = torch.zeros_like(step)
    # At a kink no single tangent is tight, but their mean is: the plane `height` + `tilt`·(a − ours).
    tilt = torch.zeros_like(slope)
    height = torch.zeros_like(step)
    weight = torch.zeros_like(step)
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
        if checked.concave_in_control and not by_formula:
            weight = weight + sweep * step
            tilt = torch.lerp(tilt, slope, sweep * step / weight)
            height = torch.lerp(height, gain + dot(slope, ours.a - point), sweep * step / weight)
            upper = torch.fmin(upper, height[:, 0] + _best_change(policy, ours, tilt, checked, search=False).sum(0))
    if checked.concave_in_control and not by_formula and sweeps > 1 and not is_solved() and not is_late():
        upper = torch.minimum(upper, attempt(a, search=True)[2])
    return upper.clamp(min=0)


def _best_change(policy: Policy, paths: Paths, slope: Tensor, checked: Checked, *, search: bool) -> Tensor:
    """The most (N, B) that another control can add at each step, given the objective's `slope` (N, B, l) in it.

    A reward that is concave in a lies below its tangent. With `search`, it is taken as it is instead.
    """
    model, (t, x, a, s) = policy.model, paths.points
    if not search:
        return _rise(model, a, slope)

    @torch.enable_grad()
    def slope_at(point: Tensor) -> Tensor:
        point = point.clone().requires_grad_()
        return gradients(model.running_reward(t, x, point, s).sum(), [point])[0]

    def objective(t: Tensor, x: Tensor, a: Tensor, linear: Tensor, s: Tensor) -> Tensor:
        return model.running_reward(t, x, a, s) + (linear * a).sum(-1)

    linear = slope - slope_at(a)
    best = maximise(objective, model.controls, t, x, linear, s)
    found = objective(t, x, best, linear, s)
    if checked.concave_in_control:
        # A search proves nothing, but the tangents on both sides of its result do. Their mean is level on a kink too.
        low, high = bounds(model.controls, a)
        nudge = _ASIDE * (high - low) if len(low) == 1 else _BESIDE * torch.finfo(a.dtype).eps * best.abs()
        sides = [model.controls.project(best + side * nudge) for side in (-1, 1)]
        left, right = (slope_at(side) + linear for side in sides)
        heights = [objective(t, x, v, linear, s) + (g * (best - v)).sum(-1) for v, g in zip(sides, (left, right))]
        share = ((left * (left - right)).sum(-1) / (left - right).square().sum(-1)).nan_to_num(0.5).clamp(0, 1)
        found = torch.lerp(heights[0], heights[1], share) + _rise(
            model, best, torch.lerp(left, right, share[..., None])
        )
    return (found - objective(t, x, a, linear, s)).clamp(min=0)


def _rise(model: Model, a: Tensor, slope: Tensor) -> Tensor:
    """The most (N, B) that a plane with this slope rises from a (N, B, l), within the control set."""
    farthest = model.controls.project(a + _FAR * slope / slope.abs().amax(-1, keepdim=True).clamp(min=1e-30))
    return (slope * (farthest - a)).sum(-1).clamp(min=0)
