"""Save every evaluation of a run, so that the same call need not make it again.

A run depends on nothing but its arguments, its seed and the values that the model returned. So it
resumes by starting over with saved values, and no part of it has a state to save.

The first entry of the journal is JSON. Each later one is a batch: two bytes, for whether it has
gradients and whether a variant of the model gave it, and then rows of little-endian doubles. A row
holds a point, its log density, its outputs and any gradient.
"""

import json
import os
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, cast

import numpy as np

from arviz_mcis.aliases import Array, Seed
from arviz_mcis.errors import InputError, InputTypeError, SamplingError, warn
from arviz_mcis.runtime.journal import Journal
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.version import __version__

#: Saved points at which the model is asked again. More notice a more local change, at their cost.
_PROBES = 4
#: Differences that rounding explains, in single precision too: absolute, and relative.
_ROUNDING = 1e-6
#: A model that is itself random may differ from a saved value by this many times its own spread.
_NOISE_MULTIPLE = 20
#: Saved values may go unused where the model raised. More than this show that a run has strayed.
_MOST_UNUSED = 16
_DOUBLE = np.dtype("<f8")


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
        entries = self._journal.entries
        self._saved = json.loads(bytes(entries[0])) if entries else self._header
        self.rng = np.random.default_rng(self._saved["entropy"])
        self._waiting: dict[tuple[bool, bytes], list[Array]] = defaultdict(list)
        self.unused = 0
        self._has_strayed = False

    def begin(self, points: Array, evaluation: Evaluation) -> tuple[Array, Evaluation]:
        """Start the file, or load it if it is that of this call, whose chains start at `points`.

        Returns the starts and their evaluation as the first call had them, to the last bit.
        """
        if not self._journal.entries:
            self._journal.append(json.dumps({**self._header, "starts": points.tolist()}).encode())
            self.save(self._density, points, evaluation)
            return points, evaluation
        for name, value in self._header["call"].items():
            if (before := self._saved["call"].get(name)) != value:
                is_long = isinstance(before, list)
                raise self._refusal(f"another `{name}`" if is_long else f"`{name}={before!r}`")
        if not np.allclose(points, self._saved["starts"], _ROUNDING, _ROUNDING):
            raise self._refusal("other starts, so with another model or other `initvals`")
        own = []
        for entry in self._journal.entries[1:]:
            gradient, is_variant = bool(entry[0]), entry[1]
            rows = np.frombuffer(entry[2:], _DOUBLE).reshape(-1, self._width(gradient))
            own += [] if is_variant else [rows[:, : self._width(False)]]
            for row in rows:
                self._waiting[gradient, row[: self._density.dim].tobytes()].append(row)
                self.unused += 1
        if not own:  # The first call ended before it had saved the starts.
            self.save(self._density, points, evaluation)
            return points, evaluation
        self._check_model(np.concatenate(own))
        points = np.array(self._saved["starts"])
        return points, self.recall(points, gradient=False)

    def _width(self, gradient: bool) -> int:
        return (1 + gradient) * self._density.dim + 1 + self._density.output_size

    def _check_model(self, rows: Array) -> None:
        """Evaluate a few saved `rows` again: the highest, and some from all through the run."""
        dim = self._density.dim
        rows = rows[np.isfinite(rows[:, dim])]
        spaced = np.linspace(0, len(rows) - 1, _PROBES).astype(int)[1:]
        rows = rows[np.union1d(spaced, rows[:, dim].argmax())]

        def values() -> Array:
            with np.errstate(all="ignore"):
                return np.column_stack(self._density.evaluate_batch(rows[:, :dim].copy())[:2])

        now, before = values(), rows[:, dim:]
        if np.allclose(now, before, _ROUNDING, _ROUNDING, equal_nan=True):
            return
        with np.errstate(invalid="ignore"):
            noise = _NOISE_MULTIPLE * np.abs(values() - now).max(axis=0)
            if not np.isclose(now, before, _ROUNDING, _ROUNDING + noise, equal_nan=True).all():
                raise self._refusal("another model or other data, which gave other values")

    def _refusal(self, difference: str) -> InputError:
        return InputError(
            f"The checkpoint {self._path} was written with {difference}. Repeat that call to "
            "resume it. To start anew, give another path or delete the file."
        )

    def recall(self, points: Array, gradient: bool, together: int = 1) -> Evaluation:
        """Return the saved values of the leading `points`, in whole batches of `together`.

        Each saved value is given out once, since a point may be evaluated twice and round
        differently.
        """
        rows: list[Array] = []
        for start in range(0, len(points) if self.unused else 0, together):
            batch = points[start : start + together].astype(_DOUBLE)
            keys = [(gradient, point.tobytes()) for point in batch]
            if any(len(self._waiting.get(key, ())) < count for key, count in Counter(keys).items()):
                break
            rows += [self._waiting[key].pop(0) for key in keys]
        self.unused -= len(rows)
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
        if self.unused > _MOST_UNUSED and not self._has_strayed:
            self._has_strayed = True
            warn(
                f"The run has left the path that the checkpoint {self._path} holds, probably since "
                f"this machine or its libraries round differently. {self.unused} saved evaluations "
                "go unused. The result is sound, but is not that of the first call."
            )
        columns = [points, *(field for field in evaluation if field is not None)]
        flags = bytes([evaluation.gradient is not None, density is not self._density])
        try:
            self._journal.append(flags + np.column_stack(columns).astype(_DOUBLE).tobytes())
        except OSError as error:
            raise SamplingError(
                f"The checkpoint {self._path} could not be written: {error}. Make room for it."
            ) from error

    def discard(self) -> None:
        """Empty the file, since its values cannot be trusted."""
        self._journal.clear()
