"""Whether the ratio of two evidences is the Bayes factor that it seems to be."""

from typing import Any, NamedTuple

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.data import format as fmt
from arviz_mcis.data.container import Groups, to_groups
from arviz_mcis.data.evidence import Evidence
from arviz_mcis.data.outline import UNKNOWN, Outline, read_outline
from arviz_mcis.data.record import Record
from arviz_mcis.data.weights import read_weighted
from arviz_mcis.targets.density import Density
from arviz_mcis.targets.resolve import is_pymc_model

#: Data that differ by this share were computed in another order, and are the same data.
_SAME_DATA_RTOL = 1e-12
#: The groups that may tell of the model, the nearest to the evidence first.
_OWN_GROUPS = (fmt.WEIGHTS, fmt.SET_ASIDE, fmt.PROPOSAL_STATS)
#: Variables that a message names.
_MAX_NAMED_VARIABLES = 3


class Fitted(NamedTuple):
    """What is known of the model behind an evidence.

    Attributes
    ----------
    observed : dict
        The flat values of each observed variable, missing ones included.
    outline : Outline or None
    dim : int or None
        The number of free values.
    """

    observed: dict[str, Array]
    outline: Outline | None = None
    dim: int | None = None

    @classmethod
    def of(cls, result: Any) -> "Fitted":
        """Read a trace, an `Evidence`, or a PyMC model with no free variable."""
        if isinstance(result, Evidence):
            return cls({})
        if is_pymc_model(result):
            from arviz_mcis.targets.pymc.labels import model_labels

            return cls(_observed(model_labels(result).data_groups()), dim=0)
        groups = to_groups(result)
        own = [groups[name] for name in _OWN_GROUPS if name in groups]
        outline = next(filter(None, (read_outline(group.attrs) for group in own)), None)
        if outline is None and _has_given_density(result, groups):
            outline = Outline({})
        dims = (group.attrs.get("n_parameters", group.sizes.get("parameter")) for group in own)
        dim = next(filter(None, dims), None)
        if dim is None and outline is not None and "posterior" in groups:
            draws = groups["posterior"]
            names = [name for name in outline.priors or draws if name in draws]
            dim = (
                sum(draws[name].size for name in names)
                // draws.sizes["chain"]
                // draws.sizes["draw"]
            )
        return cls(_observed(groups), outline, dim)

    @classmethod
    def of_model(cls, density: Density) -> "Fitted":
        """Read a model."""
        return cls(_observed(density.data_groups()), density.normalization().outline, density.dim)

    @property
    def is_opaque(self) -> bool:
        """Whether the model is one function, whose priors we cannot see."""
        return self.outline is not None and not self.outline.priors

    def counted(self) -> dict[str, Array]:
        """Return the observations, without those that are missing or masked."""
        masked = self.outline.masked if self.outline else {}
        return {
            name: values[~(np.isnan(values) | _at(masked.get(name, []), values))]
            for name, values in self.observed.items()
        }

    def censored(self) -> Array:
        """Return the sorted observations that are only bounds."""
        censored = self.outline.censored if self.outline else {}
        parts = [
            values[_at(censored.get(name, []), values)] for name, values in self.observed.items()
        ]
        values = np.sort(np.concatenate(parts))
        return values[~np.isnan(values)]


def _has_given_density(result: Any, groups: Groups) -> bool:
    """Whether the user gave the log density as numbers, with saved draws or with a record."""
    if fmt.PROPOSAL_STATS in groups:
        return bool(groups[fmt.PROPOSAL_STATS].attrs.get("kernel") == Record.kernel)
    if fmt.WEIGHTS not in groups:
        return False
    return getattr(read_weighted(result).weights.evidence, "method", None) == "saved_draws"


def _observed(groups: Groups) -> dict[str, Array]:
    observed: Any = groups.get("observed_data", {})
    return {
        str(name): array.to_numpy().ravel()
        for name, array in observed.items()
        if array.dtype.kind in "biuf" and array.size
    }


def _at(positions: list[int], values: Array) -> Array:
    return np.isin(np.arange(values.size), positions)


def other_data(names: str, first: Fitted, second: Fitted) -> str | None:
    """Say how the data of two models differ, if both tell. `names` stands for them in the text."""
    if not (first.observed and second.observed):
        return None
    how = _other_values(first.counted(), second.counted()) or _other_meaning(first, second)
    return how and (
        f"The observed data of {names} differ ({how}). A Bayes factor has meaning only if all "
        "models are fitted to the same data, on the same scale."
    )


def _other_values(first: dict[str, Array], second: dict[str, Array]) -> str | None:
    """Models may name and split their data as they like, and number categories in any order."""
    mine, theirs = (np.concatenate(list(data.values())) for data in (first, second))
    if mine.size != theirs.size:
        return f"{mine.size} and {theirs.size} values"
    pairs = {
        name: (first[name], second[name])
        for name in first.keys() & second.keys()
        if first[name].size == second[name].size
    }
    if len(pairs) == len(first) == len(second):
        if all(_same(*pair) or _is_recoded(*pair) for pair in pairs.values()):
            return None
    elif _is_recoded(mine, theirs):
        return None
    if not _same(np.sort(mine), np.sort(theirs)):
        return "other values"
    for name, pair in pairs.items():
        if not _same(*pair):
            return f"`{name}` is in another order, which is harmless only if whole rows moved"
    return None


def _same(values: Array, reference: Array) -> bool:
    """Whether the values are equal, or one model merely kept them in single precision."""
    values, reference = values.astype(np.float64), reference.astype(np.float64)
    return values.shape == reference.shape and any(
        np.allclose(mine, theirs, rtol=_SAME_DATA_RTOL, atol=0)
        for mine, theirs in (
            (values, reference),
            (values.astype(np.float32), reference),
            (values, reference.astype(np.float32)),
        )
    )


def _is_recoded(first: Array, second: Array) -> bool:
    """Whether both number the same categories, row by row, in another way."""
    if {first.dtype.kind, second.dtype.kind} - set("biu"):
        return False
    pairs = np.unique(np.c_[first, second].astype(np.int64), axis=0)
    mine, theirs = (np.unique(codes) for codes in pairs.T)
    is_one_to_one = len(mine) == len(theirs) == len(pairs) < first.size
    are_codes = all((np.diff(codes) == 1).all() for codes in (mine, theirs))
    return is_one_to_one and (are_codes or np.array_equal(mine, theirs))


def _other_meaning(first: Fitted, second: Fitted) -> str | None:
    """Say if equal numbers count differently: as bounds in one model, or several times over."""
    if all(each.outline and not each.is_opaque for each in (first, second)):
        mine, theirs = first.censored(), second.censored()
        if mine.size != theirs.size:
            return f"{mine.size} and {theirs.size} censored values"
        if not _same(mine, theirs):
            return "other values are censored"
    elif len({bool(_responses(each, "censored")) for each in (first, second)}) > 1:
        return "only one model censors them"
    if _responses(first, "weighted") != _responses(second, "weighted"):
        return "they are weighted differently"
    return None


def _responses(fitted: Fitted, function: str) -> set[str]:
    """Return the observed variables that a Bambi formula passes through `function`."""
    return {name for name in fitted.observed if name.startswith(f"{function}(")}


def other_priors(names: str, first: Fitted, second: Fitted) -> str | None:
    """Say which shared parameters have different priors, if both models tell."""
    if not (first.outline and second.outline):
        return None
    mine, theirs = first.outline.priors, second.outline.priors
    found = [
        f"`{name}` has {_text(mine[name])} and {_text(theirs[name])}"
        for name in mine
        if name in theirs and _differ(mine[name], theirs[name])
    ]
    if not found:
        return None
    more = (
        f"; and {len(found) - _MAX_NAMED_VARIABLES} more"
        if len(found) > _MAX_NAMED_VARIABLES
        else ""
    )
    shown = "; ".join(found[:_MAX_NAMED_VARIABLES])
    return (
        f"The models {names} give different priors to parameters that they share ({shown}{more}), "
        "so their Bayes factor weighs those priors too. To test the other differences alone, state "
        "the same priors in both, or use `bayes_factor`."
    )


def has_other_parameters(first: Fitted, second: Fitted) -> bool:
    """Whether the models differ in their parameters, and so in more than their priors."""
    mine, theirs = (set(each.outline.priors if each.outline else ()) for each in (first, second))
    return mine != theirs or first.dim != second.dim


def _differ(first: list[str], second: list[str]) -> bool:
    if not (first and second) or first[0].partition(".")[0] != second[0].partition(".")[0]:
        return False  # Libraries name and parameterise their families in their own ways.
    # Vectors of different lengths must list different parameters.
    return len(first) != len(second) or any(
        mine != theirs
        for mine, theirs in zip(first, second, strict=True)
        if UNKNOWN not in (mine, theirs)
        if mine.count(",") == theirs.count(",") or "," not in mine or "," not in theirs
    )


def _text(prior: list[str]) -> str:
    return f"{prior[0].partition('.')[2]}({', '.join(prior[1:])})"


def hidden_constants(names: str, first: Fitted, second: Fitted) -> str | None:
    """Say if a Bayes factor rests on constants of a plain function, which cannot cancel."""
    if not (first.is_opaque or second.is_opaque) or None in (first.dim, second.dim):
        return None
    if first.dim == second.dim:
        return None
    return (
        f"The models {names} have {first.dim} and {second.dim} parameters, so their Bayes factor "
        "rests on the constant of each prior, which cannot be checked inside a log density. A box "
        "prior that returns 0 lacks the log of its volume. `Target.from_likelihood` includes the "
        "constants. If yours are all there, pass `mcis.evidence(idata)` in place of each trace."
    )


def added_terms(subject: str, fitted: Fitted) -> str | None:
    """Say if a model's evidence includes terms that were added by hand."""
    if not (fitted.outline and fitted.outline.terms):
        return None
    return (
        f"{subject} has the Potential or factor {', '.join(f'`{x}`' for x in fitted.outline.terms)}"
        ", which counts as likelihood, with whatever constant it has."
    )
