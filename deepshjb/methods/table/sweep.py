"""The backward sweep: from T to 0, take the expectation of the next value at each node, then the argmax."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...clock import keep_time
from ...engine import may_look
from ...model import Model, News
from ...simulation.structure import Structure, post_decision
from ...team import Team
from .expectation import Expectation, Fitted, Step
from .grid import Grid
from .native import Searcher
from .search import Search
from .stage import Choice, Stage

PILOTS, SHORTLIST = 24, 12  # rows that get a full search where there are many, and their controls that the rest try
LARGE = 2**15  # nodes; a larger table keeps only the loadings that ψ needs
_BLOCK = 2**15  # points that stay in a CPU's cache


class Layout(NamedTuple):
    """Where one pass looks."""

    structure: Structure
    states: list[Grid]  # for X_1..X_N
    posts: list[Grid]  # for the post-decision state of each step
    usual_factors: Tensor  # (N, k)
    search: Search
    curved: bool  # whether to read between the nodes by `Grid.bends`
    searcher: Searcher
    cautious: bool = True  # see `Grid.read`; a value that is swept again and again must not be extrapolated


def shortlists(search: Search, structure: Structure, rows: int) -> bool:
    """Whether most rows try only the controls that won on a few. These are then admissible, and worked out, for all."""
    return rows > 4 * PILOTS and not structure.limits_read_s and search.points is None


class Decision(NamedTuple):
    """At the rows and nodes of one step."""

    a: Tensor  # (R, n, l)
    worth: Tensor  # (R, n)
    fine: Tensor | float  # (R, n): for limits that cannot be kept there


def sweep(model: Model, layout: Layout, expectation: Expectation, team: Team, strictness: float) -> list[Stage]:
    """A node at which the limits cannot be kept loses up to `strictness` times the value's range."""
    s, x = expectation.rows(model.steps)[0], layout.states[-1].nodes()
    last = model.terminal_reward(x.expand(len(s), -1, -1), s[:, None].expand(-1, len(x), -1))

    def values(k: int, stage: Stage) -> Tensor:
        choice = choice_at(model, layout, expectation, k, stage)
        _, worth, fine = decide(choice, layout, team, strictness)
        return or_stopped(choice, layout, worth - fine * (worth.max() - worth.min() + 1e-3 * worth.abs().max() + 1e-30))

    return backwards(model, layout, expectation, last, values)


def backwards(
    model: Model, layout: Layout, expectation: Expectation, value: Tensor, values: Callable[[int, Stage], Tensor]
) -> list[Stage]:
    """The stages before a last `value` (R, n). `values` gives that of a step k >= 1, less its stage's level."""
    stages, level = list[Stage](), value.new_zeros((), dtype=torch.float64)
    for k in reversed(range(model.steps)):
        keep_time()
        value = _finite(value)
        shift = value.amax(1).mean()
        value, level = value - shift, level + shift
        features, weights, loadings = _continuation(model, layout, expectation, k, value)
        weights = weights.to(value)
        loadings = loadings.to(value)
        grid = layout.posts[k]
        loadings = loadings if grid.size <= LARGE else loadings[: model.common_dim].clone()
        bends = grid.bends(weights) if layout.curved and layout.structure.additive else weights[:0]
        stages.append(Stage(grid, layout.usual_factors[k], features, weights, level.to(value), loadings, bends))
        value = values(k, stages[-1]) if k else value
    return stages[::-1]


def choice_at(model: Model, layout: Layout, expectation: Expectation, k: int, stage: Stage) -> Choice:
    """At the rows and nodes of the step k. Those of step 0 are the last ones, where the next cycle begins."""
    s, context = expectation.rows(k or model.steps)
    x = layout.states[k - 1].nodes()
    reads = layout.structure.step_reads_s, layout.structure.limits_read_s
    return Choice(model, stage, model.times(x)[k], x[None], s, stage.table(context), *reads)


def or_stopped(choice: Choice, layout: Layout, value: Tensor) -> Tensor:
    """The value (R, n), given that of going on."""
    if not choice.model.can_stop:
        return value
    t, x, _, s = (v[:, :, 0] for v in choice.arguments(layout.search.low.view(1, 1, 1, -1)))
    return torch.maximum(value, choice.model.stopping_reward(t, x, s) - choice.stage.level)


def _finite(value: Tensor) -> Tensor:
    """A node (R, n) outside the problem's domain is worse than all others."""
    known = value.abs() < 1e30
    worst = torch.where(known, value, torch.inf).min()
    best = torch.where(known, value, -torch.inf).max()
    return torch.where(known, value, (2 * worst - best).nan_to_num(0.0, 0.0, 0.0))


def _continuation(model: Model, layout: Layout, expectation: Expectation, k: int, value: Tensor) -> Fitted:
    """From the next value (R, n) on its own rows and nodes."""
    step, grid = expectation.step(k), layout.states[k]
    if (layout.structure.noisy or model.pays) and expectation.private is None:
        value = value if step.rows is None else step.rows.to(value) @ value
        bends = grid.bends(value) if layout.curved and len(value) == 1 else None
        blocks = [
            grid.read(value, after.unbind(-1), bends, cautious=layout.cautious) + paid
            for after, paid in _next_states(model, layout, k, step, len(step.s))
        ]
        return expectation.fit(k, _finite(torch.cat(blocks, 1)))
    if step.rows is None:
        return expectation.fit(k, value)
    moments = value[None]
    if expectation.private:  # it is averaged out on the few rows
        increments, chances = expectation.private
        s, dw = (v[:1].expand(len(increments), -1) for v in (step.s, step.news.dw))
        states = _next_states(model, layout, k, Step(s, News(s, dw, increments), None), len(s) * len(value) // 4)
        blocks = [
            chances.to(value) @ _finite(grid.read(value, after[None].unbind(-1), cautious=layout.cautious) + paid)
            for after, paid in states
        ]
        moments = torch.cat(blocks, -1).transpose(0, 1)
    # The rows are fewer than the nodes, so they are fitted first.
    features, weights, loadings = expectation.fit(k, step.rows)
    moments = moments.double()
    private = weights @ moments[1:] if loadings.shape[1] == len(weights) else loadings[:0] @ moments[0]
    return Fitted(features, weights @ moments[0], torch.cat([loadings @ moments[0], private]))


def _next_states(model: Model, layout: Layout, k: int, step: Step, cost: int) -> Iterator[tuple[Tensor, Any]]:
    """From blocks of the post-decision nodes, in each sample: (B, nodes, d), and the reward (B, nodes) of that draw.

    A node `cost`s so many points.
    """
    d, z, count = model.state_dim, layout.posts[k].nodes(), len(step.s)
    t = model.times(z)[k]

    def after(x: Tensor, a: Tensor) -> tuple[Tensor, Tensor]:
        keep_time()
        lead = count, len(x), -1
        news = News(*(v[:, None].expand(lead) for v in step.news))
        point = t.expand(lead), x.expand(lead), a.expand(lead), step.s[:, None].expand(lead)
        return model.step(*point, news), model.drawn_reward(*point, news)

    blocks = z.split(max(1, (8 * _BLOCK if z.is_cpu else 2**24) // max(cost, 1)))
    if not layout.structure.additive:
        return (after(block[:, :d], block[:, d:]) for block in blocks)
    x = z[len(z) // 2].expand(count, -1)
    a = model.controls.project(layout.search.low).expand(count, -1)
    noise = (
        after(x[:1], a[:1])[0]
        - post_decision(model, t.expand(count, 1), x, a, step.s, layout.usual_factors[k])[:, None]
    )
    return ((block + noise, 0.0) for block in blocks)


def decide(choice: Choice, layout: Layout, team: Team, strictness: float) -> Decision:
    """The ranks share out the nodes. The largest fine is `strictness`."""
    model, rows, nodes = choice.model, len(choice.s), choice.x.shape[1]
    value, excess = choice.x.new_zeros(2, rows, nodes)
    best = choice.x.new_zeros(rows, nodes, model.controls.dim)
    listed = _shortlist(choice, layout.searcher) if shortlists(layout.search, layout.structure, rows) else None
    size = min(max(1, 8 * _BLOCK // rows) if strictness else nodes, -(-nodes // team.size))
    for some in (slice(first, first + size) for first in range(team.rank * size, nodes, team.size * size)):
        block = choice._replace(x=choice.x[:, some])
        best[:, some], value[:, some] = a, _ = layout.searcher(block, None if listed is None else listed[:, some])
        if strictness:
            excess[:, some] = model.broken(*block.arguments(a[:, :, None])).sum((2, 3))
    fine = strictness * ((excess := team.sum(excess)) / excess.max()).nan_to_num(0.0) if strictness else 0.0
    return Decision(team.sum(best), _finite(team.sum(value)), fine)


def _shortlist(choice: Choice, searcher: Searcher) -> Tensor:
    """For each node, controls (1, n, c, l) that span those which are best on rows from end to end of the factors."""
    order = choice.s.sum(-1).argsort()
    pilots = order[torch.linspace(0, len(order) - 1, PILOTS, device=order.device).round().long()]
    table = choice.table if len(choice.table) == 1 else choice.table[pilots]
    a = searcher(choice._replace(s=choice.s[pilots], table=table))[0].transpose(0, 1)
    width = (searcher.search.high - searcher.search.low).clamp(min=1e-30)
    key, order = (a / width @ torch.arange(2, 2 + len(width)).to(a).sqrt()).sort(1)
    rank = torch.nn.functional.pad(key.diff(dim=1) > 1e-4, (1, 0)).cumsum(1)
    count = min(SHORTLIST, int(rank.max()) + 1) if may_look(a) else SHORTLIST
    wanted = (torch.linspace(0, 1, count, device=a.device) * rank[:, -1:]).round().long()
    picks = order.gather(1, torch.searchsorted(rank, wanted))
    return a.gather(1, picks[..., None].expand(-1, -1, a.shape[-1]))[None]
