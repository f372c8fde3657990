"""deepshjb evaluate"""

from argparse import Namespace
from pathlib import Path

import torch

from ..errors import ProblemError, RunError, SettingsError
from ..figures import with_error
from ..model.noise import path_of
from ..model.rollout import hold
from ..problem import scenarios_of
from ..problems._accuracy import reference_for
from ..runs.backtest import back_to_back
from ..runs.export import PathWriter, StepWriter
from ..scenarios import Scenarios
from ..series import Series
from ..simulation.comparison import Comparison
from ..simulation.evaluation import complaint_of, named_noise
from ..simulation.policy import play
from ..simulation.tally import Estimate, Tally
from ..simulation.variates import variate
from ..solution.solution import Solution, constants_of, on_scenarios, policy_of
from .stored import options_of, other_policy, stored_problem, stored_series, stored_solution


def run(arguments: Namespace) -> None:
    solution, series, finer = stored_solution(arguments), None, None
    options, plain, scenarios = options_of(arguments), solution, None
    if options["data"] and not arguments.data:
        raise SettingsError(f"data.{next(iter(options['data']))}: options for reading a file go with --data")
    if arguments.data:
        series = stored_series(arguments)
        solution = on_scenarios(solution, scenarios := _scenarios(arguments, solution, series))
    policy = arguments.policy and other_policy(arguments)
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

    _compare(solution, arguments, target if arguments.save else None, series)
    shared = {"paths": arguments.paths, "seed": arguments.seed}
    if policy or problem:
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


def _scenarios(arguments: Namespace, solution: Solution, series: Series) -> Scenarios:
    """Made by the problem itself if it takes `data`, since it may derive its own columns. A history is back-tested."""
    own, values = scenarios_of(solution.problem), torch.from_numpy(series.values)
    if own is None:
        steps = solution.problem.steps
        return Scenarios(values) if values.ndim == 3 else Scenarios.from_history(values, steps, 0, steps)
    if getattr(solution.problem, "data", None) is not None and values.ndim == 3 - own.is_history:
        try:
            own = scenarios_of(stored_problem(arguments, data=values)) or own
        except RunError:  # it has no such argument
            pass
        else:
            return back_to_back(own)
    return (
        Scenarios(values, own.past)
        if values.ndim == 3
        else Scenarios.from_history(values, own.steps, own.past, own.steps)
    )


def _compare(solution: Solution, arguments: Namespace, target: Path | None, series: Series | None) -> None:
    policy, reference = policy_of(solution), None if series else reference_for(solution.problem)
    model, (a0, constant), complaint = policy.model, constants_of(solution), None
    names = ["policy", "best constant", "gain over it", *["initial control a0"] * (not model.source.finite)]
    tallies = {name: Tally() for name in [*names, *["reference"] * bool(reference)]}
    with (
        StepWriter(target, model, series)
        if target and target.suffix.lower() == ".csv"
        else PathWriter(target or Path()) as writer
    ):
        for noise in named_noise(policy, solution.settings, arguments.paths, arguments.seed, plain=bool(target)):
            paths, _, reward, martingale = play(policy, noise)
            simple = hold(model, constant, noise, paths.s).total(model)
            complaint = complaint or complaint_of(model, paths, noise)
            tallies["policy"].add(reward, variate(reward, martingale, noise, model.dt), noise)
            tallies["best constant"].add(simple, None, noise)
            tallies["gain over it"].add(reward - simple, variate(reward - simple, martingale, noise, model.dt), noise)
            if not model.source.finite:
                tallies["initial control a0"].add(hold(model, a0, noise, paths.s).total(model), None, noise)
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

    ours = tallies["policy"].estimate()
    kind = (
        f"scenarios from {arguments.data}" if series else "held-out scenarios" if model.source.finite else "fresh paths"
    )
    print(f"Reward on {ours.paths:,} {kind}, with its standard error (status: {solution.status})")
    for name, tally in tallies.items():
        _show(name, tally.estimate())
    if scenarios_of(solution.problem) and solution.problem.concave and not solution.tail:
        bound = solution.certify(min(arguments.paths, ours.paths), seed=arguments.seed)
        gap = with_error(bound.gap, bound.gap_stderr)
        print(f"{'perfect foresight':20} at most {ours.mean + bound.gap:.6g}, which is {gap} more than the policy")
    if complaint:
        print(f"Limits were broken: on some paths {complaint}")


def _show(name: str, estimate: Estimate) -> None:
    low, high = estimate.interval
    print(f"{name:20} {Estimate.__str__(estimate):24} 95% confidence interval [{low:.6g}, {high:.6g}]")
