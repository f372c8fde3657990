"""What a proposal earns, and whether it is the new best. One rule serves all methods."""

import math
from dataclasses import replace

from ..methods.base import Proposal, Record
from ..simulation.policy import Policy
from ..simulation.tally import Estimate
from ..simulation.validation import Score, Validation
from .contest import Contest
from .stopping import LENIENCY

_MOST_DOUBT, _TIE = 0.1, 2e-4  # of the gain: how far behind the best a later policy may seem, by noise and without
_SHARP, _MOST_PATHS = 0.003, 8192  # two methods are compared until the error is this share of the gain, on so many
_CATCHING_UP = 4  # iterations without progress, for which a method that is behind its start must go on
_CLOSING = 0.75  # of the last guess of what is left
_DUEL = 0.25  # of the run's work, for that


def is_better(new: Score, best: Score, lead: Estimate, scale: float, *, later: bool) -> bool:
    """A `later` policy of the same method has seen more, so it wins unless it is clearly worse."""
    if not math.isfinite(new.reward.mean) or not math.isfinite(best.reward.mean):
        return math.isfinite(new.reward.mean)
    if new.breaks_limits != best.breaks_limits:
        return best.breaks_limits
    if best.policy.is_constant and not new.policy.model.source.is_data and lead.mean >= -best.rounding:
        return True  # where a constant is the best, a policy that is as good knows its value more exactly
    if new.policy.model.source.is_data:  # there it has only seen the same data again
        return lead.mean > (0 if later else lead.stderr)
    least = -min(2 * lead.stderr, _MOST_DOUBT * scale) if later else lead.stderr + 2 * _TIE * scale
    return lead.mean >= least - _TIE * scale


def with_proposal(
    contest: Contest, index: int, proposal: Proposal, last: Policy, validation: Validation, tolerance: float
) -> Contest:
    """With the entry's new state, a record, and perhaps a new best. `last` is the policy that the entry had."""
    entry, best, scale = contest.entries[index], contest.best, validation.scale(contest.best)
    method, later = entry.method, index == contest.holder or best.policy.is_constant
    new = validation.fair_score(proposal.policy, proposal.compared_on or method.validation_paths)
    if later and len(best.noise.z) < len(new.noise.z):
        best = validation.fair_score(best.policy, len(new.noise.z))
    ours, theirs = (new, best) if later else _on_enough_paths(contest, index, new, validation, scale)
    lead = ours.gain_over(theirs)
    reward = new.first(len(validation.noise(method.validation_paths).z)).reward
    wins = proposal.accepted and is_better(ours, theirs, lead, scale, later=later)
    if not wins and proposal.start and best.policy.is_constant and index == contest.holder:
        best = replace(best, policy=replace(proposal.start, model=best.policy.model))
    scale = validation.scale(new) if wins else scale
    record = Record(
        iteration=len(contest.history) + 1,
        reward=reward.mean,
        reward_stderr=reward.stderr,
        change=new.change_from(last, scale),
        unexplained=new.unexplained(),
        step_size=proposal.step_size,
        paths=proposal.paths,
        fit_steps=proposal.fit_steps,
        accepted=proposal.accepted and math.isfinite(reward.mean),
        seconds=contest.seconds,
        method=method.name,
    )
    if wins:
        passed = tuple(replace(other, behind=other.behind + max(lead.mean, 0.0)) for other in contest.entries)
        contest = replace(contest, entries=passed, holder=index, examined=False, certificate=None, beaten=None)
    top = entry.top
    if not math.isfinite(top):  # a method's first rise is measured from the best constant control
        top = reward.mean - new.gain_over(validation.baseline(len(new.noise.z))).mean
    rise, work = reward.mean - top if record.accepted else 0.0, entry.work + proposal.work
    mark = entry.top_at_rise if math.isfinite(entry.top_at_rise) else top  # so that many small rises add up
    progress = record.accepted and reward.mean - mark > tolerance * scale
    left = max(proposal.left, LENIENCY * validation.behind_start(new) * (entry.idle < _CATCHING_UP))
    behind = max(-lead.mean - lead.stderr - best.rounding, 0.0) if math.isfinite(lead.mean) else math.inf
    return replace(contest, best=new if wins else best, history=(*contest.history, record)).with_entry(
        index,
        state=proposal.state,
        work=work,
        last_work=proposal.work,
        overrun=proposal.overrun,
        steps_wanted=proposal.steps_wanted,
        left=math.inf if math.isnan(proposal.left) or new.breaks_limits else left,
        closing=left < _CLOSING * entry.left < math.inf,
        top=reward.mean if rise > 0 else top,
        rise=max(rise, 0.0),
        behind=0.0 if wins else behind,
        idle=0 if progress else entry.idle + 1,
        work_at_rise=work if progress else entry.work_at_rise,
        top_at_rise=reward.mean if progress else entry.top_at_rise,
    )


def _on_enough_paths(
    contest: Contest, index: int, new: Score, validation: Validation, scale: float
) -> tuple[Score, Score]:
    """The policies of two methods differ more than those of one, so a close call between them needs more paths."""
    lead = new.gain_over(contest.best)
    paths = min(len(new.noise.z), len(contest.best.noise.z))
    if not (lead.stderr > _SHARP * scale and abs(lead.mean) < 2 * lead.stderr):
        return new, contest.best
    each = sum(contest.entries[i].method.path_work() for i in (index, contest.holder))
    wanted = int(min(paths * (lead.stderr / (_SHARP * scale)) ** 2, _MOST_PATHS, _DUEL * contest.work / each))
    if wanted < 2 * paths:
        return new, contest.best
    return validation.fair_score(new.policy, wanted), validation.fair_score(contest.best.policy, wanted)
