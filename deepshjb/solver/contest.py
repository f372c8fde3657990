"""Many more paths than the validation has, for policies that may choose different hills.

Such policies part ways on some paths, so common random numbers cancel little of the noise between them.
"""

import torch
from torch import Tensor

from ..simulation.policy import Policy
from ..simulation.rollout import actor, rollout
from .run import Run

_PATHS, _POINTS = 16384, 2**18
_CHUNK = 2048


class Contest:
    """Every policy meets the same paths. Only rewards are computed, which is cheap."""

    def __init__(self, run: Run, name: str) -> None:
        self.run, self.name = run, name
        self.chunks = max(1, min(_PATHS, _POINTS // run.model.steps) // _CHUNK // run.team.size)

    def rewards(self, policy: Policy) -> Tensor:
        """(B,), over all ranks."""
        run, model, found = self.run, self.run.model, []
        stream = run.stream("contest", self.name)
        for _ in range(self.chunks):
            noise = model.draw(run.share(_CHUNK * run.team.size), stream)
            s = model.factors(noise)
            context = policy.field.context(noise.dw, s[:-1], noise.past) if policy.given is None else s
            found.append(rollout(model, noise, s, actor(policy, context)).total(model))
        return run.team.gather(torch.cat(found))
