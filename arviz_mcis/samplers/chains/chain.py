"""Run Markov chains with a fixed kernel, and keep every proposal."""

import math
import time
from typing import NamedTuple, cast

import numpy as np

from arviz_mcis.aliases import Array
from arviz_mcis.checks.failures import MODEL_ERROR, failure_checks
from arviz_mcis.data.record import kernel_log_density
from arviz_mcis.data.weights import Check
from arviz_mcis.errors import InputError, SamplingError
from arviz_mcis.samplers.chains.kernels.base import Kernel
from arviz_mcis.samplers.chains.steps import Packed, Steps, accept_independent, pack, step
from arviz_mcis.targets.cancellation import Fence
from arviz_mcis.targets.checkpoint import Checkpoint
from arviz_mcis.targets.density import Density, Evaluation
from arviz_mcis.targets.engine import Engine, Piece, States, is_droppable, join

#: An unadjusted chain has diverged once its log density falls this far, per dimension.
_DIVERGED = 1e4
#: Steps that are taken from a checkpoint at once. More need more memory, and fewer more calls.
_SAVED_STEPS = 500
#: After so many exceptions the draws are judged early, since each is slow and they may be a bug.
_MANY_EXCEPTIONS = 30


class Run(NamedTuple):
    """The steps that all chains made from `start`, and the exception that ended them early.

    `end` is where the chains stand if there was no such exception. `scramble` ``(chain, step)`` is
    as in `ErrorModel`, if the proposals are Sobol points. `checks` are those of `judged`.
    """

    start: States
    steps: Steps
    end: States
    error: BaseException | None = None
    scramble: Array | None = None
    checks: tuple[Check, ...] = ()

    @property
    def length(self) -> int:
        """The steps that each chain made."""
        return int(self.steps.accepted.shape[1])

    def proposals(self) -> States:
        """Return the proposals of all chains together, with NaN counted as impossible."""
        steps = self.steps
        fields = steps.proposal, np.fmax(steps.log_density, -np.inf), steps.outputs
        return States(*map(np.concatenate, fields))

    def followed_by(self, other: "Run") -> "Run":
        """Return this run and the `other`, which started at its end, as one."""
        scramble = None
        if self.scramble is not None and other.scramble is not None:
            scramble = np.c_[self.scramble, other.scramble + self.scramble.max() + 1]
        steps = join([self.steps, other.steps], axis=1)
        return Run(self.start, steps, other.end, other.error, scramble)

    def visited(self) -> States:
        """Return each chain's states ``(chain, step + 1, ...)``, from its start on."""
        chains, count = self.steps.accepted.shape
        moved = np.c_[np.zeros(chains, int), self.steps.accepted * np.arange(1, count + 1)]
        rows = np.arange(chains)[:, None], np.maximum.accumulate(moved, axis=1)
        proposed = self.steps.proposal, self.steps.log_density, self.steps.outputs
        pairs = zip(self.start[:3], proposed, strict=True)
        return States(*(np.concatenate([a[:, None], b], axis=1)[rows] for a, b in pairs))


def judged(engine: Engine, run: Run) -> Run:
    """Return `run` with the checks of the proposals at which the model failed."""
    if run.error is not None:
        return run
    steps = run.steps
    failed = steps.proposal[np.isnan(steps.log_density)]
    draws = States(*map(np.concatenate, run.visited()[:3]))
    try:
        checks = failure_checks(engine, failed, steps.log_density.size, draws)
    except (KeyboardInterrupt, Exception) as caught:  # Returned with the steps that were made.
        return run._replace(error=caught)
    fault = MODEL_ERROR.find(checks)
    return run._replace(checks=checks, error=None if fault is None else InputError(fault.advice))


def run_chains(
    engine: Engine,
    kernel: Kernel,
    start: States,
    count: int,
    rng: np.random.Generator,
    evenly: bool = False,
) -> Run:
    """Make `count` steps from each state in `start`, at one evaluation a step.

    All random numbers are drawn first, so the result does not depend on how the work is split.
    With `evenly`, a kernel that ignores the state proposes Sobol points. Their order is random over
    the whole run, so that to ArviZ, and in any slice, they look like independent proposals.
    """
    chains, dim = start.point.shape
    engine.begin_at(start.point[0])
    if evenly and kernel.ignores_state:
        points, scramble = kernel.draw_evenly(chains * count, rng)
        proposal = points.reshape(chains, count, dim)
        run = _run_independent(engine, kernel, start, proposal, rng.random((chains, count)))
        return run._replace(scramble=scramble.reshape(chains, count)[:, : run.length])
    moves, is_global = kernel.draw_moves(chains * count, rng)
    moves = moves.reshape(chains, count, dim)
    is_global = is_global.reshape(chains, count)
    uniform = rng.random((chains, count))
    if kernel.ignores_state:
        moves[~is_global] += kernel.anchor
        return _run_independent(engine, kernel, start, moves, uniform)
    while True:
        task = _Task(pack(kernel), count, engine.fence, start, moves, is_global, uniform)
        run = _run_local(engine, task, is_final=evenly)
        # Rounding error traps a chain. It starts over once that is fenced off.
        try:
            if run.error is not None or not engine.screen(run.proposals(), start.log_density.max()):
                return run
        except (KeyboardInterrupt, Exception) as caught:  # Returned with the steps that were made.
            return run._replace(error=caught)


def _run_independent(
    engine: Engine, kernel: Kernel, start: States, proposal: Array, uniform: Array
) -> Run:
    chains, _, dim = proposal.shape
    # Step by step, so that an interruption leaves chains of equal length.
    done, error = engine.evaluate_until_stopped(proposal.swapaxes(0, 1).reshape(-1, dim))
    count = len(done.point) // chains
    log_density, outputs = (
        np.ascontiguousarray(
            a[: count * chains].reshape(count, chains, *a.shape[1:]).swapaxes(0, 1)
        )
        for a in (done.log_density, done.outputs)
    )
    proposal, uniform = proposal[:, :count], np.ascontiguousarray(uniform[:, :count])
    center = np.broadcast_to(kernel.anchor, proposal.shape)
    log_proposal = np.array([_independent_log_density(kernel, points) for points in proposal])
    at_start = _independent_log_density(kernel, start.point)
    chance = accept_independent(log_density - log_proposal, start.log_density - at_start, uniform)
    steps = Steps(proposal, center, log_density, log_proposal, chance, uniform < chance, outputs)
    return Run(start, steps, _last_accepted(start, steps), error)


def _independent_log_density(kernel: Kernel, points: Array) -> Array:
    if kernel.fitted is not None:
        return kernel.fitted.log_density(points) if len(points) else np.empty(0)
    parts = (kernel.global_part,)
    return kernel_log_density(points[None], kernel.anchor[None], kernel.scale[None], parts)[0]


def _last_accepted(start: States, steps: Steps, slopes: Array | None = None) -> States:
    """Return where the chains stand. `slopes` are the gradients at the proposals, if any."""
    end = States(*(array.copy() for array in start[:3]))
    if slopes is not None and slopes.shape[2] and start.gradient is not None:
        end = end._replace(gradient=start.gradient.copy())
    for chain, accepted in enumerate(steps.accepted):
        if accepted.any():
            at = chain, np.flatnonzero(accepted)[-1]
            end.point[chain], end.log_density[chain] = steps.proposal[at], steps.log_density[at]
            end.outputs[chain] = steps.outputs[at]
            if slopes is not None and end.gradient is not None:
                end.gradient[chain] = slopes[at]
    return end


class _Task(NamedTuple):
    """Some steps of some chains. `total` counts the steps of the whole run, for each chain."""

    kernel: Packed
    total: int
    fence: Fence | None
    start: States
    moves: Array
    is_global: Array
    uniform: Array

    def part(self, chains: slice, steps: slice) -> "_Task":
        """Return the task for some `chains` and `steps`, from the same start."""
        random = (array[chains, steps] for array in (self.moves, self.is_global, self.uniform))
        return _Task(self.kernel, self.total, self.fence, self.start.take(chains), *random)


#: Steps, the states after them, and the exception that ended them.
_Block = tuple[Steps, States, BaseException | None]


def _run_local(engine: Engine, whole: _Task, is_final: bool) -> Run:
    blocks = [Steps.ahead(whole.moves[:, :0], engine.density.output_size)]
    state = whole.start
    best = state.log_density
    error = raised = None
    done = 0
    patience = engine.raised + _MANY_EXCEPTIONS if is_final else math.inf
    try:
        while done < whole.total and error is None:
            rest = whole._replace(start=state).part(np.s_[:], np.s_[done:])
            if raised is not None:
                block, state, error = _step_past(raised, engine, rest)
                raised = None
            else:
                block, state, error = _saved_block(engine, rest) or _new_block(engine, rest)
                if is_droppable(error):
                    raised, error = error, None
            done += block.accepted.shape[1]
            if not whole.kernel.exact:
                block, best, error = _watch_divergence(block, best, error)
            blocks.append(block)
            if error is None and engine.raised >= patience:
                patience = math.inf
                run = judged(engine, Run(whole.start, join(blocks, axis=1), state))
                if run.error is not None:
                    return run
    except (KeyboardInterrupt, Exception) as caught:  # Returned with the steps that were made.
        error = caught
    return Run(whole.start, join(blocks, axis=1), state, error)


def _new_block(engine: Engine, rest: _Task) -> _Block:
    """Make as many of the steps as fill a task, and save them."""
    chains = len(rest.uniform)
    apart = engine.workers.parallel and not engine.density.vectorized
    groups = [np.s_[c : c + 1] for c in range(chains)] if apart else [np.s_[:]]
    span = np.s_[: math.ceil(engine.task_size * len(groups) / chains)]
    pieces = list(engine.map(_advance, [rest.part(group, span) for group in groups]))
    steps, slopes = zip(*(piece.value for piece in pieces), strict=True)
    length = min(each.accepted.shape[1] for each in steps)
    block = join([each.head(length) for each in steps])
    # After an exception some chains have run ahead, by as far as the workers' timing had it.
    engine.used -= sum(piece.evaluations for piece in pieces) - block.accepted.size
    slope = np.concatenate([each[:, :length] for each in slopes])
    if engine.checkpoint is not None:
        evaluation = Evaluation(
            block.log_density.ravel(),
            np.concatenate(block.outputs),
            np.concatenate(slope) if slope.size else None,
        )
        engine.save(np.concatenate(block.proposal), evaluation)
    error = next((piece.error for piece in pieces if piece.error is not None), None)
    return block, _last_accepted(rest.start, block, slope), error


class _Dropping:
    """Stands in for a density, and lets the engine drop the points at which that raises."""

    def __init__(self, engine: Engine) -> None:
        self.engine = engine
        self.output_size = engine.density.output_size

    def for_calls(self, count: int) -> "_Dropping":
        return self

    def evaluate(self, points: Array, gradient: bool) -> Evaluation:
        return Evaluation(*self.engine.explore(points.copy(), gradient, keep_nan=True)[1:])


def _step_past(raised: Exception, engine: Engine, rest: _Task) -> _Block:
    """Make the step at which the model `raised`, if one of its proposals is to blame."""
    before = engine.raised
    piece = _advance(cast(Density, _Dropping(engine)), rest.part(np.s_[:], np.s_[:1]))
    steps, slopes = piece.value
    if piece.error is None and engine.raised == before:
        return steps.head(0), rest.start, raised
    return steps, _last_accepted(rest.start, steps, slopes), piece.error


class _Saved:
    """Stands in for a density, and answers from a checkpoint for as long as that can."""

    def __init__(self, checkpoint: Checkpoint, output_size: int) -> None:
        self.checkpoint = checkpoint
        self.output_size = output_size

    def for_calls(self, count: int) -> "_Saved":
        return self

    def evaluate(self, points: Array, gradient: bool) -> Evaluation:
        evaluation = self.checkpoint.recall(points, gradient, together=len(points))
        if not len(evaluation.log_density):
            raise LookupError
        return evaluation


def _saved_block(engine: Engine, rest: _Task) -> _Block | None:
    """Make the next steps from the checkpoint's values, if it holds any."""
    if engine.checkpoint is None or not engine.checkpoint.unused:
        return None
    saved = cast(Density, _Saved(engine.checkpoint, engine.density.output_size))
    piece = _advance(saved, rest.part(np.s_[:], np.s_[:_SAVED_STEPS]))
    engine.charge(piece.evaluations)
    error = None if isinstance(piece.error, LookupError) else piece.error
    steps, slopes = piece.value
    end = _last_accepted(rest.start, steps, slopes)
    return (steps, end, error) if piece.evaluations or error else None


def _advance(density: Density, task: _Task) -> Piece:
    """Run some chains side by side. Return the steps and their gradients."""
    kernel, total, fence, start, moves, is_global, uniform = task
    density = density.for_calls(total)
    steps = Steps.ahead(moves, density.output_size)
    langevin = len(kernel.drift) > 0
    slope = np.zeros(start.point.shape) if start.gradient is None else start.gradient.copy()
    state = start.point.copy(), start.log_density.copy(), slope
    # Workers may be handed read-only arrays, for which numba would compile again.
    kernel = Packed._make(
        np.array(x, order="C") if isinstance(x, np.ndarray) else x for x in kernel
    )
    fixed = kernel, state, steps, is_global.copy(), uniform.copy()
    values, gradients = np.empty(len(slope)), np.zeros(slope.shape)
    slopes = np.empty((*uniform.shape, len(kernel.drift)))
    step(*fixed, 0, values, gradients)
    done = 0
    error = None
    began = time.perf_counter()
    try:
        with np.errstate(all="ignore"):
            while done < moves.shape[1]:
                evaluation = density.evaluate(steps.proposal[:, done], langevin)
                values[:], steps.outputs[:, done] = evaluation.log_density, evaluation.outputs
                if fence is not None:
                    values[fence.crossed(steps.proposal[:, done]) & (values > -np.inf)] = np.nan
                if langevin:
                    gradients[:] = slopes[:, done] = evaluation.gradient
                step(*fixed, done + 1, values, gradients)
                done += 1
    except (KeyboardInterrupt, Exception) as caught:  # Returned with the steps that were made.
        error = caught
    seconds = time.perf_counter() - began
    return Piece((steps.head(done), slopes), done * len(slope), seconds, error)


def _watch_divergence(
    block: Steps, best: Array, error: BaseException | None
) -> tuple[Steps, Array, BaseException | None]:
    """Cut an unadjusted run off where its log density collapses."""
    highest = np.fmax.accumulate(np.c_[best, block.log_density], axis=1)
    fell = block.log_density < highest[:, 1:] - _DIVERGED * block.proposal.shape[2]
    lost = (fell & block.accepted) | ~np.isfinite(block.log_proposal)
    if lost.any():
        block = block.head(int(lost.any(axis=0).argmax()))
        error = SamplingError(
            "The ULA chain diverged: its steps overshoot more and more. Use a smaller "
            '`step_size`, or `proposal="mala"`, which rejects such steps.'
        )
    return block, highest[:, -1], error
