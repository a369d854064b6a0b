"""A model's prior: whether it integrates to one, and draws from it."""

from functools import cached_property

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.data.evidence import Normalization
from arviz_mcis.errors import InputError
from arviz_mcis.targets.pymc.forward import ForwardSampler
from arviz_mcis.targets.pymc.graph import ModelGraph
from arviz_mcis.targets.pymc.normalization.constraints import excluded_regions
from arviz_mcis.targets.pymc.normalization.finding import Finding
from arviz_mcis.targets.pymc.normalization.probes import Probes
from arviz_mcis.targets.pymc.normalization.variables import judge_free, judge_observed
from arviz_mcis.targets.pymc.outline import model_outline
from arviz_mcis.targets.pymc.rewrites import quietly
from arviz_mcis.targets.pymc.rows import RowFunction
from arviz_mcis.targets.pymc.unconstrain import Unconstrainer

_INSTEAD = "Pass `initial=`, a frozen SciPy distribution on the unconstrained space."
#: The share of forward draws that must fall inside the transforms' ranges.
_MIN_KEPT = 1e-3
#: Draws in which the checks look for invalid parameters. More find smaller regions, at a cost.
_TRIAL_DRAWS = 2000
#: Rejection sampling draws this many times the expected need, so that one round mostly suffices.
_SPARE = 1.2
#: A prior is drawn from if at most this share overflows. An evidence from its draws is off by less.
_MAX_OVERFLOW = 0.002


class Prior:
    """The joint distribution of a model's free variables."""

    def __init__(self, graph: ModelGraph, log_posterior: RowFunction) -> None:
        self._graph = graph
        self._log_posterior = log_posterior

    @cached_property
    def unconstrainer(self) -> Unconstrainer:
        """The map from constrained draws to points."""
        return Unconstrainer(self._graph)

    @cached_property
    def _probes(self) -> Probes:
        return Probes(self._graph)

    @cached_property
    def _findings(self) -> list[Finding]:
        with quietly(), np.errstate(all="ignore"):
            return [judge_free(rv, self._probes) for rv in self._graph.free]

    @property
    def log_mass(self) -> float:
        """The log of the integral of the free variables' densities, where it is known."""
        return sum(finding.log_mass for finding in self._findings)

    @cached_property
    def normalization(self) -> Normalization:
        """The outcome of all checks."""
        graph = self._graph
        findings = list(self._findings)
        try:
            with quietly(), np.errstate(all="ignore"):
                findings += [judge_observed(rv, self._probes) for rv in graph.observed]
            if not any(finding.problem for finding in findings):
                findings += self._excluded_regions()
        except Exception as error:  # A model that the rules do not foresee must still be sampled.
            problem = f"The model's normalisation could not be checked ({error!r}). Do so by hand."
            findings.append(Finding(problem=problem))
        notes = [finding.note for finding in findings if finding.note]
        if names := ", ".join(f"`{potential.name}`" for potential in graph.potentials):
            notes.append(
                f"The evidence counts the Potential {names} as likelihood, with whatever constant "
                "it has. Include all normalising constants before you compare models."
            )
        return Normalization(
            float(0 - sum(finding.log_mass for finding in findings)),
            tuple(finding.problem for finding in findings if finding.problem),
            tuple(notes),
            model_outline(self._probes),
        )

    def _excluded_regions(self) -> list[Finding]:
        if not isinstance(self._trial, str):
            return excluded_regions(self._probes, self._trial, self._log_posterior)
        findings = excluded_regions(self._probes, None, self._log_posterior)
        note = (
            f"{self._trial} So only {len(self._probes.points)} points were tried in the search "
            "for invalid parameters, which would make the evidence too low."
        )
        return findings if any(x.problem for x in findings) else [*findings, Finding(note=note)]

    @cached_property
    def obstacle(self) -> str:
        """Why the prior cannot be drawn from, or an empty string if it can."""
        if problems := [finding.problem for finding in self._findings if finding.problem]:
            return f"The prior is no place to start from. {' '.join(problems)}"
        kinds = {rv.name: type(rv.owner.op).__name__ for rv in self._graph.free}
        if joint := [name for name, kind in kinds.items() if kind == "PartialObservedRV"]:
            return f"{joint} have a density only jointly with the data."
        return self._trial if isinstance(self._trial, str) else ""

    @cached_property
    def _trial(self) -> Array | str:
        """Draws for the checks, or why there are none."""
        try:
            return self._draw(_TRIAL_DRAWS, np.random.default_rng(0), trial=True)
        except InputError as error:
            return str(error)

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """Return `count` points whose density is the model's prior over its mass."""
        if self.obstacle:
            raise InputError(f"{self.obstacle} {_INSTEAD}")
        return self._draw(count, rng)

    def quantiles(self, uniform: Array) -> Array | None:
        """Map `uniform` points to the prior, unless it is drawn from by rejection or not at all.

        Variables with no known quantile function are drawn at random, seeded by the first point.
        """
        if self.obstacle or any(finding.restricted for finding in self._findings):
            return None
        rng = np.random.default_rng(np.frombuffer(uniform[0].tobytes(), np.uint32))
        return self._points(self._sampler(len(uniform), rng, uniform))

    @cached_property
    def _sampler(self) -> ForwardSampler:
        pairs = zip(self._graph.free, self._findings, strict=True)
        sorts = {rv: finding.sort for rv, finding in pairs if finding.sort}
        return ForwardSampler(self._graph, self.unconstrainer.example, sorts)

    def _points(self, draws: Array, trial: bool = False) -> Array:
        """Return the points of `draws`, of which a vague prior may let a few overflow.

        The largest finite draws then stand in, as the likelihood has reached its limit there.
        """
        is_finite = np.isfinite(draws).all(axis=1)
        if not is_finite.any() or (trial and is_finite.mean() < 1 - _MAX_OVERFLOW):
            slots = self.unconstrainer.slots
            names = [f"`{slot.name}`" for slot in slots if not np.isfinite(slot.read(draws)).all()]
            raise InputError(
                f"{1 - is_finite.mean():.0%} of the prior's draws of {', '.join(names)} overflow "
                "or are undefined."
            )
        if not is_finite.all():
            finite = draws[is_finite]
            largest = finite[np.abs(finite).max(axis=1).argmax()]
            draws = np.where(is_finite[:, None], draws, largest)
        return self.unconstrainer(draws)[0]

    def _draw(self, count: int, rng: np.random.Generator, trial: bool = False) -> Array:
        if not any(finding.restricted for finding in self._findings):
            return self._points(self._sampler(count, rng, trial=trial), trial)
        parts: list[Array] = []
        tried = kept = 0
        while kept < count:
            size = min(int(_SPARE * (count - kept) * (tried + 1) / (kept + 1)) + 100, 10**5)
            points = self.unconstrainer.forward(self._sampler(size, rng, trial=trial))
            parts.append(points[np.isfinite(points).all(axis=1)])
            tried += size
            kept += len(parts[-1])
            if kept + 10 < _MIN_KEPT * tried:
                raise InputError("The model's transforms leave too little of its prior to draw.")
        return np.concatenate(parts)[:count]
