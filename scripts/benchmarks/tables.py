"""benchmarks.json as the tables of the docs."""

from statistics import geometric_mean, mean, median, stdev

import race_tables
from headline import headline
from pages import fill, table

from deepshjb.figures import with_error


def worst(runs, key, digits=1):
    """The largest over the seeds, in percent, with that run's standard error if it has one."""
    if not (runs := [run for run in runs if run.get(key) is not None]):
        return "–"
    run = max(runs, key=lambda run: run[key])
    error = f" ± {100 * run[f'{key}_stderr']:.{digits}f}" if run.get(f"{key}_stderr") is not None else ""
    return f"{100 * run[key]:.{digits}f}{error}"


def figure(run, key):
    return with_error(run[key], run[f"{key}_stderr"]) if key in run else "–"


def lowest(runs):
    return min(runs, key=lambda run: run["reward"])


def timed(runs, key="seconds"):
    """The mean over the runs that had the machine to themselves, if any had."""
    return mean(run[key] for run in [run for run in runs if run["alone"]] or runs)


def seconds(runs, digits=1):
    marks = "\\*" * (not any(run["alone"] for run in runs))
    return f"{timed(runs):.{digits}f}{marks}"


def kinds(runs, key):
    return ", ".join(sorted({run[key] for run in runs}))


def solves(section, **columns):
    """A row for each problem: what every solve has, around the `columns`, which are functions of its runs."""
    rows = [
        [name, kinds(v, "method"), len(v), *(f(v) for f in columns.values()), kinds(v, "status"), seconds(v)]
        for name, v in section.items()
    ]
    return table(["Problem", "Method", "Seeds", *columns, "Status", "s"], rows)


def _percent(key, digits=1):
    return lambda runs: worst(runs, key, digits)


REWARD = {"Reward": lambda runs: figure(lowest(runs), "reward")}
REGRET = {"Regret %": _percent("regret", 2), "Gap %": _percent("gap", 2)}
ERRORS = {"v %": _percent("value_error"), "∇v %": _percent("gradient_error"), "ψ %": _percent("psi_error")}
MEMORY = {"GB": lambda runs: f"{max(run['gb'] for run in runs):.1f}"}


def stores(section):
    text = solves(section, **REGRET, **{"Rival's fit, s": lambda runs: f"{timed(runs, 'rival_seconds'):.2f}"})
    ours, theirs = (geometric_mean(timed(v, key) for v in section.values()) for key in ("seconds", "rival_seconds"))
    text += f"\n\nAs geometric means, `solve` takes **{ours:.1f} s**, or **{ours / theirs:.0f}** times the rival's fit."
    if "quantlib_value" in (swing := section.get("swing", [{}]))[0]:
        text += (
            f" QuantLib's finite differences value `swing` at {swing[0]['quantlib_value']:.2f} in "
            f"{timed(swing, 'quantlib_seconds'):.1f} s; our policy earns {figure(lowest(swing), 'reward')}."
        )
    return text


def choices(section):
    columns = {"Gap": lambda runs: figure(lowest(runs), "bound"), "Known": lambda runs: runs[0]["known"]}
    return solves(section, **REWARD, **columns)


def networks(section):
    return solves(
        section, **REWARD, **{"Excess cost %": _percent("excess", 3)}, Gap=lambda v: figure(lowest(v), "bound")
    )


def limits(section):
    text = solves(section, **REWARD, **REGRET)
    if runs := section.get("Exchange"):
        run = min(runs, key=lambda run: run["lead"])
        text += f"\n\nOn `Exchange` the delta hedge earns {run['delta']:.3f}, and our lead is {figure(run, 'lead')}."
    return text


def _count(runs, holds):
    return f"{sum(map(holds, runs))} of {len(runs)}"


def family(section, key, limit):
    """Many problems, each solved once; those whose `key` is above the `limit` are listed."""
    runs = [run | {"name": name} for name, found in section.items() for run in found]
    times, methods = [run["seconds"] for run in runs], [run["method"] for run in runs]
    row = [
        ", ".join(f"{name} {methods.count(name)}" for name in sorted({*methods})),
        f"{100 * median(run[key] for run in runs):.3f}",
        _count(runs, lambda run: run[key] <= limit),
        _count(runs, lambda run: run["status"] == "converged"),
        f"{median(times):.1f}, {max(times):.0f}",
    ]
    text = table(["Methods", f"Median {key} %", f"Within {limit:.1%}", "`converged`", "s: median, longest"], [row])
    rest = [
        [r["name"], r.get("kind", "–"), r["method"], worst([r], key, 2), r["status"]] for r in runs if r[key] > limit
    ]
    header = ["The others", "Kind", "Method", f"{key.capitalize()} %", "Status"]
    return f"{text}\n\n{table(header, rest)}" if rest else text


def data(section, coverage):
    covers = {name: f"{run['covers']} of {run['trials']}" for name, (run,) in coverage.items()}
    rows = [
        [name, kinds(v, "method"), len(v), worst(v, "regret", 2), covers.get(name, "–"), seconds(v, 0)]
        for name, v in section.items()
        if name != "battery"
    ]
    text = table(["Law, scenarios", "Method", "Seeds", "Regret %", "Intervals that cover the truth", "s"], rows)
    keys = ("ours", "replanning", "lead", "foresight")
    rows = [[run["seed"], *(figure(run, key) for key in keys), seconds([run], 0)] for run in section.get("battery", [])]
    header = ["`battery`, seed", "deepshjb", "Planning again each hour", "Our lead", "Perfect foresight", "s"]
    return f"{text}\n\n{table(header, rows)}" if rows else text


def surprises(section):
    runs = [run for found in section.values() for run in found]
    converged, good = [v for v in runs if v["status"] == "converged"], [v for v in runs if v["regret"] < 0.001]
    row = [
        _count(runs, lambda run: run["false_bound"]),
        _count(runs, lambda run: run["errors_off"] <= 1.96),
        _count(converged, lambda run: run["regret"] > 0.02),
        _count(good, lambda run: run["status"] == "converged"),
    ]
    header = ["False bounds", "Intervals that cover the truth", "`converged` above 2%", "`converged` below 0.1%"]
    return f"{table(header, [row])}\n\n{family(section, 'regret', 0.005)}"


def figures(section):
    def furthest(runs):
        return max(runs, key=lambda run: abs(run["reward"] - run["known"]) / (run["reward_stderr"] or 1))

    columns = {
        "Reward": lambda runs: figure(furthest(runs), "reward"),
        "Against": lambda runs: f"{furthest(runs)['known']:.6g}, {runs[0]['note']}",
        "Steps": lambda runs: f"{steps:,}" if (steps := furthest(runs)["steps"]) else "–",
    }
    return solves(section, **columns)


def long_run(section):
    off = [run["errors_off"] for found in section.values() for run in found]
    text = f"The reward is within 1.96 errors of what the policy earns on {sum(v <= 1.96 for v in off)} of {len(off)}"
    return f"{text}, and at most {max(off):.1f} errors off.\n\n{family(section, 'regret', 0.005)}"


def markets(section):
    columns = {
        "€ a day": lambda runs: f"{min(run['ours'] for run in runs):.1f}",
        "Of foresight, %": lambda runs: f"{100 * min(run['share'] for run in runs):.2f}",
        "Lead over its own plan": lambda runs: figure(min(runs, key=lambda run: run["ours"]), "plan"),
        "Lead over the rival": lambda runs: figure(min(runs, key=lambda run: run["ours"]), "rival"),
        "Back-test, s": lambda runs: f"{timed(runs, 'backtest_seconds'):.1f}",
    }
    return solves(section, **columns)


def heating(section):
    keys = {"Its cost, €": "cost", "A thermostat's": "thermostat", "With foresight": "foresight"}
    return solves(section, **{k: lambda runs, v=v: f"{max(run[v] for run in runs):.1f}" for k, v in keys.items()})


def families(section):
    notes = {
        "least_saving": "the least saving over the rule is {:.2%}",
        "mean_saving": "the mean saving is {:.2%}",
        "value_error": "v at the start is within {:.2%}",
        "new_member_seconds": "a new member takes {:.1f} s",
        "loop_seconds": "a loop over `solve` takes {:.0f} s",
    }
    rows = [
        [
            name,
            f"{run['converged']} of {run['members']}",
            worst([run], "regret", 2),
            "; ".join(text.format(run[key]) for key, text in notes.items() if key in run),
            f"{run['seconds']:.0f}",
        ]
        for name, (run,) in section.items()
    ]
    return table(["Family", "`converged`", "Regret %", "Also", "s"], rows)


def warm(section):
    cold, started = (
        f"{v:.1f} s" if (v := section["supply_chain"][0][key]) else "more than its run" for key in ("cold", "warm")
    )
    return f"A cold run takes {cold} for that, and a run that starts from the old solution {started}."


def export(section):
    written = {name: runs[0] for name, runs in section.items() if runs[0].get("bytes")}
    parts = []
    for suffix in ("onnx", "pt2"):
        slowest = max(written, key=lambda name: written[name][suffix])
        middle = median(run[suffix] for run in written.values())
        parts.append(
            f"as .{suffix} takes {middle:.1f} s in the median, and {written[slowest][suffix]:.0f} s for `{slowest}`"
        )
    return f"On one thread, writing the policy of one of {len(written)} problems from the gallery {'; '.join(parts)}."


def ablation(section):
    """Each pair is compared seed by seed, and ± is the standard error between the seeds."""

    def cell(values):
        return f"{mean(values):.2f}" + (f" ± {stdev(values) / len(values) ** 0.5:.2f}" if values[1:] else "")

    rows = []
    for name, runs in section.items():
        switch, problem = name.split(" | ")
        whole = {run["seed"]: run for run in section.get(f"nothing | {problem}", [])}
        if switch != "nothing" and (pairs := [(whole[run["seed"]], run) for run in runs if run["seed"] in whole]):
            lost = [100 * (one["gain"] - other["gain"]) / abs(one["gain"]) for one, other in pairs]
            times = ", ".join(f"{mean(run['seconds'] for run in side):.0f}" for side in zip(*pairs))
            rows.append([switch, problem, len(pairs), cell(lost), times])
    return table(["Part", "Problem", "Seeds", "Gain lost without it, %", "s: with, without"], rows)


def gradients(section):
    keys = "engine", "jax", "torch", "products"
    rows = [[name, *(f"{timed(v, key):.1f}" if key in v[0] else "–" for key in keys)] for name, v in section.items()]
    return table(["Milliseconds", "The engine", "JAX by hand", "torch", "Its matrix products alone"], rows)


def controller(section):
    rows = [[name, f"{timed(v, 'usual'):.2f}", f"{timed(v, 'first'):.0f}"] for name, v in section.items()]
    return table(["Milliseconds", "A step of the controller", "Its first step"], rows)


def write(results, folder):
    makers = {
        "gradients": gradients,
        "controller": controller,
        "surprises": surprises,
        "figures": figures,
        "long_run": long_run,
        "many": choices,
        "forever": lambda section: solves(
            section, **REWARD, **{"Excess cost %": _percent("excess", 2), "Against": lambda runs: runs[0]["note"]}
        ),
        "markets": markets,
        "heating": heating,
        "families": families,
        "warm": warm,
        "export": export,
        "stores": stores,
        "networks": networks,
        "choices": choices,
        "accuracy": lambda section: solves(section, **REGRET, **ERRORS, **MEMORY),
        "limits": limits,
        "hard": lambda section: solves(section, **REWARD, **REGRET),
        "data": lambda section: data(section, results.get("coverage", {})),
        "reading": lambda section: f"A CSV file of a million rows is read in {timed(section['a million rows']):.1f} s.",
        "race": race_tables.races,
        "large": lambda section: solves(section, **REWARD, **REGRET, **MEMORY),
    }
    done = [name for name in makers if results.get(name)]
    for name in done:
        fill(folder / "benchmarks.md", name, makers[name](results[name]))
    sections = [v for name, v in results.items() if name not in ("machine", "ablation", "release")]
    wall = sum(run["wall"] / (2 - run["alone"]) for v in sections for runs in v.values() for run in runs)
    fill(folder / "benchmarks.md", "machine", f"Measured on: {results['machine']}, in {wall / 60:.0f} minutes.")
    if (readme := folder.parent / "README.md").exists() and folder.name == "docs":
        fill(readme, "headline", headline(results))
    if results.get("ablation"):
        fill(folder / "networks.md", "ablation", ablation(results["ablation"]))
    if results.get("race"):
        race_tables.plot(results["race"], folder / "race.png")
