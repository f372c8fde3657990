"""benchmarks.json as the tables and the plot of benchmarks.md."""

import re
from statistics import geometric_mean, mean, median, stdev

from matplotlib.figure import Figure
from race import RACES

PUBLISHED = {"1/16": 0.29936, "2/16": 0.26717, "4/16": 0.20783}  # Bank et al.: their best policy's cost
METHODS = {"deepshjb": "deepshjb", "backprop": "(a)", "deep_bsde": "(b)", "deep-fbsde-nn": "deep-fbsde-nn"}


def table(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def fill(page, name, text):
    """Replace what stands between the markers <!-- name --> and <!-- /name -->, or add it."""
    old, block = page.read_text() if page.exists() else "", f"<!-- {name} -->\n{text}\n<!-- /{name} -->"
    new, count = re.subn(f"<!-- {name} -->.*?<!-- /{name} -->", lambda _: block, old, flags=re.DOTALL)
    page.write_text(new if count else f"{old}\n{block}\n")


def worst(runs, key, digits=1):
    """The largest over the seeds, in percent, with that run's standard error if it has one."""
    if runs[0].get(key) is None:
        return "–"
    run = max(runs, key=lambda run: run[key])
    error = f" ± {100 * run[f'{key}_stderr']:.{digits}f}" if f"{key}_stderr" in run else ""
    return f"{100 * run[key]:.{digits}f}{error}"


def longest(runs, key, digits=0):
    return f"{max(run[key] for run in runs):.{digits}f}"


def solves(section):
    header = ["Problem", "Regret %", "Target %", "Control %", "v(0) %", "v %", "∇v %", "ψ %", "Status", "s", "GB"]
    errors = ["control_error", "initial_value_error", "value_error", "gradient_error", "psi_error"]
    rows = []
    for name, runs in section.items():
        target = f"{100 * runs[0]['target']:g}" if runs[0].get("target") else "–"
        status = ", ".join(sorted({run["status"] for run in runs}))
        figures = [worst(runs, "regret", 4), target, *(worst(runs, key) for key in errors)]
        rows.append([name, *figures, status, longest(runs, "seconds"), longest(runs, "gb", 1)])
    return table(header, rows)


def certificates(section):
    rows = []
    for name, runs in section.items():
        if "certify_seconds" in runs[0]:
            low = min(runs, key=lambda run: run["reward"])
            times = longest(runs, "certify_seconds", 1), f"{min(run['training_seconds'] for run in runs):.1f}"
            rows.append([name, f"{low['reward']:.6g} ± {low['reward_stderr']:.2g}", worst(runs, "gap", 4), *times])
    return table(["Problem", "Lowest reward", "Gap, % of the gain", "Longest certify, s", "Shortest training, s"], rows)


def published(section):
    rows = []
    for name, runs in section.items():
        if cost := PUBLISHED.get(name.rpartition(" ")[2]):
            run = min(runs, key=lambda run: run["reward"])
            margin = (cost + run["reward"]) / (run["reward_stderr"] ** 2 + 1e-4**2) ** 0.5
            rows.append(
                [name, f"{-run['reward']:.5f} ± {run['reward_stderr']:.5f}", f"{cost} ± 0.0001", f"{margin:.1f}"]
            )
    return table(["Problem", "Our cost", "Published cost", "Lead, in standard errors"], rows)


def _time(runs, index):
    """The mean time to a target, and its text. A run that hit its limit counts as the limit."""
    times = [run["seconds"][index] or run["limit"] for run in runs]
    if all(run["seconds"][index] for run in runs):
        return mean(times), f"{mean(times):.2f}" + (f" ± {stdev(times) / len(times) ** 0.5:.2f}" if runs[1:] else "")
    return mean(times), f"> {mean(times):.0f}"


def races(section):
    rows, ends, ratios = [], [], {"first": [], "last": []}
    for name, (_, targets, _) in RACES.items():
        runs = {method: section[f"{name} | {method}"] for method in METHODS if f"{name} | {method}" in section}
        if not {"deepshjb", "backprop", "deep_bsde"} <= {*runs}:
            continue
        for index, target in enumerate(targets):
            (ours, ours_text), (theirs, text), (_, other) = (_time(runs[m], index) for m in list(METHODS)[:3])
            rows.append([name, f"{target:.1%}", ours_text, text, other, f"{'> ' * ('>' in text)}{theirs / ours:.1f}"])
            ratios["first"] += [theirs / ours] * (index == 0)
            ratios["last"] += [theirs / ours] * (index == len(targets) - 1)
        cells = {
            m: f"{100 * median(min(r for _, r in run['curve']) for run in v):.3g}%, {longest(v, 'gb', 2)} GB"
            for m, v in runs.items()
        }
        ends.append([name, *(cells.get(method, "–") for method in METHODS)])
    if not rows:
        return ""
    first, last = (geometric_mean(ratios[key]) for key in ("first", "last"))
    return "\n\n".join(
        [
            table(["Problem", "Regret", "deepshjb, s", "(a), s", "(b), s", "(a) / deepshjb"], rows),
            f"Geometric mean of the last column: **{last:.1f}** at each problem's tighter regret, and "
            f"**{first:.1f}** at its looser one. A run that hit its limit counts as the limit.",
            "The lowest regret before the run was stopped (the median over the seeds), and peak memory:",
            table(["Problem", *METHODS.values()], ends),
        ]
    )


def plot(section, path):
    figure = Figure(figsize=(11, 5.6), layout="constrained")
    labels = METHODS | {"backprop": "(a) back-propagation", "deep_bsde": "(b) one Deep BSDE"}
    lines = {}
    for panel, name in zip(figure.subplots(2, 3).flat, RACES):
        for colour, (method, label) in enumerate(labels.items()):
            for run in section.get(f"{name} | {method}", []):
                seconds, regret = zip(*run["curve"])
                (lines[label],) = panel.loglog(seconds, [max(r, 1e-5) for r in regret], f"C{colour}.-", lw=1, ms=4)
        panel.axhline(RACES[name][1][-1], color="grey", linestyle=":")
        panel.set(title=name, xlabel="seconds", ylabel="regret", ylim=(8e-5, 3))
    figure.legend(lines.values(), lines, loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


def write(results, folder):
    page, large = folder / "benchmarks.md", results.get("large", {})
    fill(page, "machine", f"Measured on: {results['machine']}.")
    fill(page, "accuracy", solves(results.get("accuracy", {})))
    fill(page, "certificates", certificates(results.get("accuracy", {}) | large))
    fill(page, "large", f"{solves(large)}\n\n{published(large)}")
    rows = [[name, longest(v, "seconds", 2), longest(v, "gb", 2)] for name, v in results.get("scaling", {}).items()]
    fill(page, "scaling", table(["tracking", "Seconds an iteration", "GB"], rows))
    if "race" in results:
        fill(page, "race", races(results["race"]))
        plot(results["race"], folder / "race.png")
