"""The job with maturation 0 in diffrax: Euler–Maruyama, with batches of paths on threads."""

from concurrent.futures import ThreadPoolExecutor

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np

from . import job

CHUNK = 8192
# Without its delay the job is too stiff for Euler's method, so this case has gentler rates.
FECUNDITY = 0.5


@jax.jit
def _chunk(key):
    def drift(time, adults, _):
        return adults * (FECUNDITY * jnp.exp(-job.CROWDING * adults) - job.ADULT_MORTALITY)

    def diffusion(time, adults, _):
        return lineax.DiagonalLinearOperator(job.SIGMA * adults)

    brownian = diffrax.UnsafeBrownianPath((CHUNK,), key)
    return diffrax.diffeqsolve(
        diffrax.MultiTerm(diffrax.ODETerm(drift), diffrax.ControlTerm(diffusion, brownian)),
        diffrax.Euler(),
        0.0,
        job.DAYS,
        job.DT,
        jnp.full(CHUNK, job.ADULTS),
        saveat=diffrax.SaveAt(ts=job.MATURATION * np.arange(job.DELAYS + 1)),
        adjoint=diffrax.ForwardMode(),
    ).ys.T


def simulate(seed):
    keys = jax.random.split(jax.random.key(seed), job.PATHS // CHUNK)
    with ThreadPoolExecutor(job.CORES) as pool:
        return np.concatenate(list(pool.map(lambda key: np.asarray(_chunk(key)), keys)))
