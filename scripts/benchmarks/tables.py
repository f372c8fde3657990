"""benchmarks.json as the tables of benchmarks.md."""

from statistics import geometric_mean, mean, median, stdev

import race_tables
from pages import fill, table

PUBLISHED = {"1/16": 0.29936, "2/16": 0.26717, "4/16": 0.20783}  # Bank et al.: their best policy's cost


def worst(runs, key, digits=1):
    """The largest over the seeds, in percent, with that run's standard error if it has one."""
    if runs[0].get(key) is None:
        return "–"
    run = max(runs, key=lambda run: run[key])
    error = f" ± {100 * run[f'{key}_stderr']:.{digits}f}" if f"{key}_stderr" in run else ""
    return f"{100 * run[key]:.{digits}f}{error}"


def longest(runs, key, digits=0):
    return f"{max(run[key] for run in runs):.{digits}f}"


def target(runs):
    if not (wanted := runs[0].get("target")):
        return "–"
    return f"{100 * wanted:g}" + ", **missed**" * any(run["regret"] > wanted for run in runs)


def status(runs):
    return ", ".join(sorted({run["status"] for run in runs}))


def solves(section, release=None):
    header = ["Problem", "Seeds", "Regret %", "Target %", "Gap %", "v %", "∇v %", "ψ %", "Status", "s", "GB"]
    rows, ratios = [], []
    for name, runs in section.items():
        errors = (worst(runs, key) for key in ("value_error", "gradient_error", "psi_error"))
        figures = [len(runs), worst(runs, "regret", 3), target(runs), worst(runs, "gap", 3), *errors, status(runs)]
        rows.append([name, *figures, longest(runs, "seconds", 1), longest(runs, "gb", 1)])
        if release:
            rows[-1].append(longest(release[name], "seconds") if name in release else "–")
            if name in release:
                ratios.append(mean(run["seconds"] for run in release[name]) / mean(run["seconds"] for run in runs))
    if not ratios:
        return table(header, rows)
    sooner = f"`solve` returns **{geometric_mean(ratios):.1f}** times sooner than 3ee257b, as a geometric mean"
    return f"{table([*header, '3ee257b, s'], rows)}\n\n{sooner} over {len(ratios)} rows."


def judged(section):
    rows = []
    for name, runs in section.items():
        low = min(runs, key=lambda run: run["reward"])
        figures = [f"{low['reward']:.5g} ± {low['reward_stderr']:.2g}", worst(runs, "regret", 2), target(runs)]
        rows.append([name, len(runs), *figures, worst(runs, "gap"), status(runs), longest(runs, "seconds")])
    return table(["Problem", "Seeds", "Reward", "Regret %", "Target %", "Gap %", "Status", "s"], rows)


def published(section):
    rows = []
    for name, runs in section.items():
        if cost := PUBLISHED.get(name.rpartition(" ")[2]):
            run = min(runs, key=lambda run: run["reward"])
            rows.append([name, f"{-run['reward']:.5f} ± {run['reward_stderr']:.5f}", f"{cost} ± 0.0001"])
    return "\n\n" + table(["Problem", "Our cost", "Published cost"], rows) if rows else ""


def generated(section):
    runs = [run | {"name": name} for name, found in section.items() for run in found]
    good, poor = [r for r in runs if r["regret"] < 0.005], [r for r in runs if r["regret"] > 0.05]

    def converged(some):
        return f"{sum(run['status'] == 'converged' for run in some)} of {len(some)}"

    rows = [
        ["Median regret", f"{median(run['regret'] for run in runs):.2%}", "0.2%"],
        ["Within 2%", f"{sum(run['regret'] <= 0.02 for run in runs)} of {len(runs)}", "95%"],
        ["Above 5%, yet `converged`", converged(poor), "none"],
        ["Under 0.5%, and `converged`", converged(good), "nine in ten"],
        ["Seconds: median, longest", f"{median(r['seconds'] for r in runs):.0f}, {longest(runs, 'seconds')}", "300"],
    ]
    misses = [[r["name"], r["kind"], worst([r], "regret"), r["status"]] for r in runs if r["regret"] > 0.02]
    listed = f"\n\nThose above 2%:\n\n{table(['Seed', 'Kind', 'Regret %', 'Status'], misses)}" if misses else ""
    return table(["", "Found", "Target"], rows) + listed


def data(section, coverage):
    covers = {name: f"{run['covers']} of {run['trials']}" for name, (run,) in coverage.items()}
    rows = [
        [name, len(runs), worst(runs, "regret", 2), covers.get(name, "–"), longest(runs, "seconds")]
        for name, runs in section.items()
        if name != "battery"
    ]
    text = table(["Law, scenarios", "Seeds", "Regret %", "Intervals that cover the truth", "s"], rows)
    keys = ("ours", "replanning", "lead", "foresight")
    rows = [
        [run["seed"], *(f"{run[key]:.1f} ± {run[f'{key}_stderr']:.1f}" for key in keys), f"{run['seconds']:.0f}"]
        for run in section.get("battery", [])
    ]
    header = ["`battery`, seed", "deepshjb", "Planning again each hour", "Our lead", "Perfect foresight", "s"]
    return f"{text}\n\n{table(header, rows)}" if rows else text


def ablation(section):
    """Each pair is compared on the seeds that it shares; with several, ± is the standard error between them."""

    def cell(runs):
        regrets = [100 * run["regret"] for run in runs]
        spread = (
            f"{mean(regrets):.2f} ± {stdev(regrets) / len(runs) ** 0.5:.2f}" if runs[1:] else worst(runs, "regret", 2)
        )
        value = f", v {worst(runs, 'value_error')}%" if "value_error" in runs[0] else ""
        return f"{spread}{value} in {mean(run['seconds'] for run in runs):.0f} s"

    rows = []
    for name, runs in section.items():
        switch, problem = name.split(" | ")
        if switch != "nothing" and (whole := section.get(f"nothing | {problem}")):
            seeds = {run["seed"] for run in runs} & {run["seed"] for run in whole}
            rows.append(
                [switch, problem, len(seeds), *(cell([r for r in v if r["seed"] in seeds]) for v in (whole, runs))]
            )
    return table(["Part", "Problem", "Seeds", "Regret % with it", "Without"], rows)


def scaling(section):
    rows = [
        [name, longest(v, "seconds", 2), worst(v, "products", 0), longest(v, "gb", 2)] for name, v in section.items()
    ]
    return table(["tracking", "Seconds an iteration", "In matrix products, %", "GB"], rows)


def write(results, folder):
    page = folder / "benchmarks.md"
    fill(page, "machine", f"Measured on: {results['machine']}.")
    makers = {
        "accuracy": lambda section: solves(section, results.get("release")),
        "limits": judged,
        "hard": judged,
        "generated": generated,
        "data": lambda section: data(section, results.get("coverage", {})),
        "export": lambda section: f"Both formats agree with `at` for: {', '.join(section)}.",
        "race": race_tables.races,
        "large": lambda section: solves(section) + published(section),
        "scaling": scaling,
        "ablation": ablation,
    }
    for name, make in makers.items():
        if results.get(name):
            fill(page, name, make(results[name]))
    if results.get("race"):
        race_tables.plot(results["race"], folder / "race.png")
