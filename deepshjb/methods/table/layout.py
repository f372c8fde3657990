"""Where a pass looks: its nodes, and the lines that its search follows."""

import torch
from torch import Tensor

from ...checks import Checked
from ...controls import Box, listed, whole_of
from ...model import Model
from ...model.rollout import Paths
from ...simulation.structure import Structure, post_decision
from .effort import Future, control_nodes
from .grid import Grid
from .native import Searcher
from .nodes import Shares, distinct, place, share_out
from .search import Search, edges
from .sweep import Layout

_EVEN = 1.0  # see `Shares`
_FAR = 0.6  # the share of nodes that go far from the policy's paths in the first pass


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
    normals = [low.new_zeros(0, len(low))]
    projects = not isinstance(model.controls, Box)
    points = listed(model.controls)
    projects = projects or whole_of(model.controls) is not None
    if len(low) > 1 and points is None:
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
    cells = 12 if fine and not concave else 4
    zooms = 1 + fine + (fine and concave) + min(level + (not fine), 4) // 2
    zooms = max(1, level) if len(low) == 1 and not fine else zooms
    marked = [[value, *(i == j for j in range(len(low)))] for i, value in checked.levels]
    levels = low.new_tensor(marked) if marked else None
    return Search(low, high, edges(torch.cat(normals), high - low), cells, zooms, concave, projects, points, levels)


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
    model, usual_factors = checked.model, explored.s[1:].median(1).values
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
        levels = count * max(0, 3 - len(columns))
        counts = share_out(points[:, :near], count)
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
        posts = axes(post_decision(model, *paths.points, usual_factors[:, None]), nodes)
    # One state gets nodes enough, and under limits v is often linear between them.
    curved = future == "independent" and model.state_dim > 1 and model.limits is None
    before, after = ([Grid.of(v) for v in steps] for steps in (states, posts))
    return Layout(structure, before, after, usual_factors, search, curved, Searcher(search, after))


def nodes_needed(model: Model, structure: Structure, visited: Paths, level: int) -> int:
    """If a policy keeps to a few levels although its paths differ, more nodes between them would be idle."""
    states = visited.x[model.steps // 4 :: max(1, model.steps // 4)].transpose(1, 2).flatten(0, 1)
    few = max(len(distinct(values)[0]) for values in states)
    varied = level and not structure.noisy and 2 < few <= visited.x.shape[1] // 4
    return (2 + level // 2) * few + 8 if varied else 10**9
