"""The engine against torch itself: each operation, random programs, and the loop around them."""

import math
import random
import shutil
import subprocess

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional as F

from deepshjb.engine import (
    Engine,
    Loop,
    Shared,
    fixed,
    gradients,
    in_torch,
    kernel,
    kernels,
    processors,
    repeat,
    scan,
    sums,
)

ODD = [0.0, 0.0, 1.0, -1.0, 2.0, 0.5, math.inf, -math.inf, math.nan]
TABLE, EDGES = torch.linspace(-2, 3, 12) ** 2, torch.tensor([-1.0, -0.2, 0.0, 0.5, 1.0, 2.5])
MATRIX = torch.randn(4, 4, generator=torch.Generator().manual_seed(0))


def whole(x, count):
    return (x.nan_to_num(0, 1, 2).abs() * 3).long() % count


def written(x, y):
    out = torch.zeros_like(x)
    out[..., 0], out[..., 1:3] = y[..., 3], x[..., :2]
    view = out[..., 1:]
    view *= 2
    out[..., [0, 3]] += x[..., 1:3]
    out[y > 0.3] = -1.5
    return out.add_(y, alpha=0.5).clamp_(max=2)


def spread(values, like):
    return values[..., None].expand_as(like)


# Each takes two arrays (B, 4) to a third.
EXACT = {
    "arithmetic": lambda x, y: (x + y) * x - 2 * y,
    "quotient": lambda x, y: x / (y * y + 1),
    "extremes": lambda x, y: torch.maximum(x, y) - x.minimum(-y),
    "clamp": lambda x, y: x.clamp(-1, 0.5) + y.clamp(min=x) + x.relu() + y.abs(),
    "where": lambda x, y: torch.where((x > y) | ~(x <= 0.5) & (y != 1), x, y.sign()),
    "rounding": lambda x, y: x.floor() + y.ceil() + x.round() + y.trunc(),
    "nan_to_num": lambda x, y: x.nan_to_num(1, 2, -3) * y.isfinite(),
    "slices": lambda x, y: torch.cat([x[..., 2:], y[..., :1], x[..., :1]], -1).flip(-1).roll(1, -1),
    "stack": lambda x, y: torch.stack([x, y], -1).flatten(-2)[..., [7, 0, 2, 2]],
    "pad": lambda x, y: F.pad(x[..., :2], (1, 1), value=3.0) + y.diff(dim=-1, prepend=x[..., :1]),
    "in place": written,
    "sort": lambda x, y: x.sort(dim=-1, stable=True).values + y.argsort(dim=-1, descending=True, stable=True),
    "amax": lambda x, y: spread(x.amax(-1) + y.amin(-1), x),
    "max": lambda x, y: spread(x.max(-1).values + y.argmin(-1), x),
    "cummax": lambda x, y: x.cummax(-1).values + y.cummin(-1).indices,
    "look-up": lambda x, y: TABLE.to(x)[whole(x, 12) - 6] * y,
    "two indices": lambda x, y: TABLE.to(x).view(3, 4)[whole(x, 3), whole(y, 4)] * x,
    "gather": lambda x, y: x.gather(-1, whole(y, 4)),
    "scatter": lambda x, y: y.scatter_add(-1, whole(y, 4), x) + F.one_hot(whole(x[..., 0], 4), 4),
    "bucketize": lambda x, y: (
        torch.bucketize(x, EDGES.to(x)) * y + torch.searchsorted(EDGES.to(x), y.clone(), right=True)
    ),
    "any": lambda x, y: x * (x > y).any(-1, keepdim=True) + (y > -1).all(-1, keepdim=True),
    "detach": lambda x, y: x.detach() * y + (x - x.detach()),
}
ROUNDED = {
    "sums": lambda x, y: x.cumsum(-1) + spread(y.sum(-1) + x.mean(-1), x),
    "matrix": lambda x, y: x @ MATRIX.to(x) + spread(y @ MATRIX[0].to(x), x),
    "einsum": lambda x, y: torch.einsum("...i,...j,...j->...i", x, y, x),
    "exp": lambda x, y: x.exp() + y.expm1(),
    "log": lambda x, y: x.log() * y,
    "log1p": lambda x, y: x.log1p() + y.abs().log2(),
    "sqrt": lambda x, y: x.sqrt() + y.abs().rsqrt(),
    "powers": lambda x, y: x**2 + y**3 + x.abs() ** 0.36,
    "power": lambda x, y: x**y,
    "base": lambda x, y: 0.95**x * y,
    "waves": lambda x, y: (7 * x).sin() + y.cos(),
    "tanh": lambda x, y: x.tanh() + y.sigmoid(),
    "atan": lambda x, y: x.atan() + torch.atan2(x, y),
    "erf": lambda x, y: torch.special.ndtr(x) + y.erfc(),
    "activations": lambda x, y: F.softplus(x) + F.silu(y),
    "lerp": lambda x, y: torch.lerp(x, y, 0.3) + torch.addcmul(x, x, y, value=0.5),
    "softmax": lambda x, y: x.softmax(-1) + y.logsumexp(-1, keepdim=True),
    "norm": lambda x, y: spread(x.norm(dim=-1), x) * y,
    "float64": lambda x, y: (x.double() * 0.1 + y).to(x.dtype),
}
# These are compared on finite numbers alone.
FINITE = {
    "remainder": lambda x, y: x % 0.7 + x.detach() // 0.3 + torch.fmod(y, 0.4),
    "inverse waves": lambda x, y: (x / 5).asin() + (y / 5).acos() + (x / 5).atanh() + y.asinh() + (x / 4).tan(),
    "hyperbolic": lambda x, y: x.sinh() + y.cosh() + torch.logaddexp(x, y) + torch.hypot(x, y),
    "quantiles": lambda x, y: torch.special.ndtri(x.sigmoid()) + y.tanh().mul(0.9).erfinv(),
    "tails": lambda x, y: torch.special.log_ndtr(x) + torch.special.erfcx(y.abs()),
    "gamma": lambda x, y: (x.abs() * 5 + 0.1).lgamma() + (y.sigmoid() * 0.8 - 2.9).lgamma(),
    "more activations": lambda x, y: F.gelu(x) + F.elu(y) + F.leaky_relu(x) + F.hardtanh(y) + F.logsigmoid(x),
    "moments": lambda x, y: spread(x.var(-1) + y.std(-1), x) + F.layer_norm(x, (4,)),
    "order": lambda x, y: x.topk(2).values.repeat(1, 2) + spread(y.median(-1).values, x),
    "solve": lambda x, y: torch.linalg.inv(x.diag_embed() / 9 + MATRIX.to(x) + 4 * torch.eye(4).flip(0)).sum(-1) * y,
}


def arguments(dtype, seed, *, odd):
    generator = torch.Generator().manual_seed(seed)
    values = torch.randn(2, 1, 70, 4, generator=generator, dtype=dtype)
    special = torch.tensor(ODD, dtype=dtype)[torch.randint(len(ODD), values.shape, generator=generator)]
    chance = torch.linspace(-0.3, 0.6, 70)[:, None] * odd
    return list(values.where(torch.rand(values.shape, generator=generator) >= chance, special))


@pytest.fixture(autouse=True)
def every_loop_is_traced(monkeypatch):
    monkeypatch.setattr(scan, "_WORTH_TRACING", 0)


def natively(step, inputs, steps=1, start=None):
    """The kernel's own results, with no path left to torch."""
    loop = Loop(step, inputs, steps, start)
    results, flags = kernel.Kernel(loop)(loop)
    assert not flags.any()
    return results


def with_gradients(function):
    @torch.enable_grad()
    def step(x, y):
        x, y = x.detach().requires_grad_(), y.detach().requires_grad_()
        out = function(x, y)
        return out.detach(), *gradients((out * torch.arange(1, 5)).sum(), [x, y])

    return step


def assert_agrees(function, inputs, ulps):
    step = with_gradients(function)
    tolerance = ulps * torch.finfo(inputs[0].dtype).eps
    for found, right in zip(natively(step, inputs), step(*(v[0] for v in inputs))):
        torch.testing.assert_close(found[0], right, rtol=tolerance, atol=tolerance, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("name", EXACT | ROUNDED | FINITE)
def test_an_operation_and_its_derivative_are_those_of_torch(name, dtype):
    function = (EXACT | ROUNDED | FINITE)[name]
    assert_agrees(function, arguments(dtype, 0, odd=name not in FINITE), 8 if name in EXACT else 200)


def random_program(seed):
    """Ties and steps act on numbers that both engines round alike, and smooth functions follow them."""
    chance = random.Random(seed)
    lines = [chance.choice(list(kind.values())) for kind in (EXACT, EXACT, EXACT, EXACT, ROUNDED)]
    picks = [(chance.randrange(2 + i), 1 + i) for i in range(len(lines))]

    def program(*values):
        for line, pair in zip(lines, picks):
            values += (line(*(values[i].clamp(-30, 30).where(values[i].isfinite(), values[i]) for i in pair)),)
        return values[-1]

    return program


@pytest.mark.parametrize("seed", range(40))
def test_a_random_program_and_its_derivative_are_those_of_torch(seed):
    assert_agrees(random_program(seed), arguments(torch.float64, seed, odd=True), 1e6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_exp_and_log_keep_their_digits_over_the_whole_range(dtype):
    x = torch.linspace(-1.1, 1.1, 4001, dtype=dtype)[None, :, None] * math.log(torch.finfo(dtype).max)
    for function, given in ((torch.exp, x), (torch.log, x.exp())):
        (found,) = natively(lambda v, function=function: [function(v)], [given])
        info = torch.finfo(dtype)
        torch.testing.assert_close(found, function(given), rtol=3 * info.eps, atol=info.tiny * info.eps)


def recurrent(dtype=torch.float32, paths=70, device="cpu"):
    """A network in a loop, with every kind of input."""
    torch.manual_seed(0)
    start, news, clock, mean = (torch.randn(n, dtype=dtype) for n in ((paths, 3), (9, paths, 3), (3, 20), (1, 1, 3)))
    first, second = torch.randn(3, 20, dtype=dtype) / 2, torch.randn(20, 3, dtype=dtype) / 4

    def step(x, news, mean, clock, first, second):
        a = torch.addmm(clock, x - mean, first).tanh() @ second
        return 0.5 * x + a + news, -(a * x).sum(-1) * TABLE.to(x)[whole(news[:, 0], 12)]

    leaves = [v.to(device).requires_grad_() for v in (start, news, mean, clock, first, second)]
    return Loop(step, [*leaves[1:3], Shared(leaves[3]), *fixed(*leaves[4:])], 9, leaves[0]), leaves


def with_slopes(run, loop, leaves):
    states, rewards = run(loop)
    return states, rewards, *gradients(rewards.sum() + states[::4].square().sum(), leaves)


@pytest.mark.parametrize("lanes", [32, 1])
def test_a_loop_has_the_derivatives_of_torch_in_every_kind_of_input(monkeypatch, lanes):
    """With one lane it runs as on a GPU, with a tape that is summed in pieces."""
    if lanes == 1:
        monkeypatch.setattr(kernel, "processor_for", lambda dtype, device: processors.Cpu(dtype, 1))
        monkeypatch.setattr(sums, "_TAPE", 15_000)
    engine, case = Engine(), recurrent(torch.float64)
    torch.testing.assert_close(with_slopes(engine.scan, *case), with_slopes(in_torch, *case), rtol=1e-10, atol=1e-10)
    assert engine.reason is None


def halved(x):
    """A loop that runs for another number of turns on each path."""
    return repeat(lambda y, turns: (y / 2 + 0 * x, turns + 1, y.abs().amax(-1) > 0.2), [x, 0 * x], 5, 5)


def test_an_inner_loop_ends_for_each_path_by_itself():
    x = arguments(torch.float32, 0, odd=False)[0] * torch.logspace(-2, 1, 70)[:, None]
    found = natively(halved, [x])
    assert found[1].unique().tolist() == [1, 2, 3, 4, 5]
    assert all(torch.equal(u[0], v) for u, v in zip(found, halved(x[0])))


def busy(x, y):
    found = [one(x, y) for one in (*EXACT.values(), *ROUNDED.values())]
    return [*halved(found[0]), *found]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("lanes", [32, 1])
def test_the_interpreter_and_compiled_code_give_the_same_bits_with_any_lanes(monkeypatch, dtype, lanes):
    """With one lane this is the code that a GPU runs."""
    loop = Loop(busy, arguments(dtype, 1, odd=True), 1)
    right = kernel.Kernel(loop)(loop)[0]
    if lanes == 1:
        monkeypatch.setattr(kernel, "processor_for", lambda dtype, device: processors.Cpu(dtype, 1))
    own = kernel.Kernel(loop)
    torch.testing.assert_close(own(loop)[0], right, rtol=0, atol=0, equal_nan=True)
    own.machine.code.compile()
    torch.testing.assert_close(own(loop)[0], right, rtol=0, atol=0, equal_nan=True)


def test_threads_and_the_other_paths_change_no_bit(monkeypatch):
    loop, leaves = recurrent()
    with torch.no_grad():
        right = Engine().scan(loop)
        monkeypatch.setattr(processors.Cpu, "threads", lambda *_: 3)
        torch.testing.assert_close(Engine().scan(loop), right, rtol=0, atol=0)
        few = loop._replace(start=loop.start[40:45], inputs=[leaves[1][:, 40:45], *loop.inputs[1:]])
        torch.testing.assert_close(Engine().scan(few), [v[:, 40:45] for v in right], rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_kernel_for_a_gpu_assembles(tmp_path, dtype):
    gpu, loop = processors.Gpu(dtype, torch.device("cuda")), Loop(busy, arguments(torch.float32, 1, odd=True), 1)
    step = kernels.compiled_step(gpu.shape, kernel.Kernel(loop).program.instructions)[0]
    (path := tmp_path / "run.ptx").write_text(processors.ptx(gpu.whole_module(step, on_gpu=True)))
    assert ".entry run" in path.read_text() and ".extern" not in path.read_text()
    if not shutil.which("ptxas"):
        pytest.skip("NVIDIA's assembler is not installed")
    subprocess.run(["ptxas", "-O0", "-arch=sm_90", path, "-o", tmp_path / "run.cubin"], check=True)


@pytest.mark.parametrize(
    ("function", "words"),
    [
        (lambda x: x * 2 if x.sum() > 0 else x, "reads a tensor's value in Python"),
        (lambda x: torch.from_numpy(np.sin(x.numpy())), "out of torch"),
        (lambda x: x.new_tensor(x.tolist()), "out of torch"),
        (lambda x: x + x[x > 0].sum(), "selects by a mask"),
        (lambda x: x + 0 * torch.randn_like(x), "random numbers"),
        (lambda x: torch.special.gammainc(x.abs(), x.abs()), "igamma has no rule"),
        (lambda x: x + (x[:, :1] * torch.ones(500_000)).mean(), "more than 400,000 operations"),
    ],
)
def test_what_cannot_be_traced_runs_in_torch_and_its_line_is_named(function, words):
    engine, x = Engine(), arguments(torch.float32, 0, odd=False)[0][:, :3]
    assert torch.equal(engine.scan(Loop(lambda v: [function(v)], [x], 1))[0][0], function(x[0]))
    assert words in engine.reason and f"test_engine.py, line {function.__code__.co_firstlineno}" in engine.reason


def test_a_path_beyond_what_the_engine_holds_exactly_is_played_in_torch():
    x = torch.tensor([[[0.0], [3.0], [5e6], [-7e6]]])
    for function in (lambda v: [(v.long() * 1001 + 1) % 7], lambda v: [v.sin()]):
        loop, engine = Loop(function, [x], 1), Engine()
        assert kernel.Kernel(loop)(loop)[1].tolist() == [False, False, True, True]
        torch.testing.assert_close(engine.scan(loop), in_torch(loop))
    with pytest.raises(IndexError):
        Engine().scan(Loop(lambda v: [TABLE[v.long()]], [x], 1))


def test_a_module_inside_a_step_keeps_its_gradient():
    module, x = nn.Sequential(nn.Linear(4, 9), nn.Tanh(), nn.Linear(9, 4)), arguments(torch.float32, 0, odd=False)[0]
    (out,) = Engine().scan(Loop(lambda v: [module(v)], [x], 1))
    torch.testing.assert_close(*(gradients(v.sum(), [*module.parameters()]) for v in (out, module(x))))
    torch.testing.assert_close(natively(lambda v: [module(v)], [x])[0], out)


def test_other_numbers_share_the_code():
    x = arguments(torch.float32, 0, odd=False)[0]
    first, second = (kernel.Kernel(Loop(lambda v, c=c: [(v * c).exp()], [x], 1)) for c in (0.3, 0.7))
    assert first.machine.code is second.machine.code
