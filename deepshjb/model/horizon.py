"""Whether a problem ends. One that does not is a cycle with one edge back from its last step to its first."""

import math
from dataclasses import dataclass

from ..errors import ProblemError
from ..problem import Problem, is_forever, stated, whole_number


@dataclass(frozen=True)
class Horizon:
    """A problem that ends after one `period` of steps."""

    period: int

    @property
    def end(self) -> float:
        """The first step at which no control is taken."""
        return self.period

    @property
    def shortest_run(self) -> int:
        """The fewest steps that a series must cover for a policy to be run on it."""
        return self.period

    def within_cycle(self, k: int) -> int:
        """The step that the coefficients get at the step k."""
        return k

    def rows_since_start(self, k: int) -> int:
        """How many rows a policy needs at the step k, beyond the fixed `past` of its data."""
        return k

    def steps_to_play(self, wanted: int | None, usual: int, most: int) -> int:
        """The length of a run for which a user may have asked."""
        if wanted is not None:
            raise ProblemError(f"steps: only a problem with forever=True takes it. This one has {self.period}.")
        return self.period


class Endless(Horizon):
    """A problem whose `period` repeats for ever."""

    @property
    def end(self) -> float:
        return math.inf

    @property
    def shortest_run(self) -> int:
        return 1

    def within_cycle(self, k: int) -> int:
        return k % self.period

    def rows_since_start(self, k: int) -> int:
        return 0

    def steps_to_play(self, wanted: int | None, usual: int, most: int) -> int:
        return usual if wanted is None else whole_number("steps", wanted, 1, most)


def horizon_of(problem: Problem) -> Horizon:
    return (Endless if is_forever(problem) else Horizon)(stated(problem).steps)
