"""GetDist's and anesthetic's chains, whose rows have counts and whose lengths differ."""

import anesthetic
import getdist
import numpy as np
import pytest
from library_runs import NAMES, counted_chains, log_likelihood, perfect_run

import arviz_mcis as mcis

CHAINS = counted_chains()


def load_getdist(root):
    return getdist.loadMCSamples(root, no_cache=True)


def write(folder, chains):
    for number, (draws, counts) in enumerate(chains, 1):
        rows = np.c_[counts, -log_likelihood(draws), draws, draws.sum(axis=1)]
        np.savetxt(folder / f"run_{number}.txt", rows)
    (folder / "run.paramnames").write_text("a \\alpha\nb \\beta\ntotal* t\n")
    return str(folder / "run")


@pytest.mark.parametrize("load", [load_getdist, anesthetic.read_chains])
def test_counts_mean_what_the_repeated_rows_do(load, tmp_path):
    table = mcis.summary(mcis.from_weights(load(write(tmp_path, CHAINS))), round_to="none")
    steps = np.concatenate([np.repeat(*chain, axis=0) for chain in CHAINS])
    plain = mcis.from_weights(steps, weights=np.ones(len(steps)), var_names=NAMES)
    expected = mcis.summary(plain, round_to="none")
    assert list(table.index) == [*NAMES, "total"]
    np.testing.assert_allclose(table["mean"][NAMES], expected["mean"])
    # Each is an estimate from an autocorrelation time, good to about a tenth.
    np.testing.assert_allclose(table["mcse_mean"][NAMES], expected["mcse_mean"], rtol=0.3)


@pytest.mark.parametrize("load", [load_getdist, anesthetic.read_chains])
def test_a_short_chain_that_sits_elsewhere_is_noticed(load, tmp_path):
    (draws, counts), *others = CHAINS
    with pytest.warns(mcis.MCISWarning, match="chains disagree"):
        mcis.from_weights(load(write(tmp_path, [(draws[:100] + 2, counts[:100]), *others])))


def test_what_getdist_cut_off_stays_out(tmp_path):
    samples = load_getdist(write(tmp_path, CHAINS))
    samples.filter(samples.getParams().a > 0)
    found = mcis.summary(mcis.from_weights(samples, var_names=["b"]), round_to="none")
    assert found["mean"].to_dict() == pytest.approx({"b": samples.mean("b")})


def test_a_nested_run_in_getdists_format_gets_the_errors_of_one():
    table = perfect_run(seed=1)
    samples = getdist.MCSamples(
        samples=table[NAMES].to_numpy(),
        weights=table.get_weights(),
        loglikes=-table["logL"].to_numpy(),
        names=NAMES,
    )
    found = mcis.summary(mcis.from_weights(samples), round_to="none")
    expected = mcis.summary(mcis.from_nested(table), round_to="none")
    np.testing.assert_allclose(found["mcse_sd"], expected["mcse_sd"], rtol=0.02)


def test_weights_are_not_applied_twice_and_must_not_be_negative():
    draws, counts = CHAINS[0]
    with pytest.raises(mcis.MCISError, match="its own weights"):
        mcis.from_weights(getdist.MCSamples(samples=draws, weights=counts), weights=counts)
    with pytest.raises(mcis.MCISError, match="negative"):
        mcis.from_weights(anesthetic.MCMCSamples(draws, weights=counts - 2))
