"""A small model in one library, by one route, against quadrature."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from generated import programs
from generated.exact import Exact
from generated.outcomes import NATS, WIDTHS, Comparison
from generated.runs import PROBABILITIES, Run
from generated.small import draw_model, pick, rounded

#: How often each is drawn. A compiled sampler costs most of a case's time.
LIBRARIES = {"pymc": 0.45, "numpyro": 0.2, "target": 0.35}
ROUTES = {"sample": 0.49, "own sampler": 0.15, "retarget": 0.12, "point": 0.12, "interval": 0.12}


def choose(rng, shares):
    return str(rng.choice(list(shares), p=list(shares.values())))


class Case:
    """What a seed draws. `library` and `route` replace the drawn ones."""

    def __init__(self, seed, library=None, route=None):
        self.seed = seed
        self.rng = np.random.Generator(np.random.PCG64(seed))
        drawn = choose(self.rng, LIBRARIES), choose(self.rng, ROUTES)
        self.library, self.route = library or drawn[0], route or drawn[1]
        # Other samplers start near 0 with steps near 1, so their users standardise.
        self.model = draw_model(self.rng, extreme=self.route != "own sampler")
        self.tested = int(self.rng.integers(len(self.model.elements)))
        # A `Target` of one function has a null only where `prior=` can state the tested prior.
        is_stated = self.library != "target" or self.model.elements[self.tested][0].is_independent
        if self.route in ("point", "interval") and not is_stated:
            self.route = "sample"

    def __str__(self):
        return f"case {self.seed} ({self.model.family}, {self.library}, {self.route})"

    @cached_property
    def exact(self):
        return Exact(self.model)

    @cached_property
    def null(self):
        """A value or an interval for the tested scalar, from the bulk or a tail."""
        ends = pick(self.rng, ((0.002, 0.03), (0.1, 0.5), (0.3, 0.7), (0.9, 0.99)))
        low, high = (rounded(self.exact.quantile(self.tested, end)[0]) for end in ends)
        is_vector = self.model.elements[self.tested][0].is_vector
        return (low, high) if self.route == "interval" or is_vector else high

    @cached_property
    def run(self):
        sampler = "own sampler" if self.route == "own sampler" else "sample"
        run = Run(self.model, self.library, sampler, self.seed)
        if self.route == "retarget":
            return replace(run, earlier=self._earlier_model())
        if self.route in ("point", "interval"):
            return replace(run, null=(self.tested, self.null))
        return run

    @property
    def script(self):
        return self.run.script

    def _earlier_model(self):
        """Return the model before the last rows came in. They are complete ones."""
        complete = np.flatnonzero(~np.isnan(self.model.columns["y"]))
        later = complete[-max(1, len(complete) // pick(self.rng, (2, 5))) :]
        return self.model.rows(np.setdiff1d(np.arange(len(self.model.columns["y"])), later))

    def _log_bayes_factor(self):
        if isinstance(self.null, tuple):
            odds = self.exact.log_odds(self.tested, *self.null)
            other = Exact(self.model.rows(np.s_[:0])).log_odds(self.tested, *self.null)
            return odds[0] - other[0], odds[1] + other[1]
        null = self.model.fixed(self.model.elements[self.tested][0].symbol, self.null)
        other = Exact(null).log_z if null.priors else (programs.log_likelihood_at(null, {})[0], 0)
        return self.exact.log_z[0] - other[0], self.exact.log_z[1] + other[1]

    def answers(self):
        """Return the right value of each number, its error, and how much of a gap matters."""
        exact = self.exact
        answers = {"log Z": (*exact.log_z, NATS)}
        if self.run.null:
            answers["log BF"] = (*self._log_bayes_factor(), NATS)
        for position, (prior, index) in enumerate(self.model.elements):
            values = {p: exact.quantile(position, p) for p in PROBABILITIES}
            if exact.has_variance(position):
                values["mean"] = exact.mean(position)
            matters = WIDTHS * exact.widths[position]
            answers |= {(prior.symbol, index, key): (*v, matters) for key, v in values.items()}
        return answers

    def compare(self):
        answers = self.answers()
        numbers, doubts = self.run.report()
        return tuple(Comparison(key, *numbers[key], *answers[key]) for key in answers), doubts
