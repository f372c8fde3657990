"""How long the paths are on which a problem without an end is trained, and its policies are chosen."""

import math
from dataclasses import replace

from ..checks.duration import LONGER, duration_of
from ..errors import ProblemError
from ..simulation.policy import Policy
from ..simulation.settling import Settling, settling_of
from ..simulation.tally import Estimate
from ..timed import LONG
from .contest import Contest, unpack
from .start import Run, with_best_constant
from .stopping import DOUBTFUL

_EVERY = 3  # iterations between two looks at the validation paths
_MOST_CYCLES = 16  # that such a look may give the paths, even if they are `LONG`
_CONSTANT_PATHS = 128
_MOST_WORK = 20.0  # of validating one policy


def steps_after_turn(run: Run, contest: Contest, index: int) -> int:
    """More steps, if the best policy has not settled on the validation paths and longer ones are cheap; else 0."""
    model, entry, best = run.validation.model, contest.entries[index], contest.best
    if not model.forever or model.source.finite or (model.steps >= LONG and model.steps >= _MOST_CYCLES * model.period):
        return 0
    if index != contest.holder or entry.state is None or not (entry.ended or entry.state.iterations % _EVERY == 0):
        return 0
    allowed = max(run.settings.tolerance * run.validation.scale(best), 0.0 if entry.ended else entry.left)
    doubt = settling_of(best.policy, best.episode, best.noise, mixing=False).doubt if allowed < math.inf else 0.0
    return LONGER * model.steps * entry.method.team.agree(doubt > allowed)


def steps_after_run(run: Run, contest: Contest, reward: Estimate, found: Settling) -> int:
    """More steps, if the `reward` on the final paths shows that the validation paths misled; else 0."""
    model, own, method = run.validation.model, contest.best.reward, contest.entries[contest.holder].method
    if not model.forever or model.can_stop or contest.outcome != "ended":
        return 0
    noise = (2 + 2 * model.source.finite) * own.stderr + 2 * (reward.stderr**2 - found.doubt**2) ** 0.5
    if not abs(own.mean - reward.mean) > noise.real + DOUBTFUL / 2 * run.validation.scale(contest.best):
        return 0
    affordable = model.whole_cycles(_MOST_WORK / method.point_work / model.lasting(reward.steps).at_most(10**6))
    steps = min(found.needed, duration_of(model, method.like).full, affordable)
    return method.team.agree(steps if steps >= 2 * model.steps else 0)


def lengthened(run: Run, contest: Contest, steps: int) -> Contest:
    """The same contest on longer paths. What was settled is open again, and so is the best constant control."""
    header, tensors = contest.pack()
    for variant in (header, *header["entries"]):
        variant["steps"] = steps
    checked = with_best_constant(run.checked.lasting(steps), _CONSTANT_PATHS, "start")
    longer = unpack(
        header | {"baseline": checked.baseline_control.tolist()}, tensors, run.checked, run.settings, run.validation
    )
    entries = (
        replace(v, ended=None if v.ended == "settled" else v.ended, top=-math.inf, top_at_rise=-math.inf, idle=0)
        for v in longer.entries
    )
    baseline = run.validation.baseline(len(longer.best.noise.z))
    lead = baseline.gain_over(longer.best)
    best = baseline if lead.mean > 2 * lead.stderr and not baseline.breaks_limits else longer.best
    return replace(
        longer, entries=tuple(entries), best=best, examined=False, certificate=None, beaten=None, outcome=None
    )


def require_finite(policy: Policy, contest: Contest, found: Settling, steps: int) -> None:
    """A loss without a limit may be the policy's fault, until every method has had its say."""
    if found.growing > 0 or (found.growing and contest.outcome == "ended"):
        how = "faster than the discount shrinks it" if policy.model.discount < 1 else "without bound"
        raise ProblemError(
            f"forever: the value is infinite, as far as {steps:,} steps show: under the best policy that was found, "
            f"the {'reward' if found.growing > 0 else 'cost'} grows {how}. State the problem in quantities that "
            "settle, or lower the discount."
        )
