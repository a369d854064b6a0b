"""The mixture density against its peers. Each peer returns log sum_j exp(-|y - c_j|^2 / 2)."""

import time
from functools import partial

import known_targets as known
import numpy as np
from scipy import special
from timing import cold_and_warm, peak_megabytes, row, table

import arviz_mcis as mcis
from arviz_mcis.core.mixture.normal import mixture_log_density

POINTS, COMPONENTS = 20_000, 5_000
DIMS = (3, 10, 30, 100)
JAX_BLOCKS = (50, 250, 1000, POINTS)


def problem(dim):
    rng = np.random.default_rng(dim)
    centers = 1.2 * rng.standard_normal((COMPONENTS, dim))
    return rng.choice(centers, POINTS) + rng.standard_normal((POINTS, dim)), centers


def constant(centers):
    return np.log(len(centers)) + centers.shape[1] / 2 * np.log(2 * np.pi)


def ours(points, centers):
    return mixture_log_density(points, centers, np.eye(points.shape[1])) + constant(centers)


def broadcast(points, centers):
    """The paper's approach, in blocks that fit in memory."""
    blocks = np.array_split(points, points.size // 2000)
    squares = (((block[:, None] - centers) ** 2).sum(axis=2) for block in blocks)
    return np.concatenate([special.logsumexp(-0.5 * square, axis=1) for square in squares])


def blocked_numpy(points, centers):
    bias, sums = -0.5 * (centers**2).sum(axis=1), []
    for block in np.array_split(points, len(points) * len(centers) // 500_000):
        terms = block @ centers.T
        terms += bias
        top = terms.max(axis=1)
        terms -= top[:, None]
        sums.append(top + np.log(np.exp(terms, out=terms).sum(axis=1)))
    return np.concatenate(sums) - 0.5 * (points**2).sum(axis=1)


def scikit_learn(points, centers):
    from sklearn.neighbors import KernelDensity

    return KernelDensity(bandwidth=1.0).fit(centers).score_samples(points) + constant(centers)


def keops(points, centers):
    from pykeops.numpy import LazyTensor

    y, c = LazyTensor(points.astype("f4")[:, None]), LazyTensor(centers.astype("f4")[None])
    return (-0.5 * y.sqdist(c)).logsumexp(axis=1).ravel()


def jitted_jax(block):
    import jax

    @jax.jit
    def compiled(points, centers):
        bias = -0.5 * (centers**2).sum(axis=1)
        sums = jax.lax.map(
            lambda part: jax.nn.logsumexp(part @ centers.T + bias, axis=1),
            points.reshape(-1, block, points.shape[1]),
        )
        return sums.ravel() - 0.5 * (points**2).sum(axis=1)

    return lambda points, centers: np.asarray(compiled(points.astype("f4"), centers.astype("f4")))


def kernel(args):
    matrix = np.ones((2048, 2048), "f4")
    peak = 2 * 2048**3 / cold_and_warm(lambda: matrix @ matrix, 8)[2]
    print(f"Peak, from a float32 matrix product: {peak / 1e9:.0f} GFLOP/s")
    table("d", "Method", "Warm time / ours", "Cold / our warm", "Largest error", "Share of peak")
    for dim in DIMS:
        points, centers = problem(dim)
        exact = broadcast(points[:2000], centers)
        # JAX gets its best block size. The slowest peers get a tenth of the points.
        runs = [partial(jitted_jax(block), points, centers) for block in JAX_BLOCKS]
        found = {
            "arviz-mcis": cold_and_warm(partial(ours, points, centers), 7),
            "JAX, float32": min((cold_and_warm(run) for run in runs), key=lambda each: each[2]),
            "KeOps, float32": cold_and_warm(partial(keops, points, centers)),
            "blocked NumPy": cold_and_warm(partial(blocked_numpy, points, centers)),
            "broadcast": cold_and_warm(partial(broadcast, points[:2000], centers), 1),
            "scikit-learn": cold_and_warm(partial(scikit_learn, points[:2000], centers), 1),
        }
        unit = found["arviz-mcis"][2]
        for name, (values, cold, warm) in found.items():
            cold, warm = (seconds * POINTS / len(values) for seconds in (cold, warm))
            # Each pair takes d multiply-adds, and about 14 operations for its exponential and sum.
            share = POINTS * COMPONENTS * (2 * dim + 14) / warm / peak
            error = float(np.abs(values[:2000] - exact).max())
            row(dim, name, warm / unit, cold / unit, f"{error:.0e}", f"{share:.0%}")


def kernel_cpu(args):
    """CPU time against JAX's best block size, taking turns. Pin it to one core with `taskset`."""
    table("d", "Our CPU milliseconds", "JAX / ours")
    for dim in DIMS:
        points, centers = problem(dim)
        methods = [ours, *map(jitted_jax, JAX_BLOCKS[:-1])]
        seconds = np.empty((args.repeats + 1, len(methods)))
        for repeat, column in np.ndindex(seconds.shape):
            start = time.process_time()
            methods[column](points, centers)
            seconds[repeat, column] = time.process_time() - start
        own, *peers = seconds.min(axis=0)
        row(dim, 1000 * own, min(peers) / own)


def reweight(args):
    """The whole of `reweight` on 4 x 5,000 draws, against one NumPy pass over the same pairs."""
    table("Kernel", "Distinct centres", "NumPy pass / reweight", "Added MB")
    for name, step in (("random_walk", 1.4), ("ula", 0.8)):
        idata = mcis.sample(model=known.normal(3).target(), proposal=name, step_size=step)
        points, centers = (
            idata["proposal_stats"][key].to_numpy().reshape(-1, 3) / step
            for key in ("proposal", "center")
        )
        centers, run = np.unique(centers, axis=0), partial(mcis.reweight, idata)
        seconds = [cold_and_warm(f)[2] for f in (partial(blocked_numpy, points, centers), run)]
        row(name, len(centers), seconds[0] / seconds[1], peak_megabytes(run))
