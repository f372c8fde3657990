"""One gradient of the actor's loss: on the engine, in torch, and as a user would write it in JAX by hand."""

import importlib.util
import math
import time

import many_cases
import numpy as np
import torch

import deepshjb as ds
from deepshjb import problems
from deepshjb.engine import Engine
from deepshjb.methods.actor.method import Actor
from deepshjb.numerics.own import trainable
from deepshjb.solver.start import prepare, validation_for

PATHS, _TURNS = 512, 9


def _chain(problem, jnp):
    ends = np.cumsum([0, *problem.leads])

    def step(x, anchor, t, s, following, noise):
        stock = x[:, ends[:3]]
        a = jnp.clip(anchor, 0, jnp.concatenate([jnp.full_like(x[:, :1], 40), jnp.clip(stock, 0, 40)], 1))
        left = x[:, ends[:4]] - jnp.concatenate([a[:, 1:], jnp.maximum(5 + 2 * noise, 0)], 1)
        parts = [
            (left[:, i, None] + x[:, e + 1, None], x[:, e + 2 : ends[i + 1]], a[:, i, None])
            for i, e in enumerate(ends[:4])
        ]
        reward = -left[:, :3] @ jnp.array(problem.upstream_holding) - jnp.maximum(x[:, -1], -9 * x[:, -1])
        return jnp.concatenate([*(v for part in parts for v in part), left[:, 3:]], 1), reward

    return step


def _batteries(problem, jnp):
    """Each battery's charge less its discharge lies between two bounds, and the nearest such pair has a closed form."""

    def step(x, anchor, t, s, following, noise):
        up, down = anchor[:, :5], anchor[:, 5:]
        free = jnp.clip(up, 0, 1) - jnp.clip(down, 0, 1)
        net = jnp.clip(free, jnp.maximum(t - 21, 0) - x, 4 - x)
        share = jnp.clip((up + down + net) / 2, jnp.maximum(net, 0), jnp.minimum(1 + net, 1))
        up = jnp.where(net == free, jnp.clip(up, 0, 1), share)
        return x + net, (s * (0.85 * (up - net) - up)).sum(1)

    return step


def _lost_sales(problem, jnp):
    below = jnp.array(problem.below.float().numpy())
    sums = jnp.concatenate([jnp.zeros(1), below.cumsum()])

    def step(x, anchor, t, s, following, noise):
        coming, whole = jnp.concatenate([x[:, 1:], jnp.clip(anchor, 0, 20)], 1), jnp.clip(jnp.floor(x[:, 0]), 0, 29)
        left = sums[whole.astype(int)] + (x[:, 0] - whole) * below[whole.astype(int)]
        after = jnp.concatenate([jnp.maximum(x[:, :1] - following, 0) + coming[:, :1], coming[:, 1:]], 1)
        return after, -(left + problem.shortage * (left + 5 - x[:, 0]))

    return step


CASES = {
    "supply_chain": (problems.SupplyChain, _chain),
    "Batteries": (many_cases.Batteries, _batteries),
    "lost_sales, L = 10": (lambda: problems.LostSales(10), _lost_sales),
}


def _by_hand(problem, write, prepared, batch, start):
    """A function that takes JAX's gradient on the same paths, through the same network; and their mean reward."""
    import jax
    import jax.numpy as jnp

    step, times = write(problem, jnp), np.arange(problem.steps, dtype=np.float32)

    def mean_reward(weights, x, rows):
        def one(x, row):
            (first, top, inner, bias), (timing, centre, context, *given) = weights[2], row
            inputs = jnp.concatenate([x, context], 1)
            z = jax.nn.relu(jax.nn.relu(inputs @ first + timing) @ inner + bias)
            return step(x, jnp.concatenate([inputs, z], 1) @ top + centre, *given)

        return jax.lax.scan(one, x, (*weights[:2], *rows))[1].sum(0).mean()

    rows = prepared.context, times, batch.s[:-1], batch.s[1:], batch.noise.dw_private
    given = jax.tree.map(lambda v: jnp.array(np.asarray(v)), (prepared[1:4], start, rows))
    gradient = jax.jit(jax.value_and_grad(mean_reward))
    return lambda: jax.block_until_ready(gradient(*given)), float(gradient(*given)[0])


def measure(name, seed, device):
    """Milliseconds, as the median of turns. The products' time is that of as many multiplications in one large one."""
    make, write = CASES[name]
    settings = ds.Settings(device=device)
    with torch.no_grad():
        checked = prepare(make(), settings)
        actor = Actor(checked, settings, validation_for(checked, seed, None))
        state = actor.first_state()
        trainer, network = actor._trainer(state, actor.score(state.policy).episode.paths), state.network
        network.top.normal_(0, 0.02, generator=actor.stream("top").generator)
        network.scale = network.scale.mean().expand_as(network.scale).clone()  # so that the hand's projection is ours
        trainer.layer.unit = network.scale
        batch, model = trainer.batch(PATHS, actor.stream()), trainer.model
        prepared = network.prepare(batch.context, slice(None))
        prepared = prepared._replace(weights=[v.clone() for v in prepared.weights])
    zeros = network.scale.new_zeros
    given = zeros(model.steps, PATHS, len(network.gain)), zeros(()), zeros(model.steps, model.state_dim)
    own, square = model.engine, torch.randn(1024, 1024, device=device)

    def ours(engine):
        model.engine = engine
        return float(trainer.gradient(network, batch, *given).reward)

    for weight in trainable(network):
        weight.requires_grad_()
    ways = {
        "engine": lambda: ours(own),
        "torch": lambda: ours(Engine("compared")),
        "products": lambda: float((square @ square)[0, 0]),
    }
    if importlib.util.find_spec("jax") and device == "cpu":
        ways["jax"], reward = _by_hand(checked.problem, write, prepared, batch, model.start(batch.noise))
        assert math.isclose(reward, ours(own), rel_tol=1e-3), (reward, ours(own))
    for _ in range(200):  # a solve takes hundreds, and so has its steps compiled
        ours(own)
    times = {way: [] for way in ways}
    for _ in range(_TURNS):
        for way, run in ways.items():
            time.sleep(0.05)  # the last way's threads spin for a while
            run()
            started = time.perf_counter()
            run()
            times[way].append(1e3 * (time.perf_counter() - started))
    found = {way: float(np.median(values)) for way, values in times.items()}
    multiplications = 3 * PATHS * model.steps * sum(v.numel() for v in prepared.weights if v.ndim == 2)
    return found | {"products": found["products"] * multiplications / 1024**3}
