"""Map draws on the constrained scale back to the space that samplers move in."""

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.errors import InputError
from arviz_mcis.targets.labels import MISMATCH
from arviz_mcis.targets.pymc.graph import ModelGraph
from arviz_mcis.targets.pymc.program import numpy_function
from arviz_mcis.targets.pymc.rewrites import quietly
from arviz_mcis.targets.pymc.rows import RowFunction

#: Shares of the way to the mean by which a draw on a boundary moves, up to float32's rounding.
_NUDGES = (1e-300, 1e-40, 1e-15, 1e-12, 1e-9, 3e-7, 1e-5)
#: Draws count in that mean up to this size, so that a few huge ones leave a nudge from 0 small.
_MAX_AVERAGED = 1e100


class Unconstrainer:
    """The forward transforms of all free variables, whose bounds may depend on each other."""

    def __init__(self, graph: ModelGraph) -> None:
        self._graph = graph
        self.slots = graph.output_slots[: len(graph.free)]
        with quietly():
            forward = [
                rv if (t := graph.transforms[rv]) is None else t.forward(rv, *rv.owner.inputs)
                for rv in graph.free
            ]
        with np.errstate(all="ignore"):
            values = numpy_function([graph.point], graph.outputs[: len(graph.free)])(graph.example)
        self.example = np.concatenate([np.ravel(value) for value in values], dtype=np.float64)
        self._function = RowFunction(*graph.of_constrained(forward), self.example)

    def __call__(self, draws: Array) -> tuple[Array, int]:
        """Return the points of `draws` ``(n, size)``, and how many were rounded onto a boundary."""
        points = self.forward(draws)
        edge = ~np.isfinite(points).all(axis=1)
        rows = np.flatnonzero(edge)
        mean = np.clip(draws, -_MAX_AVERAGED, _MAX_AVERAGED).mean(axis=0) if rows.size else 0
        for share in _NUDGES if rows.size else ():
            moved = self.forward(draws[rows] + share * (mean - draws[rows]))
            points[rows] = np.where(np.isfinite(points[rows]), points[rows], moved)
            if not (rows := rows[~np.isfinite(points[rows]).all(axis=1)]).size:
                break
        if rows.size:
            slots = self._graph.slots
            names = [slot.name for slot in slots if not np.isfinite(slot.read(points)).all()]
            raise InputError(
                f"{rows.size} of {len(draws)} draws of {', '.join(names)} lie outside the support "
                f"that the model gives them. {MISMATCH}"
            )
        return points, int(edge.sum())

    def forward(self, draws: Array) -> Array:
        """Return the points of `draws`, which are not finite on or outside a boundary."""
        parts = [part.reshape(len(draws), -1) for part in self._function(draws)]
        return np.concatenate(parts, axis=1, dtype=np.float64)
