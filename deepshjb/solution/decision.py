"""A policy's decision from the series so far, as one pure function: for an exported graph, and for the controller."""

from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..engine import Loop, fixed
from ..errors import RunError
from ..simulation.cycles import latest_context
from ..simulation.policy import Decide, Policy


def context_at(policy: Policy, k: Tensor, w: Tensor, s: Tensor) -> tuple[Tensor, Tensor]:
    """The context (B, C) and the factors (B, k) at the step k (1,), from W (B, N+1, m) and all rows s (B, rows, k).

    Whatever stands after what is known then is ignored. Without an end, s has only the latest rows, and W is not read.
    """
    model, source = policy.model, policy.model.source
    if model.forever:
        return latest_context(policy, k, s), s[:, s.shape[1] - 1 - source.ahead]

    def so_far(values: Tensor, before: int) -> Tensor:
        known = torch.arange(values.shape[1], device=k.device)[:, None, None] <= k + before
        return torch.where(known, values.transpose(0, 1), 0) if values.shape[2] else values.transpose(0, 1)

    w, s, end = so_far(w, 0), so_far(s, source.past + source.ahead), source.past + model.steps
    unplayed = torch.cat([s[: source.past], s[end:-1]]) if source.ahead else s[: source.past]
    return policy.context(w[1:] - w[:-1], s[source.past : end], unplayed, k)[0], s[k + source.past][0]


class CompiledStep:
    """All of one step of a controller in one call of the engine, if the policy reads only rows of the factors."""

    def __init__(self, policy: Policy) -> None:
        self.policy = policy

    def __reduce__(self) -> tuple:
        return CompiledStep, (self.policy,)

    @cached_property
    def _decide(self) -> Decide | None:
        model = self.policy.model
        try:
            return self.policy.graph() if model.engine.is_on and model.runs_on_rows else None
        except RunError:
            return None

    def __call__(self, k: int, x: Tensor, rows: Tensor) -> Tensor | None:
        """The control and any stop (B, l or l+1), from the rows (B, j, k) that `query` reads.

        None if the engine cannot give it, or if it breaks a limit, which `query` then reports.
        """
        policy, model, decide = self.policy, self.policy.model, self._decide
        if decide is None:
            return None
        if not model.forever:
            rows = pad(rows, (0, 0, 0, model.steps - k))
        elif missing := policy.lags + model.source.ahead - rows.shape[1]:
            rows = torch.cat([rows[:, :1].expand(-1, missing, -1), rows], 1)

        def step(x: Tensor, rows: Tensor, k: Tensor) -> list[Tensor]:
            t, k = model.times(x)[k.long()].expand(len(x), 1), k.long()
            context, s = context_at(policy, k, x.new_zeros(len(x), model.steps + 1, model.common_dim), rows)
            a, stop = decide(k, t, x, context, s).tensor_split([model.controls.dim], 1)
            a = model.controls.project(a)
            return [torch.cat([a, stop], 1), model.broken(t, x, a, s).sum(1) * (1 - stop.sum(1))]

        loop = Loop(step, [x[None], rows[None], *fixed(x.new_full((1,), k % model.period))], 1)
        found = model.engine.natively(loop, ("controller", policy))
        return None if found is None or found[1].any() else found[0][0]
