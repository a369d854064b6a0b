"""Evaluate parts of a model at a fixed spread of points."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from arviz_mcis.aliases import Array
from arviz_mcis.targets.pymc.graph import ModelGraph
from arviz_mcis.targets.pymc.normalization.finding import UnknownError
from arviz_mcis.targets.pymc.program import is_black_box, numpy_function, operations

#: Distances from the model's start. Each gives two pairs of opposite points.
_SCALES = (0.3, 1.0, 3.0, 10.0, 100.0, 1e4, 1e7)
#: The farthest that a transformed coordinate moves, so that its exponential stays a number.
_FARTHEST = 12.0


class Probes:
    """Points from near the model's start to far from it, the nearest first."""

    def __init__(self, graph: ModelGraph) -> None:
        self.graph = graph
        limit = np.where(graph.transformed, _FARTHEST, np.inf)
        scale = np.minimum(np.repeat(_SCALES, 2)[:, None], limit)
        moves = scale * np.random.default_rng(0).uniform(-1, 1, scale.shape)
        center = np.where(np.isfinite(graph.example), graph.example, 0.0)
        self.points = center + np.stack([moves, -moves], axis=1).reshape(-1, len(center))

    def varies(self, graphs: Sequence[Variable], blockers: Sequence[Variable] = ()) -> bool:
        """Whether `graphs` depend on free variables, other than through `blockers`."""
        free = {*self.graph.free, *(self.graph.values[rv] for rv in self.graph.free)}
        return not free.isdisjoint(ancestors(graphs, blockers=[*self.graph.observed, *blockers]))

    def values(self, graphs: Sequence[Variable], points: Array | None = None) -> list[Array]:
        """Return each of `graphs`, which are made of the model's variables, at all points."""
        outputs = self.graph.of_point([pt.as_tensor(graph) for graph in graphs])
        if any(map(is_black_box, operations(outputs))):
            raise UnknownError("depends on an Op that the check does not run")
        function = numpy_function([self.graph.point], outputs)
        rows = map(function, self.points if points is None else points)
        return list(map(np.array, zip(*rows, strict=True)))
