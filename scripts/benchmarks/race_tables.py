"""The race's tables and its plot."""

from statistics import geometric_mean, mean, median, stdev

from matplotlib.figure import Figure
from pages import table
from race import HARDER, RACES, SEPARATE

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
            seeds = f"{len(runs['deepshjb'])}, {len(runs['backprop'])}"
            rows.append([name, seeds, f"{target:.1%}", ours_text, text, times.get("deep_bsde", (0, "–"))[1], ratio])
            ratios[name, target] = theirs / ours
        lowest = {m: f"{100 * median(min(r for _, r in run['curve']) for run in v):.2g}" for m, v in runs.items()}
        others = ", ".join(f"{method} {lowest[method]}" for method in list(METHODS)[3:] if method in lowest)
        returns = _time(runs["deepshjb"], [run["returns"] for run in runs["deepshjb"]])[1]
        ends.append([name, returns, *(lowest.get(method, "–") for method in list(METHODS)[:3]), others])
    groups, means = {"The first six": SEPARATE, "The other eight": HARDER, "All": RACES}, []
    for label, group in groups.items():
        if raced := [(name, row[1]) for name, row in group.items() if (name, row[1][0]) in ratios]:
            means.append([label, *(f"{geometric_mean(ratios[n, t[i]] for n, t in raced):.1f}" for i in (0, -1))])
    return "\n\n".join(
        [
            table(["Problem", "Seeds: ours, (a)", "Regret", "deepshjb, s", "(a), s", "(b), s", "(a) / deepshjb"], rows),
            "The geometric mean of the last column. A run that hit its limit counts as the limit.",
            table(["Problems", "At the looser regret", "At the tighter regret"], means),
            "When `solve` returns, and the lowest regret seen before a run reached its target or its limit:",
            table(["Problem", "`solve` returns, s", "deepshjb, %", "(a), %", "(b), %", "Others, %"], ends),
        ]
    )


def plot(section, path):
    figure = Figure(figsize=(12, 6.6), layout="constrained")
    labels = METHODS | {"backprop": "(a) back-propagation", "deep_bsde": "(b) one Deep BSDE"}
    lines = {}
    for i, name in enumerate(RACES):
        panel = figure.add_subplot(3, 5, i + 1)
        for colour, (method, label) in enumerate(labels.items()):
            for run in section.get(f"{name} | {method}", []):
                seconds, regret = zip(*run["curve"])
                (lines[label],) = panel.loglog(seconds, [max(r, 1e-4) for r in regret], f"C{colour}.-", lw=1, ms=3)
        panel.axhline(RACES[name][1][-1], color="grey", linestyle=":")
        panel.set(title=name, xlim=(0.03, 50), ylim=(8e-5, 3))
    figure.supxlabel("seconds")
    figure.supylabel("regret")
    (corner := figure.add_subplot(3, 5, 15)).axis("off")
    corner.legend(lines.values(), lines, loc="center")
    figure.savefig(path, dpi=85)
