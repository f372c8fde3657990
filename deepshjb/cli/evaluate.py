"""deepshjb evaluate"""

import math
from argparse import Namespace
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import ProblemError, RunError
from ..figures import with_error
from ..model.noise import path_of
from ..model.rollout import hold
from ..problem import scenarios_of
from ..problems._accuracy import reference_for
from ..runs.export import PathWriter, StepWriter, write_steps
from ..scenarios import Scenarios
from ..series import Series
from ..simulation.comparison import Comparison
from ..simulation.evaluation import complaint_of, named_noise, require_paths
from ..simulation.long_run import over_the_horizon, span_of, with_error_of_data
from ..simulation.policy import Policy, play
from ..simulation.settling import Settling, settling, settling_of
from ..simulation.tally import Estimate, Tally
from ..simulation.variates import variate
from ..solution.backtest import Backtest
from ..solution.files import replacing
from ..solution.simulation import Simulation
from ..solution.solution import Solution, constants_of, method_of, on_scenarios, policy_of
from .stored import options_of, other_policy, stored_problem, stored_scenarios, stored_solution


def run(arguments: Namespace) -> None:
    solution = plain = stored_solution(arguments)
    options = options_of(arguments)
    scenarios, series = stored_scenarios(arguments, solution)
    finer = None
    solution = on_scenarios(solution, scenarios) if scenarios else solution
    policy = other_policy(arguments) if arguments.policy else None
    problem = stored_problem(arguments, **options["problem"]) if options["problem"] else None
    if arguments.refine:
        if scenarios_of(solution.problem) is not None:
            raise ProblemError("--refine: scenarios have one time step, so there is no finer grid to try")
        try:
            finer = stored_problem(arguments, steps=solution.problem.steps * arguments.refine)
        except (ValueError, RunError) as error:
            raise ProblemError(f"--refine rebuilds the problem with more `steps`, which failed: {error}") from error
    target = Path(arguments.save or "")
    if arguments.save and (target.exists() or not target.parent.is_dir()):
        raise RunError(f"--save: {target} exists already, or its folder does not. Choose another name.")

    if arguments.plot and (not (scenarios and scenarios.is_history) or Path(arguments.plot).exists()):
        raise RunError(f"--plot: it needs a history as --data, and a name that is not taken; found {arguments.plot}")
    endless = policy_of(solution).model.forever
    history = scenarios if scenarios and scenarios.is_history else None
    if not (endless and history):
        _compare(solution, arguments, target if arguments.save and not endless else None, series)
    run = _backtest(plain, history, policy, arguments) if history else None
    if endless and arguments.save:
        _save_run(run or solution.simulate(arguments.paths, seed=arguments.seed), target)
    shared = {"paths": arguments.paths, "seed": arguments.seed}
    if problem or (policy and not (endless and history)):
        other = plain.evaluate(scenarios=scenarios, policy=policy, problem=problem, **shared)
        assert isinstance(other, Comparison)
        changes = ", ".join(f"{key}={value}" for key, value in options["problem"].items())
        print(
            f"On the same paths, {arguments.policy or 'the policy'}{f' in the model with {changes}' * bool(problem)}:"
        )
        _show("reward", other)
        _show("less the above", other.difference)
    if arguments.sensitivity:
        print("The slope of the best reward in:")
        names = (key.removeprefix("problem.") for text in arguments.sensitivity for key in text.split(","))
        for name, slope in plain.sensitivities(*names, **shared).items():
            _show(name, slope)
    if finer:
        print(f"The same policy in the model with {finer.steps} steps, less its reward with {solution.problem.steps}:")
        _show("time-step bias", solution.time_step_bias(finer, arguments.paths, seed=arguments.seed))
    if arguments.save:
        print(f"The paths are in {target}")


def _backtest(solution: Solution, history: Scenarios, policy: Any, arguments: Namespace) -> Backtest:
    """Returns the solution's own run."""
    run = solution.backtest(history, seed=arguments.seed, policy=policy)
    print(f"Back-test on {arguments.data}, with the total reward of each (status: {solution.status})")
    print(run.summary())
    if arguments.plot:
        with replacing(Path(arguments.plot)) as file:
            run.plot().savefig(file, format="png", dpi=100)
        print(f"The picture is in {arguments.plot}")
    return run._ours or run


def _save_run(run: Simulation, target: Path) -> None:
    """Without an end, the paths have the plain rewards of their steps."""
    if target.suffix.lower() == ".csv":
        write_steps(run, target)
        return
    with PathWriter(target) as writer:
        writer.add({name: getattr(run, name) for name in ("x", "a", "s", "w", "reward")})
        writer.write(run.t)


def _figures(
    solution: Solution, seed: int, target: Path | None, series: Series | None, policy: Policy, count: int
) -> tuple[tuple[dict[str, Estimate], str | None], Settling]:
    """On so many paths of the policy's model, with any complaint about the limits."""
    reference = None if series else reference_for(solution.problem)
    model, (a0, constant), complaint = policy.model, constants_of(solution), None
    constants = {"best constant": constant} | ({} if model.source.is_data else {"initial control a0": a0})
    names = ["policy", "best constant", "gain over it", *list(constants)[1:], *["reference"] * bool(reference)]
    tallies, settled = {name: Tally() for name in names}, dict[str, Settling]()
    with (
        StepWriter(target, model, series)
        if target and target.suffix.lower() == ".csv"
        else PathWriter(target or Path()) as writer
    ):
        for noise in named_noise(policy, solution.settings, count, seed, plain=bool(target)):
            paths, _, reward, martingale = episode = play(policy, noise)
            held = {name: hold(model, a, noise, paths.s) for name, a in constants.items()}
            if not settled:
                settled = {name: settling(model, one, noise) for name, one in held.items()}
                settled["policy"] = settling_of(policy, episode, noise)
            gain = reward - held["best constant"].total(model)
            complaint = complaint or complaint_of(model, paths, noise)
            tallies["policy"].add(reward, variate(reward, martingale, noise, model.dt), noise)
            tallies["gain over it"].add(gain, variate(gain, martingale, noise, model.dt), noise)
            for name, one in held.items():
                tallies[name].add(one.total(model), None, noise)
            if reference:
                best = reference.play(noise).total(reference.model).to(reward)
                tallies["reference"].add(best, variate(best, martingale, noise, model.dt), noise)
            if isinstance(writer, StepWriter):
                writer.add(paths)
            elif target:
                arrays = {name: getattr(paths, name).transpose(0, 1) for name in ("x", "a", "s")}
                writer.add(arrays | {"w": path_of(noise.dw), "reward": reward})
        if target and isinstance(writer, PathWriter):
            writer.write(model.times(policy.like)[:, 0])
    settled["gain over it"] = Settling(math.hypot(settled["policy"].doubt, settled["best constant"].doubt))
    found = {name: settled.get(name, Settling()).allowed_for(tally.estimate()) for name, tally in tallies.items()}
    return (found, complaint), settled["policy"]


def _compare(solution: Solution, arguments: Namespace, target: Path | None, series: Series | None) -> None:
    policy = policy_of(solution)
    measure = partial(_figures, solution, arguments.seed, target, series)
    model, paths = policy.model, require_paths(arguments.paths)
    ((found, complaint), _, steps, _), windows = over_the_horizon(
        policy, measure, paths, method_of(solution).point_work
    )
    found = {name: with_error_of_data(one, windows and windows[0][name]) for name, one in found.items()}
    ours = found["policy"]
    kind = (f"scenarios from {arguments.data}" if series else model.source.test_paths) + span_of(model, steps)
    print(f"Reward on {ours.paths:,} {kind}, with its standard error (status: {solution.status})")
    for name, estimate in found.items():
        _show(name, estimate)
    if scenarios_of(solution.problem) and solution.problem.concave and not solution.tail and not model.forever:
        bound = solution.certify(min(arguments.paths, ours.paths), seed=arguments.seed)
        gap = with_error(bound.gap, bound.gap_stderr)
        print(f"{'perfect foresight':20} at most {ours.mean + bound.gap:.6g}, which is {gap} more than the policy")
    if complaint:
        print(f"Limits were broken: on some paths {complaint}")


def _show(name: str, estimate: Estimate) -> None:
    low, high = estimate.interval
    print(f"{name:20} {Estimate.__str__(estimate):24} 95% confidence interval [{low:.6g}, {high:.6g}]")
