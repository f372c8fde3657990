"""The last word on a run. Iterates that have stopped moving are not yet proof of a good policy."""

import math
from statistics import median

from ..controls import Finite
from ..problem import has_best_control
from ..simulation.rollout import play
from ..solution.certificate import Certificate
from ..solution.critic import next_gain
from ..solution.evaluation import Estimate, Tally, fresh_noise
from ..solution.solution import Solution
from .improve import gain
from .plans import best_plan, plan_rewards
from .run import Run

_POINTS = 20_000_000  # the most time steps that the final evaluation simulates by default
_BIGGER = (
    "Raise network.width, network.time_knots or memory.size, use memory=bank or gru, "
    "or give the policy what it lacks as a factor."
)


def conclude(run: Run, outcome: str) -> Solution:
    solution = run.solution(run.state.best)
    solution.reward = _final_reward(run, solution)
    if solution.problem.concave:
        solution.certificate = solution.certify()
    solution.status, solution.message = _judge(run, solution, outcome)
    if solution._policy.constant is not None:
        solution.message += " No iterate beat the initial control, so that is the policy returned."
    return solution


def _final_reward(run: Run, solution: Solution) -> Estimate:
    """By default, simulate until the error is a small share of the gain, or the budget is spent."""
    problem, asked = solution.problem, run.settings.evaluation_paths
    cost = problem.steps * (1 + (problem.state_dim + solution._policy.field.context_dim) / 50)
    if not (has_best_control(problem) or isinstance(problem.controls, Finite)):
        cost *= 3 if problem.controls.dim == 1 else 30
    paths, tally = asked or max(2048, min(100_000, int(_POINTS * run.boost / cost))), Tally()
    for noise in fresh_noise(solution._policy, run.settings, paths, run.seed, "reward"):
        episode = play(solution._policy, noise)
        reward = tally.add(episode.reward, episode.martingale).estimate()
        if not asked and reward.paths >= 4096 and reward.stderr <= 0.003 * run.stake():
            break
    return reward


def _judge(run: Run, solution: Solution, outcome: str) -> tuple[str, str]:
    history, settings = solution.history, run.settings
    assert solution.reward is not None
    if not math.isfinite(solution.reward.mean):
        return (
            "diverged",
            "The reward is not finite on some paths. Keep the state in its domain, or raise steps.",
        )
    if outcome == "stopped":
        return outcome, "A callback stopped the run."
    if outcome == "certified" and solution.certificate and certified(solution.certificate, settings.target_gap):
        return "converged", f"The certified gap is below target_gap = {settings.target_gap:g}."
    if outcome == "diverged":
        remedy = "Raise steps or paths, or lower learning_rate." if run.damped else "Use damping and the default loss."
        return outcome, f"Improvement steps kept losing reward, or were not finite. {remedy}"
    if outcome == "max_iterations" or settings.target_gap is not None:
        aim = "the value settled" if settings.target_gap is None else f"the gap reached {settings.target_gap:g}"
        return "max_iterations", f"Ran out of iterations ({len(history)}) before {aim}. Raise max_iterations."
    if outcome == "stalled":
        return outcome, (
            f"The fit has stopped improving, yet the value still changes by {history[-1].change:.1e} against "
            f"tolerance = {settings.tolerance:g}. Raise paths, or tolerance if the policy is all you need."
        )
    doubt = _doubt(run, solution)
    return ("stalled", doubt) if doubt else ("converged", "The value has settled, and no better policy was found.")


def certified(certificate: Certificate, target: float | None) -> bool:
    return target is not None and certificate.gap + 2 * certificate.gap_stderr <= target


def _doubt(run: Run, solution: Solution) -> str | None:
    """A reason not to believe a settled run, if there is one."""
    stake, state = run.stake(), run.state
    if solution.certificate and certified(solution.certificate, 0.05 * stake):
        return None
    if (drop := gain(state.best, state.current)).mean > 2 * drop.stderr + 0.05 * stake:
        return f"The iterates settled {drop.mean / stake:.0%} below an earlier policy, which is returned. {_BIGGER}"
    rival = best_plan(run.problem, run.checked.initial_control, run.validation, 8 if run.checked.jumping else 2)
    lead = plan_rewards(run.problem, rival, run.validation) - play(solution._policy, run.validation).reward
    if (edge := Tally().add(lead).estimate()).mean > 3 * edge.stderr + 0.03 * stake:
        start = "[" + ",".join(f"{v:.6g}" for v in rival.first.tolist()) + "]"
        return (
            f"This is a local optimum: holding the control {start} for {int(rival.steps)} steps earns {edge} more. "
            "Try it as initial_control, or replace a jump in the reward by a ramp."
        )
    # The shortfall counts the labels' noise as lost reward, so a small one settles the matter.
    if state.schedule.shortfall <= 0.02 * stake:
        return None
    solution.certificate = solution.certificate or solution.certify(4096)
    step = solution.certificate
    if step.is_bound:
        step = next_gain(solution._policy, run.checked, run.settings, 4096, run.seed)
    if step.gap > 2 * step.gap_stderr + 0.025 * stake:
        return f"The fit is poor: an independent field finds a step that gains {step.gap / stake:.0%} more. {_BIGGER}"
    recent = solution.history[-3:]
    unexplained = median(record.unexplained for record in recent)
    if unexplained > 0.4 and state.schedule.shortfall * median(r.step_size for r in recent) > 0.1 * stake:
        return f"The fit is poor: the BSDE leaves {unexplained:.0%} of the reward's variance unexplained. {_BIGGER}"
    return None
