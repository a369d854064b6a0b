import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import arviz_mcis as mcis
from arviz_mcis.runtime.journal import Journal

RUN = {"draws": 100, "tune": 300, "chains": 2, "random_seed": 1}
#: Evaluations that a resumed call repeats anyway: the starts, and the check of the model.
OVERHEAD = 2 + 4


class Model:
    """A normal likelihood that counts its points, and fails at one of them."""

    def __init__(self, fail_at=None, error=None, sd=1.0, vectorized=False):
        self.points, self.fail_at, self.error = 0, fail_at, error
        self.sd, self.vectorized = sd, vectorized

    def __call__(self, x):
        before = self.points
        self.points += len(np.atleast_2d(x))
        if self.fail_at is not None and before < self.fail_at <= self.points:
            raise self.error
        return -0.5 * np.sum((x / self.sd) ** 2, axis=-1)

    def sample(self, **arguments):
        target = mcis.Target.from_likelihood(
            self, [stats.norm(0, 3)] * 2, grad=lambda x: -x / self.sd**2, vectorized=self.vectorized
        )
        return mcis.sample(model=target, **RUN | arguments)

    def stop(self, **arguments):
        with warnings.catch_warnings(), suppress(KeyboardInterrupt, mcis.SamplingError):
            warnings.filterwarnings("ignore", "Interrupted.*resumes from the checkpoint")
            assert self.sample(**arguments)["posterior"].sizes["draw"] < RUN["draws"]
        return self


def assert_same(first, second):
    for group in ("posterior", "proposal_stats"):
        for name in first[group].data_vars:
            xr.testing.assert_equal(first[group][name], second[group][name])
    assert first["posterior"].attrs == second["posterior"].attrs


@pytest.mark.parametrize("proposal", ["auto", "mala"])
@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError("licence server is down")])
def test_a_run_resumes_from_the_search_warm_up_and_the_draws(tmp_path, proposal, error):
    whole = Model()
    expected = whole.sample(proposal=proposal)
    arguments = {"proposal": proposal, "checkpoint": tmp_path / "run"}
    stopped = [Model(count, error).stop(**arguments) for count in (40, 400, 300)]
    last = Model()
    assert_same(last.sample(**arguments), expected)
    assert 0 < last.points < 200
    assert sum(each.points for each in (*stopped, last)) <= whole.points + 3 * (OVERHEAD + 3)


def test_a_vectorised_model_repeats_one_batch_at_most(tmp_path):
    whole, last = Model(vectorized=True), Model(vectorized=True)
    expected = whole.sample()
    first = Model(750, KeyboardInterrupt(), vectorized=True).stop(checkpoint=tmp_path / "run")
    assert_same(last.sample(checkpoint=tmp_path / "run"), expected)
    assert first.points + last.points <= whole.points + OVERHEAD + 100


@pytest.mark.parametrize("proposal", ["auto", "random_walk"])
def test_the_seed_is_saved_and_the_workers_may_change(tmp_path, proposal):
    arguments = {"random_seed": None, "proposal": proposal, "checkpoint": str(tmp_path / "run")}
    with ThreadPoolExecutor(2) as pool:
        first = Model().sample(executor=pool, **arguments)
    again = Model()
    assert_same(again.sample(**arguments), first)
    assert again.points <= OVERHEAD


def test_a_run_to_a_target_ess_resumes(tmp_path):
    arguments = {"target_ess": 200, "draws": 5000, "proposal": "random_walk"}
    whole = Model()
    expected = whole.sample(**arguments)
    with pytest.raises(mcis.SamplingError, match="resumes from the checkpoint"):
        Model(whole.points - 10, OSError()).sample(checkpoint=tmp_path / "run", **arguments)
    assert_same(Model().sample(checkpoint=tmp_path / "run", **arguments), expected)


def test_points_at_which_the_model_always_raises_do_not_block_a_resume(tmp_path):
    class Picky(Model):
        def __call__(self, x):
            if x[0] > 6:
                raise ValueError("The solver diverged.")
            return super().__call__(x)

    expected = Picky(sd=0.01).sample()
    assert mcis.diagnose(mcis.reweight(expected)).loc["search_errors", "value"] > 0
    Picky(500, KeyboardInterrupt(), sd=0.01).stop(checkpoint=tmp_path / "run")
    assert_same(Picky(sd=0.01).sample(checkpoint=tmp_path / "run"), expected)


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        (Model(sd=1.001), {}, "another model or other data"),
        (Model(vectorized=True), {}, "another `model`"),
        (Model(), {"draws": 101}, "`draws=100`"),
        (Model(), {"random_seed": 2}, "`random_seed=1`"),
        (Model(), {"proposal": "pcn"}, "`proposal='auto'`"),
        (Model(), {"initvals": {"x": [1.0, 1.0]}}, "other starts"),
    ],
)
def test_another_call_is_refused_and_the_file_is_kept(tmp_path, model, arguments, message):
    path = tmp_path / "run"
    Model(100, KeyboardInterrupt()).stop(checkpoint=path)
    saved = path.read_bytes()
    with pytest.raises(mcis.MCISError, match=message):
        model.sample(checkpoint=path, **arguments)
    assert path.read_bytes() == saved


def test_a_model_that_agrees_only_at_the_start_is_refused(tmp_path):
    arguments = {**RUN, "checkpoint": tmp_path / "run"}
    mcis.sample(model=mcis.Target(Model(), [0.0]), **arguments)
    with pytest.raises(mcis.MCISError, match="another model"):
        mcis.sample(model=mcis.Target(Model(sd=2.0), [0.0]), **arguments)


def test_a_model_that_is_itself_random_resumes(tmp_path):
    rng = np.random.default_rng(0)
    model = mcis.Target(lambda x: -0.5 * x @ x + rng.normal(0, 0.01), [0.0])
    first, again = (mcis.sample(model=model, checkpoint=tmp_path / "run", **RUN) for _ in range(2))
    assert_same(first, again)


def test_a_path_that_is_no_checkpoint_is_refused_and_left_alone(tmp_path):
    (tmp_path / "data.csv").write_text("x,y\n1,2\n")
    for path, message in [
        (tmp_path / "data.csv", "not a checkpoint"),
        (tmp_path / "missing" / "run", "cannot be written"),
        (tmp_path, "cannot be written"),
        (True, "must be the path"),
    ]:
        model = Model()
        with pytest.raises(mcis.MCISError, match=message):
            model.sample(checkpoint=path)
        assert model.points == 0
    assert (tmp_path / "data.csv").read_text() == "x,y\n1,2\n"


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.binary(min_size=1, max_size=30), max_size=5), st.integers(0, 200), st.booleans())
def test_a_journal_that_is_torn_anywhere_keeps_its_whole_entries(
    tmp_path_factory, entries, cut, is_padded
):
    def add(*new):
        journal = Journal(path)
        for entry in new:
            journal.append(entry)
        journal.close()
        return [bytes(entry) for entry in journal.entries]

    path = tmp_path_factory.mktemp("journal") / "file"
    ends = []
    for entry in entries:
        add(entry)
        ends.append(path.stat().st_size)
    add()
    content = path.read_bytes()
    path.write_bytes(content[:cut] + b"\xaa" * 50 * (is_padded and 24 <= cut < len(content)))
    whole = add(b"next")
    assert whole == entries[: len(whole)]
    assert len(whole) >= sum(end <= cut for end in ends)
    assert add() == [*whole, b"next"]


KILLED = """
import os, sys
sys.path.append(sys.argv[2])
import conftest  # It shifts the seeds as in the parent.
import arviz_mcis as mcis
from scipy import stats

calls = 0

def likelihood(x):
    global calls
    calls += 1
    if calls == 500:
        os._exit(9)
    return -0.5 * sum(x**2)

target = mcis.Target.from_likelihood(likelihood, [stats.norm(0, 3)] * 2, grad=lambda x: -x)
mcis.sample(100, model=target, tune=300, chains=2, random_seed=1, checkpoint=sys.argv[1])
"""


@pytest.mark.slow
def test_a_killed_run_repeats_one_batch_at_most(tmp_path):
    command = [sys.executable, "-c", KILLED, tmp_path / "run", Path(__file__).parents[1]]
    assert subprocess.run(command).returncode == 9
    whole, resumed = Model(), Model()
    assert_same(resumed.sample(checkpoint=tmp_path / "run"), whole.sample())
    assert 500 + resumed.points <= whole.points + OVERHEAD + 100


@pytest.mark.slow
def test_a_pymc_mixture_resumes_within_its_one_labelling(tmp_path):
    import pymc as pm

    def sample(shift=0.0):
        data = np.random.default_rng(0).normal([-3, 3], 1, (20, 2)).ravel() + shift
        with pm.Model():
            weight = pm.Dirichlet("weight", np.ones(2))
            pm.NormalMixture("y", weight, pm.Normal("mu", 0, 5, shape=2), 1, observed=data)
            return mcis.sample(target_ess=300, checkpoint=path, random_seed=1)

    path = tmp_path / "run"
    expected = sample()
    assert (np.diff(expected["posterior"]["mu"]) > 0).mean() in (0, 1)
    saved = path.read_bytes()
    path.write_bytes(saved[: len(saved) * 9 // 10])
    assert_same(sample(), expected)
    with pytest.raises(mcis.MCISError, match="another model or other data"):
        sample(shift=0.01)
