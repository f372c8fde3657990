"""scripts/check-gpu [device=cuda] [out=runs/gpu.md] [seconds=12] [only=TEXT]

Runs the CUDA tests, solves one problem with each method on the CPU and on the device, and times the actor and the
networks at three sizes. Each solve gets at most `seconds`, so that the whole takes under 8 minutes.
"""

import math
import os
import subprocess
import sys
import time
import warnings
from functools import partial
from pathlib import Path

import torch
import trap_cases
from pages import table

import deepshjb as ds
from deepshjb import problems
from deepshjb.checks.resources import pick_device

METHODS = {
    "networks": (partial(problems.Tracking, steps=20), "networks", 4),
    "actor": (partial(trap_cases.Regulator, 8, 100.0, steps=5), "actor", 5),
    "table": (problems.Plant, "table", 2),
    "cuts": (partial(trap_cases.Orders, most=20.0), "cuts", 5),
    "stopping": (partial(problems.MaxCall, 2), "table", 1),
    "table for ever": (problems.Growth, "table", 2),
    "actor for ever": (partial(problems.LostSales, 4, forever=True), "actor", 3),
}
SIZES = {
    **{f"actor, d = {d}": (partial(trap_cases.Regulator, d, 100.0), "actor") for d in (4, 32, 128)},
    **{f"networks, d = {d}": (partial(problems.Tracking, dim=d, steps=20), "networks") for d in (4, 32, 128)},
}
_AGREE = 0.02  # of the gain, beyond four standard errors: the devices draw other paths, and may take other batches


def solved(make, method, iterations, device, seconds, **more):
    problem, started = make(), time.perf_counter()
    settings = ds.Settings(method=method, max_iterations=iterations, max_seconds=seconds, device=device, **more)
    return ds.solve(problem, settings), time.perf_counter() - started


def compared(name, device, seconds):
    (host, _), (ours, _) = both = [solved(*METHODS[name], where, seconds) for where in ("cpu", device)]
    slack = 4 * math.hypot(host.reward.stderr, ours.reward.stderr) + _AGREE * abs(host.gain.mean)
    return [f"{v.reward} in {took:.1f} s" for v, took in both], abs(ours.reward.mean - host.reward.mean) <= slack


def timed(name, device, seconds):
    """With the same paths and gradient steps on both devices."""
    both = [
        solved(*SIZES[name], 2, where, seconds, paths=256, fit_steps=16, evaluation_paths=32)[0]
        for where in ("cpu", device)
    ]
    times = [run.history[1].seconds - run.history[0].seconds if run.history[1:] else None for run in both]
    return [f"{v:.2f} s an iteration" if v else "out of time" for v in times], bool(times[1])


def tested(name, device, seconds):
    tests = Path(__file__).parents[2] / "tests" / "test_cuda.py"
    words = [sys.executable, "-m", "pytest", "-q", tests, "-n", str(min(8, os.cpu_count() or 1))]
    visible = {"CUDA_VISIBLE_DEVICES": ",".join(map(str, range(torch.cuda.device_count())))} | dict(os.environ)
    done = subprocess.run(words, env=visible, capture_output=True, text=True, timeout=240)
    print(done.stdout if done.returncode else "", end="")
    return ["–", done.stdout.splitlines()[-1]], not done.returncode


def main(arguments):
    options = {"device": "cuda", "out": "runs/gpu.md", "seconds": "12", "only": ""}
    if any(word.partition("=")[0] not in options or "=" not in word for word in arguments):
        raise SystemExit(__doc__)
    options |= dict(word.split("=", 1) for word in arguments)
    try:
        device, rows = pick_device(ds.Settings(device=options["device"]).device), []
    except ds.SettingsError as error:
        raise SystemExit(error) from None
    warnings.simplefilter("ignore", RuntimeWarning)  # these runs are cut short on purpose
    checks = {"CUDA tests": tested} | dict.fromkeys(METHODS, compared) | dict.fromkeys(SIZES, timed)
    for name, check in checks.items():
        if options["only"] in name:
            try:
                cells, good = check(name, options["device"], float(options["seconds"]))
            except Exception as error:  # one fault must not hide the other rows
                cells, good = ["–", " ".join(f"{type(error).__name__}: {error}".split())[:200]], False
            rows.append([name, *cells, "ok" if good else "FAILED"])
            print(*rows[-1], sep="; ", flush=True)
    card = torch.cuda.get_device_name(device) if device.type == "cuda" else "CPU again"
    (out := Path(options["out"])).parent.mkdir(parents=True, exist_ok=True)
    out.write_text(f"torch {torch.__version__}\n\n{table(['Check', 'CPU', card, 'Result'], rows)}\n")
    print(f"The table is in {out}")
    return int(any(row[-1] != "ok" for row in rows))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
