"""One step's linear programme on HiGHS, kept warm from solve to solve.

    maximise    r + prices·v + θ − penalty·Σ e     over a, with x fixed
    subject to  z = the step,   limits + e >= 0,   r <= each tangent of the reward,   θ <= each cut at z

The excess e keeps it solvable from any state. At a high enough penalty, the cuts then wall off the states from which
a later limit cannot be kept.
"""

from typing import Any, NamedTuple

import highspy
import numpy as np
import torch
from torch import Tensor

from ...clock import keep_time
from ...errors import RunError
from .reading import Array, Reader, Shape, Terms

_UNIT = 1e-3  # HiGHS's tolerances are absolute, so variables and costs are scaled to about the inverse of this
_ROUNDS, _TIGHT = 200, 1e-7  # of tangents for one solve; and the share of the reward by which they may overstate it
_SAME = 1e-9  # tangents whose entries differ by no greater share are one
_SMALLEST = 1e-12  # HiGHS drops smaller entries; in these units these are rounding
_REMEDIES = ("simplex_strategy", 4), ("presolve", "on"), ("solver", "ipm")  # where the dual simplex method gets lost
_FARTHEST = 1e3 / _UNIT  # that a control may move, since a looser bound would only multiply rounding
_INFINITY = highspy.kHighsInf
# The work of a solve, of each entry of its matrix, and of one call of the reward. Fitted to the times of six problems.
_SOLVE, _ENTRY, _REWARD = 1.7e-4, 9e-8, 5.8e-4


class Solved(NamedTuple):
    a: Array  # (R, l)
    z: Array  # (R, d)
    value: Array  # (R,): never below the true one
    slope: Array  # (R, d): its subgradient in x


class Programme:
    rounds_allowed = np.inf  # of tangents, on average for each state

    def __init__(self, reader: Reader, shape: Shape, k: int, planes: tuple[Array, Array], penalty: float) -> None:
        """`planes` are the reward's tangents (t, n + 1) and the cuts (c, d + 1): the slopes, then the height."""
        self.reader, self.shape, self.k, self.d = reader, shape, k, (d := reader.d)
        self.matrix = reader.terms(k, reader.usual[k, None], shape).matrix[0]
        self.unit, (rows, n) = _UNIT * reader.size.numpy(), self.matrix.shape
        self.money, self.n = _UNIT * _UNIT * reader.money[k], n
        largest = np.abs(self.matrix * self.unit).max(1)
        self.row_unit = np.r_[self.unit[:d], np.where(largest > 0, largest, 1)[d:]]
        highs: Any = highspy.Highs()  # its stubs lack some methods
        self.highs = highs
        highs.silent()
        highs.setOptionValue("presolve", "off")
        highs.setOptionValue("small_matrix_value", _SMALLEST)
        highs.changeObjectiveSense(highspy.ObjSense.kMaximize)
        # The columns are v, z, the excesses, r and θ.
        self.r, self.theta = n + rows, n + rows + 1
        low = np.r_[
            np.zeros(d), reader.low.numpy() / self.unit[d:], np.full(d, -_INFINITY), np.zeros(rows - d), -_INFINITY, 0
        ]
        high = np.r_[np.zeros(d), reader.high.numpy() / self.unit[d:], np.full(rows + 1, _INFINITY), 0]
        highs.addVars(len(low), low, high)
        cost = np.r_[np.zeros(n + d), np.full(rows - d, -penalty / self.money), 1, 1]
        highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)
        own = np.diag(np.r_[-np.ones(d), np.ones(rows - d)])
        self._add(np.c_[self.matrix * self.unit / self.row_unit[:, None], own], np.zeros(rows))
        self.index = np.arange(max(n, rows), dtype=np.int32)
        self.tangents = planes[0][:0]
        self.cuts = planes[1][:0]
        self.planes, self.most_price = np.zeros((0, n + d + 2)), penalty / self.row_unit[d:]  # see `_by_duality`
        self.low, self.high = reader.low.numpy(), reader.high.numpy()
        self.add_cuts(planes[1])
        if shape.priced:
            self.add_tangents(planes[0] if len(planes[0]) else self._tangents(reader.probes[:1], reader.usual[k]))
        self.start: highspy.HighsBasis | None = None
        self.rounds_left: float = _ROUNDS
        self.work = 0.0  # of its solves so far

    def _add(self, rows: Array, upper: Array) -> None:
        rows = rows * (np.abs(rows) > _SMALLEST)
        which, columns = rows.nonzero()
        starts = np.searchsorted(which, np.arange(len(rows))).astype(np.int32)
        lower = np.full(len(rows), -_INFINITY)
        entries = len(which), starts, columns.astype(np.int32), rows[which, columns]
        if self.highs.addRows(len(rows), lower, upper, *entries) != highspy.HighsStatus.kOk:
            raise RunError(f"HiGHS refused a row of step {self.k}, whose entries reach {np.abs(rows).max():.3g}.")

    def _add_planes(self, planes: Array, first: int, column: int) -> None:
        rows, width = np.zeros((len(planes), self.theta + 1)), planes.shape[1] - 1
        rows[:, first : first + width], rows[:, column] = -planes[:, :-1] * self.unit[:width] / self.money, 1
        self._add(rows, planes[:, -1] / self.money)
        kept = np.zeros((len(planes), self.planes.shape[1]))
        kept[:, first : first + width], kept[:, -2], kept[:, -1] = planes[:, :-1], planes[:, -1], column == self.theta
        self.planes = np.r_[self.planes, kept]

    def add_cuts(self, cuts: Array) -> None:
        if len(cuts):
            self._add_planes(cuts, self.n, self.theta)
            self.highs.changeColBounds(self.theta, -_INFINITY, _INFINITY)
            self.cuts = np.r_[self.cuts, cuts]

    def add_tangents(self, tangents: Array) -> None:
        self._add_planes(tangents, 0, self.r)
        self.tangents = np.r_[self.tangents, tangents]

    def _tangents(self, v: Tensor, s: Tensor) -> Array:
        return np.column_stack(self.reader.tangents(self.k, v, s))

    def freeze(self, x: Array, s: Tensor, terms: Terms) -> None:
        """From now on every solve starts from the basis for x (1, d), so that its result depends on no other."""
        self.solve(x, s, terms, np.zeros(1, dtype=int))
        self.start = self.highs.getBasis()

    def solve(self, x: Array, s: Tensor, terms: Terms, which: Array) -> Solved:
        """At the states x (R, d), with the factors s and their `terms` at the indices `which` (R,)."""
        self.rounds_left += self.rounds_allowed * len(x)
        if not self.shape.priced:
            found = [self._on_its_own(one, s, terms, i) for one, i in zip(x, which)]
        else:
            found = [self._once(one, terms, i) for one, i in zip(x, which)]
            self._refine(found, x, s, terms, which)
        columns, values, slopes = (np.array(column) for column in zip(*found))
        v, n, d = columns[:, : self.n] * self.unit, self.n, self.d
        return Solved(v[:, d:], columns[:, n : n + d] * self.unit[:d], values, slopes)

    def _overstated(self, found: list, s: Tensor) -> tuple[Tensor, Array]:
        """The points v of some solutions, and where the tangents lie clearly above the reward there."""
        columns = np.array([one[0] for one in found])
        v = torch.from_numpy(columns[:, : self.n] * self.unit)
        true = self.reader.reward(self.k, v, s).numpy()
        self.work += _REWARD
        slack = (
            _TIGHT * (1 if self.shape.polyhedral else 100) * (np.abs(true) + self.money / _UNIT * len(self.unit) ** 0.5)
        )
        return v, columns[:, self.r] * self.money > true + slack

    def _missing(self, found: tuple, s: Tensor) -> Array | None:
        """A tangent (1, n + 1) that brings a solution's reward nearer to the true one, if it needs one.

        Tangents are taken beside the solution, so at a kink the new one can be an old one.
        """
        v, loose = self._overstated([found], s)
        if not loose[0]:
            return None
        tangent = self._tangents(v, s)
        return None if np.isclose(self.tangents, tangent, rtol=_SAME, atol=0).all(1).any() else tangent

    def _refine(self, found: list, x: Array, s: Tensor, terms: Terms, which: Array) -> None:
        """Add tangents, which all factors share, until each solution's reward is true."""
        usual = self.reader.usual[self.k]
        for i in self._overstated(found, usual)[1].nonzero()[0]:
            if self.start is not None:
                found[i] = self._on_its_own(x[i], usual.expand_as(s), terms, which[i])
                continue
            for _ in range(_ROUNDS):
                found[i] = self._once(x[i], terms, which[i])
                if (tangent := self._missing(found[i], usual)) is None:
                    break
                self.add_tangents(tangent)

    def _on_its_own(self, x: Array, s: Tensor, terms: Terms, i: int) -> tuple:
        """A solve whose tangents are taken back afterwards."""
        highs, kept, start = self.highs, self.tangents, self.start
        rows = highs.getNumRow()
        if not self.shape.priced:
            highs.clearSolver()
            self._add_planes(self._tangents(self.reader.probes[:1], s[i]), 0, self.r)
        for _ in range(_ROUNDS):
            found = self._once(x, terms, i)
            if (tangent := self._missing(found, s[i])) is None:
                break
            self.start = None
            self.add_tangents(tangent)
        added = np.arange(rows, highs.getNumRow(), dtype=np.int32)
        highs.deleteRows(len(added), added)
        self.tangents, self.start, self.planes = kept, start, self.planes[: rows - len(self.matrix)]
        return found

    def _once(self, x: Array, terms: Terms, i: int) -> tuple[Array, float, Array]:
        keep_time()
        self.rounds_left -= 1
        self.work += _SOLVE + _ENTRY * self.highs.getNumNz()
        if self.rounds_left < 0:
            raise RunError("The reward is curved in too many controls for tangents to describe it.")
        highs, d, index, rows = self.highs, self.d, self.index, len(self.matrix)
        if not self.shape.fixed:
            for row, column in zip(*(terms.matrix[i] != self.matrix).nonzero()):
                highs.changeCoeff(row, column, terms.matrix[i, row, column] * self.unit[column] / self.row_unit[row])
            self.matrix = terms.matrix[i]
        lower = -terms.offsets[i] / self.row_unit
        answers = [
            highs.changeRowsBounds(
                rows, index[:rows], lower, np.concatenate([lower[:d], np.full(rows - d, _INFINITY)])
            ),
            highs.changeColsBounds(d, index[:d], x / self.unit[:d], x / self.unit[:d]),
            highs.changeColsCost(self.n, index[: self.n], terms.prices[i] * self.unit / self.money),
        ]
        if highspy.HighsStatus.kError in answers:  # it then keeps the last ones
            raise RunError(f"HiGHS refused step {self.k} at x = {x.tolist()}: the state or a factor is too large.")
        if self.start is not None and self.shape.priced:
            highs.clearSolver()
            highs.setBasis(self.start)
        highs.run()
        if highs.getModelStatus() != highspy.HighsModelStatus.kOptimal:
            highs.clearSolver()  # a warm basis can be ill-conditioned
            highs.run()
        if not (_is_optimal(highs) or any(_is_solved_with(highs, *option) for option in _REMEDIES)):
            status = highs.modelStatusToString(highs.getModelStatus())
            raise RunError(f"HiGHS could not solve step {self.k} from x = {x.tolist()}: {status}.")
        solution = highs.getSolution()
        columns = np.array(solution.col_value)
        return columns, *self._by_duality(columns[: self.n] * self.unit, np.array(solution.row_dual), terms, i)

    def _by_duality(self, v: Array, duals: Array, terms: Terms, i: int) -> tuple[float, Array]:
        """The value at the solution v (n,) and its slope in x, from the Lagrangian (Neumaier and Shcherbina).

        Under a high penalty HiGHS's own figures err to both sides, and the lowest of many cuts would be a false bound.
        Any multipliers of the right sign and sum give a true one. `planes` has the rows that were added: their slopes
        in v and z, their height, and whether they are cuts.
        """
        d, n, rows = self.d, self.n, len(self.matrix)
        active = (duals[rows:] > 0).nonzero()[0]
        weights, planes = duals[rows + active], self.planes[active]
        of_cuts = weights @ planes[:, -1]
        plane = (weights / np.where(planes[:, -1], of_cuts, weights.sum() - of_cuts)) @ planes
        prices = np.concatenate(
            [plane[n:-2], (duals[d:rows] * -self.money / self.row_unit[d:]).clip(0, self.most_price)]
        )
        slope = terms.prices[i] + plane[:n] + prices @ self.matrix
        moves = (np.where(slope[d:] > 0, self.high, self.low) - v[d:]) / self.unit[d:]
        untaken = (slope[d:] * self.unit[d:]) @ moves.clip(-_FARTHEST, _FARTHEST)
        return slope @ v + untaken + plane[-2] + prices @ terms.offsets[i] + terms.extra[i], slope[:d]


def _is_solved_with(highs: Any, option: str, value: object) -> bool:
    usual = highs.getOptionValue(option)[1]
    highs.setOptionValue(option, value)
    highs.clearSolver()
    highs.run()
    highs.setOptionValue(option, usual)
    return _is_optimal(highs)


def _is_optimal(highs: Any) -> bool:
    """A primal and dual feasible basis is, even where the penalty's rounding makes HiGHS call it unknown."""
    status = highs.getModelStatus()
    if status != highspy.HighsModelStatus.kUnknown:
        return bool(status == highspy.HighsModelStatus.kOptimal)
    info = highs.getInfo()
    return bool(info.primal_solution_status == info.dual_solution_status == int(highspy.kSolutionStatusFeasible))
