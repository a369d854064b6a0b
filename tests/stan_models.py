"""The two Stan programs of the tests. Each takes half a minute to build, so add none."""

import fcntl
import sys
import tempfile
from pathlib import Path

import pytest

NEEDS_STAN = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.version_info[:2] != (3, 12), reason="PyStan works on Python 3.12 only"),
]


def build(name, **data):
    import stan

    code = (Path(__file__).parent / "targets" / "stan" / f"{name}.stan").read_text()
    # Tests in other processes wait, and then find the program in PyStan's cache.
    with (Path(tempfile.gettempdir()) / f"arviz_mcis_{name}.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        return stan.build(code, data=data, random_seed=1)
