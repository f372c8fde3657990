"""python scripts/benchmarks/pictures.py [PROBLEM ...]: the pictures of the gallery, and the README's."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import torch
import yaml
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import deepshjb as ds
from deepshjb import problems
from deepshjb.problem import is_forever, names_of

ROOT = Path(__file__).parents[2]
SECONDS, SLOW = 8, ("double_well", "site", "supply_chain")


def tidy(panel, title, xlabel="t"):
    panel.spines[["top", "right"]].set_visible(False)
    panel.set(title=title, xlabel=xlabel)
    return panel


def stopped_paths(panel, run, count):
    """The highest factor of each path until it stops, with a dot there."""
    for s, stopped in zip(run.s[:count, :, : run.s.shape[2] if run.s.shape[2] > 2 else 1].amax(-1), run.stopped):
        end = int((~stopped).sum())
        (line,) = panel.plot(run.t[: end + 1], s[: end + 1], linewidth=0.9)
        if stopped.any():
            panel.plot(run.t[end], s[end], "o", color=line.get_color(), markersize=4)


def gallery_picture(problem, run):
    figure = Figure(figsize=(9, 2.3), layout="constrained")
    if run.stopped is not None:
        stopped_paths(tidy(figure.subplots(), "paths, and where they stop"), run, 14)
        return figure
    arrays = {kind: v for kind, v in (("factor", run.s), ("state", run.x), ("control", run.a)) if v.shape[2]}
    for panel, (kind, values) in zip(figure.subplots(1, len(arrays)), arrays.items()):
        title = f"{kind}: {names_of(problem, kind, values.shape[2])[0]}"
        style = "steps-post" if kind == "control" else "default"
        tidy(panel, title).plot(run.t[: values.shape[1]], values[:3, :, 0].T, linewidth=0.9, drawstyle=style)
    return figure


def front_picture(runs):
    figure = Figure(figsize=(11, 2.7), layout="constrained")
    battery, water, put, tracking = figure.subplots(1, 4)
    run = runs["battery"]
    level, price = run.x[0, :, 0], run.s[0, :, 0]
    tidy(battery, "Trade a battery", "hour").plot(run.t, price, "C1", label="price")
    scaled = torch.lerp(price.min(), price.max(), level / level.max())
    battery.fill_between(run.t, price.min(), scaled, alpha=0.3, label="stored")
    run = runs["hydrothermal"]
    for region in range(run.x.shape[2]):
        tidy(water, "Plan linked reservoirs", "month").plot(run.t, run.x[:4, :, region].T, f"C{region}", linewidth=0.9)
    stopped_paths(tidy(put, "Exercise under rough volatility", "year"), runs["rough_put"], 14)
    run = runs["tracking"]
    tidy(tracking, "Follow a rough signal").plot(run.t, run.s[0, :, 0], "C1", linewidth=0.9, label="signal")
    tracking.plot(run.t, run.x[0, :, 0], "C0", label="state")
    for panel in (battery, tracking):
        panel.legend(fontsize=8)
    return figure


def losses_picture():
    """The curves of the README's command."""
    with tempfile.TemporaryDirectory() as folder:
        words = "problem=ball", "solver=paper", "solver.fit_steps=64", "solver.max_iterations=8", f"run_dir={folder}"
        subprocess.run([sys.executable, "-m", "deepshjb", "train", *words], check=True, stdout=subprocess.DEVNULL)
        events = EventAccumulator(folder).Reload()
    figure = Figure(figsize=(11, 2.5), layout="constrained")
    for panel, tag in zip(figure.subplots(1, 4), ("loss/gradient", "loss/psi", "loss/bsde", "reference/regret")):
        steps, values = zip(*((event.step, event.value) for event in events.Scalars(tag)))
        tidy(panel, tag, "gradient step" if "loss" in tag else "iteration").plot(steps, values, linewidth=0.9)
        panel.set_yscale("log" if "loss" in tag else "linear")
    return figure


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # these runs are cut short on purpose
    (folder := ROOT / "docs" / "gallery").mkdir(exist_ok=True)
    runs, only = {}, sys.argv[1:]
    for config in sorted((ROOT / "configs" / "problem").glob("*.yaml")):
        if only and config.stem not in only:
            continue
        problem = getattr(problems, yaml.safe_load(config.read_text())["_target_"].rpartition(".")[2])()
        solution = ds.solve(problem, ds.Settings(max_seconds=SECONDS * (6 if config.stem in SLOW else 1)))
        runs[config.stem] = solution.simulate(16, steps=40 if is_forever(problem) else None)
        gallery_picture(problem, runs[config.stem]).savefig(folder / f"{config.stem}.png", dpi=80)
    if not only or "losses" in only:
        losses_picture().savefig(ROOT / "docs" / "losses.png", dpi=90)
    if not only:
        front_picture(runs).savefig(ROOT / "docs" / "front.png", dpi=90)
