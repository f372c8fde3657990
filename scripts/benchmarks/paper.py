"""python scripts/benchmarks/paper.py [iterates] [refinement]: the experiments of docs/paper.md, with damping off."""

import sys
import warnings
from functools import partial
from pathlib import Path

import cases
import numpy as np
import torch
from matplotlib.figure import Figure
from pages import fill, table

import deepshjb as ds
from deepshjb.model.noise import Stream, draw, path_of
from deepshjb.problems import BallExample, Tracking, tracking_reference
from deepshjb.problems._accuracy import accuracy, reference_for
from deepshjb.solution.solution import policy_of

DOCS = Path(__file__).parents[2] / "docs"
ITERATES, PROBES, STEPS, PATHS, SEEDS = 6, 4000, 50, 16_384, 3


def learned_iterates(problem, count, paths):
    """Solutions holding v⁰, v¹, ..., each from one large pool."""
    kept = []

    class Keep(ds.Callback):
        def on_iteration(self, record, solution):
            kept.append(solution)
            return len(kept) == count

    settings = ds.Settings(
        damping=False, tolerance=0.0, paths=paths, evaluation_paths=32, fit_steps=256, memory_budget_gb=8.0
    )
    ds.solve(problem, settings, callbacks=[Keep()])
    return kept


def on_probes(problem, reference, count=ITERATES, paths=PATHS):
    """Learned and exact iterates (n, times, points), and the optimum (times, points), on the same probes.

    W is fresh and x is drawn from the start's law, so the probes favour no iterate.
    """
    noise = draw(problem, PROBES, Stream(torch.empty(0, dtype=torch.float64), "probes"))
    x, w, times = problem.initial_state(noise.z), path_of(noise.dw), range(0, problem.steps, problem.steps // 5)

    def exact(n):
        oracle = reference(iterate=n).along(noise.dw)
        return torch.stack([oracle(k, x, None).value for k in times])

    learned = [
        torch.stack([s.at(k / problem.steps, x, w).value for k in times])
        for s in learned_iterates(problem, count, paths)
    ]
    return torch.stack(learned), torch.stack([exact(n) for n in range(count)]), exact(None)


def relative_error(found, exact):
    """In L² over the probes, in percent, with its standard error."""
    squares = (found - exact).square().mean(0) / exact.square().mean()
    error = squares.mean().sqrt()
    return f"{100 * error:.2f} ± {100 * squares.std() / PROBES**0.5 / (2 * error):.2f}"


def iterates():
    tracking, constrained = Tracking(steps=STEPS), cases.Constrained(steps=STEPS)
    data = {
        "tracking": on_probes(tracking, partial(tracking_reference.reference, tracking)),
        "constrained": on_probes(constrained, constrained.reference),
    }
    rows = [[name, *map(relative_error, learned, exact)] for name, (learned, exact, _) in data.items()]
    fill(DOCS / "paper.md", "iterates", table(["Error, %", *(f"n = {n}" for n in range(ITERATES))], rows))

    figure = Figure(figsize=(11, 6), layout="constrained")
    axes, rates, drops = figure.subplots(2, 3), [], []
    for (name, (learned, exact, optimum)), (left, middle, right) in zip(data.items(), axes):
        ours, theirs = ((v - optimum).square().mean(2).amax(1).numpy() for v in (learned, exact))
        floor = ours[-2:].mean()
        above = max(2, int((ours > 3 * floor).sum()))
        q = [np.exp(np.polyfit(range(above), np.log(v[:above]), 1)[0]) for v in (ours, theirs)]
        ratios = ", ".join(f"{r:.1g}" for r in theirs[1:4] / theirs[:3])
        rates.append([name, f"{q[0]:.3f}", f"{q[1]:.3f}", f"0 to {above - 1}", f"{floor:.1e}", ratios])
        left.semilogy(ours, "o-", label="learned")
        left.semilogy(theirs, "x--", label="exact")
        left.axhline(floor, color="grey", linestyle=":", label="training noise")
        left.set(title=f"{name}: sup over t of E|vⁿ − v|²", xlabel="n", ylim=(floor / 300, None))
        left.legend()

        # The error bar of a difference: both iterates' measured errors at that time, scaled to the point's size.
        size = (exact.square() + exact.square().mean(2, keepdim=True)).sqrt()
        bar = size * ((learned - exact) / size).square().mean(2, keepdim=True).sqrt()
        scores = learned.diff(dim=0) / (bar[1:].square() + bar[:-1].square()).sqrt()
        shares = (scores < -3).double().mean(1)
        drops.append([name, *(f"{100 * s.mean():.2f} ± {100 * s.std() / PROBES**0.5:.2f}" for s in shares)])
        for point in range(6):
            middle.errorbar(range(ITERATES), learned[:, 1, point], 2 * bar[:, 1, point], marker=".")
        middle.set(title="vⁿ at six points (0.2, x, ω)", xlabel="n")
        for n in range(3):
            right.hist(learned.diff(dim=0)[n].flatten(), 150, range=(-0.02, 0.2), histtype="step", label=f"n = {n}")
        right.set(title="vⁿ⁺¹ − vⁿ over all probes", yscale="log")
        right.legend()
    header = ["Problem", "q, learned", "q, exact", "Fitted on n", "Floor", "Exact ratios, step by step"]
    fill(DOCS / "paper.md", "rates", table(header, rates))
    header = ["Points that fall, %", *(f"{n} → {n + 1}" for n in range(ITERATES - 1))]
    fill(DOCS / "paper.md", "monotone", table(header, drops))
    figure.savefig(DOCS / "iterates.png", dpi=90)


def refinement():
    rows = []
    for steps in (5, 10, 20, 40):
        problem, settings = BallExample(steps), ds.Settings(damping=False, max_iterations=18, evaluation_paths=32)
        solutions = (ds.solve(problem, settings, seed=seed) for seed in range(SEEDS))
        found = [accuracy(policy_of(solution), settings, reference_for(problem), 16384) for solution in solutions]
        errors = 100 * np.array([[run[f"{key}_error"] for run in found] for key in ("value", "gradient", "psi")])
        rows.append([steps, *(f"{e.mean():.2f} ± {e.std(ddof=1) / SEEDS**0.5:.2f}" for e in errors)])
    fill(DOCS / "paper.md", "refinement", table(["Steps", "v, %", "∇v, %", "ψ, %"], rows))


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)  # these runs stop at a fixed iteration on purpose
    for experiment in (iterates, refinement):
        if experiment.__name__ in sys.argv or len(sys.argv) == 1:
            experiment()
