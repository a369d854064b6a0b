"""What the text of a Stan program says about its parameters and its constants."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from arviz_mcis.data.evidence import Normalization

_COMMENTS_AND_STRINGS = re.compile(r'//[^\n]*|/\*.*?\*/|"[^"\n]*"', re.DOTALL)
_NAME = re.compile(r"\b[A-Za-z]\w*")
_DROPS_CONSTANTS = re.compile(r"~|\w_lup[dm]f\b")
_DENSITY = re.compile(r"\w_(?:lu?p[dm]f|lc?cdf)\s*\(")
_ADDS_TO_TARGET = re.compile(r"\b(?:target|jacobian)\s*\+=|\w_(?:lp|jacobian)\s*\(")
_ASSIGNMENT = re.compile(r"(\w+)\s*(?:\[[^;=]*\])?\s*[-+*/.]*=(?!=)([^;]*)")
_UNCONSTRAINED = ("real", "vector", "row_vector", "matrix")
#: Types whose support is bounded, so that no prior at all is a proper prior.
_COMPACT = (
    "simplex",
    "corr_matrix",
    "cholesky_factor_corr",
    "row_stochastic_matrix",
    "column_stochastic_matrix",
)


class Parameter(NamedTuple):
    """A declaration of the `parameters` block: its element type, and its `lower` and `upper`."""

    name: str
    kind: str
    bounds: frozenset[str]


class Program:
    """A program that has compiled, so that its syntax can be taken as right.

    Attributes
    ----------
    parameters : list of Parameter
    """

    def __init__(self, code: str) -> None:
        # Line breaks stay, for the line numbers in messages.
        self._code = _COMMENTS_AND_STRINGS.sub(lambda x: " " + "\n" * x[0].count("\n"), code)
        self._blocks = dict(_blocks(self._code))
        declarations = self._block("parameters").split(";")
        self.parameters = [found for text in declarations for found in _declared(text)]

    def _block(self, name: str) -> str:
        return self._blocks.get(name, "")

    def is_generated(self, name: str) -> bool:
        """Whether a variable of the program's output is a generated quantity."""
        earlier = self._block("parameters") + _outside(self._block("transformed parameters"), "{}")
        return name not in _NAME.findall(earlier)

    @property
    def generates_at_random(self) -> bool:
        """Whether `generated quantities` draws random numbers."""
        return bool(re.search(r"\w_rng\s*\(", self._block("generated quantities")))

    def normalization(self) -> Normalization:
        """Say what keeps the program's integral from being its evidence."""
        return Normalization(problems=tuple(self._problems()), notes=tuple(self._notes()))

    def _problems(self) -> Iterator[str]:
        found = _DROPS_CONSTANTS.finditer(self._code)
        if lines := sorted({self._code.count("\n", 0, match.start()) + 1 for match in found}):
            yield (
                "The Stan program drops normalising constants, with `~`, `_lupdf` or `_lupmf` on "
                f"line {', '.join(map(str, lines))}, so the evidence is off by an unknown amount. "
                "Write `y ~ normal(mu, sigma)` as `target += normal_lpdf(y | mu, sigma)`, and "
                "`_lupdf` as `_lpdf`. Then build it again; the draws can stay."
            )
            return
        stated, implied = self._with_priors()
        proper = [x.name for x in self.parameters if len(x.bounds) == 2 or x.kind in _COMPACT]
        if flat := [x.name for x in self.parameters if x.name not in {*stated, *implied, *proper}]:
            yield (
                f"The Stan program gives {_listed(flat)} no prior, and a flat prior is improper, "
                "so the evidence has an arbitrary constant. Add one with `target += ..._lpdf(...)`."
            )

    def _notes(self) -> Iterator[str]:
        if bounded := [x.name for x in self.parameters if x.bounds or x.kind not in _UNCONSTRAINED]:
            yield (
                f"The prior of {_listed(bounded)} may need renormalising: Stan does not adjust a "
                "prior, or a flat one, to a parameter's bounds or constraints. If they cut it, "
                "subtract the log of the mass that is left, as in `target += -normal_lccdf(0 | 0, "
                "5)` for each element with `lower=0`."
            )
        stated, implied = self._with_priors()
        if by_hand := [x.name for x in self.parameters if x.name in implied - stated]:
            yield (
                f"No `_lpdf` call gives {_listed(by_hand)} a prior directly. The evidence holds "
                "only if the program's other terms give a proper one, with all its constants."
            )
        if re.search(r"\breject\s*\(", self._target_code):
            yield "If `reject` cuts off a part of the prior, the rest needs renormalising."

    @property
    def _target_code(self) -> str:
        return self._block("transformed parameters") + self._block("model")

    def _with_priors(self) -> tuple[set[str], set[str]]:
        """Return the names that are the variate of a density, and those that may have one.

        The latter stand in a term that is written by hand, or make up a variate.
        """
        stated: set[str] = set()
        implied: set[str] = set()
        for statement in self._target_code.split(";"):
            while call := _DENSITY.search(statement):
                end = _closing(statement, call.end() - 1)
                if "df" in call[0] and "cdf" not in call[0]:
                    stated.update(_NAME.findall(statement[call.end() : end].partition("|")[0]))
                statement = statement[: call.start()] + statement[end + 1 :]
            if term := _ADDS_TO_TARGET.search(statement):
                implied.update(_NAME.findall(statement[term.end() :]))
        for name, expression in reversed(_ASSIGNMENT.findall(self._target_code)):
            if name in stated | implied:
                implied.update(_NAME.findall(expression))
        return stated, implied


def _listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in names)


def _closing(text: str, start: int) -> int:
    """Return the position of the bracket that closes the one at `start`."""
    depth = 0
    for position in range(start, len(text)):
        depth += (text[position] in "([{") - (text[position] in ")]}")
        if depth == 0:
            return position
    return len(text)


def _outside(text: str, brackets: str) -> str:
    """Return `text` without what stands in `brackets`."""
    while (start := text.find(brackets[0])) >= 0:
        text = f"{text[:start]} {text[_closing(text, start) + 1 :]}"
    return text


def _blocks(code: str) -> Iterator[tuple[str, str]]:
    """Yield the name and the body of each block."""
    while (start := code.find("{")) >= 0:
        end = _closing(code, start)
        yield " ".join(code[:start].split()), code[start + 1 : end]
        code = code[end + 1 :]


def _declared(declaration: str) -> Iterator[Parameter]:
    """Yield the parameters of one declaration, such as ``array[n] real<lower=0> a, b``."""
    bare = _outside(_outside(declaration, "[]"), "()")
    bounds = frozenset(re.findall(r"\b(lower|upper)\s*=", bare))
    words = [word for word in _NAME.findall(re.sub(r"(?s)<.*>", " ", bare)) if word != "array"]
    for name in words[1:]:
        yield Parameter(name, words[0], bounds)
