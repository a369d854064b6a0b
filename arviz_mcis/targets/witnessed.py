"""Evaluate a model at a few points of a trace, to see whether it is the model of that trace."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from arviz_mcis.aliases import Array
from arviz_mcis.data.evaluated import checksum
from arviz_mcis.data.witness import Witness
from arviz_mcis.errors import MCISWarning
from arviz_mcis.runtime.workers import Workers
from arviz_mcis.targets import mismatch
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.targets.engine import Engine
from arviz_mcis.targets.function import FunctionDensity

#: Checksums within this share of each other are of the same point, though kept in float32.
_SAME_POINT = 1e-5
#: A noisy model is evaluated so many times at each point, and may be off by so many of the
#: standard deviations that this shows. Sound ones then fail about once in 10**5 tries.
_REPEATS, _NOISE_SDS = 4, 4
#: Standard errors by which shifted draws must fit better, and the largest shift that is tried.
_CRITICAL_Z, _MAX_SHIFT_IN_SDS = 5, 0.5


class Verdict(NamedTuple):
    """The `cause` of a mismatch, or else the constant by which the model exceeds the witness."""

    cause: str | None = None
    constant: float = 0.0


def compare_log_density(density: Density, witness: Witness, has_data: bool) -> Verdict | None:
    """Compare the model with `witness`. Return None if the two are not densities of one space.

    A trace that `has_data` was not sampled from a plain function.
    """
    points = points_at(density, witness.draws)
    if witness.checksum is None:
        return _compare_with_sampler(density, witness, points)
    is_same = np.isclose(checksum(points), witness.checksum, _SAME_POINT, 0)
    if is_same.mean() > 1 / 2:
        return compare_at(density, witness, points)
    is_untransformed = _is_untransformed(density, witness)
    if isinstance(density, FunctionDensity):
        # It knows nothing of the Jacobian that the stored values may have.
        return compare_at(density, witness, points) if is_untransformed else None
    if is_untransformed and not has_data:
        log_jacobian = density.log_jacobian(points)
        return None if log_jacobian is None else compare_at(density, witness, points, log_jacobian)
    return compare_at(density, witness, points)


def compare_at(
    density: Density, witness: Witness, points: Array, log_jacobian: Array | float = 0.0
) -> Verdict:
    """Compare the model at `points`, less `log_jacobian`, with values that we stored."""
    ours = _evaluate(density, points)
    return _verdict(density, witness, points, ours, [ours.log_density - log_jacobian])


def _compare_with_sampler(density: Density, witness: Witness, points: Array) -> Verdict | None:
    ours = _evaluate(density, points)
    verdict = None
    for form in density.as_stored_by(witness.sampler, witness.draws, points, ours.log_density):
        found = _verdict(density, witness, points, ours, [form, -form])
        if found.cause is None:
            return Verdict()
        verdict = verdict or found
    return verdict


def _verdict(
    density: Density, witness: Witness, points: Array, ours: Evaluation, forms: Sequence[Array]
) -> Verdict:
    """Accept the model if one of the `forms` of its log density is the stored one."""
    stored = witness.log_density
    gaps = (mismatch.shift_and_spread(form - stored) for form in forms)
    shift, spread = min(gaps, key=lambda gap: gap[1])
    free = witness.draws[[name for name in density.blocks if name in witness.draws]]
    tolerance = mismatch.rounding_gap(free or witness.draws, [stored, ours.log_density])
    if spread > tolerance:
        tolerance += density.rounding(points) + _NOISE_SDS * _noise(density, points, ours)
    if spread <= tolerance:
        return Verdict(None, shift if abs(shift) > tolerance else 0.0)
    if spread == np.inf:
        lost = int((~np.isfinite(ours.log_density)).sum())
        return Verdict(f"it gives no density to {lost} of {len(points)} draws that were tried")
    return Verdict(
        f"its log density differs from the stored one by amounts that vary by {spread:.2g} from "
        "draw to draw"
    )


def _noise(density: Density, points: Array, first: Evaluation) -> float:
    """Return the sd of the gap between two evaluations at one point, as of a simulator's."""
    values = [np.fmax(first.log_density, -np.inf)]
    while len(values) < _REPEATS:
        values.append(np.fmax(_evaluate(density, points).log_density, -np.inf))
        if np.array_equal(values[0], values[-1]):
            return 0.0
    finite = np.isfinite(values)
    if (finite != finite[0]).any():
        return np.inf
    return float(np.sqrt(2 * np.var(np.array(values)[:, finite[0]], axis=0, ddof=1).mean()))


def _is_untransformed(density: Density, witness: Witness) -> bool:
    """Whether the stored values are a density of the parameters on their own scale."""
    draws, count = witness.unedited, witness.log_density.size
    assert draws is not None and witness.checksum is not None
    names = [name for name in density.blocks if name in draws] or list(map(str, draws))
    total = sum(checksum(draws[name].to_numpy().reshape(count, -1)) for name in names)
    return np.allclose(total, witness.checksum, _SAME_POINT, 0)


def other_derived(density: Density, draws: xr.Dataset) -> str | None:
    """Compare the variables that the model derives from `draws` with the stored ones."""
    assert density.labels is not None
    points = points_at(density, draws)
    again = density.to_dataset(points[None], _evaluate(density, points).outputs[None])
    derived = again.drop_vars(list(density.blocks), errors="ignore")
    return mismatch.other_values(draws, derived, density.labels)


def lies_elsewhere(density: Density, draws: xr.Dataset) -> bool:
    """Whether `draws` would fit the model better if they were all shifted.

    No shift raises the mean log density of a posterior's own draws: it falls by a Kullback-Leibler
    divergence. One half of the draws chooses the shift, and the other tests it.
    """
    points, copies = np.unique(points_at(density, draws), axis=0, return_counts=True)
    log_density = _evaluate(density, points).log_density
    inside = np.isfinite(log_density)
    if copies[inside].sum() < copies.sum() / 2:
        return True
    # The split is the same in every call, and takes nothing from the caller's random numbers.
    order = np.random.default_rng(0).permutation(np.flatnonzero(inside))
    first, second = (np.repeat(half, copies[half]) for half in np.array_split(order, 2))
    count = second.size / copies[second].mean() if second.size else 0  # Kish's ESS.
    if count < _CRITICAL_Z**2 or not (sd := log_density[first].std()):
        return False
    uphill = (log_density[first] - log_density[first].mean()) / sd
    shift = _MAX_SHIFT_IN_SDS * uphill @ points[first] / first.size
    gain = _evaluate(density, points[second] + shift).log_density - log_density[second]
    if not np.isfinite(gain).all():
        return False
    return bool(gain.mean() > _CRITICAL_Z * gain.std() / np.sqrt(count))


def points_at(density: Density, draws: xr.Dataset) -> Array:
    """Return one chain of `draws` as points ``(n, d)``."""
    # Whatever reads all the draws tells of those that were rounded.
    with warnings.catch_warnings(action="ignore", category=MCISWarning), np.errstate(all="ignore"):
        return density.unconstrain(draws)[0]


def _evaluate(density: Density, points: Array) -> Evaluation:
    """Evaluate `points` in this process. Those that are not finite have no density."""
    finite = np.isfinite(points).all(axis=1)
    log_density = np.full(len(points), -np.inf)
    outputs = np.full((len(points), density.output_size), np.nan)
    states = Engine(Workers(density, cores=1)).evaluate(points[finite], keep_nan=True)
    log_density[finite], outputs[finite] = states.log_density, states.outputs
    return Evaluation(log_density, outputs)
