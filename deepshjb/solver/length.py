"""How long the paths are on which a problem without an end is trained, and its policies are chosen."""

import math
from dataclasses import replace

from ..checks.duration import LONGER, duration_of
from ..errors import ProblemError
from ..methods.base import Method
from ..model.noise import Stream
from ..simulation.policy import Policy, play
from ..simulation.settling import Settling, settling_of
from ..simulation.tally import Estimate
from ..timed import LONG
from .contest import Contest, Entry, unpack
from .start import Run, with_best_constant
from .stopping import DOUBTFUL

_CONSTANT_PATHS = 128  # of the search for the best constant control, as at the start
_MOST_WORK, _FEWEST_PATHS = 10.0, 16  # of validating one policy on so many


def steps_after_turn(run: Run, contest: Contest, index: int) -> int:
    """More steps, if the best policy has not settled on the validation paths and that matters by now; else 0."""
    model, entry, best = run.validation.model, contest.entries[index], contest.best
    if not model.forever or model.source.is_data or entry.state is None:
        return 0
    if (wanted := min(entry.steps_wanted, _most_steps(run, entry.method))) >= 2 * model.steps:
        return wanted
    if index != contest.holder or not (entry.ended or entry.left < math.inf):
        return 0
    allowed = max(run.settings.tolerance * run.validation.scale(best), 0.0 if entry.ended else entry.left)
    policy = best.policy
    episode = best.episode
    noise = best.noise
    most = _most_steps(run, entry.method)
    while 2 * (steps := policy.model.steps) <= most:
        found = settling_of(policy, episode, noise, mixing=False)
        if steps >= LONG:  # from here on they are expensive, and a reward that grows will do so on any paths
            allowed = math.inf if found.growing else max(allowed, DOUBTFUL / 2 * best.size)
        if not entry.method.team.agree(found.doubt > allowed):
            break
        policy = replace(policy, model=(longer := policy.model.lasting(min(LONGER * steps, most))))
        noise = longer.draw(longer.at_most(len(best.noise.z)), Stream(policy.like, run.validation.seed, "length"))
        episode = play(policy, noise)
    return steps * (steps > model.steps)


def _most_steps(run: Run, method: Method) -> int:
    model = run.validation.model
    affordable = model.whole_cycles(_MOST_WORK / method.point_work / _FEWEST_PATHS)
    return min(duration_of(model, method.like).full, affordable, 2 * LONG if model.can_stop else affordable)


def steps_after_run(run: Run, contest: Contest, reward: Estimate, found: Settling) -> int:
    """More steps, if the `reward` on the final paths shows that the validation paths misled; else 0."""
    model, own, method = run.validation.model, contest.best.reward, contest.entries[contest.holder].method
    if not model.forever or model.can_stop or contest.outcome != "ended":
        return 0
    noise = (2 + 2 * model.source.is_data) * own.stderr + 2 * (reward.stderr**2 - found.doubt**2) ** 0.5
    if not abs(own.mean - reward.mean) > noise.real + DOUBTFUL / 2 * run.validation.scale(contest.best):
        return 0
    steps = min(found.needed, _most_steps(run, method))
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
    entries = map(_reopened, longer.entries)
    baseline = run.validation.baseline(len(longer.best.noise.z))
    lead = baseline.gain_over(longer.best)
    best = baseline if lead.mean > 2 * lead.stderr and not baseline.breaks_limits else longer.best
    return replace(
        longer, entries=tuple(entries), best=best, examined=False, certificate=None, beaten=None, outcome=None
    )


def _reopened(entry: Entry) -> Entry:
    """A method that gave up may have been misled by the shorter paths, so it begins again."""
    if entry.ended in ("stalled", "diverged"):
        return Entry(
            entry.method, work=entry.work, seconds=entry.seconds, work_at_rise=entry.work, follows=entry.follows
        )
    ended, lowest = None if entry.ended == "settled" else entry.ended, -math.inf
    return replace(entry, ended=ended, top=lowest, top_at_rise=lowest, idle=0, work_at_rise=entry.work)


def require_finite(policy: Policy, contest: Contest, found: Settling, steps: int) -> None:
    """A loss without a limit may be the policy's fault, until every method has had its say."""
    if found.growing > 0 or (found.growing and contest.outcome == "ended"):
        how = "faster than the discount shrinks it" if policy.model.discount < 1 else "without bound"
        raise ProblemError(
            f"forever: the value is infinite, as far as {steps:,} steps show: under the best policy that was found, "
            f"the {'reward' if found.growing > 0 else 'cost'} grows {how}. State the problem in quantities that "
            "settle, or lower the discount."
        )
