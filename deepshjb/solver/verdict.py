"""The last word on a run: its figures on fresh paths, and its status."""

import math
import time
from dataclasses import replace

import torch

from ..certificate.bound import NEGLIGIBLE
from ..checks import Checked
from ..checks.resources import most_paths
from ..clock import within
from ..methods.base import POOR, Method, State
from ..model.at_risk import AtRisk, at_threshold
from ..model.noise import Stream
from ..model.sources import Recorded
from ..risk import best_threshold
from ..simulation.evaluation import Tally, evaluate, fresh_noise
from ..simulation.plans import best_constant
from ..simulation.policy import play
from ..simulation.rollout import hold
from ..simulation.tails import tail_of
from ..simulation.variates import variate
from ..solution.solution import Solution, policy_of
from .threshold import final_threshold, measured

_PATHS = 4096  # for the figures beside the final reward
_HURRIED_PATHS = 64  # for a certificate when time is short
_UNHURRIED = 8  # iterations' time, which a full certificate or a second opinion may take
_CERTIFYING = 60  # seconds that a certificate may take, or as many as the training took; it is then looser
_USELESS = 10  # times the gain: a wider gap is beyond what any policy could add
_ENOUGH = 20  # held-out scenarios; with fewer, the standard error is itself off by over a sixth
_CONSTANT_POINTS, _CONSTANT_ROUNDS = 2**16, 6  # for the last search for the best constant control
_PRECISION = 0.003  # of the gain: a standard error or a gap that more effort need not lower


def conclude(method: Method, state: State, deadline: float = math.inf) -> Solution:
    """The best policy with its figures and status. Near the `deadline` on `time.perf_counter`, they are rougher."""
    checked = _with_better_baseline(method) if deadline == math.inf else method.checked
    policy, settings, source = state.best.policy, method.settings, method.model.source
    if isinstance(checked.problem, AtRisk):
        checked = replace(checked, model=at_threshold(checked.model, final_threshold(policy, method.seed)))
        policy = replace(policy, model=checked.model)
    solution = Solution(checked, method, policy, list(state.history))
    halfway = (time.perf_counter() + deadline) / 2
    complaint = _measure(solution, method, checked, state, halfway)
    assert solution.reward is not None
    iterations_left = (deadline - time.perf_counter()) / max(state.seconds, 1e-9) * max(len(state.history), 1)
    hurried = iterations_left < _UNHURRIED
    if checked.has_bound and iterations_left > 1 and not complaint:
        paths = _HURRIED_PATHS if hurried else method.final_paths(state).certificate
        enough = _PRECISION * state.scale * (settings.target_gap is None)
        with within(min(deadline - time.perf_counter(), max(_CERTIFYING, state.seconds))):
            solution.certificate = method.certify(policy, checked, state.history, paths, method.seed, 0, enough=enough)
    if source.finite:
        seen = fresh_noise(
            policy, settings, 2 * method.final_paths(state).fewest, method.seed, "training", part="train"
        )
        solution.training_reward = evaluate(policy, seen)
    solution.status, solution.message = _judge(method, state, solution, hurried=hurried)
    if complaint:
        solution.status, solution.message = "infeasible", f"On some paths {complaint}"
    if policy.is_constant:
        solution.message += " No iterate beat the initial control, so that is the policy returned."
    if isinstance(source, Recorded) and (count := source.independent("test")) < _ENOUGH:
        solution.message += (
            f" There is too little data for a firm figure: the held-out part has only {count} independent scenarios."
        )
    if solution.tail and solution.tail.worst.uncertain:
        solution.message += " The tail has too few paths for a firm figure. Raise evaluation_paths."
    if solution.reward.uncertain:
        solution.message += " A few paths carry the reward's mean, so it is less certain than its standard error says."
    return solution


def _with_better_baseline(method: Method) -> Checked:
    """The search at the start had few paths. A constant that is not the best would flatter the gain."""
    model, checked = method.model, method.checked
    most = most_paths(checked.problem, method.settings, method.like, checked.factors)
    if model.is_deterministic(method.like):  # the first search had all there is
        return checked
    points = _CONSTANT_POINTS // (8 if model.limits and model.limits.shared != () else 1)
    paths = max(32, min(_PATHS, points // (model.steps * max(model.state_dim, 1)), most))
    noise = model.draw(paths, Stream(method.like, method.seed, "yardstick"))
    return replace(checked, baseline_control=best_constant(model, checked.baseline_control, noise, _CONSTANT_ROUNDS))


def _measure(solution: Solution, method: Method, checked: Checked, state: State, deadline: float) -> str | None:
    """Give the solution its reward, its gain and any tail. Returns, in words, where a limit was broken.

    By default, simulate until the error is a small share of the gain, or the budget is spent.
    """
    policy, model, asked = policy_of(solution), checked.model, method.settings.evaluation_paths
    (fewest, most, _), problem, simple, outcomes = method.final_paths(state), model.problem, model, []
    if isinstance(problem, AtRisk):  # the constant control gets its own best threshold, and the tail enough paths
        idle = hold(model, checked.baseline_control, model.draw(_PATHS, Stream(method.like, "idle"), "validation"))
        simple, most = at_threshold(model, best_threshold(problem.risk, measured(problem, idle))), 16 * most
    paths, rewards, gains, complaint = asked or max(fewest, most), Tally(), Tally(), None
    if model.source.finite and not asked:  # more runs of the same scenarios soon tell nothing new
        paths, fewest = min(max(paths, _PATHS), 4 * _PATHS), _PATHS // 2
    for noise in fresh_noise(
        policy, method.settings, paths, method.seed, "reward", most=128 if fewest <= 512 else fewest
    ):
        episode = play(policy, noise)
        gain = episode.reward - hold(simple, checked.baseline_control, noise, episode.paths.s).total(simple)
        for tally, values in ((rewards, episode.reward), (gains, gain)):
            tally.add(values, variate(values, episode.martingale, noise, model.dt), noise)
        outcomes += [measured(problem, episode.paths)] if isinstance(problem, AtRisk) else []
        reward, complaint = rewards.estimate(), complaint or episode.paths.complaint(model)
        precise = reward.paths >= fewest and reward.stderr <= _PRECISION * state.scale and not reward.uncertain
        if not model.source.finite and ((precise and not asked) or time.perf_counter() > deadline):
            break
    solution.reward, solution.gain = reward, gains.estimate()
    if isinstance(problem, AtRisk):
        solution.tail = tail_of(problem.risk, problem.threshold, torch.cat(outcomes))
    return complaint


def _judge(method: Method, state: State, solution: Solution, *, hurried: bool) -> tuple[str, str]:
    settings, status, certificate = method.settings, state.outcome, solution.certificate
    assert solution.reward is not None and solution.gain is not None
    if not math.isfinite(solution.reward.mean):
        return "diverged", "The reward is not finite on some paths. Keep the state in its domain, or raise steps."
    if status == "stopped":
        return "stopped", "A callback stopped the run."
    if status == "certified" and certificate and certificate.is_below(settings.target_gap):
        return "converged", f"The certified gap is below target_gap = {settings.target_gap:g}."
    aim = "the value settled" if settings.target_gap is None else f"the gap reached {settings.target_gap:g}"
    if status == "max_iterations" or (settings.target_gap is not None and status not in ("diverged", "max_seconds")):
        return "max_iterations", f"Ran out of iterations ({len(state.history)}) before {aim}. Raise max_iterations."
    if status != "max_seconds":
        status, message, estimate = method.judge(state, solution.reward, certificate, hurried=hurried)
        solution.certificate = certificate or estimate
    if status == "max_seconds":
        return "max_seconds", f"Ran out of time ({settings.max_seconds:g} s) before {aim}. Raise max_seconds."
    if status != "converged":
        return status, message
    if method.model.source.finite and solution.gain.mean < -2 * solution.gain.stderr:
        return "stalled", (
            "On held-out scenarios the best constant control earns more. There is too little data, or its last part "
            "differs from the rest."
        )
    return status, f"{message} {_assurance(solution)}"


def _assurance(solution: Solution) -> str:
    """What is known of better policies."""
    certificate, gain = solution.certificate, solution.gain
    if solution.training_reward:
        return "With more data a better policy may exist."
    if not (certificate and certificate.is_bound):
        return "No better policy was found, but without a bound one may exist elsewhere."
    if gain and solution.reward and certificate.is_below(max(POOR * gain.mean, NEGLIGIBLE * abs(solution.reward.mean))):
        return "The certificate shows that little is left to gain."
    if gain and certificate.gap > _USELESS * abs(gain.mean):
        return "No better policy was found. The certificate's gap is so wide that it says nothing."
    return "No better policy was found, but the certificate is too loose to rule one out."


def meets_target(solution: Solution) -> bool:
    """Two sets of paths must agree, so that trying many times does not pick a lucky one."""
    seeds = len(solution.history), 0
    return all(solution.certify(seed=seed).is_below(solution.settings.target_gap) for seed in seeds)
