"""Wall time to a given regret. The clock stops while a policy is being judged."""

import contextlib
import importlib.util
import io
import json
import math
import time
from functools import cache
from pathlib import Path

import baselines
import coupled_cases
import rivals
import torch
from hard_cases import Wavy
from judging import Judge, reference_of

import deepshjb as ds
from deepshjb.model.noise import Stream, draw
from deepshjb.model.rollout import Rule, hold, rollout
from deepshjb.problems import FbmTracking, Gas, Hedge, LogCost, Swing, Tracking
from deepshjb.problems._accuracy import accuracy, reference_for
from deepshjb.simulation.tally import Tally
from deepshjb.solution.solution import policy_of

# name: (problem, regrets to reach, paths that judge a policy)
SEPARATE = {
    "tracking": (Tracking, (0.01, 0.001), 1024),
    "tracking d=10": (lambda: Tracking(dim=10), (0.01, 0.001), 256),
    "fbm_tracking": (FbmTracking, (0.01, 0.001), 1024),
    "log_cost": (lambda: LogCost(strength=10.0), (0.01, 0.001), 256),
}
HARDER = {
    "turned d=50": (lambda: coupled_cases.turned_tracking(50), (0.01, 0.001), 64),
    "book": (coupled_cases.book, (0.01, 0.001), 256),
    "Wavy d=6 turned": (lambda: Wavy(6, turned=True), (0.03,), 1024),
    "swing": (Swing, (0.01, 0.001), 2048),
    "gas": (Gas, (0.01, 0.001), 256),
    "hedge": (Hedge, (0.01, 0.001), 4096),
}
RACES = SEPARATE | HARDER
LIMITS = {"deepshjb": 20, "backprop": 20, "deep_bsde": 5, "pfhedge": 20}  # seconds
TUNING = Path(__file__).with_name("tuning.json")


def tuning():
    return json.loads(TUNING.read_text())


def entries():
    names = [f"{name} | {method}" for name in RACES for method in ("deepshjb", "backprop")]
    names += [f"{name} | deep_bsde" for name in SEPARATE]
    extras = {"deep_fbsde_nn": "log_cost | deep-fbsde-nn", "pfhedge": "hedge | pfhedge"}
    return names + [name for module, name in extras.items() if importlib.util.find_spec(module)]


@cache
def _judged(name):
    """A problem, and the function that gives a policy's errors on it."""
    make, _, paths = RACES[name]
    reference = reference_of(problem := make())
    if name in SEPARATE:  # these references give a control variate
        return problem, lambda policy: accuracy(policy, ds.Settings(), reference, paths)
    return problem, Judge(reference, paths)


class Stopwatch(ds.Callback):
    """Collects (seconds, regret), and says when to stop."""

    def __init__(self, name, limit, device, spacing=1.2):
        (self.problem, self.errors), self.targets = _judged(name), RACES[name][1]
        self.limit, self.device, self.spacing, self.curve = limit, device, spacing, []
        self.start()

    def start(self):
        self.started = time.perf_counter()

    def elapsed(self):
        if self.device != "cpu":
            torch.cuda.synchronize()
        return time.perf_counter() - self.started

    def judge(self, policy):
        """At times whose ratio is about the `spacing`, until the last target is reached."""
        seconds = self.elapsed()
        if self.curve and (self.is_done or seconds < min(self.spacing * (self.curve[-1][0] + 0.1), self.limit)):
            return
        regret = self.errors(policy)["regret"]
        self.curve.append((seconds, regret if math.isfinite(regret) else 1e9))
        self.started = time.perf_counter() - seconds

    @property
    def is_done(self):
        return self.curve[-1][1] <= min(self.targets) or self.curve[-1][0] >= self.limit

    def on_iteration(self, record, solution):
        self.judge(policy_of(solution))
        return self.elapsed() >= self.limit


def race(name, method, seed, limit, device="cpu", spacing=1.2, **tuning):
    """The curve of one method, and its time to each target; None where the limit came first."""
    watch, result = Stopwatch(name, limit, device, 0 if method == "deepshjb" else spacing), {"limit": limit}
    if method == "deepshjb":  # the whole of solve() counts, its problem check included
        solution = ds.solve(watch.problem, ds.Settings(device=device), seed=seed, callbacks=[watch])
        result["returns"] = None if solution.status == "stopped" else watch.elapsed()
    else:
        steps = getattr(rivals if method == "pfhedge" else baselines, method)(watch.problem, seed, device, **tuning)
        next(steps)  # a baseline gets its set-up, and its first step, for free
        watch.start()
        for policy in steps:
            watch.judge(policy)
            if watch.is_done:
                break
    times = [_crossing(watch.curve, target, method != "deepshjb") for target in watch.targets]
    return result | {"curve": watch.curve, "seconds": [v if v and v <= limit else None for v in times]}


def _crossing(curve, target, between):
    """A baseline is not judged at every step, so it is credited with the time between two judgements."""
    for i, (seconds, regret) in enumerate(curve):
        if regret <= target:
            if not between or i == 0:
                return seconds
            earlier, worse = curve[i - 1]
            return earlier + (seconds - earlier) * math.log(worse / target) / math.log(worse / max(regret, 1e-9))
    return None


def tune(name, method, device):
    """Choose a baseline's settings by coordinate search, on a seed that the race does not use."""
    limit = LIMITS[method]
    options = {"network": ("linear", "dense", "plain", "field"), "rate": (0.02, 0.005), "paths": (256, 64)}
    best, scores = tuning().get(f"{name} | {method}", {k: v[0] for k, v in options.items()} | {"decay": 100}), {}
    for option, values in options.items():
        trials = [best, *(best | {option: value} for value in values if method == "backprop" or value != "plain")]
        for trial in trials:
            if str(trial) not in scores:
                # The time to the last target, or failing that, the lowest regret. No trial outlasts a winner.
                result = race(name, method, 100, min([limit, *scores.values()]), device, 2.0, **trial)
                scores[str(trial)] = result["seconds"][-1] or limit + 1 + min(r for _, r in result["curve"])
        best = min(trials, key=lambda trial: scores[str(trial)])
    return {"best": best, "scores": scores}


def published_solver(seed, device):
    """deep-fbsde-nn on log_cost with λ = 10, by the recipe in its StepwiseSolver's docstring."""
    from deep_fbsde_nn.equations import HJBEquation
    from deep_fbsde_nn.solvers import SolverConfig, StepwiseSolver

    torch.manual_seed(seed)
    reference = reference_for(RACES["log_cost"][0]())
    problem, view, started = reference.problem, reference.model, time.perf_counter()
    config = SolverConfig(batch_size=256, num_timesteps=20, learning_rate=5e-4, num_iterations=3000, use_mlmc=False)
    with contextlib.redirect_stdout(io.StringIO()):
        solver = StepwiseSolver(HJBEquation(100, lambda_val=10.0, device=torch.device(device)), config, device=device)
        solver.train()
    seconds, model = time.perf_counter() - started, solver.model.cpu().double().eval()

    def act(k, t, x, s):  # its Z is the gradient of the cost
        return -(10**0.5) * (model.z_nets[k - 1](x) if k else model.Z0.expand_as(x))

    with torch.no_grad():
        noise = draw(problem, 8192, Stream(model.Z0, "published"))
        best = reference.play(noise).total(view)
        lost = best - rollout(view, noise, view.factors(noise), Rule.of(act)).total(view)
        gain = (best - hold(view, 0 * model.Z0[0], noise).total(view)).mean()
    curve = [(seconds, Tally().add(lost / gain).estimate().mean)]
    return {"curve": curve, "seconds": [_crossing(curve, target, False) for target in (0.01, 0.001)], "limit": seconds}
