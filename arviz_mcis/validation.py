"""Checks of arguments, and the limits on dimension and size."""

import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np

from arviz_mcis.aliases import Array, Seed
from arviz_mcis.errors import InputError, InputTypeError

#: Every chain keeps dense d x d matrices.
MAX_DIMENSION = 5_000
#: Numbers in one array of points, 16 GB as float64.
MAX_VALUES = 2_000_000_000
#: Points in one weighted sample.
MAX_POINTS = 200_000_000
#: Fewer points than this give no usable error bar.
MIN_POINTS = 20
#: How far the correlations of a symmetric matrix may differ, as after rounding to float32.
_SYMMETRY = 1e-5


def check_size(points: int, dim: int) -> None:
    """Refuse a problem past the stated limits, before anything is allocated for it."""
    if dim > MAX_DIMENSION:
        raise InputError(
            f"The model has {dim:,} dimensions, past the limit of {MAX_DIMENSION:,}. Marginalise "
            "some parameters, or sample with NUTS and summarise with ArviZ."
        )
    if points > MAX_POINTS or points * dim > MAX_VALUES:
        raise InputError(
            f"{points:,} draws of {dim:,} values each are past the limit of {MAX_POINTS:,} draws "
            f"and {MAX_VALUES:,} values. Use fewer draws or chains."
        )


def check_enough(points: int) -> None:
    """Refuse a sample too small for an error bar."""
    if points < MIN_POINTS:
        raise InputError(
            f"Too few draws: got {points}, and at least {MIN_POINTS} are needed. Sample for longer."
        )


def as_count(name: str, value: Any, minimum: int = 1, maximum: float = np.inf) -> int:
    """Return `value` as an int from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise InputTypeError(f"`{name}` must be a whole number, got {value!r}.")
    if int(value) < minimum:
        raise InputError(f"`{name}` must be at least {minimum}, got {value}.")
    if int(value) > maximum:
        raise InputError(f"`{name}={value:_}` is past the limit of {maximum:,}. Lower it.")
    return int(value)


def as_positive(name: str, value: Any) -> float:
    """Return `value` as a finite float above zero."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise InputTypeError(f"`{name}` must be a number, got {value!r}.")
    if not 0 < float(value) < np.inf:
        raise InputError(f"`{name}` must be positive and finite, got {value}.")
    return float(value)


def as_floats(name: str, value: Any) -> Array:
    """Return `value` as a float64 array, which may share memory with it. Masked entries are NaN."""
    try:
        value = unmasked(value)
        if np.iscomplexobj(value):
            raise TypeError("it holds complex numbers")
        return np.asarray(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputTypeError(
            f"`{name}` must be a rectangular array of real numbers: {error}."
        ) from error


def unmasked(value: Any) -> Any:
    """Put NaN in the masked entries of an array, or of the arrays in nested lists.

    `numpy.asarray` drops a mask, and so reveals whatever filler lay under it.
    """
    if isinstance(value, np.ma.MaskedArray):
        return np.where(value.mask, np.nan, value.data) if value.mask.any() else value.data
    return [unmasked(item) for item in value] if _may_nest_masks(value) else value


def masked_entries(value: Any) -> Any:
    """Return which entries of an array, or of nested lists of arrays, are masked. False if none."""
    if isinstance(value, np.ma.MaskedArray):
        return np.ma.getmaskarray(value)
    masks = [masked_entries(item) for item in value] if _may_nest_masks(value) else []
    return np.array(np.broadcast_arrays(*masks)) if any(map(np.any, masks)) else False


def _may_nest_masks(value: Any) -> bool:
    """Whether `value` is a list that holds masked arrays or further lists."""
    return isinstance(value, (list, tuple)) and any(
        issubclass(kind, (np.ma.MaskedArray, list, tuple)) for kind in set(map(type, value))
    )


def check_choice(name: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not among `choices`, and list them."""
    valid = list(choices)
    if not any(value is choice or (isinstance(value, str) and value == choice) for choice in valid):
        raise InputError(f"Unknown {name} {value!r}. Choose from {', '.join(map(repr, valid))}.")


def as_generator(random_seed: Seed) -> np.random.Generator:
    """Return the generator that `random_seed` stands for."""
    if isinstance(random_seed, np.random.SeedSequence):
        # Spawning advances a sequence, which would change the caller's.
        random_seed = np.random.SeedSequence(random_seed.entropy, spawn_key=random_seed.spawn_key)
    try:
        generator = np.random.default_rng(random_seed)
    except (TypeError, ValueError) as error:
        raise InputError(
            "`random_seed` must be None, a non-negative integer or a numpy Generator, got "
            f"{random_seed!r}."
        ) from error
    return np.random.default_rng(generator.integers(2**63, size=4))


def as_cholesky(name: str, covariance: Array) -> Array:
    """Return the lower Cholesky factors of covariance matrices ``(..., d, d)``."""
    remedy = "Pass the proposal's covariance matrix, not its Cholesky factor or its precision."
    variance = np.diagonal(covariance, axis1=-2, axis2=-1)
    if np.isfinite(covariance).all() and (variance > 0).all():
        size = np.sqrt(variance[..., :, None] * variance[..., None, :])
        if (np.abs(covariance - np.swapaxes(covariance, -1, -2)) > _SYMMETRY * size).any():
            raise InputError(f"`{name}` is not symmetric, so not positive definite. {remedy}")
        try:
            return np.linalg.cholesky(covariance)
        except np.linalg.LinAlgError:
            pass
    raise InputError(f"`{name}` is not positive definite. {remedy}")


def check_log_weights(log_weight: Array, name: str = "log weights") -> None:
    """Refuse log weights that hold NaN or +inf, or are all -inf."""
    for label, bad in (("NaN", np.isnan(log_weight)), ("+inf", np.isposinf(log_weight))):
        if bad.any():
            raise InputError(
                f"{int(bad.sum())} of {bad.size} {name} are {label}. Fix the computation behind "
                "them, or give those points weight 0 (log weight -inf)."
            )
    if not np.isfinite(log_weight).any():
        raise InputError(
            f"All {log_weight.size} weights are zero, so no point lies in the target's support. "
            "Check the log density, and draw points nearer to the posterior."
        )
