"""Reasons to doubt that a trace follows the model. docs/evidence.md lists them."""

import numpy as np
import xarray as xr
from scipy import special

from arviz_mcis.checks.run import NOISE
from arviz_mcis.checks.trace import MODEL_MATCH, STORED_DENSITY
from arviz_mcis.checks.weights import NECK, fresh_neck_check, neck_level
from arviz_mcis.core.weights import kish_ess, normalize
from arviz_mcis.data import format as fmt
from arviz_mcis.data.weights import Check
from arviz_mcis.fitting.noise import LUCK
from arviz_mcis.weighting.lais.field import FieldFit, Fit
from arviz_mcis.weighting.lais.fresh import Fresh
from arviz_mcis.weighting.lais.trace import Trace
from arviz_mcis.weighting.request import Request

# A doubt only drops the bridge. A stricter limit costs precision, and a looser one risks bias;
# examples/benchmarks/evidence.py shows both.
_MAX_R_HAT = 1.1
#: The least ESS of a trace, and of its log density where the target has a neck.
_MIN_ESS, _MIN_NECK_ESS = 50, 400
#: The shares of draws that may have diverged, and that may look like warm-up.
_MAX_DIVERGING, _MAX_UNSETTLED = 0.0025, 0.005
#: The mass that may lie beyond the draws of a field's hyperparameter: sound chains leave up to
#: about one over their ESS there.
_MAX_BEYOND = 0.02
#: The mass that may lie this many times as far out, near the end of what the field was fitted to.
_MAX_FAR, _FAR = 0.005, 1.5
#: Fewer effective fresh points do not locate the posterior.
_MIN_LOCATING_ESS = 20
#: Stored log densities are compared between these quantiles, up to single precision.
_BULK, _ROUNDING = (0.1, 0.9), 1e-5


def approximation(request: Request) -> str | None:
    """Return why the draws are known to be approximate, if they are."""
    if fmt.RESAMPLED_ATTR in request.groups["posterior"].attrs:
        return "The draws are a resample."
    if request.is_recorded and not request.record.exact:
        return "The chain has no accept step."
    return None


def randomness(trace: Trace) -> str | None:
    """Return why a bridge is biased if the model is random: a chain favours its lucky values."""
    if trace.noise <= NOISE.limit:
        return None
    return f"The log density is random, with a standard deviation of about {trace.noise:.2g}."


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
    if mixing is not None and mixing.ess < _MIN_ESS:
        return f"The chains hold only about {mixing.ess:.0f} effective draws."
    if (count := int((~trace.settled).sum())) > _MAX_UNSETTLED * trace.settled.size:
        return f"{count} draws lie far out, as if warm-up had been left in the trace."
    if count := divergences(request):
        return f"{count} transitions diverged, so the draws may miss a region."
    return None


def missed_neck(trace: Trace, fit: Fit) -> str | None:
    """Return why the chains may have stopped short of a funnel's end, if they may.

    The log density of any long field ranges as widely as in a funnel, since its scale enters once
    for each value. So there the model is asked what lies beyond the draws.
    """
    if isinstance(fit, FieldFit):
        if (mass := fit.mass_beyond(1)) < _MAX_BEYOND:
            return None
        return f"About {mass:.0%} of the mass lies beyond every draw of a hyperparameter."
    values = trace.log_density - np.median(trace.log_density, axis=1, keepdims=True)
    level = neck_level(values, normalize(np.zeros(values.shape)), trace.points.shape[2])
    ess = values.size / trace.times[-1]
    if level is not None and ess < _MIN_NECK_ESS:
        return f"The chains move slowly through a funnel ({ess:.0f} effective draws)."
    return None


def neck_check(fit: Fit, fresh: Fresh, reached: bool) -> Check:
    """Ask that the `fresh` points of `fit` fill any neck, which the chains `reached` or not."""
    if isinstance(fit, FieldFit) and (mass := fit.mass_beyond(_FAR)) > _MAX_FAR:
        return NECK.failed(mass)
    return fresh_neck_check(fresh.log_weight, fresh.log_target, fresh.points.shape[1], reached)


def match_check(trace: Trace, fresh: Fresh, unexplained: bool) -> Check:
    """Notice a trace of another model.

    `unexplained` says that the draws differ from the fresh points, though they seem to have mixed.
    """
    if unexplained and (distance := _distance(trace, fresh)) > 1:
        return (MODEL_MATCH.failed if distance > MODEL_MATCH.limit else MODEL_MATCH.noted)(distance)
    if (spread := _stored_disagreement(trace)) > STORED_DENSITY.limit:
        return (STORED_DENSITY.failed if unexplained else STORED_DENSITY.noted)(spread)
    return MODEL_MATCH.passed(0)


def _distance(trace: Trace, fresh: Fresh) -> float:
    """Return the largest shift of a mean in sds, or excess of the draws' sd over the model's."""
    weight = normalize(fresh.log_weight)
    if kish_ess(weight) < _MIN_LOCATING_ESS:
        return 0.0  # So few points fail `mean_weight`.
    mean = weight @ fresh.points
    sd = np.sqrt(weight @ (fresh.points - mean) ** 2) + np.finfo(float).tiny
    low, middle, high = np.quantile(trace.points, special.ndtr([-1, 0, 1]), axis=(0, 1))
    shift = np.abs(middle - mean) / sd
    excess = ((high - low) / sd - 1) / 2
    return float(max(shift.max(), excess.max()))


def _stored_disagreement(trace: Trace) -> float:
    """Return how much the stored log density varies about the model's, up to sign and rounding."""
    stored = trace.stored_log_density
    if stored is None or not np.isfinite(stored).all():
        return 0.0
    gaps = [np.quantile(trace.log_density - sign * stored, _BULK) for sign in (1, -1)]
    explained = _ROUNDING * np.abs(np.median(stored)) + 2 * LUCK * trace.noise
    return float(min(np.ptp(gap) for gap in gaps) / 2 - explained)
