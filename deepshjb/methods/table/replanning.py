"""The rival that plans anew at each step, as if the forecast were sure to come true."""

from dataclasses import replace

import torch
from torch.nn.functional import pad

from ...simulation.cycles import Repeated, one_cycle
from ...simulation.policy import Policy
from .features import Features
from .grid import Grid
from .policy import TablePolicy


def replanning(policy: Policy) -> Policy | None:
    """The table's policy with nothing but its plan, if it has one."""
    table = one_cycle(policy)
    if not isinstance(table, TablePolicy) or not (plan := table.recall.plan) or len(table.stages[0].grid.axes) > 1:
        return None
    one, none = torch.eye(len(plan.nodes)).to(plan.nodes), plan.nodes.new_zeros(0, len(plan.nodes))
    project = pad(one, (0, 0, table.factors + table.recall.memory.size, 0))
    features = Features(project, 0 * project[:, 0], pad(one, (0, 0, 1, 0))[:, :0], one[:, :0], one[0, :0])
    own = {"grid": Grid.of([plan.nodes]), "features": features, "weights": pad(one, (0, 0, 1, 0)), "bends": none}
    rival = replace(table, stages=[stage._replace(loadings=none[:, None], **own) for stage in table.stages])  # type: ignore[arg-type]
    return replace(policy, cycle=rival) if isinstance(policy, Repeated) else rival
