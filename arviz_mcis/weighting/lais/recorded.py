"""The papers' own layered importance sampling: fresh points from the recorded kernels."""

from dataclasses import replace
from functools import partial

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.core.variance import ErrorModel
from arviz_mcis.data.record import Record, kernel_log_density, local_share
from arviz_mcis.errors import InputError
from arviz_mcis.runtime.threads import map_threads
from arviz_mcis.weighting.mcis.mixture import gaussian_mixture, stride_for

#: Pairs of a point and a component that are affordable, and the components always allowed.
_BUDGET = (1e9, 10_000)


def redraw(record: Record, count: int, rng: np.random.Generator) -> Record:
    """Return a record of about `count` new proposals from evenly spaced kernels, not evaluated."""
    if record.center is None or record.scale is None:
        raise InputError(
            "The trace does not hold its kernel, which was a function or a curved fit, so no "
            'points can be drawn from it. Use `kernel="fitted"`.'
        )
    chains, draws, _ = record.center.shape
    each = max(count // chains, 1)
    center = record.center[:, np.arange(each) * draws // each]
    points = center + rng.standard_normal(center.shape) @ record.scale.transpose(0, 2, 1)
    for row, part in zip(points, record.global_part, strict=False):
        if part.weight.size:
            chosen = rng.random(each) >= local_share(part)
            row[chosen] = part.sample(int(chosen.sum()), rng)
    log_proposal = kernel_log_density(points, center, record.scale, record.global_part)
    unknown = np.full((chains, each), np.nan)
    blank = Record(points, unknown, log_proposal, center=center, scale=record.scale)
    return replace(blank, global_part=record.global_part)


def recorded_weights(record: Record, cores: int | None) -> tuple[Array, ErrorModel]:
    """Weight by the whole mixture. No state depends on these points, so it needs no correction."""
    assert record.center is not None
    stride = stride_for(record.center, max(int(_BUDGET[0] / record.log_density.size), _BUDGET[1]))
    mixture = gaussian_mixture(record, stride, True, partial(map_threads, cores), lambda _: None)
    assert mixture.published is not None
    log_weight = record.log_target - mixture.published
    if mixture.partner is None:
        return log_weight, ErrorModel("independent")
    return log_weight, ErrorModel("stratified", partner=mixture.partner)
