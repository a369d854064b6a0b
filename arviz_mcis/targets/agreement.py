"""Check that workers give the values that this process gives.

Calls that run at once can spoil each other, as through a scratch file of fixed name. And a new
process lacks whatever was changed in an imported module. Neither need raise an exception. So some
points are evaluated again here, while the workers are idle.
"""

import math
import pickle
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.targets.density import Density, Evaluation

#: A gap in the log density that a solver's tolerance explains, and that moves no result.
_HARMLESS_GAP = 1e-3
#: How far rounding may move a long sum, as a share of it, in single and in double precision.
SINGLE_ROUNDING = 1e-4
_DOUBLE_ROUNDING = 1e-12
#: So many calls that any model would run them as compiled code.
_MANY_CALLS = 10**9
#: A gap is the model's own noise if repeats here vary by this share of it. A larger share would
#: refuse some noisy models by chance, and a smaller one excuse a fault by a solver's jitter.
_NOISE_SHARE = 1e-3
#: Repeats from which that noise is judged.
_REPEATS = 3

_CAUSES = (
    "Its calls may disturb each other, as through a scratch file of fixed name: give each call its "
    "own, with `tempfile`. Or it relies on something that a new process lacks, such as a variable "
    "that was changed in an imported module. Mend that, or leave out `cores` and `executor` to run "
    "it in this process."
)


class Transcript(NamedTuple):
    """What a worker's model answered in one task.

    Attributes
    ----------
    points : list of (n, d) arrays
    log_density : list of (n,) arrays
    sizes : set of int
        How many points the calls had.
    unanswered : list
        The points and the `gradient` argument of each call that raised.
    """

    points: list[Array]
    log_density: list[Array]
    sizes: set[int]
    unanswered: list[tuple[Array, bool]]


class _Transcribed:
    """Stands in for a density, and keeps its answers."""

    def __init__(self, density: Density, transcript: Transcript) -> None:
        self._density = density
        self.transcript = transcript

    def __getattr__(self, name: str) -> Any:
        return getattr(self._density, name)

    def for_calls(self, count: int) -> "_Transcribed":
        return _Transcribed(self._density.for_calls(count), self.transcript)

    def evaluate(self, points: Array, gradient: bool = False) -> Evaluation:
        return self._call(self._density.evaluate, points, gradient)

    def evaluate_batch(self, points: Array, gradient: bool = False) -> Evaluation:
        return self._call(self._density.evaluate_batch, points, gradient)

    def evaluate_each(self, points: Array, gradient: bool = False) -> Iterator[Evaluation]:
        answers = self._density.evaluate_each(points, gradient)
        for point in points:
            yield self._call(lambda *_: next(answers), point[None], gradient)

    def _call(self, method: Callable[..., Evaluation], points: Array, gradient: bool) -> Evaluation:
        self.transcript.unanswered.append((points, gradient))
        evaluation = method(points, gradient)
        self.transcript.unanswered.pop()
        self.transcript.sizes.add(len(points))
        self.transcript.points.append(points)
        self.transcript.log_density.append(evaluation.log_density)
        return evaluation


def transcribe(density: Density, job: tuple[Callable[[Any, Any], Any], Any]) -> tuple[Any, Any]:
    """In a worker, return the `Piece` that a function makes of a task, and its `Transcript`."""
    function, task = job
    transcribed = _Transcribed(density, Transcript([], [], set(), []))
    piece = function(transcribed, task)
    if piece.error is not None:
        piece = piece._replace(error=_portable(piece.error))
    points, log_density, sizes, unanswered = transcribed.transcript
    if points:  # One array travels faster than many.
        points, log_density = [np.concatenate(points)], [np.concatenate(log_density)]
    return piece, Transcript(points, log_density, sizes, unanswered)


def _portable(error: BaseException) -> BaseException:
    """Return `error` in a form that survives pickling, with its traceback as a note."""
    where = "".join(traceback.format_tb(error.__traceback__))
    try:
        pickle.loads(pickle.dumps(error))
    except Exception:  # Its class may fail in any way. The stand-in keeps its name and message.
        error = RuntimeError(repr(error))
    error.add_note(f"In the worker:\n{where}")
    return error


def check_values(density: Density, transcripts: Sequence[Transcript], count: int) -> None:
    """Evaluate `count` points of the `transcripts` again, and refuse a model that disagrees."""
    if count < 1 or not any(transcript.points for transcript in transcripts):
        return
    points = np.concatenate([part for each in transcripts for part in each.points])
    theirs = np.concatenate([part for each in transcripts for part in each.log_density])
    rows = _suspects(points, theirs, count)
    with np.errstate(all="ignore"):
        ours = density.evaluate_batch(points[rows]).log_density
        highest = np.max(theirs, where=np.isfinite(theirs), initial=-np.inf)
        agree = agrees(theirs[rows], ours, _HARMLESS_GAP + far_gap(theirs[rows], highest))
        for row, value in zip(rows[~agree], ours[~agree], strict=True):
            repeats = density.evaluate_batch(points[[row] * _REPEATS]).log_density
            if np.isclose(theirs[row], value, SINGLE_ROUNDING):
                sizes = {max(each.sizes) for each in transcripts if each.sizes}
                repeats = np.r_[repeats, roundings(density, points[row], sizes)[:, 0]]
            if _is_noise(theirs[row], np.r_[value, repeats]):
                return
            raise InputError(
                f"The model gave the log density {theirs[row]:.12g} in a worker, but gives "
                f"{value:.12g} in this process, at the point {points[row]}. So no result of this "
                f"run can be trusted. {_CAUSES}"
            )


def agrees(first: Array, second: Array, gap: Array | float) -> Array:
    """Whether values lie within `gap` of each other, apart from rounding in double precision.

    A weight feels the gap in nats, however large the log density. So single precision gets no
    allowance until the model has shown, by its `roundings`, that it needs one.
    """
    with np.errstate(invalid="ignore"):
        is_close = np.abs(first - second) <= gap + _DOUBLE_ROUNDING * np.abs(first)
    is_close &= np.isfinite(first) & np.isfinite(second)
    return is_close | (first == second) | (np.isnan(first) & np.isnan(second))


def far_gap(log_density: Array, highest: float) -> Array:
    """Return a gap that does no harm, since it grows only as the points lose their weight."""
    return np.nan_to_num(SINGLE_ROUNDING * np.fmax(highest - log_density, 0), posinf=0)


def roundings(density: Density, point: Array, sizes: Collection[int]) -> Array:
    """Return rows of the log density and outputs at `point`, alone and in batches of `sizes`.

    They differ by as much as the model's rounding depends on how it is called.
    """
    evaluations = [density.evaluate(point[None].copy())]
    if density.batched:
        evaluations.append(density.for_calls(_MANY_CALLS).evaluate(point[None].copy()))
        evaluations += [density.evaluate_batch(np.tile(point, (size, 1))) for size in sizes]
    return np.concatenate([np.column_stack(each[:2]) for each in evaluations])


def _is_noise(theirs: float, ours: Array) -> bool:
    """Whether the model is random enough, as a simulated likelihood is, to explain a gap."""
    if not np.isfinite(np.r_[theirs, ours]).all():
        return len(np.unique(ours)) > 1
    return bool(np.ptp(ours) > _NOISE_SHARE * abs(theirs - ours[0]))


def _suspects(points: Array, log_density: Array, count: int) -> Array:
    """Return at most `count` rows: half are evenly spaced, and half would do most harm if wrong.

    Those have the largest importance weights against a normal distribution fitted to the points.
    A point in a tail that was handed the value of another is among them, however rare such slips.
    """
    centered = points - points.mean(axis=0)
    with np.errstate(all="ignore"):
        white = np.linalg.svd(np.nan_to_num(centered), full_matrices=False)[0]
    log_weight = np.fmax(log_density, -np.inf) + len(points) * (white**2).sum(axis=1) / 2
    heaviest = np.argsort(log_weight)[::-1][: math.ceil(count / 2)]
    spaced = np.linspace(0, len(points), count // 2, endpoint=False).astype(int)
    return np.union1d(heaviest, spaced)


def explain(density: Density, transcript: Transcript, error: BaseException) -> BaseException:
    """Return a worker's `error`, or a clearer one if the same call succeeds in this process."""
    if not transcript.unanswered or not isinstance(error, Exception):
        return error
    try:
        with np.errstate(all="ignore"):
            density.evaluate_batch(*transcript.unanswered[-1])
    except Exception:  # It fails here too, so the worker's error is the one to report.
        return error
    clearer = InputError(
        f"The model raised {error!r} in a worker, but works at the same point in this process. "
        f"{_CAUSES}"
    )
    clearer.__cause__ = error
    return clearer
