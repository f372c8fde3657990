"""What a pass can afford, and where it looks. Each level has about three times the work of the last."""

import math
from typing import Literal

import torch
from torch import Tensor

from ...checks import Checked
from ...controls import Box, Finite
from ...model import Model
from ...simulation.rollout import Paths
from ...simulation.structure import Structure, post_decision
from .expectation import Effort, rows_for
from .features import count_surprises
from .grid import Grid
from .nodes import Shares, distinct, place, share_out
from .search import Search, edges
from .sweep import LARGE, PILOTS, SHORTLIST, Layout, shortlists

Future = Literal["independent", "one factor", "any"]

_FEWEST_NODES = 160  # in all; with fewer, a pass costs hardly less and shows nothing
_WORK, _NODES = 1.5e5, 40  # at level 0: evaluations of f dt + C for each step, and the most nodes on an axis
_OVERHEAD = 2000  # points that the validation and the calls themselves are worth
_MOST_NUMBERS = 2**25  # that a policy stores
_EVEN = 1.0  # see `Shares`
_FAR = 0.6  # the share of nodes that go far from the policy's paths in the first pass


def effort_for(
    model: Model,
    future: Future,
    structure: Structure,
    search: Search,
    values: list[int],
    most_nodes: int,
    level: int,
    paths: int | None,
) -> Effort:
    """`values` says how many distinct ones each state, and then each control, was seen to take."""
    d, growth, one = model.state_dim, 2**level, future == "one factor"
    knots = min(round(12 * 1.4**level), 64) if one else min(24 * growth, 96)
    usual = 1536 * growth if one else max(1024, 1024 * growth * (32 / model.steps) ** 0.5)
    paths, sampled = paths or int(min(usual, 2**14)), structure.noisy and not (one and structure.only_private)
    tried = len(model.controls.points) if isinstance(model.controls, Finite) else search.evaluations
    news, noises = count_surprises(model.common_dim, model.private_dim), model.common_dim + model.private_dim
    features = 1 if future == "independent" else knots + 2
    columns = min(features * (1 + news), features + 256)
    nodes = min(_NODES * growth, most_nodes)
    while True:
        draws = min(max(nodes // 3, 12), 48)
        if future == "independent" and d == 1 and structure.additive:  # they are cheap, and sharpen the certificate
            draws = min(2 * nodes, 512)
        samples = paths if future != "independent" else draws * (1 if noises == 1 else 8) if noises else 1
        rows = rows_for(knots) if one else samples if structure.reads_s or future == "any" else 1
        states = math.prod(min(nodes, max(count, 2)) for count in values[:d])
        posts = states * (1 if structure.additive else math.prod(min(control_nodes(nodes), n) for n in values[d:]))
        searches = PILOTS * tried + rows * SHORTLIST / 3 if shortlists(model, structure, rows) else rows * tried
        outcomes = samples * (1 + columns / 200) if sampled else structure.noisy * draws * (1 + rows / 8)
        work = (
            states * searches * (1 + 2**d / (2 if model.limits is None else 4) if structure.additive else 1) / 1.5
            + posts * outcomes * (1 + d) / 5
        )
        fits = (
            work <= _WORK * (3 if d < 3 else 4) ** level
            and model.steps * posts * (1 + (news if posts <= LARGE else model.common_dim)) * features <= _MOST_NUMBERS
        )
        if (
            fits
            or nodes <= 3
            or states <= _FEWEST_NODES * 1.6**level / (1 + 8 * (future == "any" or d > 2 or posts > states))
        ):
            overhead = _OVERHEAD * tried + samples * columns * (columns + rows * one) / 1000
            return Effort(nodes, paths, knots, draws, (work + overhead) * model.steps)
        nodes = min(nodes - 1, int(nodes * 0.95))


def control_nodes(nodes: int) -> int:
    """On an axis of a, beside so many on each axis of x."""
    return max(min(nodes, 16), nodes // 2)


def count_values(explored: Paths) -> list[int]:
    """For each state, then each control: how many values it takes at the middle or the end, if they are few."""
    counts = []
    for array in (explored.x, explored.a):
        for column in array[[len(array) // 2, -1]].unbind(-1):
            count = max(len(distinct(values)[0]) for values in column)
            counts.append(count if count <= column.shape[1] // 8 else 10**9)
    return counts


def search_for(checked: Checked, explored: Paths, window: tuple[Tensor, Tensor], level: int) -> Search:
    model, (low, high) = checked.model, window
    normals, projects = [low.new_zeros(0, len(low))], not isinstance(model.controls, Box)
    if len(low) > 1 and not isinstance(model.controls, Finite):
        t, x, a, s = (v.flatten(0, 1) for v in explored.select(slice(4)).points)
        moves = (a[:, None] + torch.cat([0 * low[None], (high - low).diag()]) / 4).transpose(0, 1)
        t, x, s = (v.expand(len(moves), -1, -1) for v in (t, x, s))
        after = post_decision(model, t, x, moves, s, s)
        normals.append(((after[1:] - after[:1]).nanmedian(1).values.T / (high - low)).nan_to_num(0.0, 0.0, 0.0))
        if model.limits and model.limits.shared != ():
            slopes = model.limits.affine(t[0], x[0], s[0])[0]
            normals.append(usual := slopes.median(0).values)
            turned = (slopes - usual).abs() > 1e-3 * usual.abs().amax(-1, keepdim=True)
            projects |= bool((turned.any(-1) & ((slopes != 0).sum(-1) > 1)).any())
    concave = checked.concave and checked.concave_in_control
    # With one state, nodes are so close that the search must be fine too.
    fine = len(low) == 1 and model.state_dim == 1
    cells, zooms = 12 if fine and not concave else 4, 1 + fine + (fine and concave) + min(level + (not fine), 4) // 2
    zooms = max(1, level) if len(low) == 1 and not fine else zooms
    return Search(low, high, edges(torch.cat(normals), high - low), cells, zooms, concave, projects)


def layout_for(
    checked: Checked,
    future: Future,
    structure: Structure,
    search: Search,
    visited: Paths,
    explored: Paths,
    nodes: int,
    level: int,
) -> Layout:
    """Nodes for the states that the policy has `visited`, and for those `explored` within the limits."""
    model, calm = checked.model, explored.s[1:].median(1).values
    near = visited.x.shape[1] + explored.x.shape[1] // 2
    paths = visited.joined(explored)
    kept = ~model.broken(*paths.points).any(-1, keepdim=True)
    kept[:, : visited.x.shape[1]] = True
    logarithmic = (checked.elasticity != 0).tolist() + [False] * model.controls.dim

    shares = Shares(
        _FAR / min(1 + level, 3) / max(1, model.state_dim - 1), _EVEN * (checked.hills and not model.limits)
    )

    def axes(points: Tensor, count: int, first: int = 0) -> list[list[Tensor]]:
        """For each step, from points (N, B, n)."""
        columns = torch.where(kept[: len(points)], points, torch.nan).unbind(-1)
        levels, counts = count * max(0, 3 - len(columns)), share_out(points[:, :near], count)
        found = (
            place(v[:, :near], v[:, near:], n, levels, shares, log)
            for v, n, log in zip(columns, counts, logarithmic[first:])
        )
        return [list(now) for now in zip(*found)]

    states = posts = axes(model.step(*paths.points, paths.news), nodes)
    if not structure.additive:
        controls = axes(paths.a, control_nodes(nodes), model.state_dim)
        posts = [x + a for x, a in zip(axes(paths.x[:1], nodes) + states, controls)]
    elif structure.noisy:
        posts = axes(post_decision(model, *paths.points, calm[:, None]), nodes)
    # One state gets nodes enough, and under limits v is often linear between them.
    curved = future == "independent" and model.state_dim > 1 and model.limits is None
    return Layout(structure, [Grid.of(v) for v in states], [Grid.of(v) for v in posts], calm, search, curved)


def nodes_needed(model: Model, structure: Structure, visited: Paths, level: int) -> int:
    """If a policy keeps to a few levels although its paths differ, more nodes between them would be idle."""
    states = visited.x[model.steps // 4 :: max(1, model.steps // 4)].transpose(1, 2).flatten(0, 1)
    few = max(len(distinct(values)[0]) for values in states)
    varied = level and not structure.noisy and 2 < few <= visited.x.shape[1] // 4
    return (2 + level // 2) * few + 8 if varied else 10**9
