"""Plain importance sampling, the baseline of the other weighted samplers."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from arviz_mcis.aliases import IData, Seed
from arviz_mcis.samplers.weighted.initial import Initial, as_initial
from arviz_mcis.samplers.weighted.run import Block, Session, gather, independent_trace, session
from arviz_mcis.targets.rehearsal import WEIGHTED, check_room
from arviz_mcis.targets.resolve import as_density
from arviz_mcis.validation import MIN_POINTS, as_count, as_generator


def importance_sample(
    draws: int = 20_000,
    *,
    model: Any = None,
    initial: Any = None,
    cores: int | None = None,
    executor: Any = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> IData:
    """Draw points, and weight each by the target over the density it came from.

    They are scrambled Sobol points wherever the distribution has a quantile map, and independent
    otherwise.

    Parameters
    ----------
    draws : int, default 20000
        Each costs one evaluation of the model.
    model : model or Target, optional
        Of PyMC, Bambi, NumPyro or PyStan. By default the PyMC model in context.
    initial : frozen SciPy distribution, optional
        What to draw from, in unconstrained space: a multivariate distribution, or a univariate
        one for each coordinate, whose parameters may be vectors. It should be wider than the
        posterior. By default it is the model's prior.
    cores : int, optional
        Processes that evaluate the model, which must then be picklable. By default it runs in this
        process.
    executor : Executor or pool, optional
        Where to evaluate the model instead: a `concurrent.futures.Executor`, a Dask client, or a
        pool with a `map` method. It stays open.
    random_seed : int or numpy.random.Generator, optional
    progressbar : bool, default True

    Returns
    -------
    InferenceData or DataTree
        A weighted trace with an evidence. Its `posterior` is a resample of `proposals`.

    Examples
    --------
    >>> import numpy as np
    >>> from scipy import stats
    >>> import arviz_mcis as mcis
    >>> target = mcis.Target(lambda x: -0.5 * x @ x, [0.0, 0.0])
    >>> idata = mcis.importance_sample(2000, model=target, initial=stats.t(4), random_seed=1)
    >>> result = mcis.evidence(idata)
    >>> bool(abs(result.log_evidence - np.log(2 * np.pi)) < 4 * result.mcse)
    True
    """
    draws, rng = as_count("draws", draws, MIN_POINTS), as_generator(random_seed)
    density = as_density(model)
    check_room(density, draws, WEIGHTED, "Lower `draws`.")
    source = as_initial(initial, density)
    with session(density, draws, cores, executor, progressbar) as engine:
        return gather(
            _blocks(engine, source, draws, rng),
            lambda blocks: independent_trace("importance_sample", engine, source, blocks, rng),
        )


def _blocks(
    engine: Session, initial: Initial, draws: int, rng: np.random.Generator
) -> Iterator[Block]:
    points, log_initial, scramble = initial.draw_evenly(draws, engine.density.dim, rng)
    states, error = engine.evaluate_until_stopped(points)
    if (count := len(states.point)) >= MIN_POINTS:
        states = states._replace(log_density=np.fmax(states.log_density, -np.inf))
        log_weight = states.log_density - log_initial[:count]
        scramble = None if scramble is None else np.unique(scramble[:count], return_inverse=True)[1]
        yield Block(states, log_weight, np.ones(count, int), scramble)
    if error is not None:
        raise error
