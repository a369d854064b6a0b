"""What only a fresh interpreter can show."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import pytest

import arviz_mcis as mcis

RUN = """
import numpy as np
import arviz_mcis as mcis
target = mcis.Target(lambda x: -0.5 * x @ x, [0.0, 0.0])
idata = mcis.sample(1500, model=target, tune=0, step_size=1.7, random_seed=1)
evidence = mcis.evidence(mcis.reweight(idata, cores=2))
assert abs(evidence.log_evidence - np.log(2 * np.pi)) < 4 * evidence.mcse
"""


def python(code, cwd=None, **variables):
    environment = {**os.environ, **variables}
    done = subprocess.run(
        [sys.executable, "-c", code],
        cwd=cwd,
        env=environment,
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_importing_loads_nothing_optional_beyond_what_arviz_does():
    code = """
import sys, arviz
before = set(sys.modules)
import arviz_mcis
print(*{name.partition(".")[0] for name in set(sys.modules) - before})
"""
    loaded = set(python(code).split())
    assert "arviz_mcis" in loaded
    assert not loaded & {"pymc", "pytensor", "emcee", "jax", "blackjax", "matplotlib", "numba"}


def test_every_public_name_exists():
    assert [name for name in mcis.__all__ if not hasattr(mcis, name)] == []
    assert not hasattr(mcis, "nothing")


def test_without_the_compiler_the_mixture_says_so(monkeypatch):
    target = mcis.Target(lambda x: -0.5 * x @ x, [0.0])
    idata = mcis.sample(500, model=target, tune=0, step_size=2.0, random_seed=1)
    monkeypatch.setattr(numba.config, "DISABLE_JIT", True)
    with pytest.raises(mcis.MCISError, match="NUMBA_DISABLE_JIT"):
        mcis.reweight(idata, method="mcis")


@pytest.mark.slow
def test_a_second_process_compiles_nothing_and_can_fork_afterwards():
    exec(RUN, {})
    code = """
import multiprocessing, sys, threading
from numba.core.dispatcher import Dispatcher
modules = [module for name, module in sys.modules.items() if name.startswith("arviz_mcis")]
kernels = [f for module in modules for f in vars(module).values() if isinstance(f, Dispatcher)]
assert sum(len(f.stats.cache_hits) for f in kernels) >= 2
assert sum(len(f.stats.cache_misses) for f in kernels) == 0
assert threading.active_count() == 1
child = multiprocessing.get_context("fork").Process(target=mcis.reweight, args=(idata,))
child.start()
child.join(60)
assert child.exitcode == 0
"""
    python(RUN + code)


@pytest.mark.one_stack
@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written_and_on_a_plain_processor(tmp_path):
    package = tmp_path / "arviz_mcis"
    shutil.copytree(
        Path(mcis.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in the way blocks writing even for root, which permissions would not.
    for module in package.rglob("__init__.py"):
        (module.parent / "__pycache__").touch()
    (tmp_path / "cache").mkdir()
    (tmp_path / "cache" / "numba").touch()
    code = RUN + f"assert mcis.__file__.startswith({str(package)!r})"
    python(code, tmp_path, XDG_CACHE_HOME=str(tmp_path / "cache"), NUMBA_CPU_NAME="generic")
    assert not list(tmp_path.rglob("*.nbi"))
