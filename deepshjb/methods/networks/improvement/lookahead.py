"""Compare a list of controls by looking one step ahead with v. It needs no derivative in a.

The field learns a score for each control, f dt + E[v(next state)] less their mean, and the policy takes the best.
"""

import torch
from torch import Tensor

from ....bsde.field.field import Field
from ....bsde.labels.feedback import Feedback, NoFeedback
from ....bsde.labels.pool import Pool
from ....bsde.policy import FieldPolicy
from ....checks import Checked
from ....controls import Finite, spread_out
from ....model import Model, News
from ....model.noise import Noise
from ....settings import Settings
from ....team import Team
from .base import Improvement, Target, evaluated

_OPTIONS = 33  # that stand in for a continuous set
_LENGTH = 0.7  # v is that of the last policy but one, so a full step overshoots


class Lookahead(Improvement):
    name, acts_on = "lookahead", "choice"

    def __init__(self, checked: Checked, settings: Settings) -> None:
        super().__init__(checked, settings)
        self.options = spread_out(checked.model.controls, _OPTIONS, checked.initial_control)
        self.choices = len(self.options)

    def first_step_state(self, noise: Noise, team: Team) -> dict[str, Tensor]:
        return {"options": self.options}

    def control(self, model: Model, field: Field, t: Tensor, x: Tensor, signal: Tensor, s: Tensor) -> Tensor:
        options = field.step_state["options"]
        if model.limits and isinstance(model.controls, Finite):
            return options[torch.where(model.limits.allowed(options, t, x, s), signal, -torch.inf).argmax(-1)]
        return model.admit(t, x, options[signal.argmax(-1)], s)

    def feedback_term(self, policy: FieldPolicy, context: Tensor) -> Feedback:
        return NoFeedback(policy, context)

    def propose(self, policy: FieldPolicy, previous: Field | None, pool: Pool, trust: float, team: Team) -> Target:
        policy = evaluated(policy, pool, "value", team)
        model, field, (t, x, a, s) = policy.model, policy.field, pool.paths.points
        options = field.step_state["options"]
        worth = torch.stack([_worth(policy, pool, model.admit(t, x, one.expand_as(a), s)) for one in options], -1)
        gains = ((worth - _worth(policy, pool, a)[..., None]) * pool.weight[..., None]).nan_to_num(0.0, 0.0, 0.0)
        scores = gains - gains.mean(-1, keepdim=True)
        length = _LENGTH * min(trust, 1.0)
        target = pool.labels._replace(choice=torch.lerp(pool.labels.choice, scores, length))
        return Target(target, length, gains.amax(-1).clamp(min=0).sum(0), None, field.step_state)


def _worth(policy: FieldPolicy, pool: Pool, a: Tensor) -> Tensor:
    """f dt + v one step later − p·(the step's shock), had the controls (N, B, l) been a: (N, B)."""
    model, field, (t, x, _, s), news = policy.model, policy.field, pool.paths.points, pool.paths.news
    after = model.step(t, x, a, s, News(*news))
    later = [
        field(after[:-1][k], pool.context[1:][k], torch.arange(1, len(t), device=t.device)[k]).value
        for k in field.blocks(pool.context[1:])
    ]
    value = torch.cat([*later, model.terminal_reward(after[-1], news.s[-1])[None]])
    p = field.units.unscale(pool.now, x).gradient
    return model.reward(t, x, a, s, news) + value - (p * model.shock(t, x, a, s, news)).sum(-1)
