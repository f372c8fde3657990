"""How large a pass is. Each level has about three times the work of the last."""

import math
from typing import Literal, NamedTuple

from ...controls import whole_of
from ...model import Model
from ...simulation.structure import Structure
from .expectation import Effort, rows_for
from .features import count_surprises
from .search import Search
from .sweep import LARGE, PILOTS, SHORTLIST, shortlists

Future = Literal["independent", "one factor", "any"]

TOP = 6  # the highest level
EVALUATION = 6e-8  # the work of evaluating f dt + C at one point

# At level 0, and the factor for each level:
_EVALUATIONS, _MORE_EVALUATIONS = 1.5e5, (3, 4)  # for each step; it grows faster from three states on
_NODES, _MORE_NODES = 40, 2  # the most on an axis
_FEWEST_NODES, _MORE_FEWEST = 160, 1.6  # in all; with fewer, a pass costs hardly less and shows nothing
_COSTLY_NODE = 9  # so many times fewer, where each node needs a regression or a third axis
_KNOTS, _MORE_KNOTS, _MOST_KNOTS = 12, 1.4, 64  # of a spline in one factor
_HINGES, _MOST_HINGES = 24, 96  # of a regression on many; these and the paths double
_PATHS_ONE_FACTOR, _PATHS, _MOST_PATHS, _USUAL_STEPS = 1536, 1024, 2**14, 32  # of a regression, on so many steps

_FEWEST_DRAWS, _MOST_DRAWS, _MOST_CHEAP_DRAWS, _SEVERAL_NOISES = 12, 48, 512, 8  # of a quadrature
_OVERHEAD = 2000  # points that the validation and the calls themselves are worth
_MOST_NUMBERS = 2**25  # that a policy stores
# Measured costs, in evaluations:
_CORNER, _LIMITED_CORNER, _SEARCHED, _READ = 1 / 2, 1 / 4, 1 / 1.5, 1 / 5
_ROUNDED = 100  # a projection on whole numbers within shared limits
_FIT_COLUMN, _PRIVATE_ROW, _PRODUCT = 1 / 200, 1 / 8, 1 / 1000  # a regression's column, row and multiplication


class Sizing(NamedTuple):
    """What the cost of a pass depends on."""

    model: Model
    future: Future
    structure: Structure
    search: Search
    values: list[int]  # how many distinct ones each state, and then each control, was seen to take
    sweeps: float = 1.0  # of the model's steps, in one pass

    def effort(self, level: int, most_nodes: int, paths: int | None, allowance: float) -> Effort:
        """The finest pass of this level or a lower one whose work is within the `allowance`."""
        model, growth = self.model, 2**level
        if self.future == "one factor":
            knots = min(round(_KNOTS * _MORE_KNOTS**level), _MOST_KNOTS)
            usual = _PATHS_ONE_FACTOR * growth
        else:
            knots = min(_HINGES * growth, _MOST_HINGES)
            usual = _PATHS * max(1, growth * (_USUAL_STEPS / model.steps) ** 0.5)
        sampled = paths or int(min(usual, _MOST_PATHS))
        nodes = min(_NODES * _MORE_NODES**level, most_nodes)
        steps = model.steps * self.sweeps
        wanted = min(_EVALUATIONS * _MORE_EVALUATIONS[model.state_dim > 2] ** level, allowance / steps / EVALUATION)
        while True:
            states, posts = self._nodes(nodes)
            searching, averaging, overhead, stored = self._costs(nodes, sampled, knots)
            evaluations = searching + averaging
            is_costly = self.future == "any" or model.state_dim > 2 or posts > states
            fewest = _FEWEST_NODES * _MORE_FEWEST**level / (_COSTLY_NODE if is_costly else 1)
            if (evaluations <= wanted and stored <= _MOST_NUMBERS) or nodes <= 3 or states <= fewest:
                break
            nodes = min(nodes - 1, int(nodes * 0.95))
        work = (evaluations + overhead) * steps * EVALUATION
        if level and work > 1.5 * allowance:
            return self.effort(level - 1, most_nodes, paths, allowance)
        return Effort(nodes, sampled, knots, self._draws(nodes), work, averaging * model.steps * EVALUATION)

    def _nodes(self, nodes: int) -> tuple[int, int]:
        """How many states, and how many post-decision states, with at most so many nodes on an axis."""
        d = self.model.state_dim
        states = math.prod(min(nodes, max(count, 2)) for count in self.values[:d])
        controls = math.prod(min(control_nodes(nodes), count) for count in self.values[d:])
        return states, states * (1 if self.structure.additive else controls)

    def _draws(self, nodes: int) -> int:
        if self.future == "independent" and self.model.state_dim == 1 and self.structure.additive:
            return min(2 * nodes, _MOST_DRAWS if self.model.forever else _MOST_CHEAP_DRAWS)  # more sharpen the bound
        return min(max(nodes // 3, _FEWEST_DRAWS), _MOST_DRAWS)

    def _costs(self, nodes: int, paths: int, knots: int) -> tuple[float, float, float, float]:
        """A step's evaluations: for its searches, for its expectations, and for the rest. Then the numbers stored."""
        model, structure, one, d = self.model, self.structure, self.future == "one factor", self.model.state_dim
        states, posts = self._nodes(nodes)
        draws = self._draws(nodes)
        noises = model.common_dim + model.private_dim
        news, features = count_surprises(model.common_dim, model.private_dim), knots + 2
        if self.future == "independent":
            features, paths = 1, draws * (_SEVERAL_NOISES if noises > 1 else 1) if noises else 1
        columns = min(features * (1 + news), features + 256)
        rows = rows_for(knots) if one else paths if structure.reads_s or self.future == "any" else 1

        tried = self.search.evaluations
        searches = PILOTS * tried + rows * SHORTLIST / 3 if shortlists(self.search, structure, rows) else rows * tried
        reading = 1 + structure.additive * 2**d * (_CORNER if model.limits is None else _LIMITED_CORNER)
        if self.search.projects and model.limits and model.limits.shared != () and whole_of(model.controls) is not None:
            reading += _ROUNDED * (self.search.points is None)
        if structure.noisy and one and structure.only_private:
            outcomes = draws * (1 + rows * _PRIVATE_ROW)
        else:
            outcomes = structure.noisy * paths * (1 + columns * _FIT_COLUMN)
        return (
            states * searches * reading * _SEARCHED,
            posts * outcomes * (1 + d) * _READ,
            _OVERHEAD * tried + paths * columns * (columns + rows * one) * _PRODUCT,
            model.steps * posts * (1 + (news if posts <= LARGE else model.common_dim)) * features,
        )


def control_nodes(nodes: int) -> int:
    """On an axis of a, beside so many on each axis of x."""
    return max(min(nodes, 16), nodes // 2)
