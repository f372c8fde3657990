"""A bound must survive a challenge, and so must a policy that is called converged."""

from dataclasses import replace
from typing import NamedTuple

import torch

from ..checks import Checked
from ..errors import show
from ..simulation.plans import best_plan, plan_rewards
from ..simulation.tally import Estimate, Tally
from ..simulation.validation import Score
from .bound import Certificate

_ROUNDING = 1e-5  # of the reward


class Rival(NamedTuple):
    name: str
    lead: Estimate  # over the policy

    @property
    def sure_lead(self) -> float:
        return self.lead.mean - 3 * self.lead.stderr


def best_simple_plan(score: Score, checked: Checked) -> Rival:
    """Of holding one control for a while. The corners of the problem's whole set are among those tried."""
    model, like, rivals = score.policy.model, score.policy.like, []
    for world in [model, model.within(model.problem.controls, like)][: 1 + model.is_narrowed]:
        plan = best_plan(world, checked.baseline_control, score.noise, 8 if checked.jumping else 2)
        lead = plan_rewards(world, plan, score.noise)[0] - score.episode.reward
        name = f"holding the control {show(plan.first)} for {int(plan.steps)} steps"
        found = Tally().add(lead, None, score.noise).estimate()
        rivals.append(Rival(name, found if lead.isfinite().all() else Estimate(-torch.inf, 0.0, len(lead))))
    return max(rivals, key=lambda rival: rival.sure_lead)


def challenged(certificate: Certificate, score: Score, rival: Rival) -> Certificate:
    """The same, unless the rival earns more than it allows."""
    allowed = certificate.gap + 3 * certificate.gap_stderr + _ROUNDING * abs(score.reward.mean)
    if not (certificate.is_bound and rival.sure_lead > allowed):
        return certificate
    reason = (
        f"{rival.name} earns {rival.lead} more than the policy, where the bound allowed {certificate.gap:.3g}. So the "
        "problem is not concave everywhere, or a rare event went unseen. Check the declaration concave = True"
    )
    return replace(certificate, gap=rival.lead.mean, gap_stderr=rival.lead.stderr, is_bound=False, withdrawn=reason)
