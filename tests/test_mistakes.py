"""Natural mistakes are named, with the right form. Valid problems pass in silence."""

import warnings

import pytest
import torch
from support import quick, variant

import deepshjb as ds
from deepshjb.problems import Tracking


def nothing(self, t, x, a, s):
    return 0 * x[..., 0]


@pytest.mark.parametrize(
    "changes, words",
    [
        ({"running_cost": nothing, "running_reward": ds.Problem.running_reward}, r"running_reward\(t, x, a, s\).*sign"),
        ({"terminal_rewrad": lambda self, x, s: x[..., 0]}, r"terminal_reward\(x, s\)"),
        ({"constraint": nothing}, r"constraints\(t, x, a, s\)"),
        ({"discount": 0.9}, "nothing is discounted"),
        ({"diffusion": lambda self, t, x, a, dw, dw_private: a * dw}, "factors s, not the control.*transition"),
        ({"transition": lambda self, t, x, a, s, news: x}, "since there is a drift"),
    ],
)
def test_a_warning(changes, words):
    with pytest.warns(UserWarning, match=words):
        ds.check(variant(Tracking, concave=False, best_control=ds.Problem.best_control, **changes)(steps=4))


@pytest.mark.parametrize(
    "diffusion", [lambda self, t, x, a, s, dw, dw_private: a * dw, lambda self, t, x, s, dw, dw_private: dw.exp() - 1]
)
def test_noise_that_diffusion_cannot_state_points_to_transition(diffusion):
    with pytest.raises(ds.ProblemError, match="transition"):
        ds.check(variant(Tracking, diffusion=diffusion)(steps=4))


def test_a_function_as_a_bound_points_to_constraints():
    with pytest.raises(ds.ProblemError, match="constraints"):
        ds.Box([0.0], lambda x: x)


def test_valid_problems_get_no_warning():
    def reward(self, t, x, a, s):
        return -(self.discount ** t[..., 0]) * self.running_cost(x, a)

    own = variant(
        Tracking,
        discount=0.9,
        running_reward=reward,
        running_cost=lambda self, x, a: (x * x + a * a)[..., 0],
        best_control=ds.Problem.best_control,
    )
    with warnings.catch_warnings(action="error"):
        ds.check(own())  # test_configs.py has the gallery


def test_no_coefficient_sees_a_control_outside_a_finite_set():
    seen = []

    class Gears(ds.Problem):
        def initial_state(self, z):
            return z

        def drift(self, t, x, a, s):
            seen.append(a.detach().unique())
            return x.new_tensor([0.0, -1.0, 1.0])[a.long()]

        def terminal_reward(self, x, s):
            return -x[..., 0].square()

    ds.solve(Gears(1.0, 4, 1, 0, 0, ds.Finite([1.0, 2.0])), quick(3))
    assert torch.cat(seen).unique().tolist() == [1, 2]


def test_a_recurrent_factor_stays_differentiable_and_deterministic():
    class Learned(Tracking):
        def __init__(self):
            super().__init__(steps=4)
            self.net = torch.nn.GRU(1, 1, 2, batch_first=True, dropout=0.5)

        def factors(self, t, w):
            return self.net(w)[0]

    net = ds.solve(Learned(), quick(1)).problem.net
    assert net.training and net.dropout == 0  # cuDNN has no backward pass otherwise
