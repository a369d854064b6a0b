"""Whether the points at which a model failed hold any of the posterior's mass.

We evaluate models far beyond their mass, where sound ones overflow, so the engine drops such
points. Their own density is unknown, so the mass just inside the edge of their region stands for
that beyond it. Bisection finds that edge, and mostly shows at once that it lies far below all
draws. If not, the draws are moved a little, and the share that crosses the edge is counted.
"""

from dataclasses import replace

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.rule import Rule
from arviz_mcis.checks.run import NAN_LOG_DENSITY
from arviz_mcis.core.weights import normalize, systematic_indices
from arviz_mcis.data.weights import Check
from arviz_mcis.errors import warn
from arviz_mcis.targets.engine import Engine, States, is_droppable

FAILED_MASS = Rule(
    "failed_mass",
    measures="The posterior's estimated share where the model could not be evaluated",
    when="Fails above {limit}. A smaller share widens the evidence's error.",
    ok="The model failed only where the posterior has next to no mass.",
    problem="The model {cause} at {where}, where the posterior may have {value:.1%} of its mass.",
    remedy="Mend it there, or return -inf if those values are impossible.",
    limit=0.002,
)
MODEL_ERROR = replace(
    FAILED_MASS,
    name="model_error",
    measures="The same share, if the model raises an exception there or gives +inf",
    when="Fails. `sample` then raises an error that holds the draws.",
)
CANCELLATION = Rule(
    "cancellation",
    measures="Coordinates along which the log density turns into rounding error",
    when="A note. `failed_mass` tells whether that matters.",
    problem="Far out in {names} the log density is rounding error, so that region was left out.",
    footnote=True,
)
_DROPPED = replace(
    NAN_LOG_DENSITY, ok="The model failed at {value:.0f} of {size} points, which were left out."
)
_NOISE = replace(FAILED_MASS, remedy="Choose a prior that has less mass so far out.")
RULES = (FAILED_MASS, MODEL_ERROR, CANCELLATION)
FAILURE_NAMES = (NAN_LOG_DENSITY.name, *(rule.name for rule in RULES))

#: The failed points nearest to the draws that are traced back, and the halvings of the way to each.
_TRACED, _BISECTIONS = 6, 20
#: The draws among which the nearest is sought, and the most failed points that it is sought for.
_ANCHORS = 500
#: A proposal that has adapted to a wall still sends its defensive tenth there.
_UNDERSAMPLING = 10
#: Draws are moved in batches, up to a number that resolves an eighth of the limit.
_MOVED, _MOVED_TOGETHER = 4000, 500
#: A draw is stretched from the mean by this factor, and gets this share of another's deviation.
#: About as many then cross a wall in a normal or exponential tail as there is mass behind it.
_STRETCH, _JITTER = 1.1, 0.3
#: An edge lies in the bulk if it is higher than this share of the posterior.
_BULK = 0.9
_NAMED = 3


def failure_checks(
    engine: Engine, failed: Array, tried: int, draws: States, log_weight: Array | None = None
) -> tuple[Check, ...]:
    """Judge the points ``(k, d)`` that `failed` among so many that were `tried`.

    `draws` follow the posterior, once they have their `log_weight`.
    """
    checks = _fence_checks(engine)
    log_weight = np.zeros(len(draws.point)) if log_weight is None else log_weight.ravel()
    if not len(failed) or not np.isfinite(log_weight).any():
        return checks
    edges = _Edges(engine, draws, normalize(log_weight), tried)
    verdict = edges.judge(failed, outside=False)
    if verdict.verdict == "ok":
        outside = edges.judge(failed, outside=True)
        verdict = outside if outside.verdict == "fail" and not edges.met_nan else verdict
    count = NAN_LOG_DENSITY.noted if edges.met_nan else _DROPPED.passed
    return *checks, count(len(failed), size=tried), verdict


def weighted_failure_checks(engine: Engine, states: States, log_weight: Array) -> tuple[Check, ...]:
    """Judge the failures among weighted `states`, whose log density is NaN."""
    failed = states.point[np.isnan(states.log_density)]
    return failure_checks(engine, failed, len(states.point), states, log_weight)


def dropped_mass(checks: tuple[Check, ...]) -> float:
    """Return the share of the mass that may have been dropped with no failure of a check."""
    passed = (c.value for c in checks if c.name == FAILED_MASS.name and c.verdict == "ok")
    return max(passed, default=0.0)


def warn_of_nan(checks: tuple[Check, ...]) -> None:
    """Warn if the model gave NaN beside the posterior's mass."""
    if (count := NAN_LOG_DENSITY.find(checks)) is not None and count.verdict != "ok":
        warn(count.advice)


def _fence_checks(engine: Engine) -> tuple[Check, ...]:
    if engine.fence is None:
        return ()
    columns = engine.fence.columns
    names = [f"`{name}`" for name, block in engine.density.blocks.items() if columns[block].any()]
    return (CANCELLATION.noted(columns.sum(), names=", ".join(names[:_NAMED])),)


class _Edges:
    """Traces failed points back to the weighted `draws`.

    Attributes
    ----------
    met_nan : bool
        Whether the model itself gave NaN beside the mass.
    """

    def __init__(self, engine: Engine, draws: States, weight: Array, tried: int) -> None:
        self.met_nan = False
        self._engine = engine
        self._heights, self._weight, self._tried = draws.log_density, weight, tried
        rows = np.random.default_rng(0).permutation(systematic_indices(weight, _MOVED, 1 / 2))
        self._draws, self._anchors = draws.point[rows], draws.take(rows[:_ANCHORS])
        spread = self._draws.std(axis=0)
        self._spread = np.where(spread > 0, spread, 1)
        self._stop = engine.used + engine.spare

    def _is_outside(self, points: Array) -> Array:
        """Whether each of `points` seems to lie outside the support.

        A plain function states none, and often shows it by NaN where a parameter changes sign.
        """
        if self._engine.density.has_prior:
            return np.zeros(len(points), bool)
        is_positive, is_negative = (self._draws > 0).all(axis=0), (self._draws < 0).all(axis=0)
        return np.any((is_positive & (points < 0)) | (is_negative & (points > 0)), axis=1)

    def judge(self, failed: Array, outside: bool) -> Check:
        """Return the verdict on those of the `failed` points that are, or are not, `outside`."""
        failed = failed[np.isfinite(failed).all(axis=1) & (self._is_outside(failed) == outside)]
        if not len(failed):
            return FAILED_MASS.passed(0)
        rate = len(failed) / self._tried
        failed = failed[:: len(failed) // _ANCHORS + 1]
        edge, beyond = self._highest_edge(failed)
        level = self._share_below(edge)
        share = min(level, _UNDERSAMPLING * rate)
        if share > FAILED_MASS.limit:
            # Moved draws may miss a hole in a narrow mode, which the proposals did hit.
            share = min(share, max(self._crossing_share(outside), rate * (level > _BULK)))
        if share <= FAILED_MASS.limit:
            return FAILED_MASS.passed(share)
        rule, cause = self._cause_at(beyond)
        self.met_nan = rule is FAILED_MASS
        return rule.failed(share, cause=cause, where=self._describe(edge, failed))

    def _highest_edge(self, failed: Array) -> tuple[States, Array]:
        """Return the highest point found beside the `failed` ones, and its failing neighbour."""
        with np.errstate(over="ignore"):
            steps = ((self._anchors.point - point) / self._spread for point in failed)
            gaps = np.array([np.sum(step**2, axis=1) for step in steps])
        edges = []
        for row in np.argsort(gaps.min(axis=1))[:_TRACED]:
            edges.append(self._bisect(self._anchors.take([gaps[row].argmin()]), failed[row]))
            if self._engine.used >= self._stop or self._share_below(edges[-1][0]) > _BULK:
                break
        return max(edges, key=lambda pair: pair[0].log_density[0])

    def _share_below(self, state: States) -> float:
        """Return the posterior's share that is lower than `state`, or within a nat above it."""
        return float(self._weight[self._heights <= state.log_density[0] + 1].sum())

    def _bisect(self, inside: States, beyond: Array) -> tuple[States, Array]:
        """Close in on the edge between the two, unless it proves to lie below all mass."""
        for _ in range(_BISECTIONS):
            if self._engine.used >= self._stop or self._share_below(inside) < 1 / self._tried**2:
                break
            middle = self._engine.explore((inside.point + beyond) / 2, keep_nan=True)
            if np.isnan(middle.log_density[0]):
                beyond = middle.point[0]
            else:
                inside = middle
        return inside, beyond

    def _crossing_share(self, outside: bool) -> float:
        """Return the share of draws that fail after a short move, erring on the high side."""
        mean = self._draws.mean(axis=0)
        deviation = self._draws - mean
        moved = mean + _STRETCH * deviation + _JITTER * np.roll(deviation, 1, axis=0)
        moved = moved[: int(np.clip(self._stop - self._engine.used, 0, self._tried))]
        crossed = done = 0
        while done < len(moved) and crossed <= FAILED_MASS.limit * len(moved):
            states = self._engine.explore(moved[done : done + _MOVED_TOGETHER], keep_nan=True)
            is_failed = np.isnan(states.log_density) & (self._is_outside(states.point) == outside)
            crossed, done = crossed + int(is_failed.sum()), done + is_failed.size
        return (crossed + 1) / (done + 1)

    def _cause_at(self, point: Array) -> tuple[Rule, str]:
        engine = self._engine
        if engine.fence is not None and engine.fence.crossed(point):
            return _NOISE, "gives mere rounding error"
        found, error = engine.attempt(point[None])
        if is_droppable(error):
            return MODEL_ERROR, f"raises {error!r}"
        if error is not None:
            raise error
        if np.isposinf(found.log_density[0]):
            return MODEL_ERROR, "gives a log density of +inf"
        return FAILED_MASS, "gives NaN"

    def _describe(self, edge: States, failed: Array) -> str:
        """Name the variable in which the `failed` points stand out most, with its `edge`."""
        density = self._engine.density
        lean = np.median(np.abs(failed - self._anchors.point.mean(axis=0)), axis=0) / self._spread
        values = density.to_dataset(edge.point[None], edge.outputs[None])
        blocks = {name: block for name, block in density.blocks.items() if name in values}
        if not blocks:
            return "the draws"
        name = max(blocks, key=lambda name: lean[blocks[name]].max(initial=0))
        value = values[name].to_numpy()[0, 0].ravel()
        text = np.array2string(
            value.squeeze(), separator=", ", threshold=6, formatter={"all": "{:.3g}".format}
        )
        return f"`{name}` = {text}"
