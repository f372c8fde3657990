"""Where a problem's paths come from: a model in terms of W, or scenarios."""

import copy
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Literal

import torch
from torch import Tensor

from ..errors import ProblemError
from ..problem import Problem, has_transition, outcome, scenarios_of, stated, step_size
from ..scenarios import Scenarios
from ..timed import first_steps
from .noise import News, Noise, Stream, draw, factors_of, mirrored
from .observed import Inverse
from .tails import widened, widened_steps

# What paths are for. "fit" has training paths first and validation paths in its last quarter, which fits hold out.
Part = Literal["fit", "train", "validation", "test"]

_HELD_SHARES = 0.2, 0.15  # for validation and for the test each: with little data, and with plenty
_PLENTY = 100  # scenarios that do not overlap
_FEWEST_SCENARIOS = 2  # in a part, that do not overlap
_SHUFFLE = 0.6180339887498949  # the golden ratio deals an ensemble out evenly, in case it was sorted
_SWAY = 0.7  # the spread of the logarithm of a training window's amplitude
_AT_THE_TOP = 0.01  # of a series' range, and of its rows
_PROBES = 64  # points that show which columns move the state
_BLOCK = 2  # horizons: rewards of windows further apart are taken to be independent


class Source:
    """Paths of W. Each is fresh, so all parts are alike. If events that are `rare` matter, the paths have weights."""

    is_data = False  # whether the paths are given scenarios, so that no new ones can be drawn
    is_history, past, ahead = False, 0, 0
    test_paths = "fresh paths"  # in the words of a report

    def __init__(self, problem: Problem, *, rare: bool = False) -> None:
        self.problem, self.rare = problem, rare

    def with_tails(self, rare: bool) -> "Source":
        clone = copy.copy(self)
        clone.rare = rare
        return clone

    def for_problem(self, problem: Problem, *, rounds: bool = False) -> "Source":
        """For the same problem with another number of steps."""
        clone = copy.copy(self)
        clone.problem = problem
        return clone

    def lap(self, part: Part) -> int:
        """The steps after which a path that goes round a part of a history repeats; else 0."""
        return 0

    def known(self, steps: int, factors: int) -> Tensor:
        """For each step of a cycle and each factor, the rows after the present that are seen: (steps, k)."""
        return torch.zeros(steps, factors, dtype=torch.long)

    def draw(self, paths: int, stream: Stream, part: Part) -> Noise:
        noise = draw(self.problem, paths, stream)
        return widened(noise, step_size(self.problem), stream) if self.rare else noise

    def draw_pairs(self, paths: int, stream: Stream) -> Noise:
        """To train on. Each path comes with its mirror image, which takes out a gradient's noise of first order."""
        return mirrored(self.draw(paths // 2, stream, "train"))

    def paired(self, noise: Noise) -> Noise:
        """As many paths, or one fewer: the first half of these, and then their mirror images."""
        return mirrored(noise.select(slice(len(noise.z) // 2)))

    def draw_steps(self, paths: int, stream: Stream) -> Noise:
        """To fit expectations over one step."""
        if not self.rare:
            return self.draw(paths, stream, "fit")
        return widened_steps(draw(self.problem, paths, stream), step_size(self.problem), stream)

    def fresh(self, paths: int, chunk: int, stream: Stream, part: Part) -> Iterator[Noise]:
        """Paths for a figure, in chunks."""
        for done in range(0, paths, chunk):
            yield self.draw(min(chunk, paths - done), stream, part)

    def factors(self, noise: Noise) -> Tensor:
        return factors_of(self.problem, noise.dw)


class Recorded(Source):
    """Scenarios in three parts that share no row: to train on, to choose by, and to report on.

    If `unseen`, no choice was made on any of them, so all belong to the test.
    """

    is_data, rounds, test_paths = True, False, "held-out scenarios"

    def __init__(self, problem: Problem, scenarios: Scenarios, like: Tensor, *, unseen: bool = False) -> None:
        super().__init__(problem)
        self.scenarios, self.past, self.rows = scenarios, scenarios.past, scenarios.rows.to(like)
        self.ahead, self.is_history = scenarios.ahead, scenarios.is_history
        if len(self.rows) < scenarios.length:
            raise ProblemError(
                f"scenarios: {scenarios.steps} steps need {scenarios.length} rows, found {len(self.rows)}"
            )
        parts = {"test": torch.arange(len(scenarios))} if unseen else _split(scenarios)
        self.parts = {name: index.to(like.device) for name, index in parts.items()}

    def with_tails(self, rare: bool) -> "Recorded":
        """Data have only the tails that they show."""
        return copy.copy(self)

    def draw_pairs(self, paths: int, stream: Stream) -> Noise:
        return self.draw(4 * paths // 3 + 2, stream, "fit").select(slice(paths // 2 * 2))

    def paired(self, noise: Noise) -> Noise:
        """Data have no mirror images, so other scenarios take their place."""
        return noise.select(slice(len(noise.z) // 2 * 2))

    def for_problem(self, problem: Problem, *, rounds: bool = False) -> "Recorded":
        """The windows start where they did, so the parts stay apart if the windows are no longer.

        If it `rounds`, they may be: a path that comes to the end of its part goes on at that part's start.
        """
        clone = copy.copy(self)
        steps = first_steps(stated(problem)) if rounds else problem.steps
        clone.problem, clone.scenarios, clone.rounds = problem, self.scenarios._lasting(steps), rounds
        return clone

    def lap(self, part: Part) -> int:
        first, last = (int(v) * self.scenarios.stride for v in self.parts[part][[0, -1]])
        cycle = stated(self.problem).steps
        return (last - first + first_steps(stated(self.problem))) // cycle * cycle

    def known(self, steps: int, factors: int) -> Tensor:
        return torch.tensor(self.scenarios.known) if self.scenarios.known else super().known(steps, factors)

    def stretch(self, part: Part) -> Tensor:
        """The rows (n, k) of a history that a part's windows cover."""
        first, last = (int(v) * self.scenarios.stride for v in self.parts[part][[0, -1]])
        return self.rows[first : last + self.scenarios.length]

    def independent(self, part: Part) -> int:
        """How many scenarios of a part could lie side by side."""
        return min(len(self.parts[part]), math.ceil(len(self.parts[part]) * self.scenarios.stride / self.problem.steps))

    def draw(self, paths: int, stream: Stream, part: Part) -> Noise:
        counts = {"train": 3 * paths // 4, "validation": paths - 3 * paths // 4} if part == "fit" else {part: paths}
        picks = []
        for name, count in counts.items():  # evenly, from a random offset, and in random order
            have = len(self.parts[name])
            place = (stream.normal(count).argsort() * have + stream.integers(have, 1)) // max(count, 1)
            picks.append(self.parts[name][place % have])
        noise = self.at(torch.cat(picks), stream)
        return self._amplified(noise, stream) if part == "fit" and self.scenarios.is_history else noise

    def _amplified(self, noise: Noise, stream: Stream) -> Noise:
        """The windows made calmer or wilder, since the future of a history seldom keeps to the range of its past."""
        seen = self.stretch("train")
        centre, low, high = seen.mean(0), seen.amin(0), seen.amax(0)
        # A series that is often at its top, as a flag or the hour is, has a range by nature.
        free = (seen >= high - _AT_THE_TOP * (high - low)).to(seen.dtype).mean(0) < _AT_THE_TOP
        factor = (_SWAY * stream.normal(len(noise.z), 1).clamp(-2, 2) * (free & ~self._moves_the_state)).exp()
        floor = torch.where(low >= 0, low, -torch.inf)  # a series that is never negative may have to be so
        past, rows = ((centre + factor * (v - centre)).maximum(floor) for v in (noise.past, noise.rows))
        return noise._replace(past=past, rows=rows)

    @cached_property
    def _moves_the_state(self) -> Tensor:
        """For each column (k,). A wilder demand would teach a larger safety stock than the real one needs."""
        problem = stated(self.problem)
        rows = self.stretch("train")
        stream = Stream(self.rows, "moves")
        s, following, other = (rows[stream.integers(len(rows), _PROBES)] for _ in range(3))
        t = stream.integers(problem.steps, _PROBES)[:, None].to(s) * step_size(problem)
        x = stream.normal(_PROBES, problem.state_dim)
        x = problem.initial_state(x).to(s)
        a = problem.controls.project(stream.normal(_PROBES, problem.controls.dim))
        private = stream.normal(_PROBES, problem.private_dim)

        def after(changed: Tensor) -> Tensor:
            now = other.where(changed, s)
            news = News(other.where(changed, following), x[:, :0], private)
            if has_transition(problem):
                return outcome(problem.transition(t, x, a, now, news))[0].nan_to_num(0.0)  # type: ignore[operator]
            return (problem.drift(t, x, a, now) + problem.diffusion(t, x, now, *news[1:])).nan_to_num(0.0)

        columns = torch.eye(s.shape[1], dtype=torch.bool, device=s.device)
        return torch.stack([(after(one) != after(one & False)).any() for one in columns])

    def chosen(self, paths: int, part: Part) -> Tensor:
        """The scenarios of a part, or if there are more than `paths`, evenly spaced ones."""
        return self.parts[part][:: math.ceil(len(self.parts[part]) / paths)]

    def fresh(self, paths: int, chunk: int, stream: Stream, part: Part) -> Iterator[Noise]:
        """The `chosen` ones in turn, each equally often."""
        if self.rounds:  # each path sees all rows, so only the starts differ
            index = self.parts[part][torch.arange(paths, device=self.rows.device) * len(self.parts[part]) // paths]
            yield from (self.at(some, stream) for some in index.split(chunk))
            return
        index = self.chosen(paths, part)
        # Overlapping windows are grouped in blocks of time, as far as that leaves enough blocks to compare.
        apart = _BLOCK * self.problem.steps if self.scenarios.is_history else 1
        blocks = max(
            min(len(index), 4), min(len(index), int(index[-1] - index[0] + 1) * self.scenarios.stride // apart)
        )
        groups = torch.arange(len(index), device=index.device) * blocks // len(index)
        # Without private randomness, one run of each scenario tells all.
        starts = self.problem.initial_state(stream.normal(2, self.problem.state_dim))
        copies = max(1, paths // len(index)) if self.problem.private_dim or starts.diff(dim=0).any() else 1
        for some, group in zip(index.repeat(copies).split(chunk), groups.repeat(copies).split(chunk)):
            yield self.at(some, stream)._replace(groups=group[None, :, None].to(self.rows.dtype))

    def at(self, index: Tensor, stream: Stream) -> Noise:
        """The scenarios `index` (B,), with fresh private noise."""
        if self.rounds:
            return self._going_round(index, stream)
        length, start, last = self.scenarios.length, index * self.scenarios.stride, len(self.rows) - 1
        rows = self.rows[torch.arange(length, device=index.device)[:, None] + start]
        # What would be known beyond the end of the series is taken to repeat its last cycle.
        later = torch.arange(self.ahead, device=index.device)[:, None] + start + length - 1
        period = self._period
        later = torch.where(later > last, last - (last - later) % period, later).clamp(min=0)
        unplayed = torch.cat([rows[: self.past], self.rows[later]])
        return draw(self.problem, len(index), stream)._replace(past=unplayed, rows=rows[self.past :])

    def _going_round(self, index: Tensor, stream: Stream) -> Noise:
        start, steps = index * self.scenarios.stride, self.problem.steps
        first, lap = torch.zeros_like(start), torch.ones_like(start)
        for name, part in self.parts.items():  # in the order of time
            first[index >= part[0]], lap[index >= part[0]] = part[0] * self.scenarios.stride, self.lap(name)  # type: ignore[arg-type]
        later = torch.arange(steps + 1 + self.ahead, device=index.device)[:, None] + start - first
        rows = self.rows[first + self.past + later % lap]
        past = torch.arange(self.past, device=index.device)
        unplayed = torch.cat([self.rows[past[:, None] + start], rows[steps + 1 :][: self.ahead]])
        return draw(self.problem, len(index), stream)._replace(past=unplayed, rows=rows[: steps + 1])

    @property
    def _period(self) -> int:
        return len(self.scenarios.known or [None])

    def factors(self, noise: Noise) -> Tensor:
        return noise.rows


class Observed(Recorded):
    """Observed paths of a model's factors. W is recovered if there is an `inverse`; else nothing may need it."""

    def __init__(self, problem: Problem, scenarios: Scenarios, like: Tensor, inverse: Inverse | None) -> None:
        super().__init__(problem, scenarios, like, unseen=True)
        self.inverse = inverse

    def at(self, index: Tensor, stream: Stream) -> Noise:
        noise = super().at(index, stream)
        return noise._replace(dw=self.inverse(noise.rows) if self.inverse else 0 * noise.dw)


def source_of(problem: Problem, like: Tensor) -> Source:
    scenarios = scenarios_of(problem)
    return Source(problem) if scenarios is None else Recorded(problem, scenarios, like)


def _split(scenarios: Scenarios) -> dict[str, Tensor]:
    """A history is cut in time, with the windows that straddle a cut left out. An ensemble is dealt out."""
    count = len(scenarios)
    gap = math.ceil((scenarios.length + scenarios.ahead) / scenarios.stride) - 1
    each = math.ceil(scenarios.steps / scenarios.stride)  # windows in the time of one
    held = round((count - 2 * gap) * _HELD_SHARES[count >= _PLENTY * each])
    if held < (_FEWEST_SCENARIOS - 1) * each + 1:
        needed = math.ceil(((_FEWEST_SCENARIOS - 1) * each + 1) / _HELD_SHARES[0]) + 2 * gap
        if scenarios.is_history:
            amount = f"{(needed - 1) * scenarios.stride + scenarios.length} rows, found {len(scenarios.rows)}"
        else:
            amount = f"{needed} scenarios, found {count}"
        raise ProblemError(f"scenarios: too little data to train, validate and test on: expected at least {amount}")
    order = torch.arange(count) if scenarios.is_history else (torch.arange(count).double() * _SHUFFLE % 1).argsort()
    parts = order[: -2 * (held + gap)], order[-2 * held - gap : -held - gap], order[-held:]
    return dict(zip(("train", "validation", "test"), (part.sort().values for part in parts)))
