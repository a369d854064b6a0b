"""What the Potentials of a PyMC model depend on."""

import numpy as np
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors

from arviz_mcis.targets.pymc.graph import ModelGraph
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.program import is_black_box, operations
from arviz_mcis.targets.pymc.rewrites import quietly
from arviz_mcis.targets.terms import Structure, Term, holds_data


def structure(graph: ModelGraph) -> Structure:
    """Return the Potentials, and the parents of each free variable."""
    parents = {rv.name: _names(_read_by(rv.owner.inputs, graph), graph) for rv in graph.free}
    terms = [_term(potential, graph) for potential in graph.potentials]
    return Structure(terms, parents, bool(graph.observed))


def _read_by(graphs: list[Variable], graph: ModelGraph) -> set[Variable]:
    return set(ancestors(graphs, blockers=[*graph.free, *graph.observed]))


def _names(read: set[Variable], graph: ModelGraph) -> frozenset[str]:
    return frozenset(rv.name for rv in graph.free if rv in read or graph.values[rv] in read)


def _term(potential: Variable, graph: ModelGraph) -> Term:
    read = _read_by([potential], graph)
    names = _names(read, graph)
    is_hidden = any(map(is_black_box, operations([graph.terms[potential.name]])))
    if is_hidden or not read.isdisjoint(graph.observed):
        return Term(potential.name, names, True)
    arrays = [
        x.data if isinstance(x, Constant) else graph.data[x]
        for x in read
        if isinstance(x, Constant) or x in graph.data
    ]
    probes = Probes(graph)
    with quietly(), np.errstate(all="ignore"):
        shape = probes.values([graph.raw_terms[potential.name]], probes.points[:1])[0].shape[1:]
    constants = [getattr(array, "shape", ()) for array in arrays]
    variables = [slot.shape for slot in graph.output_slots if slot.name in names]
    return Term(potential.name, names, holds_data(shape, constants, variables))
