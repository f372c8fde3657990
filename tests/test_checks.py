import cases
import pytest
import torch
from support import variant

import deepshjb as ds
from deepshjb import problems
from deepshjb.checks import inspect
from deepshjb.problems import Tracking

Plain = variant(Tracking, concave=False)

MISTAKES = [
    ("drift", lambda self, t, x, a, s: a[..., :1], r"expected shape \(37, 2\), found \(37, 1\)"),
    ("drift", lambda self, t, x, a, s: a + x.mean(0), "same result"),
    ("drift", lambda self, t, x, a, s: torch.stack([a[:, 0], a[:, 1]], 1), "expected"),
    ("drift", lambda self, t, x, a, s: a.add_(0 * x + 1) if a.is_contiguous() else a, "in place"),
    ("running_reward", lambda self, t, x, a, s: -(x**2).sum(-1, keepdim=True), "expected shape"),
    ("running_reward", lambda self, t, x, a, s: x.log().sum(-1), "expected finite values, found nan"),
    ("terminal_reward", lambda self, x, s: 0.0, "expected a torch.Tensor, found float"),
    ("terminal_reward", lambda self, x, s: x.sum(), "expected shape"),
    ("initial_state", lambda self, z: z[:, 0], "expected shape"),
    ("initial_state", ds.Problem.initial_state, "not defined"),
    ("factors", lambda self, t, w: w[:, 1:], "expected shape"),
    ("factors", lambda self, t, w: w - w.mean(1, keepdim=True), "future"),
    ("factors", lambda self, t, w: torch.cat([w[:, 1:], w[:, -1:]], 1), "future"),
    ("factors", lambda self, t, w: w.roll(5, 1), "future"),
    ("factors", lambda self, t, w: w - w.mean(0), "that path alone"),
    ("diffusion", lambda self, t, x, s, dw, dp: dw + 0.01, "not linear"),
    ("diffusion", lambda self, t, x, s, dw, dp: dw * dp, "not linear"),
    ("diffusion", lambda self, t, x, s, dw, dp: dw.abs(), "not linear"),
    ("best_control", lambda self, t, x, p, s: p / self.cost, "leaves the control set"),
    ("best_control", lambda self, t, x, p, s: self.controls.project(-p / self.cost), "not the argmax"),
    ("best_control", lambda self, t, x, p, s: self.controls.project(0.8 * p / self.cost), "not the argmax"),
]


@pytest.mark.parametrize("name, method, message", MISTAKES)
def test_a_mistake_is_named(name, method, message):
    with pytest.raises(ds.ProblemError, match=f"^{name}.*{message}"):
        ds.solve(variant(Plain, **{name: method})(dim=2, steps=20))


def test_an_unbounded_set_of_ones_own_is_refused():
    problem = Tracking()
    problem.controls = variant(ds.ControlSet, project=lambda self, a: a.clamp(min=0))(1)
    with pytest.raises(ds.ProblemError, match="unbounded"):
        ds.check(problem)


@pytest.mark.parametrize(
    "name, method, cause",
    [
        ("drift", lambda self, t, x, a, s: a + x.sin(), "affine in x"),
        ("drift", lambda self, t, x, a, s: a.tanh(), "affine in a"),
        ("drift", lambda self, t, x, a, s: 0.01 * a * x, "together"),
        ("diffusion", lambda self, t, x, s, dw, dp: x.cos() * dw, "affine in x"),
        ("running_reward", lambda self, t, x, a, s: (-(a**2) - (x**2 - 1) ** 2).sum(-1), "concave in x"),
        ("running_reward", lambda self, t, x, a, s: (-(a**2) + a * x).sum(-1), "plus a function of a"),
        ("terminal_reward", lambda self, x, s: -(x.detach() ** 2).sum(-1), "autograd"),
        ("terminal_reward", lambda self, x, s: (x > 0).sum(-1).float(), "concave in x"),
        ("terminal_reward", lambda self, x, s: (x - 4).relu().sum(-1), "concave in x"),  # out of a⁰'s reach
    ],
)
def test_a_false_claim_of_concavity_is_refused(name, method, cause):
    with pytest.raises(ds.ProblemError, match=f"^{name}: concave = True.*{cause}"):
        ds.check(variant(Tracking, best_control=ds.Problem.best_control, **{name: method})(steps=10))


DISCRETE = {"FbmStopping", "Hydrothermal", "LostSales", "MaxCall", "Plant", "Retirement", "RoughPut"}
DISCRETE |= {"DualSourcing", "JointOrders", "Reservoir"}
VALID = [getattr(problems, name) for name in problems.__all__ if name not in DISCRETE]
VALID += [cases.Delayed, cases.Quartic, cases.OtherUnits, cases.Wealth, lambda: cases.OtherUnits(1e-6)]
VALID += [lambda: Tracking(steps=1), lambda: Tracking(steps=36), lambda: Tracking(steps=600)]


@pytest.mark.parametrize("make", VALID)
@pytest.mark.parametrize("dtype", ["auto", "float64"])
def test_a_valid_smooth_problem_passes_as_smooth(make, dtype):
    checked = inspect(make(), ds.Settings(dtype=dtype))
    assert (checked.jumping, checked.smooth_in_noise, checked.switching) == ((), True, not checked.model.is_classical)


def test_jumps_and_switches_are_found():
    digital = inspect(cases.Digital(), ds.Settings())
    assert digital.jumping == ("terminal_reward",) and digital.switching
    barrier = variant(Tracking, factors=lambda self, t, w: (w.cummax(1).values > 0.5).float())
    assert not inspect(barrier(), ds.Settings()).smooth_in_noise
    linear = variant(Tracking, best_control=ds.Problem.best_control, running_reward=lambda self, t, x, a, s: -x[..., 0])
    assert inspect(linear(), ds.Settings()).switching


def test_a_large_offset_gets_float64():
    far = variant(Plain, initial_state=lambda self, z: 1e5 + z)
    assert inspect(far(), ds.Settings()).initial_control.dtype == torch.float64


@pytest.mark.parametrize(
    "settings, message",
    [
        ({"max_iterations": 0}, "max_iterations"),
        ({"tolerance": "small"}, "tolerance"),
        ({"loss": "bsd"}, "Did you mean 'bsde'"),
        ({"initial_control": [1e3]}, "initial_control"),
        ({"paths": 10**8}, "GB"),
        ({"target_gap": 0.1}, "concave"),
    ],
)
def test_bad_settings_are_named(settings, message):
    with pytest.raises(ds.SettingsError, match=message):
        ds.solve(Plain(), ds.Settings(**settings))
