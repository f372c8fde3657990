"""What a user would write instead of deepshjb, on the package's own memory, network, scaling and simulator.

Each baseline is a generator: it trains, and yields its policy after every step.
"""

import math

import torch

from deepshjb import Settings
from deepshjb.argmax import best_control
from deepshjb.problem import step_size
from deepshjb.simulation.adjoint import tail_sums
from deepshjb.simulation.noise import draw, factors_of
from deepshjb.simulation.rollout import actor, rollout
from deepshjb.solver.evaluate import simulate
from deepshjb.solver.loop import prepare
from deepshjb.solver.run import Run
from deepshjb.solver.scales import scale_outputs


def _setup(problem, seed, device, deep):
    """A field in standard units, as the solver's first iteration finds them."""
    settings = Settings(device=device)
    with torch.no_grad():
        run = Run(prepare(problem, settings), settings, seed)
        run.begin()
        pool, field = simulate(run), run.state.current.field
        scale_outputs(field, pool.labels, pool.paths.x, pool.weight, run.team)
    field.deep = deep
    return run, field.requires_grad_(), run.policy(type(run.state.current)(field, constant=False))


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


def backprop(problem, seed, device, *, rate, paths, deep, decay):
    """(a) Back-propagate the reward through the simulation."""
    run, field, policy = _setup(problem, seed, device, deep)

    def loss(step):
        noise = draw(run.problem, paths, run.stream(step))
        s = factors_of(run.problem, noise.dw)
        simulated = rollout(run.problem, noise, s, actor(policy, field.context(noise.dw, s[:-1])))
        return -simulated.rewards(run.problem).sum(0).mean() / field.out_scale[-1]

    for _ in _descend(field, loss, rate, decay):
        yield policy


def deep_bsde(problem, seed, device, *, rate, paths, deep, decay):
    """(b) One Deep BSDE solve of the nonlinear equation, along the paths of its own current policy.

    Following the policy keeps the states where they matter. With no noise in the state, this loss cannot see p.
    """
    run, field, policy = _setup(problem, seed, device, deep)
    problem, dt = run.problem, step_size(run.problem)

    def loss(step):
        with torch.no_grad():
            noise = draw(problem, paths, run.stream(step))
            s = factors_of(problem, noise.dw)
            context = field.context(noise.dw, s[:-1])
            simulated = rollout(problem, noise, s, actor(policy, context))
        t, x = simulated.t, simulated.x[:-1]
        p, psi, v = field(x, context, slice(None))
        a = best_control(problem, t, x, p, s[:-1]).detach()  # the envelope theorem
        # sup H, less the drift that the paths already have.
        drift = problem.drift(t, x, a, s[:-1]) - problem.drift(t, x, simulated.a, s[:-1])
        driver = problem.running_reward(t, x, a, s[:-1]) + (drift * p).sum(-1)
        increments = (p * simulated.shocks).sum(-1) + (psi * noise.dw).sum(-1)
        residual = tail_sums(driver * dt - increments) + problem.terminal_reward(simulated.x[-1], s[-1]) - v
        return (residual / field.out_scale[-1]).square().mean()

    for _ in _descend(field, loss, rate, decay):
        yield policy
