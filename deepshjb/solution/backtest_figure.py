"""The picture of a back-test."""

from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from torch import Tensor

from ..frames import wall_clock

_EACH, _DETAIL = 2, 336  # factors, states or controls; and rows: two weeks of hours


def _so_far(rewards: Tensor) -> Tensor:
    """(B·N,), from (B, N+1). A window's last step gets its terminal reward."""
    rewards = rewards.double().clone()
    rewards[:, -2] += rewards[:, -1]
    return rewards[:, :-1].flatten().cumsum(0)


def figure_of(run: Any, ours: Any, names: list[str], times: Any) -> Figure:
    """`names` are those of the factors, the states and the controls, and `times` those of all rows (B·(N+1),).

    If the run is a rule's, `ours` is the solution's.
    """
    (count, steps), series = run.a.shape[:2], []
    for values in (run.s, (ours or run).x, (ours or run).a):
        series += [
            (name, values[:, :steps, i].flatten()) for i, name in enumerate(names[: min(_EACH, values.shape[-1])])
        ]
        names = names[values.shape[-1] :]
    figure = Figure(figsize=(10.8, 2.6 + 1.1 * len(series)), layout="constrained")
    top, *axes = figure.subplots(1 + len(series), height_ratios=[2.2] + [1] * len(series))
    rows = np.arange(count * steps) if times is None else wall_clock(times).reshape(count, -1)[:, :-1].ravel()
    curves = {"policy": (ours or run).rewards, "today's rule": run.rewards if ours else None}
    curves |= {"re-planning": run.replanning, "best constant control": run.constant}
    for label, rewards in curves.items():
        if rewards is not None:
            top.plot(rows, _so_far(rewards), "--" if label == "re-planning" else "-", label=label)
    top.set(title="Reward so far" + ("" if run.unbroken else f", in {count} windows that each start afresh"))
    top.legend(fontsize=8)
    for panel, (name, values) in zip(axes, series):
        panel.step(rows[:_DETAIL], values[:_DETAIL], where="post", linewidth=1)
        panel.set_ylabel(name, fontsize=9, parse_math=False)
    axes[0].set_title("Its first rows in detail")
    axes[-1].set_xlabel("row" if times is None else "")
    for panel in (top, *axes):
        if times is not None:
            formatter = ConciseDateFormatter(panel.xaxis.get_major_locator(), show_offset=panel in (top, axes[-1]))
            panel.xaxis.set_major_formatter(formatter)
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    return figure
