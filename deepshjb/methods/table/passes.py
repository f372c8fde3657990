"""One pass: explore around a policy's paths, lay out the nodes, and sweep."""

import math
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from ...checks import Checked
from ...memory.recall import Recall
from ...memory.rolling import RollingForecasts
from ...model.noise import Noise, Stream
from ...model.rollout import Paths, hold
from ...model.sources import Recorded
from ...settings import Settings
from ...simulation.cycles import Folding, one_cycle, repeated
from ...simulation.plans import control_scale
from ...simulation.policy import Policy
from ...simulation.structure import Structure, is_independent, structure_of, varying
from ...simulation.validation import Score
from ...team import Team
from .effort import TOP, Future, Sizing
from .expectation import Effort, Expectation, OneFactor, Quadrature, Regression
from .explore import climb, explore, window_for
from .forecasts import OnForecasts
from .layout import count_values, layout_for, nodes_needed, search_for
from .native import Searcher
from .policy import TablePolicy
from .replanning import recall_with_plan
from .search import Search
from .stage import Stage
from .sweep import Layout, sweep

_EXPLORERS, _WIDENINGS = 256, 2  # paths of each kind in `explore`; and repeats of a sweep with a wider search
_REACH = 3  # control scales around the controls played so far, in the first pass


class Passes:
    """What all passes of one solve share."""

    def __init__(self, checked: Checked, settings: Settings, validation: Noise, seed: int, team: Team) -> None:
        self.validation = validation
        self.checked, self.settings, self.seed, self.team = checked, settings, seed, team
        self.model, self.like = checked.model, checked.initial_control
        self.swept = replace(checked, model=self.model.cycle)  # the model that a sweep goes through

    @cached_property
    def first_look(self) -> tuple[Paths, Structure, Search]:
        """The choice of method needs it too."""
        return self._look_around(self.idle, 0)

    def first_effort(self, level: int) -> Effort:
        """An estimate for a pass of that level, from the first look alone."""
        return self._first_sizing.effort(level, 10**9, self.settings.paths, math.inf)

    @cached_property
    def _first_sizing(self) -> Sizing:
        return self._sizing(*self.first_look)

    def stream(self, *purpose: object) -> Stream:
        """All ranks draw alike, and share out the nodes."""
        return Stream(self.like, self.seed, *purpose)

    @cached_property
    def future(self) -> Future:
        columns = varying(self.model.factors(self.validation))
        if not columns or is_independent(self.model, self.like):
            return "independent"
        markov = self.checked.markov or self.settings.memory.kind == "none"
        return "one factor" if markov and len(columns) == 1 and not self.model.source.is_data else "any"

    @cached_property
    def recall(self) -> Recall:
        remembers = self.future == "any" and not self.checked.markov
        source, memory, model = self.model.source, self.settings.memory, self.model
        history = isinstance(source, Recorded) and source.scenarios.is_history
        plans = history and model.state_dim == 1 and memory.kind == "bank" and not (model.can_stop or model.pays)
        if remembers and plans and (found := recall_with_plan(model, memory, *self.first_look, self.stream("plan"))):
            return found
        recall = Recall(model, self.checked.factors, memory if remembers else None).to(self.like)
        if remembers:
            recall.fit(self.model, self.stream("memory"))
        return recall

    @cached_property
    def idle(self) -> Paths:
        return hold(self.model, self.like, self.validation)

    @cached_property
    def _reach(self) -> Tensor:
        return _REACH * control_scale(self.model, self.like, self.validation)

    def _look_around(self, visited: Paths, level: int, last: Search | None = None) -> tuple[Paths, Structure, Search]:
        window = window_for(self.model, visited.a, self._reach / 2**level, last)
        count = self.model.at_most(_EXPLORERS)
        explored = explore(self.model, visited, window, count, self.stream("explore", level), beyond=level < 2)
        explored = self._as_swept(explored)
        return explored, structure_of(self.swept.model, explored), search_for(self.swept, explored, window, level)

    def _as_swept(self, paths: Paths) -> Paths:
        return paths

    def _sweep(
        self, layout: Layout, expectation: Expectation, strictness: float, last: Policy
    ) -> tuple[list[Stage], int]:
        """The stages, and how often it went through the steps for them."""
        return sweep(self.model, layout, expectation, self.team, strictness), 1

    def _wider(self, policy: TablePolicy, visited: Paths) -> Search | None:
        """A search to repeat the sweep with. With a horizon, the next pass is soon enough."""
        return None

    def _future(self, structure: Structure) -> Future:
        """Even independent factors are inputs, if the noise in the state depends on them."""
        if self.future != "independent" or not (structure.noisy and structure.noise_reads_s):
            return self.future
        return "one factor" if len(varying(self.idle.s)) == 1 else "any"

    def _sizing(self, explored: Paths, structure: Structure, search: Search) -> Sizing:
        return Sizing(self.swept.model, self._future(structure), structure, search, count_values(explored))

    def _expectation(self, structure: Structure, effort: Effort, stream: Stream) -> Expectation:
        model, future = self.model, self._future(structure)
        if future == "independent":
            return Quadrature(self.swept.model, structure, effort.draws, stream)
        if future == "one factor":
            return OneFactor(model, structure, effort, stream)
        return self._regression(effort, stream)

    def _regression(self, effort: Effort, stream: Stream) -> Regression:
        model = self.model.without_repeats
        paths = Folding.paths_for(model, effort.paths)
        noise = model.source.draw_steps(paths, stream)
        some = Folding.sampled(model, paths, effort.paths, stream)
        context = self.recall.context(noise.dw, (s := model.factors(noise))[:-1], noise.past)
        s, context = (some.of(v, ends=True) for v in (s, context))
        parts = self.swept.model, some.noise(noise), s, context, effort.knots, stream
        if self.model.forever or isinstance(self.recall.memory, RollingForecasts):
            return OnForecasts(*parts, plan=self.recall.plan)
        return Regression(*parts)

    def one_pass(
        self, old: Score, number: int, strictness: float, allowance: float, *, warm: bool = False
    ) -> tuple[Policy, Effort, float]:
        """Also returns its `Proposal.overrun`. If `warm`, `old` has the paths of the user's start, not those of a⁰."""
        level, last, visited = min(number, TOP), old.policy, old.episode.paths
        if isinstance(last, TablePolicy) and self.checked.hills and not self.model.limits:
            visited = visited.joined(climb(last, _EXPLORERS, self.stream("hills", number)))
        explored, structure, search = (
            self._look_around(visited, level, getattr(one_cycle(last), "search", None))
            if number or warm
            else self.first_look
        )
        visited = self._as_swept(visited)
        sizing = self._sizing(explored, structure, search)
        most_nodes = nodes_needed(self.swept.model, structure, visited, level)
        effort = sizing.effort(level, most_nodes, self.settings.paths, allowance)
        layout = self.team.agree(
            layout_for(self.swept, self._future(structure), structure, search, visited, explored, effort.nodes, level)
        )
        expectation = self._expectation(structure, effort, self.stream("paths", number))
        expectation.grids, expectation.usual_factors = layout.posts, layout.usual_factors
        stages, sweeps = self._sweep(layout, expectation, strictness, last)
        for _ in range(_WIDENINGS):
            last = TablePolicy(self.swept.model, stages, search, self.recall)
            if (wider := self._wider(last, old.episode.paths)) is None:
                break
            layout = layout._replace(search=(search := wider), searcher=Searcher(wider, layout.posts))
            stages, more = self._sweep(layout, expectation, strictness, last)
            sweeps += more
        finer = search._replace(
            zooms=search.zooms
            + (2 if len(search.low) == 1 < self.model.state_dim else len(search.low) == 1 or not search.concave)
        )
        policy = repeated(self.model, TablePolicy(self.swept.model, stages, finer, self.recall))
        return policy, effort, max(1.0, sweeps * effort.averaging / effort.work)
