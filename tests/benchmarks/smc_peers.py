"""One SMC sweep of the paper's mixture, in other libraries.

Each gets the same schedule and unit random walk, and the tuned likelihood: cached, with one
exponential for a datum and one logarithm for a particle. Each maker returns a function that
runs some sweeps and gives their log Z and their estimates of h.
"""

import time

import numpy as np

BOUND = 10.0


def log_likelihood(xp, x, y):
    """For NumPy or jax.numpy. The last axis of x holds the two means."""
    middle, half = (x[..., :1] + x[..., 1:]) / 2, xp.abs(x[..., :1] - x[..., 1:]) / 2
    distance = xp.abs(y - middle)
    product = xp.prod(1 + xp.exp(-2 * half * distance), axis=-1)
    constant = len(y) * np.log(2 * np.sqrt(2 * np.pi))
    return xp.log(product) - xp.sum((distance - half) ** 2, axis=-1) / 2 - constant


def h(x):
    return (x + x * x).sum(axis=-1)


def numpy_move(rng, x, cached, temperature, y):
    proposal = x + rng.standard_normal(x.shape)
    reached = log_likelihood(np, proposal, y)
    accepts = -rng.standard_exponential(len(x)) < temperature * (reached - cached)
    accepts &= (np.abs(proposal) <= BOUND).all(axis=1)
    return np.where(accepts[:, None], proposal, x), np.where(accepts, reached, cached)


def numpy_sweeps(y, temperatures, count):
    rng, increments = np.random.default_rng(1), np.diff([0, *temperatures, 1])

    def run():
        x = rng.uniform(-BOUND, BOUND, (count, 2))
        cached, weights, log_z = log_likelihood(np, x, y), np.full(count, 1 / count), 0.0
        for temperature, increment in zip([*temperatures, None], increments, strict=True):
            top = cached.max()
            weights = weights * np.exp(increment * (cached - top))
            total = weights.sum()
            log_z += increment * top + np.log(total)
            weights /= total
            if temperature is None:
                break
            if count * (weights @ weights) > 2:
                points = (rng.random() + np.arange(count)) / count
                chosen = np.minimum(np.searchsorted(np.cumsum(weights), points), count - 1)
                x, cached, weights = x[chosen], cached[chosen], np.full(count, 1 / count)
            x, cached = numpy_move(rng, x, cached, temperature, y)
        return np.array([log_z]), np.array([weights @ h(x)])

    return run


def particles_sweeps(y, temperatures, count):
    """A Feynman-Kac model on plain arrays, which is quicker than the library's own tempering."""
    import particles

    rng, increments = np.random.default_rng(1), np.diff([0, *temperatures, 1])

    class Tempering(particles.FeynmanKac):
        def M0(self, size):
            x = rng.uniform(-BOUND, BOUND, (size, 2))
            return np.column_stack([x, log_likelihood(np, x, y)])

        def M(self, t, before):
            return np.column_stack(
                numpy_move(rng, before[:, :2], before[:, 2], temperatures[t - 1], y)
            )

        def logG(self, t, before, rows):
            return increments[t] * rows[:, 2]

    def run():
        smc = particles.SMC(fk=Tempering(len(increments)), N=count, ESSrmin=0.5, collect="off")
        smc.run()
        return np.array([smc.logLt]), np.array([smc.W @ h(smc.X[:, :2])])

    return run


def blackjax_sweeps(y, temperatures, count, batch):
    """Jitted in float64, with `batch` sweeps vmapped. blackjax resamples at every temperature."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import jax.numpy as jnp
    from blackjax.mcmc import random_walk
    from blackjax.smc import base, resampling

    increments, kernel = np.diff([0, *temperatures, 1]), random_walk.build_additive_step()

    def advance(state, stage):
        key, temperature, increment = stage

        def log_density(x):
            inside = jnp.all(jnp.abs(x) <= BOUND)
            return jnp.where(inside, temperature * log_likelihood(jnp, x, y), -jnp.inf)

        def move(key, particle, _):
            start = random_walk.RWState(particle[0], temperature * particle[1])
            end, _ = kernel(key, start, log_density, random_walk.normal(jnp.ones(2)))
            return (end.position, end.logdensity / temperature), None

        update = jax.vmap(move, in_axes=(0, 0, None))
        state, info = base.step(
            key, state, update, lambda p: increment * p[1], resampling.systematic
        )
        return state, info.log_likelihood_increment

    def sweep(key):
        keys = jax.random.split(key, len(increments))
        x = jax.random.uniform(keys[0], (count, 2), minval=-BOUND, maxval=BOUND)
        cached = log_likelihood(jnp, x, y)
        first = increments[0] * cached
        state = base.SMCState((x, cached), jax.nn.softmax(first), {})
        state, gains = jax.lax.scan(
            advance, state, (keys[1:], jnp.array(temperatures), increments[1:])
        )
        log_z = jax.nn.logsumexp(first) - np.log(count) + gains.sum()
        return log_z, state.weights @ h(state.particles[0])

    sweeps = jax.jit(lambda seed: jax.vmap(sweep)(jax.random.split(jax.random.key(seed), batch)))
    seeds, began = iter(range(10**9)), time.perf_counter()
    jax.block_until_ready(sweeps(next(seeds)))
    print(f"  (blackjax compiled N = {count} × {batch} in {time.perf_counter() - began:.1f} s)")
    return lambda: tuple(map(np.asarray, sweeps(next(seeds))))
