"""The policy that plans anew at each step, for its own forecast. It is a table that has learnt nothing."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...memory.plan import Plan, plan_for, range_of
from ...memory.recall import Recall
from ...model import Model
from ...model.noise import Stream
from ...model.rollout import Paths
from ...settings import Memory
from ...simulation.cycles import Repeated, one_cycle, repeated
from ...simulation.policy import Policy, follow
from ...simulation.structure import Structure
from .features import Features
from .grid import Grid
from .policy import TablePolicy
from .search import Search
from .stage import Stage

_DRAWS = 256  # of the forecast's errors, for each step: a safety stock rests on the worst percent of them
_CONTROL_NODES = 24  # in all, where the post-decision state is (x, a)
_TRIAL_STEPS = 3072  # over all paths that show where a plan takes the state
_MARGIN, _NARROWER = 0.15, 0.7  # of those states' range, on each side; and the share of its own range that is worth it


def weights_of(plan: Plan, k: int, grid: Grid, expected: Tensor) -> Tensor:
    """From a plan's values to C on a grid: (n, nodes). Its post-decision states assume the `expected` factors."""
    after, step = plan.outcomes(k, grid.nodes(), expected), plan.nodes[1] - plan.nodes[0]
    place = ((after - plan.nodes[0]) / step).nan_to_num(0.0).clamp(0, len(plan.nodes) - 1)
    cell = place.floor().clamp(max=len(plan.nodes) - 2)
    found = place.new_zeros(len(plan.nodes), grid.size).scatter_add_(0, cell.long(), 1 + cell - place)
    return found.scatter_add_(0, cell.long() + 1, place - cell) / len(place)


def _planned(model: Model, recall: Recall, search: Search, usual: Tensor, levels: Tensor) -> TablePolicy:
    """For one horizon or cycle, with the `usual` next factors (N, k), and `levels` (N,) to add to the plan's values."""
    plan = recall.plan
    assert plan
    count = max(3, round(_CONTROL_NODES ** (1 / len(search.low))))
    controls = [
        torch.linspace(low, max(high, low + 1e-6), count).to(usual) for low, high in zip(search.low, search.high)
    ]
    grid = Grid.of([plan.nodes, *controls * (not plan.is_additive)])
    one = torch.eye(len(plan.nodes)).to(usual)
    project = pad(one, (0, 0, usual.shape[1] + recall.memory.size, 0))
    none = one.new_zeros(0, grid.size)
    features = Features(project, 0 * project[:, 0], pad(one, (0, 0, 1, 0))[:, :0], one[:, :0], one[0, :0])
    stages = [
        Stage(grid, s, features, pad(weights_of(plan, k, grid, s), (0, 0, 1, 0)), level, none[:, None], none)
        for k, (s, level) in enumerate(zip(usual, levels))
    ]
    return TablePolicy(model, stages, search, recall)


def replanning(policy: Policy) -> Policy | None:
    """The table's policy with nothing but its plan, if it has one. Its v has the level of the table's."""
    table = one_cycle(policy)
    if not isinstance(table, TablePolicy) or not (plan := table.recall.plan):
        return None
    if len(table.stages[0].grid.axes) > 1 and plan.is_additive:  # as runs of format 4 may have it
        return None
    levels = []
    for k, stage in enumerate(table.stages):
        usual = stage.features.centre[None]
        planned = usual[:, -len(plan.nodes) :] @ weights_of(plan, k, stage.grid, stage.usual_factors)
        levels.append(stage.level + (stage.table(usual) - planned).median())
    usual = torch.stack([stage.usual_factors for stage in table.stages])
    rival = _planned(table.model, table.recall, table.search, usual, torch.stack(levels))
    return replace(policy, cycle=rival) if isinstance(policy, Repeated) else rival


def recall_with_plan(
    model: Model, memory: Memory, explored: Paths, structure: Structure, search: Search, stream: Stream
) -> Recall | None:
    """For one state on a history. `explored` are paths of one horizon or cycle under varied controls.

    They may go far beyond any sensible state. The nodes are then laid out again, where the plan itself goes.
    """
    model, swept, window = model.short, model.cycle, (search.low, search.high)
    if not (plan := plan_for(swept, explored, window, range_of(explored.x), stream)):
        return None
    recall = Recall(model, explored.s.shape[-1], memory, plan).to(search.low)
    recall.fit(model, stream)
    noise, usual = model.draw(_DRAWS, stream), explored.s.median(1).values
    errors = recall.errors(model.factors(noise), noise.past, swept.steps)
    draws = torch.cat([usual[1:, None] + errors, noise.dw_private[: swept.steps]], -1)
    few = noise.select(slice(max(4, _TRIAL_STEPS // model.steps)))

    def tried(plan: Plan) -> Paths:
        recall.plan = plan.with_noise(usual, draws, structure.additive) if structure.noisy else plan
        policy = _planned(swept, recall, search, usual[1:], usual.new_zeros(swept.steps))
        return follow(repeated(model, policy), few)[0]

    paths, wide = tried(plan), recall.plan
    least, most = paths.x.min(), paths.x.max()
    least, most = (
        v.clamp(*plan.nodes[[0, -1]]) for v in (least - _MARGIN * (most - least), most + _MARGIN * (most - least))
    )
    if most - least < _NARROWER * (plan.nodes[-1] - plan.nodes[0]):
        narrow = plan_for(swept, explored, window, (least, most), stream)
        if not (narrow and tried(narrow).total(model).mean() > paths.total(model).mean()):
            recall.plan = wide
    return recall
