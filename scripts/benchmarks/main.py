"""scripts/benchmark [accuracy] [large] [scaling] [race] [tune] [device=cuda] [seeds=3] [only=TEXT] [out=DIR]

With no section named, it runs all but `tune`. Jobs run one at a time, each in a process of its own, so that
times and peak memory are theirs alone. Results are merged into benchmarks.json, and the tables are rewritten.
"""

import itertools
import json
import platform
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import cases
import race
import tables
import torch

import deepshjb as ds
from deepshjb import problems
from deepshjb.problems._accuracy import accuracy, reference_for
from deepshjb.solution.files import strict
from deepshjb.solution.solution import policy_of

# name: (problem, the regret to stay under)
ACCURACY = {
    "tracking": (problems.Tracking, 0.001),
    "tracking, d = 10": (partial(problems.Tracking, dim=10), 0.002),
    "ball": (problems.BallExample, None),
    "delayed target": (cases.Delayed, 0.005),
    "state-dependent noise, bounded control": (partial(cases.Constrained, wobble=0.3), 0.005),
    **{f"fbm_tracking, H = {h}/16": (partial(problems.FbmTracking, h / 16), 0.001) for h in (1, 4, 12)},
    **{f"log_cost, λ = {s}": (partial(problems.LogCost, strength=s), 0.005) for s in (1, 10, 40)},
    "tracking, cost 0.002": (partial(problems.Tracking, cost=0.002), 0.005),
    "tracking in other units": (cases.OtherUnits, 0.005),
    "execution, constant liquidity": (partial(problems.Execution, liquidity_vol=0.0), 0.005),
    "execution": (problems.Execution, None),
    "non-quadratic, no best_control": (cases.Quartic, 0.01),
    "storage, H = 0.5": (partial(problems.Storage, 0.5), 0.03),
    "finite controls, jumping reward": (cases.Digital, 0.03),
    "double_well": (problems.DoubleWell, 0.1),
    "storage, H = 0.5, wear 0.01": (partial(problems.Storage, 0.5, 0.01), 0.1),
    "storage": (problems.Storage, None),
}
LARGE = {
    **{f"fbm_tracking, 1000 steps, H = {h}/16": (partial(problems.FbmTracking, h / 16, 1000), None) for h in (1, 2, 4)},
    "tracking, d = 100": (partial(problems.Tracking, dim=100), 0.005),
}
SCALING = {f"d = {d}, {n} steps": (d, n) for d, n in ((1, 50), (1, 500), (10, 50), (100, 50))}
TUNING = json.loads(Path(__file__).with_name("tuning.json").read_text())
LIMITS = {"deepshjb": 30, "backprop": 60, "deep_bsde": 5}  # seconds


def solve_job(name, seed, device):
    make, target = (ACCURACY | LARGE)[name]
    problem, started = make(), time.perf_counter()
    solution = ds.solve(problem, ds.Settings(device=device), seed=seed)
    result = {"seconds": time.perf_counter() - started, "gb": peak_gb(device), "status": solution.status}
    result |= {"target": target, "reward": solution.reward.mean, "reward_stderr": solution.reward.stderr}
    result |= {"iterations": len(solution.history), "training_seconds": solution.history[-1].seconds}
    if problem.concave:
        started = time.perf_counter()
        certificate = solution.certify(seed=1)
        result["certify_seconds"] = time.perf_counter() - started
        gain = solution.reward.mean - cases.idle_reward(problem)
        result |= {"gap": certificate.gap / gain, "gap_stderr": certificate.gap_stderr / gain}
    reference = problem.reference() if hasattr(problem, "reference") else reference_for(problem)
    if reference:
        paths = max(256, min(16384, 800_000 // (problem.steps * problem.state_dim)))
        result |= accuracy(policy_of(solution), solution.settings, reference, paths)
    return result


def scaling_job(name, seed, device):
    """Iterations of equal effort, with every head in use."""
    dim, steps = SCALING[name]
    settings = ds.Settings(
        device=device, paths=512, fit_steps=128, max_iterations=4, damping=False, memory_budget_gb=8.0
    )

    class Timer(ds.Callback):
        def on_iteration(self, record, solution):
            if record.iteration == 4:
                seconds = (record.seconds - solution.history[0].seconds) / 3
                raise StopIteration({"seconds": seconds, "gb": peak_gb(device)})

    try:
        ds.solve(problems.Tracking(dim=dim, steps=steps), settings, seed=seed, callbacks=[Timer()])
    except StopIteration as done:
        return done.value


def command_job(name, seed, device):
    """The default command, from start to exit."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        command = [sys.executable, "-m", "deepshjb", "train", f"seed={seed}", f"device={device}", "run_dir=run"]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        wall, result = time.perf_counter() - started, json.loads(Path(folder, "run", "result.json").read_text())
    return result | {"seconds": wall, "gb": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6}


def race_job(name, seed, device):
    problem, method = name.split(" | ")
    if method == "deep-fbsde-nn":
        return race.published_solver(seed, device) | {"gb": peak_gb(device)}
    # Loading kernels is a cost of the first call in a process, whatever the method.
    ds.solve(problems.Tracking(steps=4), ds.Settings(device=device, max_iterations=1, evaluation_paths=32))
    result = race.race(problem, method, seed, LIMITS[method], device, **TUNING.get(name, {}))
    return result | {"limit": LIMITS[method], "gb": peak_gb(device)}


def peak_gb(device):
    if device != "cpu":
        return torch.cuda.max_memory_allocated() / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def jobs(section):
    """(kind, name) for each job of a section."""
    if section == "race":
        names = [f"{problem} | {method}" for problem, method in itertools.product(race.RACES, LIMITS)]
        return [("race", name) for name in names + ["log_cost | deep-fbsde-nn"] * race.has_published_solver()]
    if section == "accuracy":
        return [("command", "deepshjb train"), *(("solve", name) for name in ACCURACY)]
    return [("solve", name) for name in LARGE] if section == "large" else [("scaling", name) for name in SCALING]


def main(arguments):
    options = dict(argument.split("=", 1) for argument in arguments if "=" in argument)
    sections = [argument for argument in arguments if "=" not in argument] or ["accuracy", "large", "scaling", "race"]
    if {*sections} - {"accuracy", "large", "scaling", "race", "tune"} or {*options} - {
        "device",
        "seeds",
        "only",
        "out",
    }:
        raise SystemExit(__doc__)
    device, only = options.get("device", "cpu"), options.get("only", "")
    if "tune" in sections:
        return race.tune(Path(__file__).with_name("tuning.json"), only, device)
    # The docs' figures are from a CPU, so another device's go elsewhere.
    folder = Path(options.get("out", Path(__file__).parents[2] / "docs" if device == "cpu" else "runs/benchmark"))
    folder.mkdir(parents=True, exist_ok=True)
    path = folder / "benchmarks.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    results["machine"] = f"{device}, {platform.machine()}, {torch.get_num_threads()} threads, torch {torch.__version__}"
    for section in sections:
        seeds = int(options.get("seeds", 3 if section in ("accuracy", "race") else 1))
        for kind, name in (job for job in jobs(section) if only in job[1]):
            runs = []
            for seed in range(1 if "deep-fbsde-nn" in name else seeds):  # it takes over a minute
                command = [sys.executable, __file__, "--job", kind, name, str(seed), device]
                runs.append(json.loads(subprocess.check_output(command).splitlines()[-1]))
                print(name, seed, {k: v for k, v in runs[-1].items() if k not in ("curve", "message")}, flush=True)
            merged = results.get(section, {}) | {name: runs}
            results[section] = {key: merged[key] for _, key in jobs(section) if key in merged}
            path.write_text(json.dumps(results, ensure_ascii=False, separators=(",", ":")) + "\n")
    tables.write(results, folder)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # statuses are in the results
    if sys.argv[1:2] == ["--job"]:
        kind, name, seed, device = sys.argv[2:]
        job = {"solve": solve_job, "scaling": scaling_job, "command": command_job, "race": race_job}[kind]
        print(json.dumps(strict(job(name, int(seed), device))))
    else:
        main(sys.argv[1:])
