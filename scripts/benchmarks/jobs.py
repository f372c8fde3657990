"""One measurement each: (name, seed, device) -> its figures. Each runs in a process of its own."""

import importlib.util
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import ablation
import data_cases
import family_cases
import figure_cases
import forever_cases
import gradients
import least_squares_mc
import long_cases
import network_cases
import numpy as np
import race
import replanning
import rivals
import rows
import store_cases
import torch
import trap_cases
from generated import reported
from judging import reference_of, regret
from torch.profiler import profile

import deepshjb as ds
from deepshjb import problems
from deepshjb.model.noise import Stream
from deepshjb.problems._accuracy import accuracy
from deepshjb.simulation.policy import follow, play
from deepshjb.simulation.tally import Tally
from deepshjb.solution.solution import policy_of
from deepshjb.solver.start import begin

_TRIALS = 20
_PRODUCTS = ("aten::mm", "aten::bmm", "aten::addmm", "aten::addmm_", "aten::baddbmm", "aten::mv")


def peak_gb(device):
    if device != "cpu":
        return torch.cuda.max_memory_allocated() / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def timed(problem, seed, device, **settings):
    """A solve with default settings, and its own figures."""
    started = time.perf_counter()
    solution = ds.solve(problem, ds.Settings(device=device, **settings), seed=seed)
    result = {"seconds": time.perf_counter() - started, "gb": peak_gb(device)}
    result |= {
        "method": solution.method,
        "engine": solution.engine,
        "status": solution.status,
        "reward": solution.reward.mean,
        "reward_stderr": solution.reward.stderr,
    }
    if solution.certificate and solution.certificate.is_bound:
        gain, certificate = solution.gain.mean or abs(solution.reward.mean), solution.certificate
        result |= {"gap": certificate.gap / gain, "gap_stderr": certificate.gap_stderr / gain}
        result |= {"bound": certificate.gap, "bound_stderr": certificate.gap_stderr}
    return solution, result | {"iterations": len(solution.history)}


def solve(name, seed, device):
    make = (rows.ACCURACY | rows.LARGE)[name]
    solution, result = timed(problem := make(), seed, device)
    if reference := reference_of(problem):
        paths = max(256, min(8192, 400_000 // (problem.steps * problem.state_dim)))
        result |= accuracy(policy_of(solution), solution.settings, reference, paths)
    return result


def judged(name, seed, device):
    make, paths = (rows.LIMITS | rows.HARD)[name]
    solution, result = timed(problem := make(), seed, device)
    if paths:
        result |= regret(policy_of(solution), reference_of(problem), paths)
    elif isinstance(problem, problems.Hedge):  # it is compared by its reward, so that needs a small error
        reward = solution.evaluate(100_000)
        result |= {"reward": reward.mean, "reward_stderr": reward.stderr}
    elif hasattr(problem, "delta"):
        delta = solution.evaluate(100_000, policy=problem.delta)
        result |= {"delta": delta.mean, "lead": -delta.difference.mean, "lead_stderr": delta.difference.stderr}
    return result


def store(name, seed, device):
    """Beside the bare fit of the rivals, in the same process."""
    make, paths = rows.STORES[name]
    ds.solve(store_cases.SmallStore(), ds.Settings(device=device, max_iterations=1))  # loads torch's kernels for all
    solution, result = timed(problem := make(), seed, device)
    policy, reference = policy_of(solution), reference_of(problem)
    if isinstance(reference, store_cases.Known):
        reward = play(policy, reference.noise(policy.model.draw(2, Stream(policy.like)))).reward.mean()
        result |= {"regret": float(reference.optimum - reward) / solution.gain.mean, "regret_stderr": 0.0}
    else:
        result |= regret(policy, reference, paths)
    result |= {f"rival_{key}": value for key, value in least_squares_mc.fit(name, problem, seed).items()}
    if name == "swing" and importlib.util.find_spec("QuantLib"):
        result |= {f"quantlib_{key}": value for key, value in rivals.quantlib_swing(problem).items()}
    return result


def lost_sales(name, seed, device):
    """The cost a period, from the middle of the horizon."""
    arguments, published = rows.LOST_SALES[name]
    solution, result = timed(problems.LostSales(*arguments), seed, device)
    policy = policy_of(solution)
    paths = follow(policy, policy.model.with_tails(False).draw(32768, Stream(policy.like, "cost")))[0]
    cost = Tally().add(-paths.rewards(policy.model)[10:28].mean(0)).estimate()
    return result | {"cost": cost.mean, "cost_stderr": cost.stderr, "published": published}


def network(name, seed, device):
    """The policy's exact reward on the whole tree, against one linear programme over it."""
    make, best = (rows.NETWORKS | rows.PLANS)[name]
    solution, result = timed(problem := make(), seed, device)
    found = solution.reward.mean if best else network_cases.reward_on_the_tree(policy_of(solution), problem.outcomes)
    return result | {"excess": found / (best or network_cases.best_on_the_tree(problem)) - 1}


def brazil(name, seed, device):
    name, folder = name.split(" | ")
    solution, result = timed(problem := network_cases.Brazil(folder, *rows.BRAZIL[name]), seed, device)
    if problem.steps == 3:
        result["excess"] = network_cases.reward_on_the_tree(policy_of(solution), len(problem.years)) / -782_309.19 - 1
    return result


def choice(name, seed, device):
    make, known = (rows.CHOICES | rows.MANY)[name]
    solution, result = timed(make(), seed, device)
    rough = result["reward_stderr"] > 1e-3 * abs(result["reward"])  # to compare with what is known
    if rough and solution.status == "converged":
        reward = solution.evaluate(8192 if name in rows.MANY and not solution.tail else 100_000)
        result |= {"reward": reward.mean, "reward_stderr": reward.stderr}
    return result | {"known": known}


def trap(name, seed, device):
    problem = rows.TRAPS[name]() if name in rows.TRAPS else trap_cases.generated(int(name))
    solution, result = timed(problem, seed, device)
    kind = f"{type(problem).__name__}, d = {problem.state_dim}"
    paths = 256 if solution.method == "cuts" and problem.state_dim > 3 else 8192
    return result | trap_cases.judge(solution, problem, paths) | {"kind": kind}


def true_figure(name, seed, device):
    make, known = rows.FIGURES[name]
    solution, result = timed(make(), seed, device)
    reward, rival, note = figure_cases.against(solution, known)
    found = {"reward": reward.mean, "reward_stderr": reward.stderr, "steps": reward.steps}
    return result | found | {"known": rival, "note": note, "gain": solution.gain.mean}


def long_run(name, seed, device):
    solution, result = timed(problem := long_cases.generated(int(name)), seed, device)
    return result | long_cases.judge(solution, problem)


def deadline(name, seed, device):
    return timed(rows.DEADLINES[name](), seed, device, max_seconds=10)[1]


def brazil_deadline(name, seed, device):
    name, folder = name.split(" | ")
    return timed(network_cases.Brazil(folder, *rows.BRAZIL[name]), seed, device, max_seconds=10)[1]


def forever(name, seed, device):
    """The policy's true cost comes from its own chain where that is small, and else from many more paths."""
    (make, known), method = rows.FOREVER[name], name.removeprefix("reservoir, ") if "reservoir" in name else "auto"
    solution, result = timed(problem := make(), seed, device, method=method)
    if isinstance(problem, problems.Growth):
        share, value = forever_cases.growth_errors(solution)
        return result | {"excess": share, "note": f"of the share saved; v is within {value:.3%}"}
    if isinstance(problem, forever_cases.Engine):
        rival = problem.by_quantecon()
        note = f"threshold {problem.threshold(solution)}, exactly {problem.exact()[0]}"
        return result | {"note": note + (f"; QuantEcon takes {rival['rival_seconds']:.3f} s" if rival else "")}
    if isinstance(problem, forever_cases.PerpetualPut):
        return result | {
            "excess": 1 - problem.on_a_grid(solution) / (best := problem.on_a_grid()),
            "note": f"{best:.4f}",
        }
    if isinstance(problem, problems.Reservoir | problems.DualSourcing):
        outcomes = problem.weeks if isinstance(problem, problems.Reservoir) else torch.arange(5)
        cost = -forever_cases.exact_average(solution, outcomes, np.full(len(outcomes), 1 / len(outcomes)))
        return result | {"excess": cost / known - 1, "note": f"{known}"}
    known, paths = (round(problem.best_cost(), 3), 512) if isinstance(problem, forever_cases.Queues) else (known, 2048)
    costs = -solution.simulate(paths, steps=1100).rewards[:, 100:-1].double().mean(1) / problem.horizon
    error = float(costs.std()) / len(costs) ** 0.5
    return result | {"excess": float(costs.mean()) / known - 1, "excess_stderr": error / known, "note": f"{known}"}


def market(name, seed, device):
    """Trained on 2023, and run through 2024. All figures are for a day, and their errors are between weeks."""
    name, path = name.split(" | ")
    (column, known), solar = rows.MARKETS[name], "solar" in name
    prices = ds.read_series(path, columns=[column])
    series = torch.cat([prices, data_cases.sunshine(len(prices))], 1) if solar else prices
    problem = (
        data_cases.SolarSite(series[:8760])
        if solar
        else problems.Battery(prices[:8760], steps=24, known=known, forever=True)
    )
    solution, result = timed(problem, seed, device)
    started, run = time.perf_counter(), solution.backtest(series[8760 - 168 :])
    result["backtest_seconds"], ours = time.perf_counter() - started, run.rewards[0, :-1].double().numpy()
    rivals = {} if run.replanning is None else {"plan": run.replanning[0, :-1].double().numpy()}
    rivals |= {} if known else {"rival": replanning.unbroken(prices[:, 0].numpy(), 8760)}
    for key, rewards in rivals.items():
        weeks = (ours - rewards)[: 52 * 168].reshape(52, -1).sum(1) / 7
        result |= {key: weeks.mean(), f"{key}_stderr": weeks.std(ddof=1) / 52**0.5}
    best = run.foresight if solar else replanning.unbroken_foresight(prices[8760:-1, 0].numpy())
    return result | {"ours": 24 * ours.mean(), "share": run.total / best}


def heat_pump(name, seed, device):
    """Trained on 2023, with a made-up demand. The costs are those of 2024."""
    series = data_cases.with_demand(ds.read_series(name.split(" | ")[1], columns=["Deutschland"]).numpy())
    solution, result = timed(problems.HeatPump(series[:8760]), seed, device)
    run = solution.backtest(series[8760 - 168 :])
    rule = solution.backtest(series[8760 - 168 :], policy=lambda t, x, s: ((12 - x) / 3).clamp(0, 2))
    return result | {"cost": -run.total, "foresight": -run.foresight, "thermostat": -rule.total}


def family(name, seed, device):
    return family_cases.CASES[name](seed, ds.Settings(device=device))


def gradient(name, seed, device):
    return gradients.measure(name, seed, device)


def controller(name, seed, device):
    """Milliseconds of one step for one battery, as the median over some weeks; the first step also traces."""
    prices, forever = torch.from_numpy(problems.battery.made_up_prices()), name != "battery"
    problem = problems.Battery(prices, steps=24, known=24, forever=True) if forever else problems.Battery(prices)
    own, ahead = ds.solve(problem, ds.Settings(device=device), seed=seed).controller(), 24 * forever
    times = []
    for hour in range(1440):
        if not (hour if forever else hour % 48):
            own.reset(prices[None, hour : hour + 168])
            level = torch.zeros(1, 1)
        rows, started = prices[None, hour + 168 : hour + 169 + ahead], time.perf_counter()
        a = own.step(level, s=rows)
        times.append(1e3 * (time.perf_counter() - started))
        level = level + a[:, :1] - a[:, 1:]
    return {"first": times[0], "usual": float(np.median(times))}


def warm(name, seed, device):
    """After a cost has risen by a tenth: the seconds until a run earns within 0.1% of what the cold one ends with."""
    settings, changed = ds.Settings(device=device), problems.SupplyChain(shortage=9.9)
    start, cold = (ds.solve(problem, settings, seed=seed) for problem in (problems.SupplyChain(), changed))
    runs = {"cold": cold, "warm": ds.solve(changed, settings, seed=seed, start=start)}
    wanted = 1.001 * max(record.reward for record in cold.history if record.method == cold.method)
    return {key: next((r.seconds for r in run.history if r.reward >= wanted), None) for key, run in runs.items()}


def theorems(name, seed, device):
    """The tests of the paper's theorems."""
    started, tests = time.perf_counter(), Path(__file__).parents[2] / "tests" / "test_paper.py"
    subprocess.run([sys.executable, "-m", "pytest", "-q", tests], check=True, stdout=subprocess.DEVNULL)
    return {"seconds": time.perf_counter() - started}


def reading(name, seed, device):
    """A million rows of ISO times and prices."""
    with tempfile.TemporaryDirectory() as folder:
        times = np.datetime_as_string(np.datetime64("2015-01-01T00:00") + 5 * np.arange(10**6))
        prices = np.random.default_rng(seed).normal(50, 20, 10**6).round(2)
        (path := Path(folder, "prices.csv")).write_text("time,price\n" + "".join(map("{},{}\n".format, times, prices)))
        started = time.perf_counter()
        found = ds.read_series(path)
        seconds = time.perf_counter() - started
    assert found[:, 0].tolist() == prices.tolist()
    return {"seconds": seconds}


def generate(name, seed, device):
    solution, result = timed(problem := reported(int(name)), seed, device)
    return result | regret(policy_of(solution), problem.reference(), 1024) | {"kind": problem.describe()}


def scenarios(name, seed, device):
    law, count = name.split(", ")
    case = getattr(data_cases, law)()
    solution, result = timed(case.problem(int(count), seed), seed, device)
    return result | case.judge(solution, 2048)


def coverage(name, _, device):
    """How often the reported interval covers the policy's true reward. Short runs test that as well as long ones."""
    law, count = name.split(", ")
    case, covered, optimum = getattr(data_cases, law)(), 0, None
    for seed in range(_TRIALS):
        problem = case.problem(int(count), seed)
        problem.concave = False  # no bound is needed
        solution = ds.solve(problem, ds.Settings(device=device, max_iterations=4), seed=seed)
        low, high = solution.reward.interval
        # The optimum needs many paths to be far sharper than the interval, but it is the same for every seed.
        found = case.judge(solution, 512 if optimum else 65536)
        optimum = optimum or found["true_reward"] + found["loss"]
        covered += low <= optimum - found["loss"] <= high
    return {"covers": covered, "trials": _TRIALS}


def battery(path, seed, device):
    """Trained on the first 8760 rows, and tested on the windows that follow them back to back."""
    prices = ds.read_series(path, columns=["Deutschland"])
    solution, result = timed(problems.Battery(prices[:8760]), seed, device)
    starts = np.arange(8760, len(prices) - 48, 48)
    windows = torch.stack([prices[start - 168 : start + 49] for start in starts])
    level, ours = torch.zeros_like(windows[:, 0]), 0
    for k in range(48):
        a = solution.at(k, level, s=windows).control
        level, ours = level + a[:, :1] - a[:, 1:], ours + windows[:, 168 + k, 0] * (0.9 * a[:, 1] - a[:, 0])
    theirs = replanning.replan(prices[:, 0].numpy(), 8760, starts)
    found = {"ours": ours.numpy(), "replanning": theirs, "lead": ours.numpy() - theirs}
    for key, values in (found | {"foresight": replanning.foresight(prices[:, 0].numpy(), starts)}).items():
        result |= {key: values.mean(), f"{key}_stderr": values.std() / len(values) ** 0.5}
    return result


def export(name, seed, device):
    """Export checks its file against `at`, and raises if they differ by more than 1e-4 of the control's range."""
    settings = ds.Settings(device=device, max_iterations=2, fit_steps=8, paths=64, evaluation_paths=32)
    kind = getattr(problems, name)
    if begin(kind(), settings, seed).first.name == "cuts":
        return {"bytes": None}
    solution = ds.solve(type(name, (kind,), {"concave": False})(), settings, seed=seed)  # no certificate is needed
    with tempfile.TemporaryDirectory() as folder:
        found = {}
        for suffix in ("onnx", "pt2"):
            started = time.perf_counter()
            solution.export(Path(folder, f"policy.{suffix}"))
            found[suffix] = time.perf_counter() - started
        return found | {"bytes": Path(folder, "policy.onnx").stat().st_size}


def scaling(name, seed, device):
    """Iterations of equal effort, with every head in use, and the share of their time in matrix products."""
    dim, steps = rows.SCALING[name]
    settings = ds.Settings(device=device, paths=512, fit_steps=128, damping=False, memory_budget_gb=8.0)
    profiler, result = profile(), {}

    class Timer(ds.Callback):
        def on_iteration(self, record, solution):
            if record.iteration == 3:
                result.update(seconds=(record.seconds - solution.history[0].seconds) / 2, gb=peak_gb(device))
                profiler.start()
            if record.iteration == 4:
                profiler.stop()
                products = sum(e.self_cpu_time_total for e in profiler.key_averages() if e.key in _PRODUCTS)
                raise StopIteration(result | {"products": products / 1e6 / result["seconds"]})

    try:
        ds.solve(problems.Tracking(dim=dim, steps=steps), settings, seed=seed, callbacks=[Timer()])
    except StopIteration as done:
        return done.value


def command(name, seed, device):
    """The default command, from start to exit."""
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        words = [sys.executable, "-m", "deepshjb", "train", f"seed={seed}", f"device={device}", "run_dir=run"]
        subprocess.run(words, cwd=folder, check=True, stdout=subprocess.DEVNULL)
        wall, result = time.perf_counter() - started, json.loads(Path(folder, "run", "result.json").read_text())
    kept = {key: value for key, value in result.items() if not key.startswith(("gap", "message"))}
    return kept | {"seconds": wall, "gb": resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1e6}


def racing(name, seed, device):
    problem, method = name.split(" | ")
    if method == "deep-fbsde-nn":
        return race.published_solver(seed, device)
    # Loading kernels is a cost of the first call in a process, whatever the method.
    ds.solve(problems.Tracking(steps=4), ds.Settings(device=device, max_iterations=1, evaluation_paths=32))
    return race.race(problem, method, seed, race.LIMITS[method], device, **race.tuning().get(name, {}))


def tune(name, seed, device):
    return race.tune(*name.split(" | "), device)


def ablate(name, seed, device):
    return ablation.run(*name.split(" | "), seed, device)


def release(name, seed, device):
    name, checkout = name.split(" | ")
    script = Path(__file__).with_name("release.py")
    return json.loads(subprocess.check_output([sys.executable, script, checkout, name, str(seed)]).splitlines()[-1])
