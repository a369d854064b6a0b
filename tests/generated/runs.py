"""The ways from a model to a weighted trace, as source code, and what the result reports."""

import tempfile
import warnings
from contextlib import chdir
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import arviz_mcis as mcis
from generated import programs
from generated.description import Model

PROBABILITIES = [0.055, 0.5, 0.945]
#: Each sampler's code, by the libraries that it serves. It defines `trace`.
SAMPLERS = {
    "sample": dict.fromkeys(
        ("pymc", "numpyro", "target"), "trace = mcis.sample(model={model}, {quiet})"
    ),
    "own sampler": {
        "pymc": "trace = pm.sample(model={model}, nuts_sampler='nutpie', chains=4, cores=1, "
        "{quiet})",
        "numpyro": "start = numpyro.infer.init_to_value(values={values})\n"
        "nuts = numpyro.infer.NUTS({model}.func, init_strategy=start)\n"
        "mcmc = numpyro.infer.MCMC(nuts, num_warmup=1000, num_samples=4000, progress_bar=False)\n"
        "mcmc.run(jax.random.key({seed}), *{model}.args)\n"
        "trace = mcmc",
        "target": "import emcee\n"
        "np.random.seed({seed})\n"
        "start = np.array({starts}) * (1 + 1e-3 * np.random.randn(24, {dim}))\n"
        "walkers = emcee.EnsembleSampler(24, {dim}, {model}.log_density, vectorize=True)\n"
        "walkers.run_mcmc(start, 1200)\n"
        "trace = mcis.adapters.emcee.as_trace(walkers, discard=300, var_names={names})",
    },
}


class Reported(NamedTuple):
    """A number with its error, and whether the user was given no reason to doubt it."""

    value: float
    mcse: float
    vouched: bool


@dataclass(frozen=True)
class Run:
    """One analysis.

    Attributes
    ----------
    model : Model
    library : {"pymc", "numpyro", "target"}
    sampler : str
        A key of `SAMPLERS`.
    seed : int
    edit : str
        Code that changes `trace` before it is weighted.
    earlier : Model, optional
        The model that is sampled, and then retargeted to `model`.
    null : tuple, optional
        The position of a free scalar, and the value or interval that `bayes_factor` tests.
    """

    model: Model
    library: str
    sampler: str
    seed: int
    edit: str = ""
    earlier: Model | None = None
    null: tuple | None = None

    @property
    def script(self):
        models = {"model": self.model} | ({"earlier": self.earlier} if self.earlier else {})
        sampled = list(models)[-1]
        quiet = f"random_seed={self.seed}, progressbar=False"
        sampling = SAMPLERS[self.sampler][self.library].format(
            model=sampled,
            quiet=quiet,
            seed=self.seed,
            starts=programs.starts(self.model),
            values=programs.numpyro_starts(self.model),
            dim=len(self.model.elements),
            names=programs.scalar_names(self.model),
        )
        lines = [sampling, self.edit, f"idata = mcis.reweight(trace, model={sampled}, {quiet})"]
        if self.earlier:
            lines.append(f"idata = mcis.retarget(idata, model=model, {quiet})")
        if self.null:
            lines.append(f"factor = mcis.bayes_factor(idata, {self._null()}, model=model, {quiet})")
            lines.append("print(factor)")
        lines.append("print(mcis.evidence(idata), mcis.summary(idata), sep='\\n')")
        return "\n\n".join(
            [programs.program(self.library, **models), "\n".join(filter(None, lines))]
        )

    def _null(self):
        position, value = self.null
        label = programs.label(self.model, self.library, position)
        code = repr({label: value})
        if self.library == "target" and not self.model.has_independent_priors:
            code += f", prior={{{label!r}: {self.model.elements[position][0].code('scipy')}}}"
        return code

    def report(self):
        """Run the script. Return its numbers by their keys, and the warnings that it gave.

        The keys are "log Z", "log BF", and ``(symbol, index, statistic)``.
        """
        names = {"print": lambda *args, **kwargs: [*map(str, args)]}
        with tempfile.TemporaryDirectory() as folder, chdir(folder):
            doubts = warnings_of(lambda: exec(self.script, names))[1]
            numbers, reading_doubts = warnings_of(lambda: self._summaries(names["idata"]))
        if reading_doubts:
            numbers = {key: number._replace(vouched=False) for key, number in numbers.items()}
        evidence = warnings_of(lambda: mcis.evidence(names["idata"]))[0]
        numbers["log Z"] = Reported(evidence.log_evidence, evidence.mcse, evidence.reliable)
        if factor := names.get("factor"):
            numbers["log BF"] = Reported(factor.log_bf10, factor.mcse, factor.reliable)
        return numbers, doubts + reading_doubts

    def _summaries(self, idata):
        verdicts = mcis.diagnose(idata)["verdict"]
        table = mcis.summary(idata, round_to="none")
        quantiles = mcis.quantile(idata, PROBABILITIES)
        errors = mcis.mcse(idata, method="quantile", prob=PROBABILITIES)
        numbers = {}
        for position, (prior, element) in enumerate(self.model.elements):
            name, index = programs.place(self.model, self.library, position)
            label = programs.label(self.model, self.library, position)
            has_mean = verdicts[f"pareto_k: {name}"] != "fail"
            mean = table.loc[label, ["mean", "mcse_mean"]]
            numbers[prior.symbol, element, "mean"] = Reported(*map(float, mean), has_mean)
            if index is not None:  # By its label, since an edit may have changed the order.
                index = [*map(str, quantiles[name][quantiles[name].dims[0]].values)].index(
                    label.removeprefix(name)[1:-1]
                )
            rows = (np.atleast_2d(each[name])[index or 0] for each in (quantiles, errors))
            for probability, value, mcse in zip(PROBABILITIES, *rows, strict=True):
                numbers[prior.symbol, element, probability] = Reported(value, mcse, True)
        return numbers


def warnings_of(call):
    """Return what `call` returns, and the messages of our warnings. Other warnings are dropped."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", mcis.MCISWarning)
        result = call()
    return result, [str(each.message) for each in caught]
