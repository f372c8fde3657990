"""The one loop: give a method its turn, validate what it proposes, and decide who goes on."""

import math
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from traceback import format_exc
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..clock import OutOfTime, within
from ..errors import ProblemError, RunError, SettingsError
from ..methods.base import Method, Turn
from ..simulation.policy import Constant
from ..timed import LONG
from .choice import candidates, follower
from .contest import Contest, Entry
from .figures import Result, conclude
from .length import lengthened, require_finite, steps_after_run, steps_after_turn
from .revision import revised
from .start import SHORTEST, Run, time_limit
from .stopping import DOUBTFUL, Rules
from .validation import with_proposal
from .verdict import examined, meets_target

_ITERATING = 0.85  # of `max_seconds`; the rest is for the final figures
_PLAYS = 6  # longer paths need the time to be played so often
_FORESEEN = RunError, MemoryError, torch.OutOfMemoryError, torch.linalg.LinAlgError
_FIRST_PATHS = 64  # on which a⁰ is scored


class Watchers(NamedTuple):
    on_step: Callable[[int, Tensor], None] = lambda step, losses: None
    on_iteration: Callable[[Contest, Entry], bool] = lambda contest, entry: False  # true to stop
    checkpoint: Callable[[Contest], None] = lambda contest: None  # is offered each state that a run can resume from


@torch.no_grad()
def iterate(run: Run, stored: Contest | None = None, watchers: Watchers = Watchers()) -> Result:  # noqa: B008
    """Policy iteration from a⁰, or onwards from a stored state."""
    return _Loop(run, watchers, stored).solve()


class _Loop:
    def __init__(self, run: Run, watchers: Watchers, stored: Contest | None) -> None:
        self.run, self.watchers, self.settings, self.team = run, watchers, run.settings, run.first.team
        self.began = run.started - (stored.seconds if stored else 0.0)
        before = time.perf_counter()
        first = Constant(run.checked.model, run.checked.initial_control, run.checked.factors)
        self.contest = stored or Contest((Entry(run.first),), run.validation.fair_score(first, _FIRST_PATHS))
        self.playing = time.perf_counter() - before  # seconds that playing a policy takes, which the end needs twice
        run.validation.by_reward = self.contest.entries[0].method.judges_by_reward
        self.follow_validation()

    def follow_validation(self) -> None:
        """Its model has the paths' present length."""
        self.run = run = replace(self.run, checked=self.run.validation.checked)
        self.waiting = candidates(
            run.checked, run.settings, run.validation, [type(e.method) for e in self.contest.entries]
        )

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.began

    @property
    def rules(self) -> Rules:
        limit = math.inf if self.settings.max_seconds is None else self.settings.max_seconds
        left = min(_ITERATING * limit, limit - 2.5 * self.playing) - self.seconds
        left = left if self.contest.history or limit > SHORTEST else max(left, SHORTEST)
        return Rules(self.settings, self.run.validation.scale(self.contest.best), self.team.agree(left))

    def solve(self) -> Result:
        """Without an end, the final paths may show that those of the training were too short. It then goes on."""
        while True:
            self.compete()
            with within(time_limit(self.settings) - self.seconds):
                result, settled = conclude(self.run, self.contest, self.playing)
            steps = steps_after_run(self.run, self.contest, result.reward, settled)
            if not steps or settled.growing > 0 or (settled.growing and self.run.checked.model.steps >= LONG):
                require_finite(result.policy, self.contest, settled, result.reward.steps)
                return result
            if not self.lengthen(steps):
                note = "The time did not suffice to train on paths as long as the problem needs. Raise max_seconds."
                return replace(result, status="max_seconds", message=note)

    def lengthen(self, steps: int) -> bool:
        """If the time allows it."""
        if self.rules.seconds_left <= _PLAYS * self.playing * steps / self.run.checked.model.steps:
            return False
        with within(math.inf, strictly=True, afresh=True):  # half a change would leave nothing to go on with
            self.contest, self.playing = lengthened(self.run, self.contest, steps), self.run.validation.seconds
        self.follow_validation()
        return True

    def compete(self) -> None:
        self.watchers.checkpoint(self.contest)
        while self.contest.outcome is None:
            try:
                with self.team.on_one_clock(), within(self.rules.seconds_left, strictly=True):
                    if (index := self.next_turn()) is None:
                        self.contest = replace(self.contest, outcome="ended")
                    else:
                        self.take_turn(index)
            except OutOfTime:
                self.contest = replace(self.contest, outcome="max_seconds")
            self.contest = replace(self.contest, seconds=self.seconds)
            self.watchers.checkpoint(self.contest)

    def next_turn(self) -> int | None:
        """The entry that goes on: the one with the best policy, unless the runner-up is due."""
        rules, leader = self.rules, self.contest.holder
        if not self.run.checked.complete:
            raise OutOfTime
        if not self.contest.entries[leader].ended and not rules.can_go_on(self.contest, self.contest.entries[leader]):
            self.contest = self.contest.with_entry(leader, ended="spent")
        if self.contest.entries[leader].ended not in (None, "failed"):
            self.contest = examined(self.run, self.contest)
        if not self.run.validation.neighbour and rules.needs_second_opinion(self.contest) and rules.seconds_left > 0:
            rivals = [i for i, entry in enumerate(self.contest.entries) if i != leader and entry.ended != "failed"]
            rivals = [i for i in rivals if rules.is_worth_a_turn(self.contest, self.contest.entries[i])] or rivals
            none_left = all(self.contest.entries[i].ended not in (None, "settled") for i in (leader, *rivals))
            if (none_left or not rivals) and (method := next(self.waiting, None)):
                rivals = [self.enter(method)]
            if rivals and rules.is_worth_a_turn(self.contest, self.contest.entries[rivals[0]]):
                return rivals[0]
            if self.may_follow and (actor := follower(self.run.checked, self.settings, self.run.validation)):
                index = self.enter(actor)
                return index if rules.is_worth_a_turn(self.contest, self.contest.entries[index]) else None
        return None if self.contest.entries[leader].ended else leader

    @property
    def may_follow(self) -> bool:
        """Whether another method than the actor has ended with the best policy, and the actor has yet to try that."""
        contest, leader = self.contest, self.contest.entries[self.contest.holder]
        is_new = all(entry.follows != contest.holder for entry in contest.entries)
        if self.run.checked.model.source.is_history:  # its validation rows are too few to choose between close policies
            return False
        return bool(leader.ended) and leader.method.name != "actor" and not contest.best.policy.is_constant and is_new

    def enter(self, method: Method) -> int:
        entry = Entry(method, follows=self.contest.holder if method.name == "actor" and self.may_follow else None)
        self.contest = replace(self.contest, entries=(*self.contest.entries, entry))
        return len(self.contest.entries) - 1

    def take_turn(self, index: int) -> None:
        before = self.contest
        try:
            with self.team.failing_together():
                entry = self.propose(index)
        except OutOfTime:
            raise
        except Exception as error:
            if isinstance(error, ProblemError | SettingsError) or getattr(error, "is_the_watchers", False):
                raise
            if self.team.size > 1:  # the ranks may have come differently far
                self.contest = before
                self.run.validation.keep(None)
            note = str(error) if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
            if not isinstance(error, _FORESEEN):
                words = f"deepshjb: a method failed unexpectedly, and the run goes on without it.\n{format_exc()}"
                warnings.warn(words, UserWarning, stacklevel=2)
            self.contest = self.contest.with_entry(index, ended="failed", note=" ".join(note.split())[:300])
            return
        contest, settings = self.contest, self.settings
        record = replace(contest.history[-1], seconds=self.seconds)
        self.contest = contest = replace(contest, history=(*contest.history[:-1], record))
        outcome = "max_iterations" if record.iteration == settings.max_iterations else None
        if settings.target_gap is not None and self.team.agree(meets_target(contest)):
            outcome = "certified"
        with within(math.inf, strictly=True, afresh=True):
            stopped = self.team.any(self.watchers.on_iteration(contest, entry), self.run.checked.initial_control)
        self.contest = replace(contest, outcome=outcome or ("stopped" if stopped else None))
        if self.contest.outcome is None and (steps := steps_after_turn(self.run, self.contest, index)):
            self.lengthen(steps)

    def propose(self, index: int) -> Entry:
        """One iteration of an entry, and what follows from it. Returns the entry as it proposed."""
        contest, rules, before = self.contest, self.rules, time.perf_counter()
        entry, run = contest.entries[index], self.run

        def after_step(state: Any, losses: Tensor) -> None:
            now = replace(contest.with_entry(index, state=state), seconds=self.seconds)
            try:
                self.watchers.on_step(sum(now.gradient_steps), losses)
                if entry.method.saves_midway:
                    self.watchers.checkpoint(now)
            except Exception as error:  # such as a full disk, which is no failure of the method
                error.is_the_watchers = True  # type: ignore[attr-defined]
                raise

        method = entry.method
        state = entry.state or (
            method.first_state() if entry.follows is None else method.state_after(contest.best.policy)
        )
        with within(self.team.agree(rules.seconds_left - 3 * self.playing)):
            allowance = rules.allowance(contest, entry) / entry.overrun
            proposal = method.propose(state, Turn(rules.scale, allowance, after_step))
        left, work, overrun = self.team.agree((proposal.left, proposal.work, proposal.overrun))
        proposal = proposal._replace(left=left, work=work, overrun=overrun)
        contest = with_proposal(contest, index, proposal, state.policy, run.validation, self.settings.tolerance)
        self.playing = max(self.playing, run.validation.seconds) if contest.holder == index else self.playing
        self.contest = contest = contest.with_entry(index, seconds=entry.seconds + time.perf_counter() - before)

        entry, rules = contest.entries[index], self.rules
        if self.settings.target_gap is None and rules.has_settled(contest, entry, value_settled=proposal.value_settled):
            entry = replace(entry, ended="settled")
        elif proposal.exhausted or rules.is_stagnant(entry):
            near = rules.has_settled(contest, entry, value_settled=True, last=True) and self.settings.target_gap is None
            guess = rules.guess(entry)
            note = (
                proposal.exhausted or f"The reward has stopped rising.{guess} Raise max_seconds, or try another method."
            )
            entry = replace(
                entry, ended="settled" if near else "stalled" if proposal.accepted else "diverged", note=note
            )
        try:
            again = revised(entry, ending=entry.ended is not None)
            if again.ended == "settled":
                again = self.verified(index, again, rules)
        except OutOfTime:
            return entry
        self.contest = self.contest.with_entry(index, **vars(again))
        return entry

    def verified(self, index: int, entry: Entry, rules: Rules) -> Entry:
        """The entry, or a stalled one if the checks of its policy contradict its method's guess that little is left."""
        if entry.behind > DOUBTFUL * rules.scale and not entry.method.model.source.is_data:
            note = f"The iterates settled {entry.behind / rules.scale:.0%} below an earlier policy, which is returned."
            return replace(entry, ended="stalled", note=f"{note} Raise paths, or try another method.")
        if index != self.contest.holder:
            return entry
        self.contest = examined(self.run, self.contest)
        if rules.is_proved(self.contest.certificate):
            return entry
        doubt = self.team.agree(entry.method.doubt(entry.state, self.contest.best, rules.scale))
        self.contest = replace(self.contest, certificate=self.contest.certificate or doubt.estimate)
        advice = self.contest.beaten or (doubt.advice if doubt.left > DOUBTFUL * rules.scale else None)
        return replace(entry, ended="stalled", note=advice) if advice else entry
