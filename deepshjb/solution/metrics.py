"""A problem's own figures, such as the parts of its cost. They are reported, and change nothing."""

from dataclasses import replace
from typing import Any

import torch

from ..model.metrics import has_metrics, metrics_along
from ..simulation.agents import act_in
from ..simulation.comparison import world_of
from ..simulation.evaluation import Noises
from ..simulation.long_run import PATHS, WINDOWS
from ..simulation.policy import Policy, follow
from ..simulation.tally import Estimate, Tally
from .questions import agent_for


@torch.no_grad()
def mean_metrics(policy: Policy, noises: Noises, paths: int, steps: int, other: Any) -> dict[str, Estimate]:
    """Under the policy, or under an `other` one or a rule. Without an end, the paths have so many `steps`."""
    model, tallies = policy.model, dict[str, Tally]()
    if not has_metrics(model):
        return {}
    if model.forever and model.source.is_data:  # only its windows show how the rows differ
        paths = min(paths, WINDOWS)
    elif model.forever and steps:
        policy = replace(policy, model=model.lasting(steps))
        paths = max(PATHS, paths * model.first_steps // steps)
    world = world_of(policy)
    for noise in noises(policy, paths):
        played = follow(policy, noise)[0] if other is None else act_in(world, agent_for(policy, other), noise)[0]
        for name, amounts in metrics_along(world, played).items():
            total = (amounts * world.weight(played.t)[..., 0]).sum(0, dtype=torch.float64)
            tallies.setdefault(name, Tally()).add(total, None, noise)
    return {name: tally.estimate() for name, tally in tallies.items()}
