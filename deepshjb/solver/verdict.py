"""How good the best policy is known to be, and the run's status."""

import math
from contextlib import suppress
from dataclasses import replace

from ..certificate.bound import Certificate
from ..certificate.challenge import Rival, best_simple_plan, challenged
from ..checks import Checked
from ..clock import OutOfTime, seconds_left, within
from ..methods.base import Method, Record
from ..simulation.policy import Policy
from ..simulation.tally import Estimate
from ..simulation.validation import Score
from .contest import Contest
from .start import Run
from .stopping import DOUBTFUL, LENIENCY, Rules

PRECISION = 0.003  # of the gain: a standard error or a gap that more effort need not lower
_CERTIFYING = 60  # seconds that a certificate may take, or as many as the training took; it is then looser
_LONG_RUN = 10.0  # of work, after which a certificate gets four times the paths
_SHARE, _LEAST_WORK, _FEWEST_PATHS = 0.1, 1.0, 16  # for pricing the limits
_CHALLENGE_PATHS = 256  # on which simple plans challenge the best policy
_SMALL = 0.01  # of the reward: such a gap is worth stating, even beside a small gain
_TELLING = 0.05  # of the gain: so is this
_USELESS = 10  # times the gain: a wider gap is beyond what any policy could add


def certified(
    method: Method, policy: Policy, checked: Checked, history: list[Record], paths: int, *key: object, enough: float = 0
) -> Certificate:
    """The method's certificate, on paths that look for rare events whatever the check found."""
    found = method.certify(
        replace(policy, model=policy.model.with_tails()), checked, history, paths, *key, enough=enough
    )
    return replace(found, is_bound=found.is_bound and checked.has_bound)


def strongest_rival(
    method: Method, policy: Policy, checked: Checked, score: Score | None = None
) -> tuple[Score, Rival]:
    score = score or method.validation.fair_score(policy, _CHALLENGE_PATHS)
    score = score.first(_CHALLENGE_PATHS)
    return score, best_simple_plan(score, checked)


def examined(run: Run, contest: Contest) -> Contest:
    """With the best policy's certificate, if the problem has one, and its challenge by simple plans."""
    if contest.examined or contest.best.breaks_limits or not math.isfinite(contest.best.reward.mean):
        return contest
    method, best, checked = contest.entries[contest.holder].method, contest.best, run.checked
    scale, certificate, beaten = run.validation.scale(best), None, None
    with suppress(OutOfTime), within(seconds_left() / 2, strictly=True):
        if (policy := method.finished(best, contest.work)) is not best.policy:
            contest = replace(contest, best=(best := run.validation.score(policy, len(best.noise.z))))
        score, rival = strongest_rival(method, best.policy, checked, best)
        if rival.sure_lead > DOUBTFUL * scale:
            beaten = (
                f"This is a local optimum: {rival.name} earns {rival.lead} more. "
                "Try it as initial_control, or replace a jump in the reward by a ramp."
            )
        if checked.has_bound:
            paths = method.certificate_paths * (4 if contest.work > _LONG_RUN and method.saves_midway else 1)
            paths = (
                2 if checked.model.is_deterministic(method.like) else paths * (4 if checked.model.source.rare else 1)
            )
            affordable = int(max(_LEAST_WORK, _SHARE * contest.work) / method.bound_work(best.policy))
            paths = paths if run.settings.target_gap else min(paths, max(affordable, _FEWEST_PATHS))
            enough = PRECISION * scale * (run.settings.target_gap is None)
            with within(min(seconds_left() / 2, max(_CERTIFYING, contest.seconds))):
                found = certified(
                    method, best.policy, checked, [*contest.history], paths, method.seed, 0, enough=enough
                )
            certificate = challenged(found, score, rival)
    certificate, beaten = method.team.agree((certificate, beaten))
    return replace(contest, examined=True, certificate=certificate, beaten=beaten)


def meets_target(contest: Contest) -> bool:
    """Two sets of paths must agree, so that trying many times does not pick a lucky one."""
    method, history = contest.entries[contest.holder].method, list(contest.history)
    found = (
        certified(method, contest.best.policy, method.checked, history, 1024, method.seed, v) for v in (len(history), 0)
    )
    return all(one.is_bound and one.is_below(method.settings.target_gap) for one in found)


def status_of(contest: Contest, rules: Rules, reward: Estimate, gain: Estimate) -> tuple[str, str]:
    """`converged` needs evidence: a bound, or a method that settled at the best policy's reward, unchallenged."""
    settings, certificate, leader = rules.settings, contest.certificate, contest.entries[contest.holder]
    if not math.isfinite(reward.mean):
        return "diverged", "The reward is not finite on some paths. Keep the state in its domain, or raise steps."
    if contest.outcome == "stopped":
        return "stopped", "A callback stopped the run."
    if contest.outcome == "certified" and not contest.beaten and rules.is_proved(certificate, math.inf):
        return "converged", f"The certified gap is below target_gap = {settings.target_gap:g}."
    if settings.target_gap is None and not contest.beaten:
        settled = [
            e
            for e in contest.entries
            if e.ended == "settled" and (e is leader or e.behind <= DOUBTFUL * rules.scale / 2)
        ]
        if settled and leader.method.model.source.is_data and gain.mean < -2 * gain.stderr:
            return "stalled", (
                "On held-out scenarios the best constant control earns more. There is too little data, or its last "
                "part differs from the rest."
            )
        if settled or rules.is_proved(
            certificate, settings.tolerance * LENIENCY ** (contest.outcome != "max_iterations")
        ):
            return "converged", _assurance(contest, rules, reward, gain)
    if contest.beaten and (leader.ended or contest.outcome == "certified"):
        return "stalled", contest.beaten
    if leader.ended in ("stalled", "diverged", "failed") and contest.outcome == "ended":
        return "stalled" if leader.ended == "failed" else leader.ended, leader.note
    aim = "the policy settled" if settings.target_gap is None else f"the gap reached {settings.target_gap:g}"
    guess = rules.guess(leader)
    guess += f" {contest.beaten}" if contest.beaten else ""
    if settings.max_seconds is not None and contest.outcome != "max_iterations":
        return "max_seconds", f"Ran out of time ({settings.max_seconds:g} s) before {aim}.{guess} Raise max_seconds."
    return (
        "max_iterations",
        f"Ran out of iterations ({len(contest.history)}) before {aim}.{guess} Raise max_iterations.",
    )


def start_kept(status: str, message: str, lead: Estimate, rules: Rules) -> tuple[str, str]:
    """A method that settles clearly below the start has shown nothing about what is left above it."""
    words = "No policy of this run beat the start, so the start is returned."
    if status == "converged" and lead.mean - 2 * lead.stderr > LENIENCY * rules.settings.tolerance * rules.scale:
        return "stalled", f"{words} It earns {lead} more than the best of them."
    return status, f"{message} {words}"


def unsettled(status: str, message: str, moving: str | None, steps: int, *, hurried: bool) -> tuple[str, str]:
    """For a problem without an end, whose final paths of so many steps were not long enough."""
    if hurried:
        own = "max_seconds", f"The time sufficed only for paths of {steps:,} steps, so the long run may differ."
    else:
        words = f"{moving} has not settled after {steps:,} steps, and the standard error allows for that."
        own = (
            "stalled",
            f"{words[0].upper()}{words[1:]} State the problem in quantities that settle, or in longer steps.",
        )
    return own if status == "converged" else (status, f"{message} {own[1]}")


def _assurance(contest: Contest, rules: Rules, reward: Estimate, gain: Estimate) -> str:
    """What is known of better policies."""
    certificate = contest.certificate
    if certificate and rules.is_proved(certificate, _TELLING) and gain.mean > 2 * gain.stderr:
        if (share := certificate.gap / gain.mean) < _SMALL:
            return "The certificate shows that little is left to gain."
        return f"The certificate shows that at most about {share:.1%} of the gain is left."
    if rules.is_proved(certificate, _SMALL):
        return "The certificate shows that little is left to gain."
    if contest.best.policy.model.source.is_data:
        return "More training no longer helps on the validation scenarios. With more data a better policy may exist."
    if contest.best.policy.model.forever:
        return "More work finds no better policy. A problem without an end has no bound, so one may exist elsewhere."
    if not (certificate and certificate.is_bound):
        return "More work finds no better policy, but without a bound one may exist elsewhere."
    if certificate.is_below(_SMALL * abs(reward.mean)):
        return (
            f"The certificate shows that at most about {certificate.gap / abs(reward.mean):.2%} of the reward is left."
        )
    if certificate.gap > _USELESS * abs(gain.mean):
        return "More work finds no better policy. The certificate's gap is so wide that it says nothing."
    return "More work finds no better policy, but the certificate is too loose to rule one out."
