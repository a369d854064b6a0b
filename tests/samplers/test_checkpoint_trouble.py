"""A checkpoint meets changed, random and mended models, other runs, full disks and damage."""

import errno
import json
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from threading import current_thread, main_thread

import numpy as np
import pytest

import arviz_mcis as mcis
from arviz_mcis.runtime.journal import Journal

RUN = {"draws": 500, "tune": 150, "chains": 2, "random_seed": 1, "progressbar": False}


class Normal:
    """A vectorised normal log density that counts its points."""

    def __init__(self, mean=0.0, offset=0.0, spoil=lambda x, value, count: value):
        self.mean, self.offset, self.spoil, self.points = mean, offset, spoil, 0

    def __call__(self, x):
        self.points += len(x)
        value = -0.5 * (x[:, 0] - self.mean) ** 2 - 0.5 * np.log(2 * np.pi) + self.offset
        return self.spoil(x[:, 0], value, self.points)

    def sample(self, path=None, **arguments):
        target = mcis.Target(self, [0.1], vectorized=True)
        return mcis.sample(model=target, checkpoint=path, **RUN | arguments)


def assert_same(first, second):
    for group, name in ("posterior", "x"), ("proposal_stats", "log_density"):
        np.testing.assert_array_equal(first[group][name], second[group][name])


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run"


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    """The trace and the checkpoint's bytes of an undisturbed run."""
    path = tmp_path_factory.mktemp("whole") / "run"
    return Normal().sample(path), path.read_bytes()


@pytest.mark.parametrize("size", [1.4e6, 1e9])
def test_a_small_change_in_a_large_log_density_is_refused(path, size):
    first = Normal(offset=-size).sample(path)
    assert_same(Normal(offset=-size).sample(path), first)
    with pytest.raises(mcis.InputError, match="another model"):
        Normal(offset=-size + 0.01).sample(path)


def test_a_bound_that_was_moved_into_the_posterior_is_refused(path, whole):
    path.write_bytes(whole[1])
    with pytest.raises(mcis.InputError, match="another model"):
        Normal(spoil=lambda x, value, _: np.where(x > 2, -np.inf, value)).sample(path)


def rounding_with_the_batch(x, value, _):
    return np.float32(value) + np.float32(0.125) * (len(x) > 10)


def test_rounding_that_depends_on_the_batch_is_no_change(path):
    model = Normal(offset=-1.4e6, spoil=rounding_with_the_batch)
    with ThreadPoolExecutor(2) as pool:
        first = model.sample(path, executor=pool)
    assert_same(model.sample(path), first)
    with pytest.raises(mcis.InputError, match="another model"):
        Normal(offset=-1.4e6 + 1, spoil=rounding_with_the_batch).sample(path)


def test_workers_may_not_differ_by_a_small_share_of_a_large_log_density():
    def spoil(x, value, _):
        return value + 0.5 * (current_thread() is not main_thread())

    with ThreadPoolExecutor(2) as pool, pytest.raises(mcis.InputError, match="in a worker"):
        Normal(offset=-1.4e6, spoil=spoil).sample(executor=pool)


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
@pytest.mark.parametrize("change", [{"mean": 1.0}, {"offset": 0.7}])
def test_a_noisy_model_resumes_unless_it_has_changed(path, change):
    rng = np.random.default_rng(0)

    def noisy(x, value, _):
        return value + rng.normal(0, 0.3, len(x))

    first = Normal(spoil=noisy).sample(path)
    assert_same(Normal(spoil=noisy).sample(path), first)
    with pytest.raises(mcis.InputError, match="another model"):
        Normal(**change, spoil=noisy).sample(path)


@pytest.mark.filterwarnings("ignore::arviz_mcis.MCISWarning")
def test_random_zeros_get_no_second_chance(path):
    rng = np.random.default_rng(0)
    model = Normal(spoil=lambda x, v, n: np.where((rng.random(len(x)) < 0.3) & (n > 2), -np.inf, v))
    first = model.sample(path)
    model.points = 0
    assert_same(model.sample(path), first)


@pytest.mark.parametrize("failure", [np.nan, -np.inf])
@pytest.mark.parametrize(
    "fails", [lambda x, count: x > 0.4, lambda x, count: 700 < count < 1000], ids=["bug", "outage"]
)
def test_failures_are_not_replayed_once_the_model_works(path, whole, failure, fails):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mcis.MCISWarning)
        Normal(spoil=lambda x, value, n: np.where(fails(x, n), failure, value)).sample(path)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* since the model now works at")
        assert_same(Normal().sample(path), whole[0])
    assert_same((again := Normal()).sample(path), whole[0])
    assert again.points < 20


def test_a_region_that_is_still_impossible_costs_few_evaluations(path):
    model = Normal(spoil=lambda x, value, _: np.where(x < 0, -np.inf, value))
    first, model.points = model.sample(path), 0
    assert_same(model.sample(path), first)
    assert model.points < 80


def test_a_second_thread_is_refused_and_the_first_can_resume(path, whole):
    def start_another(x, value, count):
        if 500 < count <= 500 + len(x):
            with ThreadPoolExecutor(1) as pool:
                errors.append(pool.submit(Normal().sample, path).exception())
        return value

    errors = []
    Normal(spoil=start_another).sample(path)
    assert "Another run is using" in str(errors[0])
    assert path.read_bytes() == whole[1]


def test_a_checkpoint_of_another_release_resumes(path, whole):
    path.write_bytes(whole[1])
    with closing(Journal(path)) as journal:
        header = json.loads(bytes(journal.entries[0]))
        header["call"]["version"] = "0.0.1"
        journal.clear()
        for entry in json.dumps(header).encode(), *journal.entries[1:]:
            journal.append(bytes(entry))
    assert_same((model := Normal()).sample(path), whole[0])
    assert model.points < 20


@pytest.mark.parametrize("share", [0.003, 0.03, 0.3, 0.6, 0.9999])
def test_a_flipped_bit_is_reported_and_loses_one_batch(path, whole, share):
    content = bytearray(whole[1])
    content[int(share * len(content))] ^= 4
    path.write_bytes(content)
    with pytest.warns(mcis.MCISWarning, match="is damaged"):
        assert_same((model := Normal()).sample(path), whole[0])
    assert model.points < 120


def test_a_damaged_header_with_the_only_seed_is_refused_and_kept(path, whole):
    path.write_bytes(content := whole[1].replace(b"model", b"nodel"))
    with pytest.raises(mcis.InputError, match="damaged in its header"):
        Normal().sample(path, random_seed=None)
    assert path.read_bytes() == content


def test_the_file_catches_up_when_a_full_disk_gets_room(path, whole, monkeypatch):
    def append_if_room(journal, entry, append=Journal.append):
        if 100 < model.points < 900:
            raise OSError(errno.ENOSPC, "No space left on device")
        append(journal, entry)

    model = Normal()
    monkeypatch.setattr(Journal, "append", append_if_room)
    with pytest.warns(mcis.MCISWarning, match="No space left") as caught:
        assert_same(model.sample(path), whole[0])
    assert len(caught) == 1
    assert path.read_bytes() == whole[1]


LIMITED = """
import resource, sys
import arviz_mcis as mcis

target = mcis.Target(lambda x: -0.5 * x @ x, [0.0])
mcis.sample(500, model=target, tune=150, chains=2)  # Compiled code is cached while there is room.
resource.setrlimit(resource.RLIMIT_FSIZE, (9000, 9000))
trace = mcis.sample(500, model=target, tune=150, chains=2, checkpoint=sys.argv[1])
print(trace["posterior"].sizes["draw"])
"""


@pytest.mark.slow
@pytest.mark.one_stack
@pytest.mark.skipif(sys.platform == "win32", reason="It has no limit on the size of files.")
def test_a_file_that_cannot_grow_loses_no_draws_and_resumes(path):
    done = subprocess.run([sys.executable, "-c", LIMITED, path], capture_output=True, text=True)
    assert done.stdout.strip() == "500"
    assert "could not be written" in done.stderr
    assert path.stat().st_size == 9000
    target = mcis.Target(lambda x: -0.5 * x @ x, [0.0])
    mcis.sample(500, model=target, tune=150, chains=2, checkpoint=path)
