"""What a user would write instead of deepshjb, on the package's own memory, network, scaling and simulator.

Each baseline is a generator: it trains, and yields its policy after every step.
"""

import math

import torch

from deepshjb import Settings
from deepshjb.bsde.field.field import EARLY, FULL
from deepshjb.bsde.policy import FieldPolicy
from deepshjb.bsde.scales import scale_outputs
from deepshjb.methods.networks.evaluation import simulate
from deepshjb.methods.networks.improvement import choose
from deepshjb.model.rollout import rollout
from deepshjb.numerics.arrays import tail_sums
from deepshjb.problem import has_best_control
from deepshjb.solver.start import begin


class Squashed:
    """The usual last layer: a sigmoid between the bounds, then the limits."""

    acts_on = "choice"

    def __init__(self, scale):
        self.scale = scale

    def control(self, model, field, t, x, signal, s):
        low, high = model.controls.low, model.controls.high
        return model.admit(t, x, torch.lerp(low, high, (4 * signal * self.scale / (high - low)).sigmoid()), s)


def _setup(problem, seed, device, network):
    """A field in standard units, as the solver's first iteration finds them.

    `network` is "linear" or "dense" for our cheap heads, "field" for all of them, or "plain" for hidden layers alone.
    """
    settings = Settings(method="networks", device=device, compile=False)
    with torch.no_grad():
        run = begin(problem, settings, seed).first
        if network == "plain" or has_best_control(problem):
            run.step = choose(run.checked, settings, "proximal" if network == "plain" else "argmax")
        state = run.first_state()
        pool, field = simulate(run, state), state.policy.field
        scale_outputs(field.units, pool.labels, pool.x, pool.weight, run.team)
    dense = (*EARLY, "dense")
    field.in_use = {
        "linear": dense if run.step.choices else EARLY,
        "dense": dense,
        "field": FULL,
        "plain": ("hidden",),
    }[network]
    field.requires_grad_().head("hidden").weight.requires_grad_(network != "plain")
    # Back-propagation has no slope beyond a projection, so it gets a sigmoid in its place.
    return (
        run,
        field,
        FieldPolicy(run.model, field, Squashed(field.step_state["scale"]) if run.step.choices else run.step),
    )


def _descend(field, loss, rate, decay):
    """Adam with clipping, at a rate that falls like 1/step after `decay` steps."""
    optimiser = torch.optim.Adam(field.parameters(), rate, betas=(0.8, 0.99), fused=True)
    for step in range(10**9):
        optimiser.param_groups[0]["lr"] = rate / math.hypot(1, step / decay)
        optimiser.zero_grad()
        with torch.enable_grad():
            loss(step).backward()
        if torch.nn.utils.clip_grad_norm_(field.parameters(), 1.0).isfinite():
            optimiser.step()
        yield


def backprop(problem, seed, device, *, rate, paths, network, decay):
    """(a) Back-propagate the reward through the simulation."""
    run, field, policy = _setup(problem, seed, device, network)

    def loss(step):
        noise = run.model.draw(paths, run.stream(step))
        s = run.model.factors(noise)
        simulated = rollout(run.model, noise, s, policy.rules(field.context(noise.dw, s[:-1], noise.past)))
        return -simulated.rewards(run.model).sum(0).mean() / field.units.of("value")[0]

    for _ in _descend(field, loss, rate, decay):
        yield policy


def deep_bsde(problem, seed, device, *, rate, paths, network, decay):
    """(b) One Deep BSDE solve of the nonlinear equation, along the paths of its own current policy.

    Following the policy keeps the states where they matter. With no noise in the state, this loss cannot see p.
    """
    run, field, policy = _setup(problem, seed, device, network)
    model = run.model

    def loss(step):
        with torch.no_grad():
            noise = model.draw(paths, run.stream(step))
            s = model.factors(noise)
            context = field.context(noise.dw, s[:-1], noise.past)
            simulated = rollout(model, noise, s, policy.rules(context))
        t, x = simulated.t, simulated.x[:-1]
        p, psi, v, _ = field(x, context, slice(None))
        a = model.best_control(t, x, p, s[:-1]).detach()  # the envelope theorem
        # sup H, less the drift that the paths already have.
        drift = model.drift(t, x, a, s[:-1]) - model.drift(t, x, simulated.a, s[:-1])
        driver = model.running_reward(t, x, a, s[:-1]) + (drift * p).sum(-1) * model.dt
        increments = (p * simulated.shocks(model)).sum(-1) + (psi * noise.dw).sum(-1)
        residual = tail_sums(driver - increments) + model.terminal_reward(simulated.x[-1], s[-1]) - v
        return (residual / field.units.of("value")[0]).square().mean()

    for _ in _descend(field, loss, rate, decay):
        yield policy
