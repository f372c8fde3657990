"""A policy run through a history, one horizon after the other."""

from dataclasses import replace

import torch
from torch import Tensor

from ..model.noise import Stream
from ..model.rollout import Paths, hold
from ..model.sources import Recorded
from ..scenarios import Scenarios
from ..simulation.policy import Policy, play

_MOST_WINDOWS = 2000


def back_to_back(scenarios: Scenarios, first_row: int = 0) -> Scenarios:
    """Of a history from `first_row` on, the windows whose horizons join; an ensemble as it is."""
    if not scenarios.is_history:
        return scenarios
    return Scenarios.from_history(scenarios.rows[first_row:], scenarios.steps, scenarios.past, scenarios.steps)


@torch.no_grad()
def held_out_run(policy: Policy, constant: Tensor) -> tuple[int, Paths, Paths] | None:
    """For a history: the row of its held-out part's first step, and the paths there of the policy and of `constant`."""
    source = policy.model.source
    if not (isinstance(source, Recorded) and source.scenarios.is_history):
        return None
    first = int(source.parts["test"][0]) * source.scenarios.stride
    model = policy.model.on(back_to_back(source.scenarios, first), policy.like)
    assert isinstance(model.source, Recorded)
    noise = model.source.at(model.source.parts["test"][:_MOST_WINDOWS], Stream(policy.like, "back-test"))
    return first + source.past, play(replace(policy, model=model), noise).paths, hold(model, constant, noise)
