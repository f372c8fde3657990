"""Special functions in the engine's arithmetic, so that they are vectorised and need no library on a GPU."""

import math
from collections.abc import Callable
from functools import cache, reduce
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from .graph import Values

_DEGREE = 36  # of the interpolation that a series is cut from
_PI = "3.14159265358979323846264338327950288419716939937510582097494459"
_SHIFT = 10  # Γ's recurrence moves its argument so far, where seven terms of Stirling's series give all digits
_BERNOULLI = 1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6

# Smooth parts of the functions below, each with its interval.
_SMOOTH: dict[str, tuple[Callable[[Tensor], Tensor], float, float]] = {
    "expm1": (lambda u: u.expm1() / u, -0.5, 0.5 + 1e-3),  # no node may be 0
    "tanh": (lambda u: u.sqrt().tanh() / u.sqrt(), 0, 0.25),
    "sin": (lambda u: u.sqrt().sin() / u.sqrt(), 0, 2.7),
    "atan": (lambda u: u.sqrt().atan() / u.sqrt(), 0, 1),
    "erf": (lambda u: u.sqrt().erf() / u.sqrt(), 0, 0.25),
    "erfcx": (lambda u: torch.special.erfcx(2 / u - 2) / u, 0, 1),
}


@cache
def _series(name: str, precision: float) -> list[float]:
    """Its Chebyshev series to that precision, as the coefficients of powers of a variable in [−1, 1]."""
    function, low, high = _SMOOTH[name]
    interpolate: Any = chebyshev.chebinterpolate
    terms = interpolate(lambda u: function(torch.from_numpy(low + (high - low) * (u + 1) / 2)).numpy(), _DEGREE)
    # A term may be small by chance, so the series ends before two small ones in a row.
    small = np.abs(terms) < max(precision / 4, 1e-15)
    return chebyshev.cheb2poly(terms[: np.append(small[:-1] & small[1:], True).argmax()]).tolist()


def _horner(u: Values, coefficients: Any) -> Values:
    return reduce(lambda total, c: u.then("fma", total, c), reversed(coefficients))


def _smooth(name: str, u: Values) -> Values:
    _, low, high = _SMOOTH[name]
    series = _series(name, float(np.finfo(u.graph.dtype).eps))
    return _horner(u.then("fma", 2 / (high - low), -(high + low) / (high - low)), series)


def exp(x: Values) -> Values:
    return x.then("exp")


def log(x: Values) -> Values:
    return x.then("log")


def sign(x: Values) -> Values:
    return (x > 0) - (x < 0)


def is_negative(x: Values) -> Values:
    """−0 counts."""
    return (x < 0) | (1 / x < 0)


def with_sign_of(size: Values, x: Values) -> Values:
    return is_negative(x).choose(-size, size)


def trunc(x: Values) -> Values:
    return (x < 0).choose(-(-x).then("floor"), x.then("floor"))


def is_odd(n: Values) -> Values:
    return (n * 0.5).then("floor") < n * 0.5


def fmod(x: Values, y: Values) -> Values:
    """Exact, since the quotient is at most one too large and a fused product is not rounded."""
    size, unit = abs(x), abs(y)
    count = (size / unit).then("floor")
    rest = (-(count < math.inf).choose(count, 0).then("exact")).then("fma", unit, size)
    rest = (count < math.inf).choose((rest < 0).choose(rest + unit, rest), math.nan)
    return (size < unit).choose(x, with_sign_of(rest, x))


def remainder(x: Values, y: Values) -> Values:
    rest = fmod(x, y)
    return (sign(rest) * sign(y) < 0).choose(rest + y, rest)


def floor_divide(x: Values, y: Values) -> Values:
    rest = fmod(x, y)
    return y.equals(0).choose(x / y, ((x - rest) / y).then("round") - (sign(rest) * sign(y) < 0))


def power(x: Values, y: Values) -> Values:
    if (n := y.known()) is not None and abs(n) <= 8 and (n.is_integer() or abs(n) == 0.5):
        found = x.then("sqrt") if abs(n) == 0.5 else reduce(Values.__mul__, [x] * int(abs(n)), x.graph.constant(1))
        return 1 / found if n < 0 else found
    size, whole = exp(y * log(abs(x))), y.then("floor").equals(y)
    size = (abs(x).equals(1) & y.equals(y) | x.equals(1) | y.equals(0)).choose(1, size)
    return whole.choose(
        is_odd(y).choose(with_sign_of(size, x), size), ((x < 0) & (x > -math.inf)).choose(math.nan, size)
    )


def sigmoid(x: Values) -> Values:
    return 1 / (1 + exp(-x))


def expm1(x: Values) -> Values:
    return (abs(x) < 0.5).choose(x * _smooth("expm1", x), exp(x) - 1)


def log1p(x: Values) -> Values:
    """The quotient undoes the rounding of 1 + x."""
    u = 1 + x
    return (u.equals(1) | u.equals(math.inf)).choose(x, log(u) * (x / (u - 1)))


def tanh(x: Values) -> Values:
    return (abs(x) < 0.5).choose(x * _smooth("tanh", x * x), 1 - 2 / (exp(2 * x) + 1))


def _shifted_sine(x: Values, shift: float) -> Values:
    """sin(x + shift·π). π is taken off in three parts, and beyond what that allows the path is flagged."""
    turns = x.then("fma", 1 / math.pi, shift).then("round")
    turns = ((abs(turns) < math.inf).choose(turns, 0) * 64).then("exact") / 64
    rest, unit = int(_PI.replace(".", "")), 10 ** (len(_PI) - 2)
    for _ in range(3):
        above, below = (part := float(x.graph.dtype(rest / unit))).as_integer_ratio()
        x = (turns - shift).then("fma", -part, x)
        rest = rest * below - above * unit
        unit = unit * below
    found = (abs(x) < math.inf).choose(x * _smooth("sin", x * x), math.nan).maximum(-1).minimum(1)
    return is_odd(turns).choose(-found, found)


def sin(x: Values) -> Values:
    return _shifted_sine(x, 0)


def cos(x: Values) -> Values:
    return x.equals(0).choose(1, _shifted_sine(x, 0.5))


def atan2(y: Values, x: Values) -> Values:
    small, large = abs(x).minimum(abs(y)), abs(x).maximum(abs(y))
    ratio = small.equals(large).choose(small > 0, small / large)
    angle = ratio * _smooth("atan", ratio * ratio)
    angle = (abs(y) > abs(x)).choose(math.pi / 2 - angle, angle)
    return with_sign_of(is_negative(x).choose(math.pi - angle, angle), y)


def _scaled_tail(size: Values) -> Values:
    """exp(x²)·erfc(x), for x >= 0."""
    u = 2 / (2 + size)
    return u * _smooth("erfcx", u)


def erfc(x: Values) -> Values:
    tail = exp(-x * x) * _scaled_tail(abs(x))
    return (x < 0).choose(2 - tail, tail)


def erfcx(x: Values) -> Values:
    return (x < 0).choose(2 * exp(x * x) - _scaled_tail(abs(x)), _scaled_tail(abs(x)))


def erf(x: Values) -> Values:
    return (abs(x) < 0.5).choose(x * _smooth("erf", x * x), 1 - erfc(x))


def log_ndtr(x: Values) -> Values:
    z = x * 0.5**0.5
    return (x < -1).choose(log(_scaled_tail(abs(z)) / 2) - z * z, log1p(-erfc(z) / 2))


def ndtri(p: Values) -> Values:
    """Newton's method on the logarithm of the tail, from 26.2.22 of Abramowitz and Stegun."""
    tail = p.minimum(1 - p)
    root = (-2 * (wanted := log(tail))).then("sqrt")
    z = root - _horner(root, (2.30753, 0.27061)) / _horner(root, (1, 0.99229, 0.04481))
    for _ in range(3):
        scaled = erfcx(z * 0.5**0.5) / 2
        z = z + (log(scaled) - z * z / 2 - wanted) * scaled * (2 * math.pi) ** 0.5
    return tail.equals(0).choose(math.inf, z) * sign(p - 0.5)


def erfinv(x: Values) -> Values:
    """One more step restores the digits that a small x loses in 1 − x."""
    z = -ndtri((1 - abs(x)) / 2) * 0.5**0.5
    return with_sign_of((abs(x) < 0.5).choose(z - (erf(z) - abs(x)) * exp(z * z) * (math.pi**0.5 / 2), z), x)


def _reflected(x: Values) -> tuple[Values, Values, Values]:
    """For Γ: x or 1 − x, whichever is positive; that moved to where Stirling's series holds; and πx reduced."""
    y = (x > 0).choose(x, 1 - x)
    return y, (y < _SHIFT).choose(y + _SHIFT, y), math.pi * (x - x.then("round"))


def lgamma(x: Values) -> Values:
    y, far, angle = _reflected(x)
    series = _horner(1 / (far * far), [b / (2 * n * (2 * n - 1)) for n, b in enumerate(_BERNOULLI, 1)]) / far
    steps = (y < _SHIFT).choose(reduce(Values.__mul__, (y + n for n in range(_SHIFT))), 1)
    found = (far - 0.5) * log(far) - far + math.log(2 * math.pi) / 2 + series - log(steps)
    return abs(x).equals(math.inf).choose(math.inf, (x > 0).choose(found, log(math.pi / abs(sin(angle))) - found))


def digamma(x: Values) -> Values:
    y, far, angle = _reflected(x)
    series = _horner(1 / (far * far), [0, *(b / (2 * n) for n, b in enumerate(_BERNOULLI, 1))])
    steps = (y < _SHIFT).choose(reduce(Values.__add__, (1 / (y + n) for n in range(_SHIFT))), 0)
    found = log(far) - 0.5 / far - series - steps
    mirrored = angle.equals(0).choose(x.equals(0).choose(-1 / x, math.nan), found - math.pi * cos(angle) / sin(angle))
    return (x > 0).choose(found, mirrored)
