"""Settings that all tests share.

``MCIS_SEED_SHIFT=7 python -m pytest`` runs the suite on other random numbers. It moves every
integer seed that reaches `numpy.random.default_rng`, as `random_seed` does here and in PyMC.
"""

import os

# Tests run side by side on few cores, where BLAS threads only get in each other's way.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")
# The models are tiny, so JAX spends its time on compiling them.
os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")

import numpy as np
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

SEED_SHIFT = int(os.environ.get("MCIS_SEED_SHIFT") or 0)
unshifted_rng = np.random.default_rng


def shifted_rng(seed=None):
    return unshifted_rng([seed, SEED_SHIFT] if isinstance(seed, int | np.integer) else seed)


if SEED_SHIFT:
    np.random.default_rng = shifted_rng


def pytest_report_header():
    return f"seeds shifted by {SEED_SHIFT}" if SEED_SHIFT else []
