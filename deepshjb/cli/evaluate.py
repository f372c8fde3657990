"""deepshjb evaluate"""

from argparse import Namespace
from pathlib import Path

from ..errors import ProblemError, RunError
from ..model.noise import path_of
from ..problems._accuracy import reference_for
from ..runs.export import PathWriter
from ..simulation.rollout import hold, play
from ..solution.evaluation import Estimate, Tally, fresh_noise
from ..solution.solution import constants_of, policy_of
from .stored import stored_problem, stored_solution


def run(arguments: Namespace) -> None:
    solution = stored_solution(arguments)
    finer = None
    if arguments.refine:
        try:
            finer = stored_problem(arguments, steps=solution.problem.steps * arguments.refine)
        except (ValueError, RunError) as error:
            raise ProblemError(f"--refine rebuilds the problem with more `steps`, which failed: {error}") from error
    target = Path(arguments.save or "")
    if arguments.save and (target.exists() or not target.parent.is_dir()):
        raise RunError(f"--save: {target} exists already, or its folder does not. Choose another name.")

    policy, problem, reference = policy_of(solution), solution.problem, reference_for(solution.problem)
    ours, idle, best, complaint = Tally(), Tally(), Tally(), None
    with PathWriter(target) as writer:
        for noise in fresh_noise(policy, solution.settings, arguments.paths, solution.seed, "evaluate", arguments.seed):
            paths, _, reward, variate = play(policy, noise)
            ours.add(reward, variate)
            complaint = complaint or policy.model.complaint(*paths.points)
            idle.add(hold(policy.model, constants_of(solution)[0], noise, paths.s).total(policy.model))
            if reference:
                best.add(reference.play(noise).total(reference.model), variate.cpu())
            if arguments.save:
                arrays = {name: getattr(paths, name).transpose(0, 1) for name in ("x", "a", "s")}
                writer.add(arrays | {"w": path_of(noise.dw), "reward": reward})
        if arguments.save:
            writer.write(policy.model.times(policy.like)[:, 0])

    print(f"Reward on {arguments.paths:,} fresh paths, with its standard error (status: {solution.status})")
    _show("policy", ours.estimate())
    _show("initial control a0", idle.estimate())
    if reference:
        _show("reference", best.estimate())
    if complaint:
        print(f"Limits were broken: on some paths {complaint}")
    if finer:
        print(f"The same policy in the model with {finer.steps} steps, less its reward with {problem.steps}:")
        _show("time-step bias", solution.time_step_bias(finer, arguments.paths, seed=arguments.seed))
    if arguments.save:
        print(f"The paths are in {target}")


def _show(name: str, estimate: Estimate) -> None:
    low, high = estimate.interval
    print(f"{name:20} {estimate!s:24} 95% confidence interval [{low:.6g}, {high:.6g}]")
