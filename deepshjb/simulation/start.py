"""A policy that a run starts from: another solution's, or a user's rule."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from ..model import Model
from ..model.at_risk import plain_problem
from ..model.noise import Noise
from ..model.rollout import Paths, rollout
from .agents import Agent, admitted
from .policy import Policy


@dataclass(frozen=True)
class Start:
    agent: Agent
    policy: Policy | None = None  # if it is a solution's
    method: str | None = None
    steps: int = 0  # of gradient descent, that it has had
    rule: Callable[..., Any] | None = None  # if it is one
    stored: tuple[dict[str, Any], dict[str, Tensor]] | None = None  # else the solution's policy, as a run stores it
    own_rule: Callable[..., Any] | None = None  # that such a solution follows

    @torch.no_grad()
    def paths(self, model: Model, noise: Noise) -> Paths:
        """In the run's own model, which may have the state of a risk measure."""
        plain = Model(plain_problem(model.problem), noise.z, source=model.source)
        factors = model.factors(noise)
        return rollout(model, noise, factors, admitted(model, self.agent(plain, noise, factors), [], plain.state_dim))


@dataclass(frozen=True)
class Neighbour:
    """A solved member of the same family. Its run has shown which method serves, so this one need not."""

    tensors: dict[str, Tensor]  # of its policy
    state: dict[str, Any]  # the numbers of its method's last `State`
    ratios: list[float]  # of this problem's arguments to its own: any of them may be the unit of the states
