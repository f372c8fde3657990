"""The last word on a run. Iterates that have stopped moving are not yet proof of a good policy."""

import math
import time
from dataclasses import replace
from statistics import median

from ..checks import Checked
from ..controls import Finite
from ..model.noise import Stream
from ..model.sources import Recorded
from ..problem import has_best_control
from ..simulation.plans import best_constant, best_plan, plan_rewards
from ..simulation.rollout import hold, play
from ..simulation.table import Table
from ..solution.certificate import Certificate, bound, sweeps_after
from ..solution.critic import next_gain
from ..solution.evaluation import Estimate, Tally, evaluate, fresh_noise
from ..solution.solution import Solution
from ..solution.variates import variate
from .effort import ACCEPTABLE
from .run import Run
from .state import State

_POINTS = 20_000_000  # the most time steps that the final evaluation simulates by default
_REPLAYS = 1.0  # and the most paths for each that training has labelled, which costs about a seventh of its time
_FEWEST, _PATHS = 2048, 4096  # paths for the final reward, and for a second opinion
_HURRIED_PATHS = 64  # for a certificate when time is short
_CERTIFIED_PATHS = 256, 1024  # after a short run, which a full certificate would double, and after a long one
_UNHURRIED = 8  # iterations' time, which a full certificate or a second opinion may take
_ENOUGH = 20  # held-out scenarios; with fewer, the standard error is itself off by over a sixth
_CONSTANT_POINTS, _CONSTANT_ROUNDS = 2**16, 6  # for the last search for the best constant control
# Shares of the stake:
_PRECISION = 0.003  # the final reward's standard error, well below any loss that matters
_TIGHT = 0.003  # a gap that more effort need not lower
_POOR = 0.05  # a policy that loses more is not called converged
DOUBTFUL = 0.025  # a rival finds only a part of the loss, so it must gain less
_LARGE = 0.1  # a loss shown by labels that the field cannot explain
_UNEXPLAINED = 0.4  # of the reward's variance; a rough factor alone leaves less, and a coarse grid 2/N more
_BIGGER = (
    "Raise network.width, network.time_knots or memory.size, use memory=bank or gru, "
    "or give the policy what it lacks as a factor."
)


def conclude(run: Run, state: State, deadline: float = math.inf) -> Solution:
    """The best policy with its figures and status. Near the `deadline` on `time.perf_counter`, they are rougher."""
    checked = _with_better_yardstick(run) if deadline == math.inf else run.checked
    solution = Solution(checked, run.step, state.best.policy, run.settings, run.seed, list(state.history))
    halfway = (time.perf_counter() + deadline) / 2
    solution.reward, solution.gain, complaint = _final_reward(run, checked, state, halfway)
    iterations_left = (deadline - time.perf_counter()) / max(state.seconds, 1e-9) * max(len(state.history), 1)
    hurried = iterations_left < _UNHURRIED
    if solution.problem.concave and iterations_left > 1:
        paths = _HURRIED_PATHS if hurried else _CERTIFIED_PATHS[state.schedule.is_under_way]
        key = paths, sweeps_after(state.history), run.seed, 0
        enough = _TIGHT * state.stake * (run.settings.target_gap is None)
        solution.certificate = bound(state.best.policy, checked, run.settings, *key, enough=enough)
    if isinstance(run.model.source, Recorded):
        solution.training_reward = evaluate(state.best.policy, run.settings, _PATHS, run.seed, "training", part="train")
    solution.status, solution.message = _judge(run, state, solution, hurried=hurried)
    if complaint:
        solution.status, solution.message = "infeasible", f"On some paths {complaint}"
    if state.best.policy.is_constant:
        solution.message += " No iterate beat the initial control, so that is the policy returned."
    if isinstance(run.model.source, Recorded) and (count := run.model.source.independent("test")) < _ENOUGH:
        solution.message += (
            f" There is too little data for a firm figure: the held-out part has only {count} independent scenarios."
        )
    if solution.reward.uncertain:
        solution.message += " A few paths carry the reward's mean, so it is less certain than its standard error says."
    return solution


def _with_better_yardstick(run: Run) -> Checked:
    """The search at the start had few paths. A constant that is not the best would flatter the gain."""
    model = run.model
    paths = run.share(min(_PATHS, _CONSTANT_POINTS // (model.steps * model.state_dim)))
    noise = model.draw(paths, Stream(run.like, run.seed, "yardstick"))
    return replace(run.checked, yardstick=best_constant(model, run.checked.yardstick, noise, _CONSTANT_ROUNDS))


def _final_reward(run: Run, checked: Checked, state: State, deadline: float) -> tuple[Estimate, Estimate, str | None]:
    """The reward, the gain, and whether a limit was broken.

    By default, simulate until the error is a small share of the gain, or the budget is spent.
    """
    policy, model, asked = state.best.policy, run.model, run.settings.evaluation_paths
    cost = model.steps * (1 + run.inputs / 50)
    if run.step.acts_on == "gradient" and not (has_best_control(model.problem) or isinstance(model.controls, Finite)):
        cost *= 3 if model.controls.dim == 1 else 30
    cost *= 1 if model.limits is None else 2 if model.limits.shared == () else 20
    affordable = min(100_000, _POINTS * run.boost / cost, _REPLAYS * sum(record.paths for record in state.history))
    paths, rewards, gains, complaint = asked or max(_FEWEST, int(affordable)), Tally(), Tally(), None
    if model.source.finite and not asked:  # more runs of the same scenarios soon tell nothing new
        paths = min(paths, 4 * _PATHS)
    for noise in fresh_noise(policy, run.settings, paths, run.seed, "reward"):
        episode = play(policy, noise)
        gain = episode.reward - hold(model, checked.yardstick, noise, episode.paths.s).total(model)
        for tally, values in ((rewards, episode.reward), (gains, gain)):
            tally.add(values, variate(values, episode.martingale, noise, model.dt), noise)
        reward = rewards.estimate()
        complaint = complaint or model.complaint(*episode.paths.points)
        precise = reward.paths >= _FEWEST and reward.stderr <= _PRECISION * state.stake and not reward.uncertain
        if not model.source.finite and ((precise and not asked) or time.perf_counter() > deadline):
            break
    return reward, gains.estimate(), complaint


def _judge(run: Run, state: State, solution: Solution, *, hurried: bool) -> tuple[str, str]:
    settings, schedule, outcome = run.settings, state.schedule, state.outcome or ""
    assert solution.reward is not None
    if not math.isfinite(solution.reward.mean):
        return "diverged", "The reward is not finite on some paths. Keep the state in its domain, or raise steps."
    if outcome == "stopped":
        return outcome, "A callback stopped the run."
    if outcome == "certified" and solution.certificate and certified(solution.certificate, settings.target_gap):
        return "converged", f"The certified gap is below target_gap = {settings.target_gap:g}."
    aim = "the value settled" if settings.target_gap is None else f"the gap reached {settings.target_gap:g}"
    if outcome == "max_seconds" or (hurried and schedule.shortfall > DOUBTFUL):
        return "max_seconds", f"Ran out of time ({settings.max_seconds:g} s) before {aim}. Raise max_seconds."
    if outcome == "max_iterations" or (settings.target_gap is not None and outcome != "diverged"):
        return "max_iterations", f"Ran out of iterations ({len(state.history)}) before {aim}. Raise max_iterations."
    if isinstance(state.best.policy.given, Table):
        if schedule.doubt <= ACCEPTABLE:
            return "converged", f"The policy is a survey's table, and a second search agrees. {_assurance(solution)}"
        return "stalled", (
            "The policy is a table from a coarse survey of all states in reach. No smooth policy came near it, so "
            "a better one may exist. Raise network.width, or replace a jump by a ramp."
        )
    if outcome == "diverged":
        remedy = "Raise steps or paths, or lower learning_rate." if run.step.damped else "Use the default solver."
        return outcome, f"Improvement steps kept losing reward, or were not finite. {remedy}"
    if run.model.source.finite:
        return _judge_on_scenarios(solution)
    if doubt := _doubt(run, state, solution):
        return "stalled", doubt
    if outcome != "converged" and (left := min(sum(schedule.left) / 2, schedule.shortfall)) > ACCEPTABLE:
        return "max_iterations", (
            f"The default budget is spent, and the last rounds still moved the policy by {min(left, 1):.1%} of the "
            "gain. Raise max_iterations, or paths if the reward no longer rises."
        )
    if outcome != "converged" and schedule.change > settings.tolerance:
        return "converged", (
            f"The policy has settled, but v still changes by {schedule.change:.1e} against tolerance = "
            f"{settings.tolerance:g}; raise paths if you need v itself. {_assurance(solution)}"
        )
    return "converged", f"The value has settled. {_assurance(solution)}"


def _judge_on_scenarios(solution: Solution) -> tuple[str, str]:
    """The data decide how good a policy can get, so the question is whether it works on scenarios it has not seen."""
    assert solution.gain is not None
    if solution.gain.mean < -2 * solution.gain.stderr:
        return "stalled", (
            "On held-out scenarios the best constant control earns more. There is too little data, or its last part "
            "differs from the rest."
        )
    return (
        "converged",
        "More training no longer helps on the validation scenarios; with more data a better policy may exist.",
    )


def _assurance(solution: Solution) -> str:
    """What is known of better policies."""
    certificate, gain = solution.certificate, solution.gain
    if not (certificate and certificate.is_bound):
        return "No better policy was found, but without a bound one may exist elsewhere."
    if gain and certified(certificate, _POOR * gain.mean):
        return "The certificate shows that little is left to gain."
    return "No better policy was found, but the certificate is too loose to rule one out."


def certified(certificate: Certificate, target: float | None) -> bool:
    return target is not None and certificate.gap + 2 * certificate.gap_stderr <= target


def meets_target(solution: Solution) -> bool:
    """Two sets of paths must agree, so that trying many times does not pick a lucky one."""
    seeds = len(solution.history), 0
    return all(certified(solution.certify(seed=seed), solution.settings.target_gap) for seed in seeds)


def _doubt(run: Run, state: State, solution: Solution) -> str | None:
    """A reason not to believe a settled run, if there is one."""
    stake, policy = state.stake, state.best.policy
    if solution.certificate and certified(solution.certificate, _POOR * stake):
        return None
    if (drop := state.best.gain_over(state.current)).mean > 2 * drop.stderr + _POOR * stake:
        return f"The iterates settled {drop.mean / stake:.0%} below an earlier policy, which is returned. {_BIGGER}"
    rival = best_plan(run.model, run.checked.yardstick, run.first_paths, 8 if run.checked.jumping else 2)
    lead = plan_rewards(run.model, rival, run.first_paths)[0] - play(policy, run.first_paths).reward
    if (edge := Tally().add(lead).estimate()).mean > 3 * edge.stderr + DOUBTFUL * stake:
        start = "[" + ",".join(f"{v:.6g}" for v in rival.first[0].tolist()) + "]"
        return (
            f"This is a local optimum: holding the control {start} for {int(rival.steps)} steps earns {edge} more. "
            "Try it as initial_control, or replace a jump in the reward by a ramp."
        )
    # The shortfall counts the labels' noise as lost reward, so a small one settles the matter.
    if state.schedule.shortfall <= DOUBTFUL:
        return None
    step = next_gain(policy, run.checked, run.step, run.settings, _PATHS, run.seed)
    solution.certificate = solution.certificate or step
    if step.gap > 2 * step.gap_stderr + DOUBTFUL * stake:
        return f"The fit is poor: an independent field finds a step that gains {step.gap / stake:.0%} more. {_BIGGER}"
    # With the other steps, or with heavy tails, the shortfall is mostly noise, so it cannot show a large loss.
    if run.step.acts_on != "gradient" or (solution.reward and solution.reward.uncertain):
        return None
    recent = solution.history[-3:]
    unexplained = median(record.unexplained for record in recent)
    poor = unexplained > _UNEXPLAINED + 2 / run.model.steps
    if poor and state.schedule.shortfall * median(r.step_size for r in recent) > _LARGE:
        return f"The fit is poor: the BSDE leaves {unexplained:.0%} of the reward's variance unexplained. {_BIGGER}"
    return None
