"""Save every evaluation of a run, so that the same call need not make it again.

A run depends on nothing but its arguments, its seed and the values that the model returned. So it
resumes by starting over with saved values, and no part of it has a state to save.

The first entry of the journal is JSON. Each later one is a batch: two bytes, for whether it has
gradients and for its source, and then rows of little-endian doubles. A row holds a point, its log
density, its outputs and any gradient.
"""

import json
import os
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from arviz_mcis.aliases import Array, Seed
from arviz_mcis.errors import InputError, InputTypeError, MCISError, warn
from arviz_mcis.runtime.journal import Journal
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.targets.recheck import FEWEST_SAMPLED, Verdict, recheck, spaced
from arviz_mcis.version import __version__

#: The source of a batch: the model, a variant of it, or a later call that corrects its failures.
_MODEL, _VARIANT, _CORRECTION = range(3)
#: Differences between starts that rounding explains, in single precision too.
_SAME_START = 1e-6
#: A run may skip a few saved points, and add a few: where the model raised, or for a check that an
#: earlier release lacked. With more unused ones and more new ones in a row, it has strayed.
_MOST_UNUSED = 16
_MOST_NEW = 64
_DOUBLE = np.dtype("<f8")

#: As `Engine.attempt`.
Evaluate: TypeAlias = Callable[[Array, bool], tuple[Sequence[Any], BaseException | None]]


class _Batch(NamedTuple):
    rows: Array
    gradient: bool
    is_variant: bool


@contextmanager
def open_checkpoint(
    path: Any,
    density: Density,
    arguments: dict[str, Any],
    random_seed: Seed,
    rng: np.random.Generator,
) -> Iterator["Checkpoint | None"]:
    """Yield the checkpoint at `path`, or None without a path.

    Parameters
    ----------
    arguments : dict
        The numbers, arrays and strings that decide the run, by name.
    random_seed, rng
        The user's argument, and the unused generator that `as_generator` made of it. A seed that
        gives other numbers each time, as None and a generator do, yields to the saved one.
    """
    if path is None:
        yield None
        return
    if not isinstance(path, str | os.PathLike):
        raise InputTypeError(f"`checkpoint` must be the path of a file, got {path!r}.")
    entropy = np.ravel(cast(Any, rng.bit_generator.seed_seq).entropy).tolist()
    call = {name: np.asarray(value).tolist() for name, value in arguments.items()}
    call["random_seed"] = None
    if isinstance(random_seed, int | np.integer):
        call["random_seed"] = int(random_seed)
    elif isinstance(random_seed, Sequence | np.ndarray | np.random.SeedSequence):
        call["random_seed"] = entropy
    with closing(Journal(Path(path).expanduser())) as journal:
        yield Checkpoint(journal, density, call, entropy)


class Checkpoint:
    """The saved evaluations of one call.

    Parameters
    ----------
    journal : Journal
    density : Density
    arguments : dict
        Whatever else decides the run, by name, as JSON can hold it.
    entropy : list of int
        The seed, unless the journal holds one.

    Attributes
    ----------
    rng : numpy.random.Generator
        That of the first call, if this one resumes it.
    unused : int
        The saved evaluations that have not been recalled yet.
    """

    def __init__(
        self, journal: Journal, density: Density, arguments: dict[str, Any], entropy: list[int]
    ) -> None:
        self._path = journal.path
        self._density = density
        self._journal = journal
        layout = [list(density.blocks), int(density.dim), int(density.output_size)]
        abilities = [bool(density.has_gradient), bool(density.batched)]
        self._header: dict[str, Any] = {
            "call": {"model": layout + abilities, **arguments, "version": __version__},
            "entropy": entropy,
        }
        self._saved = self._read_header()
        self.rng = np.random.default_rng(self._saved["entropy"])
        self._waiting: dict[tuple[bool, bytes], list[Array]] = defaultdict(list)
        self.unused = 0
        # Why the run may ask for other points than the saved ones; None once the user knows.
        self._stray_cause: str | None = (
            "arviz-mcis was updated, or this machine or its libraries round differently"
        )
        self._new_in_a_row = 0
        self._unwritten: deque[bytes] = deque()
        self._write_has_failed = False

    def begin(
        self, points: Array, evaluation: Evaluation, evaluate: Evaluate
    ) -> tuple[Array, Evaluation]:
        """Start the file, or load it if it is that of this call, whose chains start at `points`.

        Returns the starts and their evaluation as the first call had them, to the last bit.
        `evaluate` asks the model, and saves nothing.
        """
        if not self._journal.entries:
            try:
                self._journal.append(
                    json.dumps({**self._header, "starts": points.tolist()}).encode()
                )
            except OSError as error:
                raise InputError(
                    f"The checkpoint {self._path} cannot be written: {error}. Make room for it, or "
                    "give a path on another disk."
                ) from error
            self.save(self._density, points, evaluation)
            return points, evaluation
        starts = np.array(self._saved.get("starts", points))
        self._check_call(points, starts)
        batches = self._batches()
        if any(not batch.is_variant for batch in batches):
            self._check_model(batches, len(points), evaluate)
        for batch in batches:
            for row in batch.rows:
                self._waiting[self._key(row, batch.gradient)].append(row)
            self.unused += len(batch.rows)
        if damage := sum(self._journal.damage.values()):
            self._stray_cause = None
            warn(
                f"The checkpoint {self._path} is damaged: {damage:,} bytes fail their checksum. "
                f"Its other {self.unused:,} evaluations are used, and the lost ones are made again."
            )
        recalled = self.recall(starts, gradient=False, together=len(starts))
        if len(recalled.log_density):
            return starts, recalled
        self.save(self._density, points, evaluation)
        return points, evaluation

    @property
    def _header_is_lost(self) -> bool:
        """Whether damage comes before the first whole entry, which is then a batch."""
        return 0 in self._journal.damage

    def _read_header(self) -> dict[str, Any]:
        """Return the header of the first call."""
        if not self._header_is_lost:
            entries = self._journal.entries
            return json.loads(bytes(entries[0])) if entries else self._header
        if self._header["call"]["random_seed"] is None or not self._journal.entries:
            raise InputError(
                f"The checkpoint {self._path} is damaged in its header, which held the seed, and "
                "was left as it is. Restore a copy. To start anew, give another path or delete it."
            )
        return self._header  # The seed leads to the same points, whose values are checked.

    def _check_call(self, points: Array, starts: Array) -> None:
        for name, value in self._header["call"].items():
            # The values of a model hold whichever release asked for them.
            if name != "version" and (before := self._saved["call"].get(name)) != value:
                is_long = isinstance(before, list)
                raise self._refusal(f"another `{name}`" if is_long else f"`{name}={before!r}`")
        if not np.allclose(points, starts, _SAME_START, _SAME_START):
            raise self._refusal("other starts, so with another model or other `initvals`")

    def _width(self, gradient: bool) -> int:
        return (1 + gradient) * self._density.dim + 1 + self._density.output_size

    def _key(self, point: Array, gradient: bool) -> tuple[bool, bytes]:
        return gradient, point[: self._density.dim].tobytes()

    def _batches(self) -> list[_Batch]:
        """Return the saved batches, with any corrections in place of the failures."""
        batches = []
        failures: dict[tuple[bool, bytes], list[Array]] = defaultdict(list)
        for entry in self._journal.entries[0 if self._header_is_lost else 1 :]:
            gradient, source = bool(entry[0]), entry[1]
            try:
                rows = np.frombuffer(entry[2:], _DOUBLE).reshape(-1, self._width(gradient)).copy()
            except ValueError:
                raise self._refusal("another `model`") from None
            if source == _CORRECTION:
                for row in rows:
                    for failure in failures[self._key(row, gradient)]:
                        failure[:] = row
                continue
            batches.append(_Batch(rows, gradient, source == _VARIANT))
            for position in np.flatnonzero(self._has_failed(rows)):
                failures[self._key(rows[position], gradient)].append(rows[position])
        return batches

    def _has_failed(self, rows: Array) -> Array:
        """Whether the log density or the gradient of each row is not finite."""
        gradient = rows[:, self._width(False) :]
        return ~np.isfinite(rows[:, self._density.dim]) | ~np.isfinite(gradient).all(axis=1)

    def _check_model(self, batches: list[_Batch], chains: int, evaluate: Evaluate) -> None:
        """Refuse a model whose values have changed, and correct the rows at which it had failed."""
        dim = self._density.dim
        own = [batch for batch in batches if not batch.is_variant]
        rows = np.concatenate([batch.rows[:, : self._width(False)] for batch in own])
        sizes = {chains, max(len(batch.rows) for batch in own), len(own[-1].rows)}

        def is_random(least: int = 0) -> bool:
            try:
                verdict = recheck(self._density, rows, sizes, least)
            except MCISError:
                raise
            except Exception as error:  # Raised again, with what it means.
                raise self._refusal(f"a model that worked where it now raises {error!r}") from error
            if verdict is Verdict.CHANGED:
                raise self._refusal("another model or other data, which gave other values")
            return verdict is Verdict.RANDOM

        # A random likelihood may be zero by chance, and a second chance would bias it.
        trusts_zeros = is_random() or not _any_possible(_some_zeros(rows, dim), evaluate)
        trusts_zeros = trusts_zeros or is_random(least=FEWEST_SAMPLED)
        corrected = sum(
            self._correct([b for b in batches if b.gradient == gradient], trusts_zeros, evaluate)
            for gradient in (False, True)
        )
        if corrected:
            self._stray_cause = f"the model now works at {corrected:,} points where it had failed"

    def _correct(self, batches: list[_Batch], trusts_zeros: bool, evaluate: Evaluate) -> int:
        """Evaluate the failures among `batches` again. Return how many have another value now."""
        dim = self._density.dim
        failures = [
            (batch, batch.rows[position])
            for batch in batches
            for position in np.flatnonzero(self._has_failed(batch.rows))
            if not (trusts_zeros and batch.rows[position, dim] == -np.inf)
        ]
        if not failures:
            return 0
        gradient = batches[0].gradient
        before = np.array([row for _, row in failures])
        now = _evaluated_again(before, dim, gradient, evaluate)
        is_mended = ~self._has_failed(now) | (
            (now[:, dim] == -np.inf) & (before[:, dim] != -np.inf)
        )
        for position in np.flatnonzero(is_mended):
            batch, row = failures[position]
            # What a variant makes of the new value is not known, so its row must match no point.
            row[:] = now[position] = np.nan if batch.is_variant else now[position]
        if len(corrections := now[is_mended & ~np.isnan(now[:, 0])]):
            self._write(bytes([gradient, _CORRECTION]) + corrections.tobytes())
        return int(is_mended.sum())

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"The checkpoint {self._path} was written with {difference}. Repeat that call to "
            "resume it. To start anew, give another path or delete the file."
        )

    def _keys_of(self, batch: Array, gradient: bool) -> list[tuple[bool, bytes]]:
        """Return the keys of the saved values of a `batch` of points, if each of them has one."""
        keys = [self._key(point, gradient) for point in batch.astype(_DOUBLE)]
        is_held = all(len(self._waiting.get(key, ())) >= n for key, n in Counter(keys).items())
        return keys if is_held else []

    def lacking(self, points: Array, gradient: bool, together: int = 1) -> int:
        """Return how many of `points` come before the first batch that `recall` would answer."""
        starts = range(0, len(points) if self.unused else 0, together)
        held = (at for at in starts if self._keys_of(points[at : at + together], gradient))
        return next(held, len(points))

    def recall(self, points: Array, gradient: bool, together: int = 1) -> Evaluation:
        """Return the saved values of the leading `points`, in whole batches of `together`.

        Each saved value is given out once, since a point may be evaluated twice and round
        differently.
        """
        rows: list[Array] = []
        for start in range(0, len(points) if self.unused else 0, together):
            if not (keys := self._keys_of(points[start : start + together], gradient)):
                break
            rows += [self._waiting[key].pop(0) for key in keys]
        self.unused -= len(rows)
        if rows:
            self._new_in_a_row = 0
        table = np.array(rows, float).reshape(len(rows), self._width(gradient))
        dim = self._density.dim
        outputs = table[:, dim + 1 : self._width(False)].copy()
        return Evaluation(
            table[:, dim].copy(), outputs, table[:, -dim:].copy() if gradient else None
        )

    def save(self, density: Density, points: Array, evaluation: Evaluation) -> None:
        """Add the `evaluation` of `points` by `density`, which is the model or a variant of it."""
        if not len(points):
            return
        self._new_in_a_row += len(points)
        if self.unused > _MOST_UNUSED and self._new_in_a_row > _MOST_NEW and self._stray_cause:
            cause, self._stray_cause = self._stray_cause, None
            warn(
                f"The run has left the path that the checkpoint {self._path} holds, since {cause}. "
                f"Up to {self.unused:,} saved evaluations go unused. The result is sound, but is "
                "not that of the first call."
            )
        columns = [points, *(field for field in evaluation if field is not None)]
        source = _MODEL if density is self._density else _VARIANT
        flags = bytes([evaluation.gradient is not None, source])
        self._write(flags + np.column_stack(columns).astype(_DOUBLE).tobytes())

    def _write(self, entry: bytes) -> None:
        """Append `entry`. While the disk takes none, keep the entries and let the run go on."""
        self._unwritten.append(entry)
        try:
            while self._unwritten:
                self._journal.append(self._unwritten[0])
                self._unwritten.popleft()
        except OSError as error:
            if not self._write_has_failed:
                self._write_has_failed = True
                warn(
                    f"The checkpoint {self._path} could not be written: {error}. The run goes on, "
                    "and the file keeps what it holds. Make room, and it catches up; until then a "
                    "crash would lose the newer evaluations."
                )

    def discard(self) -> None:
        """Empty the file, since its values cannot be trusted."""
        self._unwritten.clear()
        self._journal.clear()


def _some_zeros(rows: Array, dim: int) -> Array:
    """Return some points whose density was zero: spaced ones, and one of the longest spell."""
    zeros = np.flatnonzero(rows[:, dim] == -np.inf)
    spell = max(np.split(zeros, np.flatnonzero(np.diff(zeros) > 1) + 1), key=len)
    chosen = np.union1d(zeros[spaced(len(zeros), FEWEST_SAMPLED)], spell[len(spell) // 2 :][:1])
    return rows[chosen, : dim + 1]


def _any_possible(rows: Array, evaluate: Evaluate) -> bool:
    """Whether the log density is now finite at any of `rows`, which end with that column."""
    dim = rows.shape[1] - 1
    return bool(np.isfinite(_evaluated_again(rows, dim, False, evaluate)[:, dim]).any())


def _evaluated_again(rows: Array, dim: int, gradient: bool, evaluate: Evaluate) -> Array:
    """Return `rows` with the model's present values. Where it raises, they stay as they are."""
    if not len(rows):
        return rows
    states, error = evaluate(rows[:, :dim].copy(), gradient)
    if isinstance(error, MCISError | KeyboardInterrupt):
        raise error
    done = np.column_stack([field for field in states if field is not None])[:, : rows.shape[1]]
    rest = rows[len(done) :]
    if len(rest) > 1:  # Halving finds the points that raise.
        halves = np.array_split(rest, 2)
        rest = np.concatenate([_evaluated_again(half, dim, gradient, evaluate) for half in halves])
    return np.r_[done, rest]
