"""A look at the whole landscape, for problems with few states: coarse dynamic programming over all that is in reach.

Policy iteration climbs the hill that it starts on. A survey compares far-apart controls by their value, so it finds
a prize that no derivative points to. It only proposes a policy, which must then win on the validation paths.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..controls import Finite, bounds
from ..model import Model, News
from ..model.noise import Noise, Stream
from ..simulation.plans import control_scale
from ..simulation.policy import Policy
from ..simulation.rollout import Paths, actor, rollout
from ..simulation.table import Table
from ..solution.evaluation import Tally
from .contest import Contest
from .outlook import outlook
from .run import Run

_MOST_STATES, _MOST_FACTORS, _MOST_OPTIONS = 3, 2, 64  # beyond these a lattice is too coarse to help
_STEPS_A_PASS, _STEPS_IN_ALL = 1e7, 3e7  # evaluations of the step: a few seconds
_MOST_NODES, _MOST_ON_AN_AXIS, _FEWEST_ON_AN_AXIS = 2**20, 144, 8  # the first over all times, as it is stored
SURVEY_WORK = 12.0  # about all that it adds, in the units of `effort.work`
_OPTIONS = {1: 13, 2: 7}  # on each axis, by the number of controls
_DRAWS, _MOST_DRAWS = 12, 32  # of one step's noise, stratified
_FINE = 56  # nodes on an axis; beyond, more draws help more
_SCOUTS = 1024  # paths that find the states in reach
_WIDER = 1.25  # their starts' spread, so that rare starts too have room to move
_SAMPLES, _SAMPLE_POINTS = 2**16, 2**20  # paths, and their points, that show how the factors move
_POORER = 30  # under a power law, states this much poorer than any scout's still matter
_MISSES = 3  # passes that found nothing better
_PASSES, _ZOOM = 8, 3  # each pass looks this much closer at the best policy so far
_WORTHWHILE = 1e-3  # of the stake: the least gain for which a pass replaces that policy


class Plan(NamedTuple):
    counts: list[int]  # nodes on each axis
    draws: int
    cost: float  # of one pass


def plan_survey(run: Run) -> Plan | None:
    """The lattice that can be afforded, if any is worth having."""
    model, factors, controls = run.model, run.checked.factors, run.model.controls
    options = len(controls.points) if isinstance(controls, Finite) else _OPTIONS.get(controls.dim, 99) ** controls.dim
    if model.state_dim > _MOST_STATES or factors > _MOST_FACTORS or options > _MOST_OPTIONS or model.source.finite:
        return None
    draws, axes = _DRAWS if model.common_dim + model.private_dim else 1, model.state_dim + _has_axis(run)
    nodes = min(_STEPS_A_PASS / (options * draws), _MOST_NODES) / model.steps
    if draws > 1:  # few steps are long ones, so what they save goes to their noise
        more = min(_MOST_DRAWS / draws, max(1, nodes / _FINE**axes))
        draws, nodes = int(draws * more), nodes / more
    each = min(int((nodes * (2 if _has_axis(run) else 1)) ** (1 / axes)), _MOST_ON_AN_AXIS)
    counts = [each] * model.state_dim + [each // 2] * _has_axis(run)
    cost = model.steps * options * draws * float(torch.tensor(counts).prod())
    return Plan(counts, draws, cost) if each >= _FEWEST_ON_AN_AXIS else None


def _has_axis(run: Run) -> bool:
    return run.checked.factors > 0 and run.model.common_dim > 0


def survey(run: Run, plan: Plan, best: Policy, stake: float) -> tuple[Table | None, float]:
    """A table that clearly beats the policy `best`, if a survey finds one.

    Also returns by what share of the stake the nearest other pass differs from it.
    """
    stream, a0 = Stream(run.like, run.seed, "survey"), run.checked.initial_control
    low, high = bounds(run.model.controls, a0)
    reach = run.team.follow_first(torch.minimum(3 * control_scale(run.model, a0, run.first_paths), high - low))
    contest, winner, passes, misses = Contest(run, "survey"), best, [], 0
    record = contest.rewards(best)
    for zoom in range(max(2, min(_PASSES, int(_STEPS_IN_ALL / plan.cost)))):
        policy = replace(best, given=_one_pass(run, plan, winner, reach / _ZOOM**zoom, stream, wide=not zoom))
        passes.append(contest.rewards(policy))
        gain = Tally().add(passes[-1] - record).estimate()
        if gain.mean > 2 * gain.stderr + _WORTHWHILE * stake:
            winner, record, stake = policy, passes[-1], stake + gain.mean
        elif (misses := misses + 1) >= _MISSES or misses * plan.cost > _STEPS_A_PASS * 1.5:
            break
    if winner is best or not isinstance(winner.given, Table):
        return None, math.inf
    return winner.given, min(abs(float((other - record).mean())) for other in passes if other is not record) / stake


def _one_pass(run: Run, plan: Plan, policy: Policy, reach: Tensor, stream: Stream, *, wide: bool) -> Table:
    """The best controls within `reach` (l,) of the policy's. A `wide` pass also looks where it never goes."""
    model, d, units = run.model, run.model.state_dim, policy.field.units
    samples = model.draw(max(_SCOUTS, min(_SAMPLES, _SAMPLE_POINTS // model.steps) * _has_axis(run)), stream)
    s, idle = model.factors(samples), run.checked.initial_control if wide else None
    scouts = _scout(policy, samples.select(slice(_SCOUTS)), reach, idle, stream)
    direction = _direction(units.factors(s[1:]), _has_axis(run)) / units.s_scale[:, None]
    level = s @ direction
    of_states = _frames(scouts.x[:-1], plan.counts[0], units.elasticity != 0)
    frames = torch.cat([of_states, _frames(level[:-1, : 8 * _SCOUTS], plan.counts[-1])], -1)
    table, controls, later = Table(direction, frames, frames.new_tensor(plan.counts), frames), [], None
    for k in reversed(range(model.steps)):
        nodes = table.nodes(k, plan.counts).view(plan.counts[-1] if _has_axis(run) else 1, -1, len(plan.counts))
        now, news, chance = outlook(nodes[:, 0, d:], level[k], s[k : k + 2], samples.dw[k], model, plan.draws, stream)
        t, x, now = (v.expand(*nodes.shape[:2], -1) for v in (scouts.t[k, 0], nodes[..., :d], now[:, None]))
        value, a = _Stage(model, t, x, now, news, chance, later).best(_options(model, scouts.a[k]))
        controls.append(a.flatten(0, 1))
        later = table._replace(frames=frames[k : k + 1], values=value.reshape(1, -1, 1))
    return Table(*map(run.team.follow_first, table._replace(values=torch.stack(controls[::-1]))))


class _Stage(NamedTuple):
    """One step from the nodes (R, G, ...), which lie in R rows of one factor level each."""

    model: Model
    t: Tensor
    x: Tensor
    s: Tensor
    news: News  # (draws, R, 1, ...)
    chance: Tensor  # (draws, R, 1)
    later: Table | None  # the value one step later, unless that is G

    def worth(self, a: Tensor) -> Tensor:
        """f dt + E[v one step later] (R, G)."""
        model, lead = self.model, (len(self.news.s), *self.x.shape[:-1], -1)
        a = model.admit(self.t, self.x, a.expand(lead[1:]), self.s)
        news = News(*(v.expand(lead) for v in self.news))
        after = model.step(self.t.expand(lead), self.x.expand(lead), a.expand(lead), self.s.expand(lead), news)
        if self.later is None:
            value = model.terminal_reward(after, news.s)
        else:
            value = self.later.read(0, after, self.news.s)[..., 0]
        return model.running_reward(self.t, self.x, a, self.s) + (value * self.chance).sum(0)

    def best(self, options: Tensor) -> tuple[Tensor, Tensor]:
        """The value (R, G), and the control (R, G, l) among or between `options` (n, l)."""
        worth = torch.stack([self.worth(a) for a in options])
        finite = worth.isfinite()
        worth = torch.where(finite, worth, torch.where(finite, worth, torch.inf).min())
        value, index = worth.max(0)
        if options.shape[-1] > 1 or isinstance(self.model.controls, Finite):
            return value, options[index]
        # The top of the parabola through the best option and its neighbours.
        middle = index.clamp(1, len(options) - 2)
        below, here, above = (worth.gather(0, middle[None] + i)[0] for i in (-1, 0, 1))
        left, centre, right = (options[middle + i, 0] for i in (-1, 0, 1))
        rise, fall = (here - below) / (centre - left), (above - here) / (right - centre)
        top = (left + centre) / 2 + (right - left) / 2 * rise / (rise - fall)
        a = torch.where(top.isfinite(), top, centre).clamp(left, right)[..., None]
        refined = self.worth(a)
        better = refined > value
        return torch.where(better, refined, value), torch.where(better[..., None], a, options[index])


def _scout(policy: Policy, noise: Noise, reach: Tensor, idle: Tensor | None, stream: Stream) -> Paths:
    """Paths whose controls stray from the policy's by up to `reach`, for spells of every length. Some never do.

    A third stray from the control `idle` (l,) instead, since the policy would pull them back to its own hill.
    """
    model, paths, noise = policy.model, len(noise.z), noise._replace(z=_WIDER * noise.z)
    s, stray = model.factors(noise), noise.z.new_zeros(paths, len(reach))
    inner = actor(policy, policy.field.context(noise.dw, s[:-1], noise.past))
    free = torch.arange(paths, device=s.device)[:, None] % 3 == 0
    restless = torch.logspace(-math.log10(model.steps), -0.3, paths, dtype=s.dtype, device=s.device)[:, None]
    bold = reach * (torch.arange(paths, device=s.device) % 4)[:, None] / 3

    def act(k: int, t: Tensor, x: Tensor, s: Tensor) -> Tensor:
        anew = (torch.special.ndtr(stream.normal(paths, 1)) < restless) | (k == 0)
        stray.copy_(torch.where(anew, bold * stream.normal(*stray.shape).clamp(-1, 1), stray))
        usual = inner(k, t, x, s) if idle is None else torch.where(free, idle, inner(k, t, x, s))
        return model.admit(t, x, (usual + stray).nan_to_num(0.0), s)

    return rollout(model, noise, s, act)


def _direction(s: Tensor, wanted: bool) -> Tensor:
    """The combination (k, 1) of the factors (N, B, k) that varies most at a given time; (k, 0) if none is wanted."""
    if not wanted:
        return s.new_zeros(s.shape[-1], 0)
    rows = (s - s.mean(1, keepdim=True)).flatten(0, 1)
    return torch.linalg.eigh(rows.T @ rows).eigenvectors[:, -1:]


def _frames(z: Tensor, count: int, logarithmic: Tensor | None = None) -> Tensor:
    """`Table.frame` (N, 4, D) for `count` nodes that cover the points (N, B, D)."""
    if not z.shape[-1]:
        return z.new_zeros(len(z), 4, 0)
    z = torch.where(z.isfinite(), z, torch.nan)
    low, left, centre, right, high = z.nanquantile(z.new_tensor([0.001, 0.1, 0.5, 0.9, 0.999]), dim=1).nan_to_num(0.0)
    least = 1e-3 * (high - low).amax(0) + 1e-5 * centre.abs() + 1e-30
    width = torch.maximum((right - left) / 2, (high - low) / 20).maximum(least)
    if logarithmic is not None:  # far below the nodes of 0 and `width`, the scale is a logarithm
        logarithmic = logarithmic & (low > 0)
        low = torch.where(logarithmic, low / _POORER, low)
        high, least = torch.maximum(high, centre + least), torch.where(logarithmic, -low, least)
        centre, width = torch.where(logarithmic, 0, centre), torch.where(logarithmic, low, width)
    first, last = (((v - centre) / width).asinh() for v in (low.minimum(centre - least), high.maximum(centre + least)))
    return torch.stack([centre, width, first, (last - first) / (count - 1)], 1)


def _options(model: Model, tried: Tensor) -> Tensor:
    """Controls (n, l) that span those that the scouts have `tried` (B, l)."""
    controls = model.controls
    if isinstance(controls, Finite):
        return controls.points
    count = _OPTIONS[controls.dim]
    centre, width, first, spacing = _frames(tried[None], count)[0]
    axes = centre + width * (first + spacing * torch.arange(count, device=tried.device)[:, None]).sinh()
    # A proportional cost makes exactly 0 the best control over a whole region.
    axes = axes.scatter(0, axes.abs().argmin(0, keepdim=True), torch.zeros_like(axes).clamp(axes[0], axes[-1]))
    return controls.project(torch.cartesian_prod(*axes.T).view(-1, controls.dim))
