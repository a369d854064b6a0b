"""Whether a trace can be trusted to follow the model, and whether its evidence can be."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import special

from arviz_mcis.aliases import Array
from arviz_mcis.core.bridge import Bridge, imbalance
from arviz_mcis.core.pareto import fit_tail
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.weights import Check
from arviz_mcis.weighting.lais.fresh import Fresh
from arviz_mcis.weighting.lais.trace import Trace
from arviz_mcis.weighting.request import Request

_MAX_R_HAT = 1.1
_MIN_CHAIN_ESS = 50
_MIN_OVERLAP = 40
_MAX_GAP = 4.0
#: A neck is the densest so much of the mass. A trace needs this ESS of its log density to be
#: trusted there, and fresh points this share of what exact draws would put there.
_NECK_MASS, _MIN_NECK_ESS, _MIN_NECK_COVER = 0.01, 400, 0.7
_MAX_MISSED = 0.003
_MAX_DIVERGING, _MAX_UNSETTLED = 0.0025, 0.005
#: How often the balance of a faithful trace may be doubted.
_FALSE_ALARMS = 5e-4
_MAX_COORDINATES = 100
_MORE = "Sample for longer and raise `draws`, or reparameterise the model."


class Bridged(NamedTuple):
    """A bridge, the log ratios that it was made from, and its fresh points' `rows`."""

    bridge: Bridge
    trace_ratio: Array
    fresh_ratio: Array
    rows: Array


def approximation(request: Request) -> str | None:
    """Return why the draws are known to be approximate, if they are."""
    if fmt.RESAMPLED_ATTR in request.groups["posterior"].attrs:
        return "The draws are a resample."
    if request.is_recorded and not request.record.exact:
        return "The chain has no accept step."
    return None


def divergences(request: Request) -> int:
    """Return the number of divergent transitions, or 0 if they are too rare to matter."""
    diverging = request.groups.get("sample_stats", xr.Dataset()).get("diverging")
    if diverging is None or not float(diverging.mean()) > _MAX_DIVERGING:
        return 0
    return int(diverging.sum())


def poor_mixing(request: Request, trace: Trace) -> str | None:
    """Return why the chains cannot be taken to have converged, if they cannot."""
    mixing = request.mixing
    if mixing is not None and mixing.r_hat > _MAX_R_HAT:
        return f"The chains disagree (R-hat {mixing.r_hat:.2f})."
    if mixing is not None and mixing.ess < _MIN_CHAIN_ESS:
        return f"The chains hold only about {mixing.ess:.0f} effective draws."
    if (count := int((~trace.settled).sum())) > _MAX_UNSETTLED * trace.settled.size:
        return f"{count} draws lie far out, as if warm-up had been left in the trace."
    if count := divergences(request):
        return f"{count} transitions diverged, so the draws may miss a region."
    values = trace.log_density - np.median(trace.log_density, axis=1, keepdims=True)
    if _has_neck(np.quantile(values, [0.5, 1 - _NECK_MASS]), trace.points.shape[2]):
        ess = values.size / trace.times[-1]
        if ess < _MIN_NECK_ESS:
            return f"The chains move slowly through a funnel ({ess:.0f} effective draws)."
    return None


def _has_neck(quantiles: Array, dim: int) -> bool:
    """Whether the log density reaches further above its median than a log-concave one can."""
    return bool(quantiles[1] - quantiles[0] > 2.3 * dim**0.5 + 0.5)


def _neck_check(log_weight: Array, log_density: Array, dim: int, reached: bool) -> Check:
    """Ask that weights do not climb into a neck: the mean weight misses what lies beyond."""
    order = np.argsort(log_density, axis=None)
    mass = normalize(log_weight).ravel()[order].cumsum()
    rows = np.searchsorted(mass, [0.5, 1 - _NECK_MASS])
    cover = float((order.size - rows[1]) / order.size / _NECK_MASS)
    covered = reached and cover >= _MIN_NECK_COVER
    if covered or not _has_neck(log_density.ravel()[order[rows]], dim):
        return Check("neck", cover, "ok", "The fresh points reach the densest part.")
    advice = (
        "The posterior has a narrow neck that few points reach, so mass is probably missing. "
        "Reparameterise the model: non-centred, if it is hierarchical."
    )
    return Check("neck", cover, "fail", advice)


def balance_check(trace: Trace, fresh: Fresh, bridged: Bridged) -> Check:
    """Test whether the draws follow the model, on bounded statistics that both samples weigh."""
    columns = np.s_[..., :: -(-trace.points.shape[2] // _MAX_COORDINATES)]
    ours = _statistics(
        trace.halves(trace.points[columns]), trace.halves(trace.log_density), bridged.trace_ratio
    )
    rows = bridged.rows
    theirs = _statistics(fresh.points[columns][rows], fresh.log_target[rows], bridged.fresh_ratio)
    flat = ours.reshape(len(ours), -1)
    center, spread = flat.mean(axis=1), flat.std(axis=1) + 1e-12

    def bounded(values: Array) -> Array:
        shape = (-1,) + (1,) * (values.ndim - 1)
        scores = np.clip((values - center.reshape(shape)) / spread.reshape(shape), -3, 3)
        return np.r_[scores, np.abs(scores[:-2])]

    scores = imbalance(bridged.bridge, bounded(ours), bounded(theirs))
    # Standard errors from a short trace are themselves noisy, hence Student's quantile.
    df = max(min(bridged.bridge.overlap, trace.log_density.size / trace.times.max()) / 5, 5)
    limit = -special.stdtrit(df, _FALSE_ALARMS / scores.size / 2)
    worst = float(np.abs(scores).max())
    if worst < limit:
        return Check("balance", worst, "ok", "The draws agree with the fresh points.", "evidence")
    advice = (
        f"The draws do not follow the model: they differ from the fresh points by {worst:.0f} "
        "standard errors."
    )
    return Check("balance", worst, "note", advice, "evidence")


def _statistics(points: Array, log_density: Array, log_ratio: Array) -> Array:
    half = np.zeros(log_ratio.shape)
    half[1] = 1.0
    return np.r_[np.moveaxis(points, -1, 0), [log_density, log_ratio, half]]


def gap_check(fresh: Fresh, bridge: Bridge) -> Check:
    """Compare the bridge with the mean weight, which does not rely on the draws."""
    estimate, mcse = fresh.evidence()
    gap = estimate - bridge.log_evidence
    score = gap / np.hypot(mcse, bridge.mcse)
    size = f"The fresh points alone give a log evidence {gap:+.2g} from the bridge's"
    if abs(score) < _MAX_GAP:
        return Check("bridge_gap", gap, "ok", f"{size}, which noise explains.", "evidence")
    if score < 0 and _tail_check(fresh.log_weight).verdict == "fail":
        return Check("bridge_gap", gap, "ok", f"{size}, as uneven weights do.", "evidence")
    return Check("bridge_gap", gap, "note", f"{size}, which noise does not explain.", "evidence")


def reach_check(trace: Trace, fresh: Fresh, bridge: Bridge) -> Check:
    """Look for mass that lies beyond every draw and that the surrogates lack too.

    The bridge misses it. That is the fate of a funnel's neck, which a sampler fails to enter.
    """
    draws = np.c_[trace.points.reshape(-1, trace.points.shape[2]), trace.log_density.ravel()]
    weight = normalize(fresh.log_weight)
    heavy = np.flatnonzero(weight > 2 / weight.size)
    values = np.c_[fresh.points[heavy], fresh.log_target[heavy]]
    beyond = np.c_[values < draws.min(axis=0), values > draws.max(axis=0)]
    excess = beyond * (weight[heavy, None] - 2 / weight.size)
    # One heavy point lies beyond the draws in some direction by chance.
    missed = float((excess.sum(axis=0) - excess.max(axis=0, initial=0.0)).max())
    if missed < max(bridge.mcse / 2, _MAX_MISSED):
        return Check("reach", missed, "ok", "The draws reach into the tails.", "evidence")
    advice = f"At least {missed:.1%} of the mass lies beyond every draw, as in a funnel's neck."
    return Check("reach", missed, "note", advice, "evidence")


def overlap_check(bridge: Bridge) -> Check:
    """Judge how many points the bridge rests on."""
    if bridge.overlap >= _MIN_OVERLAP:
        advice = "The draws and the fresh points overlap well."
        return Check("bridge", bridge.overlap, "ok", advice, "evidence")
    advice = f"The bridge rests on only about {bridge.overlap:.0f} effective points. {_MORE}"
    return Check("bridge", bridge.overlap, "fail", advice, "evidence")


def mean_weight_checks(
    log_weight: Array, log_density: Array, dim: int, reached: bool = True
) -> tuple[Check, ...]:
    """Judge an evidence that rests on the fresh points alone.

    `reached` says whether the draws reached the tails. If not, a neck is not trusted to end where
    the fresh points do.
    """
    return _tail_check(log_weight), _neck_check(log_weight, log_density, dim, reached)


def _tail_check(log_weight: Array) -> Check:
    """Judge the mean weight, which nothing bounds, more strictly than weighted summaries."""
    weight = normalize(log_weight)
    k, ess = fit_tail(weight).k, kish_ess(weight)
    limit = 0.7 if ess > weight.size / 2 else 0.6
    if ess >= max(150, 0.05 * weight.size) and (not k > limit or weight.max() ** 2 * ess < 0.05):
        return Check("mean_weight", ess, "ok", "The fresh points cover the posterior.", "evidence")
    advice = (
        f"The fresh points alone cover the posterior too poorly for an evidence (Pareto k {k:.2f}, "
        f"{ess:.0f} effective points). {_MORE}"
    )
    return Check("mean_weight", ess, "fail", advice, "evidence")


def match_check(trace: Trace, fresh: Fresh, stray: bool) -> Check:
    """Notice a trace of another model. `stray` says that the draws failed the balance test."""
    remedy = (
        "Pass the model and data that were sampled. If the draws are only approximate, as ADVI's "
        "are, prefer the weighted summaries."
    )
    if stray and (distance := _distance(trace, fresh)) > 1:
        advice = f"The trace does not match the model: it lies {distance:.2g} sd off. {remedy}"
        return Check(
            "model_match", distance, "fail" if distance > 3 else "note", advice, "evidence"
        )
    if (spread := _stored_disagreement(trace)) > 0.05:
        advice = (
            "The trace may not match the model: the log density that the sampler stored differs "
            f"from the model's, by {spread:.2g} from draw to draw. Pass the model and data that "
            "were sampled. The same model in other coordinates, as in Stan, is harmless."
        )
        return Check("model_match", spread, "fail" if stray else "note", advice, "evidence")
    return Check("model_match", 0.0, "ok", "Nothing suggests another model.", "evidence")


def _distance(trace: Trace, fresh: Fresh) -> float:
    """Return the largest shift of a mean in sds, or excess of the draws' sd over the model's."""
    weight, draws = normalize(fresh.log_weight), trace.points.reshape(-1, trace.points.shape[2])
    if kish_ess(weight) < 20:
        return 0.0
    mean = weight @ fresh.points
    sd = np.sqrt(weight @ (fresh.points - mean) ** 2) + 1e-300
    low, middle, high = np.quantile(draws, special.ndtr([-1, 0, 1]), axis=0)
    return float(max((np.abs(middle - mean) / sd).max(), ((high - low) / 2 / sd).max() - 0.5))


def _stored_disagreement(trace: Trace) -> float:
    """Return how much the stored log density varies about the model's, up to sign and rounding."""
    stored = trace.stored_log_density
    if stored is None or not np.isfinite(stored).all():
        return 0.0
    gaps = [np.quantile(trace.log_density - sign * stored, [0.1, 0.9]) for sign in (1, -1)]
    return float(min(np.ptp(gap) for gap in gaps) / 2 - 1e-5 * np.abs(np.median(stored)))
