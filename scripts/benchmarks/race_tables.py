"""The race's tables and its plot."""

from statistics import geometric_mean, mean, median, stdev

from matplotlib.figure import Figure
from pages import table
from race import RACES

METHODS = {"deepshjb": "deepshjb", "backprop": "(a)", "deep_bsde": "(b)", "deep-fbsde-nn": "deep-fbsde-nn"}
METHODS |= {"pfhedge": "pfhedge"}


def _time(runs, times):
    """The mean of some times, and its text. A run that hit its limit counts as the limit."""
    counted = [time or run["limit"] for run, time in zip(runs, times)]
    if not all(times):
        return mean(counted), f"> {mean(counted):.0f}"
    return mean(times), f"{mean(times):.2f}" + (f" ± {stdev(times) / len(times) ** 0.5:.2f}" if runs[1:] else "")


def races(section):
    rows, ends, ratios = [], [], {}
    for name, (_, targets, _) in RACES.items():
        runs = {method: section[f"{name} | {method}"] for method in METHODS if f"{name} | {method}" in section}
        if not {"deepshjb", "backprop"} <= {*runs}:
            continue
        for index, target in enumerate(targets):
            times = {method: _time(v, [run["seconds"][index] for run in v]) for method, v in runs.items()}
            (ours, ours_text), (theirs, text) = times["deepshjb"], times["backprop"]
            sign = {(False, False): "", (False, True): "> ", (True, False): "< "}.get((">" in ours_text, ">" in text))
            ratio = "–" if sign is None else f"{sign}{theirs / ours:.1f}"
            seeds = min(len(runs["deepshjb"]), len(runs["backprop"]))
            rows.append([name, seeds, f"{target:.1%}", ours_text, text, times.get("deep_bsde", (0, "–"))[1], ratio])
            ratios[name, target] = theirs / ours
        lowest = {m: f"{100 * median(min(r for _, r in run['curve']) for run in v):.2g}" for m, v in runs.items()}
        others = ", ".join(
            f"{m}: {lowest[m]}%; {targets[0]:.0%} after {_time(runs[m], [run['seconds'][0] for run in runs[m]])[1]} s"
            for m in list(METHODS)[3:]
            if m in runs
        )
        returns = _time(runs["deepshjb"], [run["returns"] for run in runs["deepshjb"]])[1]
        ends.append([name, returns, *(lowest.get(method, "–") for method in list(METHODS)[:3]), others])
    means = [
        geometric_mean(ratios[n, row[1][i]] for n, row in RACES.items() if (n, row[1][i]) in ratios) for i in (0, -1)
    ]
    return "\n\n".join(
        [
            table(["Problem", "Seeds", "Regret", "deepshjb, s", "(a), s", "(b), s", "(a) / deepshjb"], rows),
            f"The geometric mean of the last column is **{means[0]:.1f}** at the looser regret and **{means[1]:.1f}** "
            "at the tighter. A run that hit its limit counts as the limit.",
            "When `solve` returns, and the lowest regret seen before a run reached the tighter one or its limit:",
            table(["Problem", "`solve` returns, s", "deepshjb, %", "(a), %", "(b), %", "Others"], ends),
        ]
    )


def plot(section, path):
    figure = Figure(figsize=(11, 6.6), layout="constrained")
    labels = METHODS | {"backprop": "(a) back-propagation", "deep_bsde": "(b) one Deep BSDE"}
    lines = {}
    for i, name in enumerate(RACES):
        panel = figure.add_subplot(3, 4, i + 1)
        for colour, (method, label) in enumerate(labels.items()):
            for run in section.get(f"{name} | {method}", []):
                seconds, regret = zip(*run["curve"])
                (lines[label],) = panel.loglog(seconds, [max(r, 1e-4) for r in regret], f"C{colour}.-", lw=1, ms=3)
        panel.axhline(RACES[name][1][-1], color="grey", linestyle=":")
        panel.set(title=name, xlim=(0.03, 50), ylim=(8e-5, 3))
    figure.supxlabel("seconds")
    figure.supylabel("regret")
    (corner := figure.add_subplot(3, 4, 12)).axis("off")
    corner.legend(lines.values(), lines, loc="center")
    figure.savefig(path, dpi=85)
