"""Wall time to a given regret. The clock stops while a policy is being judged."""

import contextlib
import importlib.util
import io
import json
import math
import time

import baselines
import torch

import deepshjb as ds
from deepshjb.model.noise import Stream, draw
from deepshjb.problems import FbmTracking, LogCost, Storage, Tracking
from deepshjb.problems._accuracy import accuracy, reference_for
from deepshjb.simulation.rollout import hold, rollout
from deepshjb.solution.evaluation import Tally
from deepshjb.solution.solution import policy_of

# name: (problem, regrets to reach, paths that judge a policy)
RACES = {
    "tracking": (Tracking, (0.01, 0.001), 1024),
    "tracking d=10": (lambda: Tracking(dim=10), (0.01, 0.001), 256),
    "tracking d=50": (lambda: Tracking(dim=50), (0.01, 0.001), 64),
    "fbm_tracking": (FbmTracking, (0.01, 0.001), 1024),
    "log_cost": (lambda: LogCost(strength=10.0), (0.01, 0.001), 256),
    "storage": (lambda: Storage(hurst=0.5), (0.03,), 1024),
}


class Stopwatch(ds.Callback):
    """Collects (seconds, regret), and says when to stop."""

    def __init__(self, name, limit, device):
        make, self.targets, self.paths = RACES[name]
        self.problem, self.limit, self.device = make(), limit, device
        self.reference, self.curve = reference_for(self.problem), []
        self.start()

    def start(self):
        self.started = time.perf_counter()

    def elapsed(self):
        if self.device != "cpu":
            torch.cuda.synchronize()
        return time.perf_counter() - self.started

    def judge(self, policy):
        seconds = self.elapsed()
        regret = accuracy(policy, ds.Settings(), self.reference, self.paths)["regret"]
        self.curve.append((seconds, regret if math.isfinite(regret) else 1e9))
        self.started = time.perf_counter() - seconds
        return regret <= min(self.targets) or seconds >= self.limit

    def on_iteration(self, record, solution):
        return self.judge(policy_of(solution))


def race(name, method, seed, limit, device="cpu", **tuning):
    """The curve of one method, and its time to each target; None where the limit came first."""
    watch = Stopwatch(name, limit, device)
    if method == "deepshjb":  # the whole of solve() counts, its problem check included
        ds.solve(watch.problem, ds.Settings(device=device, evaluation_paths=32), seed=seed, callbacks=[watch])
    else:
        steps = getattr(baselines, method)(watch.problem, seed, device, **tuning)
        next(steps)  # a baseline gets its set-up, and its first step, for free
        watch.start()
        for policy in steps:
            if (not watch.curve or watch.elapsed() > 1.15 * watch.curve[-1][0] + 0.05) and watch.judge(policy):
                break
    between = method != "deepshjb"
    return {"curve": watch.curve, "seconds": [_crossing(watch.curve, target, between) for target in watch.targets]}


def _crossing(curve, target, between):
    """A baseline is not judged at every step, so it is credited with the time between two judgements."""
    for i, (seconds, regret) in enumerate(curve):
        if regret <= target:
            if not between or i == 0:
                return seconds
            earlier, worse = curve[i - 1]
            return earlier + (seconds - earlier) * math.log(worse / target) / math.log(worse / max(regret, 1e-9))
    return None


def tune(path, only, device):
    """Choose each baseline's settings by coordinate search, on a seed that the race does not use."""
    options = {"rate": (0.03, 0.01, 0.1), "paths": (256, 64, 1024), "decay": (30, 10, 200), "deep": (False, True)}
    for name in RACES:
        for method, limit in (("backprop", 12), ("deep_bsde", 4)):
            key = f"{name} | {method}"
            if only not in key:
                continue
            best, scores = {option: values[0] for option, values in options.items()}, {}
            for option, values in options.items():
                trials = [best | {option: value} for value in values]
                for trial in trials:
                    if str(trial) not in scores:
                        result = race(name, method, 100, limit, device, **trial)
                        # The time to the last target, or failing that, the lowest regret.
                        scores[str(trial)] = result["seconds"][-1] or limit + min(r for _, r in result["curve"])
                        print(key, trial, scores[str(trial)], flush=True)
                best = min(trials, key=lambda trial: scores[str(trial)])
            path.write_text(json.dumps(json.loads(path.read_text()) | {key: best}, indent=1, sort_keys=True) + "\n")


def has_published_solver():
    return importlib.util.find_spec("deep_fbsde_nn") is not None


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
        lost = best - rollout(view, noise, view.factors(noise), act).total(view)
        gain = (best - hold(view, 0 * model.Z0[0], noise).total(view)).mean()
    curve = [(seconds, Tally().add(lost / gain).estimate().mean)]
    return {"curve": curve, "seconds": [_crossing(curve, target, False) for target in (0.01, 0.001)], "limit": seconds}
