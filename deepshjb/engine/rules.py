"""What each of torch's operations is in the graph. A rule takes the operation's own arguments.

Its result may lack axes of length 1, or broadcast to the true shape. Autograd's operations are among these, so a
derivative is traced like any other function, and has torch's own conventions at kinks, ties and NaN.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch

from . import indexing, reductions, special
from .graph import Untraceable, Values
from .indexing import matrix_product
from .operands import Operand
from .reductions import reduced
from .special import exp, log, sigmoid

# These only copy numbers to other places and fill the rest with 0, so torch itself can move the nodes.
MOVES = frozenset(
    """cat stack clone flip roll repeat tril triu diag_embed block_diag slice_backward select_backward diagonal_backward
    slice_scatter select_scatter unsafe_split unsafe_split_with_sizes replication_pad1d reflection_pad1d""".split()
)
# These read only a tensor's shape and type.
SHAPED = frozenset(
    """zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty new_empty_strided
    is_same_size""".split()
)


def _truth(x: Any) -> Any:
    if not isinstance(x, Operand):
        return float(bool(x))
    return x if x.tensor.dtype == torch.bool else ~x.equals(0)


def _values(x: Any, like: Values) -> Values:
    return x if isinstance(x, Values) else like.graph.constant(x)


def _binary(function: Callable[[Values, Values], Values]) -> Callable[..., Values]:
    """Either argument may be a number."""

    def rule(a: Any, b: Any) -> Values:
        like = a if isinstance(a, Values) else b
        return function(_values(a, like), _values(b, like))

    return rule


def _converted(x: Operand, dtype: torch.dtype) -> Values:
    if dtype == torch.bool:
        return _truth(x)
    if dtype.is_floating_point or not x.tensor.is_floating_point():
        return x
    return (abs(x) < math.inf).choose(special.trunc(x), torch.iinfo(dtype).min)


def _add(a: Values, b: Any, alpha: float = 1) -> Values:
    total = _values(b, a).then("fma", alpha, a)
    are_truths = all(isinstance(v, Operand) and v.tensor.dtype == torch.bool for v in (a, b))
    return total.minimum(1) if are_truths else total


def _sub(a: Values, b: Any, alpha: float = 1) -> Values:
    return a - b if alpha == 1 else _add(a, b, -alpha)


def _div(a: Values, b: Any, *, rounding_mode: str | None = None) -> Values:
    if rounding_mode == "floor":
        return special.floor_divide(a, _values(b, a))
    return special.trunc(a / b) if rounding_mode else a / b


def _clamp(x: Values, min: Any = None, max: Any = None) -> Values:
    x = x if min is None else x.maximum(min)
    return x if max is None else x.minimum(max)


def _lerp(start: Values, end: Values, weight: Any) -> Values:
    near = abs(weight := _values(weight, start)) < 0.5
    return near.choose(weight, weight - 1).then("fma", end - start, near.choose(start, end))


def _nan_to_num(x: Operand, nan: Any = None, posinf: Any = None, neginf: Any = None) -> Values:
    if not x.tensor.is_floating_point():
        return x
    most = torch.finfo(x.tensor.dtype).max
    low = x.equals(-math.inf).choose(-most if neginf is None else neginf, x.equals(x).choose(x, nan or 0))
    return x.equals(math.inf).choose(most if posinf is None else posinf, low)


def _round(x: Values, *, decimals: int = 0) -> Values:
    unit = 10.0 ** abs(decimals)
    return (x * unit).then("round") / unit if decimals >= 0 else (x / unit).then("round") * unit


def _logic(function: Callable[[Values, Any], Values]) -> Callable[..., Values]:
    """A bitwise operation, which has a rule only for truth values."""

    def rule(a: Operand, b: Any = False) -> Values:
        if any(v.tensor.dtype != torch.bool if isinstance(v, Operand) else not isinstance(v, bool) for v in (a, b)):
            raise Untraceable("bitwise operations on integers have no rule")
        return function(a, b)

    return rule


def _softplus(x: Values, beta: float = 1, threshold: float = 20) -> Values:
    return (x * beta > threshold).choose(x, special.log1p(exp(x * beta)) / beta)


def _log_add_exp(a: Values, b: Values) -> Values:
    found = a.maximum(b) + special.log1p(exp(-abs(a - b)))
    return (a.equals(b) & abs(a).equals(math.inf)).choose(a, found)


def _affine(bias: Values, product: Values, beta: float = 1, alpha: float = 1) -> Values:
    return product.then("fma", alpha, bias * beta if beta else 0)


def _matrix_vector(matrix: Operand, vector: Operand) -> Values:
    return matrix_product(matrix, vector.view(vector.tensor[:, None]))[:, 0]


def _pad(x: Operand, pad: list[int], value: float = 0) -> Values:
    return x.moved(lambda ids: torch.constant_pad_nd(torch.tensor(ids), pad, x.graph.number(value)).numpy())


def _solve(matrix: Operand, sides: Operand, *, left: bool = True, check_errors: bool = False) -> tuple[Any, ...]:
    if not left:
        raise Untraceable("solving from the right has no rule")
    is_vector = len(sides.shape) == 1 or sides.shape == matrix.shape[:-1]
    return indexing.solve(matrix, sides[..., None] if is_vector else sides), None, None, None


def _scatter(x: Operand, dim: int, index: Operand, source: Any, *, reduce: str | None = None) -> Values:
    if reduce not in (None, "add"):
        raise Untraceable(f"scatter with reduce={reduce!r} has no rule")
    return indexing.scatter(x, dim, index, source, accumulate=bool(reduce))


def _reduction(op: str, convert: Callable[[Any], Values] = lambda x: x) -> Callable[..., Values]:
    return lambda x, dim=None, keepdim=False, **_: reduced(op, convert(x), dim)


def _layer_norm(x: Values, shape: list[int], weight: Any, bias: Any, eps: float) -> tuple[Values, ...]:
    axes = range(-len(shape), 0)
    mean = reductions.mean(x, axes)
    scale = 1 / _root(reductions.variance(x, axes, correction=0) + eps)
    return ((x - mean) * scale).then("fma", weight or 1, bias or 0), mean, scale


def _root(x: Values) -> Values:
    return x.then("sqrt")


def _cosine_of(sine: Values) -> Values:
    return _root((1 - sine) * (1 + sine))


_COMPARISONS: dict[str, Callable[..., Any]] = {
    "lt": lambda a, b: a < b,
    "le": lambda a, b: a <= b,
    "gt": lambda a, b: a > b,
    "ge": lambda a, b: a >= b,
    "eq": lambda a, b: a.equals(b),
    "ne": lambda a, b: ~a.equals(b),
    "isnan": Values.is_nan,
    "isinf": lambda x: abs(x).equals(math.inf),
    "isposinf": lambda x: x.equals(math.inf),
    "isneginf": lambda x: x.equals(-math.inf),
    "signbit": special.is_negative,
    "logical_not": lambda x: ~_truth(x),
    "logical_and": lambda a, b: _truth(a) & _truth(b),
    "logical_or": lambda a, b: _truth(a) | _truth(b),
    "logical_xor": lambda a, b: ~_truth(a).equals(_truth(b)),
    "bitwise_not": _logic(lambda a, _: ~a),
    "bitwise_and": _logic(lambda a, b: a & b),
    "bitwise_or": _logic(lambda a, b: a | b),
    "bitwise_xor": _logic(lambda a, b: ~a.equals(b)),
    "any": _reduction("max", _truth),
    "all": _reduction("min", _truth),
}

# Each result is one of the arguments' own numbers, or an index, so it needs no rounding.
SELECTIONS: dict[str, Callable[..., Any]] = _COMPARISONS | {
    "where": Values.choose,
    "masked_fill": lambda x, mask, value: mask.choose(value, x),
    "fill": lambda x, value: _values(value, x),
    "zero": lambda x: x.graph.constant(0),
    "neg": Values.__neg__,
    "abs": abs,
    "sign": special.sign,
    "sgn": special.sign,
    "copysign": _binary(lambda a, b: special.with_sign_of(abs(a), b)),
    "heaviside": lambda x, at_zero: x.equals(0).choose(at_zero, x > 0),
    "maximum": Values.maximum,
    "minimum": Values.minimum,
    "fmax": lambda a, b: a.is_nan().choose(b, (b > a).choose(b, a)),
    "fmin": lambda a, b: a.is_nan().choose(b, (b < a).choose(b, a)),
    "clamp": _clamp,
    "clamp_min": Values.maximum,
    "clamp_max": Values.minimum,
    "hardtanh": lambda x, min_val=-1, max_val=1: _clamp(x, min_val, max_val),
    "relu": lambda x: x.maximum(0),
    "threshold_backward": lambda slope, x, threshold: (x <= threshold).choose(0, slope),
    "nan_to_num": _nan_to_num,
    "floor": lambda x: x.then("floor"),
    "ceil": lambda x: -(-x).then("floor"),
    "trunc": special.trunc,
    "constant_pad_nd": _pad,
    "amax": _reduction("max"),
    "amin": _reduction("min"),
    "max": reductions.extreme_rule("max"),
    "min": reductions.extreme_rule("min"),
    "argmax": lambda x, dim=None, keepdim=False: reductions.extreme("max", x, dim)[1],
    "argmin": lambda x, dim=None, keepdim=False: reductions.extreme("min", x, dim)[1],
    "cummax": partial(reductions.running_extreme, "max"),
    "cummin": partial(reductions.running_extreme, "min"),
    "sort": reductions.sort,
    "topk": lambda x, k, dim=-1, largest=True, sorted=True: reductions.sort(x, dim, largest, slice(k)),
    "kthvalue": lambda x, k, dim=-1, keepdim=False: reductions.sort(x, dim, False, slice(k - 1, k)),
    "median": reductions.median,
    "gather": indexing.gather,
    "index": indexing.index,
    "index_select": lambda x, dim, index: indexing.index(x, indexing.along(dim, index, x)),
    "take": lambda x, index: indexing.index(x.view(x.tensor.view(-1)), [index]),
    "embedding": lambda weight, index, *_: indexing.index(weight, [index]),
    "searchsorted": indexing.searchsorted,
    "bucketize": lambda x, edges, **options: indexing.searchsorted(edges, x, **options),
}

RULES: dict[str, Callable[..., Any]] = SELECTIONS | {
    "_to_copy": lambda x, dtype=None, **_: _converted(x, dtype or x.tensor.dtype),
    "copy": lambda x, source, non_blocking=False: _converted(source, x.tensor.dtype),
    "add": _add,
    "sub": _sub,
    "rsub": lambda a, b, alpha=1: _sub(_values(b, a), a, alpha),
    "mul": Values.__mul__,
    "div": _div,
    "reciprocal": lambda x: 1 / x,
    "addcmul": lambda x, a, b, value=1: (a * value).then("fma", b, x),
    "addcdiv": lambda x, a, b, value=1: x + a * value / b,
    "lerp": _lerp,
    "round": _round,
    "frac": lambda x: x - special.trunc(x),
    "fmod": _binary(special.fmod),
    "remainder": _binary(special.remainder),
    "floor_divide": _binary(special.floor_divide),
    "pow": _binary(special.power),
    "sqrt": _root,
    "rsqrt": lambda x: 1 / _root(x),
    "hypot": lambda a, b: abs(a).maximum(abs(b)).equals(math.inf).choose(math.inf, _root(a * a + b * b)),
    "exp": exp,
    "exp2": lambda x: exp(x * math.log(2)),
    "log": log,
    "log2": lambda x: log(x) / math.log(2),
    "log10": lambda x: log(x) / math.log(10),
    "logaddexp": _log_add_exp,
    "tan": lambda x: special.sin(x) / special.cos(x),
    "atan": lambda x: special.atan2(x, x.graph.constant(1)),
    "asin": lambda x: special.atan2(x, _cosine_of(x)),
    "acos": lambda x: special.atan2(_cosine_of(x), x),
    "sinh": lambda x: (special.expm1(x) - special.expm1(-x)) / 2,
    "cosh": lambda x: (exp(x) + exp(-x)) / 2,
    "atanh": lambda x: (special.log1p(x) - special.log1p(-x)) / 2,
    "asinh": lambda x: special.with_sign_of(special.log1p(abs(x) * (1 + 1 / (1 / abs(x) + _root(1 + 1 / (x * x))))), x),
    **{
        name: getattr(special, name) for name in "expm1 log1p sin cos tanh atan2 erf erfc erfinv lgamma digamma".split()
    },
    **{f"special_{name}": getattr(special, name) for name in ("erfcx", "log_ndtr", "ndtri")},
    "sigmoid": sigmoid,
    "silu": lambda x: x / (1 + exp(-x)),
    "softplus": _softplus,
    "sigmoid_backward": lambda slope, y: slope * (1 - y) * y,
    "tanh_backward": lambda slope, y: slope * (1 - y * y),
    "silu_backward": lambda slope, x: slope * sigmoid(x) * x.then("fma", 1 - sigmoid(x), 1),
    "sum": _reduction("add"),
    "nansum": _reduction("add", lambda x: x.is_nan().choose(0, x)),
    "prod": _reduction("mul"),
    "mean": lambda x, dim=None, keepdim=False, **_: reductions.mean(x, dim),
    "var": reductions.variance,
    "std": lambda *args, **options: _root(reductions.variance(*args, **options)),
    "native_layer_norm": _layer_norm,
    "linalg_vector_norm": reductions.norm,
    "logsumexp": reductions.logsumexp,
    "_softmax": reductions.softmax,
    "_log_softmax": reductions.log_softmax,
    "cumsum": lambda x, dim, **_: reductions.running("add", x, dim),
    "cumprod": lambda x, dim, **_: reductions.running("mul", x, dim),
    "mm": matrix_product,
    "bmm": matrix_product,
    "mv": _matrix_vector,
    "dot": lambda a, b: reduced("add", a * b),
    "addmm": lambda bias, a, b, **scales: _affine(bias, matrix_product(a, b), **scales),
    "baddbmm": lambda bias, a, b, **scales: _affine(bias, matrix_product(a, b), **scales),
    "addmv": lambda bias, a, b, **scales: _affine(bias, _matrix_vector(a, b), **scales),
    "_linalg_solve_ex": _solve,
    "linalg_inv_ex": lambda x, **_: (indexing.solve(x, x.graph.constant(np.eye(x.shape[-1]))), None),
    "_linalg_check_errors": lambda *args, **options: None,  # a singular matrix gives NaN
    "index_put": indexing.index_put,
    "_index_put_impl": lambda x, at, values, accumulate=False, unsafe=False: indexing.index_put(
        x, at, values, accumulate
    ),
    "index_add": lambda x, dim, at, rows, alpha=1: indexing.index_put(
        x, indexing.along(dim, at, x), rows * alpha, True
    ),
    "index_copy": lambda x, dim, at, rows: indexing.index_put(x, indexing.along(dim, at, x), rows),
    "scatter": _scatter,
    "scatter_add": partial(indexing.scatter, accumulate=True),
}
