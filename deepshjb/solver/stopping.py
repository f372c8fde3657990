"""The budget, and the rules that end a method's turn. Work is counted in about the seconds of one core."""

import math
from dataclasses import dataclass

from ..certificate.bound import Certificate
from ..settings import Settings
from .contest import Contest, Entry

# The budget, unless the user sets a limit. It is several minutes on two cores.
_BUDGET = 200.0  # of work, for the whole run
_LONGEST_ITERATION = 40.0  # of work, so that the budget always allows several
_MOST_ITERATIONS = 400
_ALIKE = 1.2  # times the last iteration's work: the least that the next one is worth taking with
# Under a limit on the time:
_FIRST_PACE = 0.5  # the work that a second is taken to hold, until an iteration has shown it
_SAFE = 0.8  # of the time that is left, which one iteration may plan for

# When a method has settled. Beyond either of the first two amounts of work, more work must promise more in proportion.
_QUICK_ITERATION, _QUICK_RUN = 3.0, 20.0
LENIENCY = 10  # tolerances: the most that `converged` ever leaves by a method's guess, which is 1% by default
_ROUGH_VALUE = 3  # tolerances, from which on the policy need not wait for its value to settle
_IMPATIENT = 3.5  # tolerances: the most that a low `Method.patience` alone may leave
DOUBTFUL = 0.02  # of the gain: a bound below this is tight, and a clear loss above it is never `converged`
_STAGNANT = 3  # the fewest iterations without progress that end a method

# When the runner-up gets a turn, and for how long. It should add about a quarter to a run that it does not win.
_PATIENCE = 12.0  # the work after which a leader that is still far from the optimum is compared with it
_IDLE = 12  # iterations without progress, after which any leader is
_SHORT_TURN, _SHARE = 1.0, 0.25  # it gets this much work, or this share of the leader's
_LONG_TURN = 5.0  # or this much, or as much as the leader's, while it is on course to overtake
_PROVING = 20.0  # or this much, if it can prove the optimum and the leader has ended without a tight bound
_FOLLOWING = 2.0  # the least work for the actor, when it goes on from the best policy


@dataclass(frozen=True)
class Rules:
    settings: Settings
    scale: float  # see `Validation.scale`
    seconds_left: float = math.inf  # for iterations

    def allowance(self, contest: Contest, entry: Entry) -> float:
        """The most work that the entry's next iteration may take."""
        settings, pace = self.settings, entry.work / entry.seconds if entry.seconds else _FIRST_PACE
        if settings.max_seconds is None and settings.max_iterations is None:
            return min(_LONGEST_ITERATION, _BUDGET - contest.work) * (len(contest.history) < _MOST_ITERATIONS)
        return _SAFE * self.seconds_left * pace

    def can_go_on(self, contest: Contest, entry: Entry) -> bool:
        """Whether the budget allows an iteration that is worth taking: the usual one, or one like the last."""
        if entry.state is None or not entry.state.iterations or entry.method.ends_early:
            return self.allowance(contest, entry) > 0
        return self.allowance(contest, entry) >= min(entry.next_work, _ALIKE * entry.last_work)

    def has_settled(self, contest: Contest, entry: Entry, *, value_settled: bool, last: bool = False) -> bool:
        """Whether what is left is not worth the next iteration. On data, more work only learns them by heart."""
        assert entry.state is not None
        if entry.method.model.source.is_data and is_idle(entry):
            return True
        expense = max(entry.next_work / _QUICK_ITERATION, entry.work / _QUICK_RUN)
        expense = max(1.0, expense, min(expense / entry.method.patience, _IMPATIENT))
        leniency = min(expense, LENIENCY) if self.can_go_on(contest, entry) and not last else LENIENCY
        wanted = max(self.settings.tolerance * leniency * self.scale, contest.best.rounding)
        return entry.left <= wanted and (value_settled or leniency > _ROUGH_VALUE)

    def is_stagnant(self, entry: Entry) -> bool:
        """Whether most of its work has gone by since its reward last rose. A limit that the user sets is spent."""
        settings, since = self.settings, entry.work - entry.work_at_rise
        free = settings.max_iterations is None and settings.max_seconds is None and settings.target_gap is None
        return free and entry.idle >= _STAGNANT and since > max(_QUICK_RUN, entry.work_at_rise)

    def guess(self, entry: Entry) -> str:
        """In words, what is left. Unless the problem is concave, a method's guess can be ten times too small."""
        if not entry.method.checked.concave:
            return " Without a bound, it is not known how much is left to gain."
        return f" About {entry.left / self.scale:.1%} of the gain may be left." * (0 < entry.left < self.scale)

    def is_proved(self, certificate: Certificate | None, share: float = DOUBTFUL) -> bool:
        return bool(certificate and certificate.is_bound and certificate.is_below(share * self.scale))

    def needs_second_opinion(self, contest: Contest) -> bool:
        """Whether the runner-up is due: the leader has ended without a tight bound, is slow, or makes no progress."""
        leader = contest.entries[contest.holder]
        if leader.ended:
            return not self.is_proved(contest.certificate)
        patience = min(_PATIENCE, (self.settings.max_seconds or math.inf) / 8)
        is_slow = leader.work > patience and leader.left > DOUBTFUL * self.scale and not leader.closing
        return is_idle(leader) or is_slow

    def is_worth_a_turn(self, contest: Contest, rival: Entry) -> bool:
        """Whether the runner-up costs little beside the leader. If no method has settled, it gets all that is left."""
        leader = contest.entries[contest.holder]
        if rival.ended or not self.can_go_on(contest, rival):
            return False
        if leader.ended and not any(entry.ended == "settled" for entry in contest.entries):
            return not is_idle(rival)
        if rival.follows is not None and rival.work < _FOLLOWING:
            return True
        work = rival.work + rival.next_work
        if leader.ended and work <= _PROVING and rival.method.can_prove():  # however poor its first policies are
            return True
        to_come = rival.rise if rival.closing else rival.rise / 3
        on_course = rival.work > 0 and to_come > rival.behind + LENIENCY * self.settings.tolerance * self.scale
        return work <= (max(_LONG_TURN, leader.work) if on_course else max(_SHORT_TURN, _SHARE * leader.work))


def is_idle(entry: Entry) -> bool:
    """No progress for many iterations, which took half of all its work."""
    return entry.idle >= _IDLE and entry.work > 2 * entry.work_at_rise
