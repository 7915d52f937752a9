"""The tuning loop. In rounds, it sets whatever the user did not, aiming at least variance × time.

1. While the model's reference can be improved, a round improves it.
2. If importance sampling from it will not do, `long_runs` plans the rest. Otherwise, and for
   whoever sets a part of the paper's sampler:
3. One round of Algorithm 1 gives temperatures and steps, from that reference or from the prior.
4. Each further round runs that schedule beside a finer one, and refines it or raises N, until the
   two agree and log Z is steady.

Then the pairs are sized. Each round has its own generator and ends in a checkpoint. Without a
budget no choice reads a clock or the size of the cluster, so a seed fixes everything.
"""

import math
import pickle
from typing import NamedTuple, Unpack

from numpy.random import Generator

from cpm_dask.adaptation.long_runs import plan_long_runs
from cpm_dask.adaptation.plain_chains import run_plain_chains
from cpm_dask.adaptation.tempering import (
    FEWEST_PARTICLES,
    MOST_STEPS,
    choices_for,
    first_spec,
    require_room,
    temper,
)
from cpm_dask.budget import Budget, Stopwatch, accounting
from cpm_dask.coupling.thinning import with_room_for_points
from cpm_dask.errors import ModelError
from cpm_dask.executor import Executor, LocalExecutor
from cpm_dask.numerics.blas_threads import one_blas_thread
from cpm_dask.numerics.seeds import Purpose, generator
from cpm_dask.selection import chosen_columns
from cpm_dask.settings import Goal, Options, Settings
from cpm_dask.smc.spec import Spec
from cpm_dask.target import (
    ReferenceFit,
    Target,
    choose_method,
    require_settings_fit,
    require_target,
    target_for_method,
)
from cpm_dask.thresholds import THRESHOLDS
from cpm_dask.tuning.confirmation import Candidate, confirm
from cpm_dask.tuning.cost import Cost
from cpm_dask.tuning.pair_size import size_pairs

#: A particle's moves in Algorithm 1, as guessed before any is made.
_TYPICAL_MOVES = 60
#: Under `ess`, importance sampling makes about so many draws, in at least so many sweeps.
_DRAWS_FOR_AN_EFFECTIVE_ONE, _FEWEST_DRAWS, _FEWEST_SWEEPS = 8, 2**13, 128
_CALLS_FOR_A_STEP, _LONGEST_MOVE = 40_000, 2048
_NOT_MIXING = (
    "The reference fits poorly, and the moves are too slow to find what it may have missed."
)


class _State(NamedTuple):
    """Everything between two rounds."""

    round: int = 0
    calls: int = 0
    fit: ReferenceFit | None = None
    candidate: Candidate | None = None
    price: int = 1
    extension: float = 0.0


def adapt(model: Target, **settings: Unpack[Options]) -> Spec:
    """Adapt and tune in this process, exactly as a run with `pairs=` does on a cluster.

    Takes the settings of `estimate`. Give the spec to `run_pair`.
    """
    target = require_target(model)
    given, _ = choose_method(target, settings, None)
    with one_blas_thread():
        return tune(target, given, Goal(), LocalExecutor(target))


def tune(model: Target, given: Settings, goal: Goal, executor: Executor) -> Spec:
    """The frozen spec, going on from the executor's checkpoint if it has one."""
    require_settings_fit(model, given)
    state = _restore(executor, model)
    budget = Budget(executor, model.defaults().adapt_calls, state.calls)
    budget.round, budget.checks = state.round, model.defaults().import_calls
    budget.shown = {model.names[i]: i for i in chosen_columns(model.names, given.var_names)}
    budget.price = state.price
    if goal.ess:
        budget.goal_draws = max(_DRAWS_FOR_AN_EFFECTIVE_ONE * goal.ess, _FEWEST_DRAWS)
    budget.extension = 0.0 if budget.is_timed else state.extension
    with accounting(budget):
        budget.report("adapting")
        if state.round == 0:
            with accounting(None):
                require_room(model, given)
        if state.candidate is None:
            budget.measure(generator(given.seed, Purpose.ADAPTATION, 1), model)
        while state.candidate is None or not state.candidate.is_accepted:
            state = _next_round(state, model, given, budget)
            state = state._replace(
                round=budget.round,
                calls=budget.calls,
                price=budget.price,
                extension=budget.extension,
            )
            _save(executor, state)
        spec = size_pairs(_with_doubts(state.candidate, state.fit), given, goal, budget)
    return with_room_for_points(spec)


def _next_round(state: _State, model: Target, given: Settings, budget: Budget) -> _State:
    if state.candidate is not None:
        return state._replace(candidate=confirm(state.candidate, given, budget))
    budget.round += 1
    fit, may_fit = state.fit, given.method == "particle" and given.reference != "prior"
    if may_fit and model.fits_reference and (fit is None or fit.state is not None):
        rng = generator(given.seed, Purpose.ADAPTATION, 2, budget.round)
        is_required = given.reference == "fitted"
        fit = model.improve_reference(rng, fit and fit.state, is_required=is_required)
        if is_required and fit.obstacle:
            raise ModelError(f'reference "fitted" cannot be used: {fit.obstacle}. Leave it out.')
        return state._replace(fit=fit)
    rng = generator(given.seed, Purpose.ADAPTATION, 0)
    candidate = _first_candidate(rng, model, fit, given, budget)
    schedule = candidate.spec.schedule
    if given.particles is None and not (candidate.is_accepted or schedule.steps):
        count = int(min(schedule.particles, budget.goal_draws / _FEWEST_SWEEPS))
        candidate = candidate._replace(spec=candidate.spec.but(particles=count))
    return state._replace(candidate=candidate)


def _first_candidate(
    rng: Generator, model: Target, fit: ReferenceFit | None, given: Settings, budget: Budget
) -> Candidate:
    """Algorithm 1, on the path that was chosen."""
    reference, target = None, target_for_method(model, given.method)
    if model.fits_reference and fit and (fit.is_better or given.reference == "fitted"):
        reference, target = fit.reference, model.with_reference(fit.reference)
        if fit.warm_up is not None and given.leaves_sampler_open:
            return plan_long_runs(rng, model, fit, given, budget)
    choices, seconds = choices_for(target, given), math.inf
    is_open = given.adapt_ess is None and given.adapt_correlation is None
    if given.method != "particle" and target.runs_chains and is_open:
        run = run_plain_chains(target, choices, given.seed, budget)
        cost = Cost(run.seconds_per_move, run.seconds_per_move)
        return Candidate(first_spec(rng, target, given, choices, run), cost, is_accepted=True)
    if budget.is_timed and given.adapt_particles is None:
        share = min(0.4, 1.6 - budget.used) if reference is not None else max(1 - budget.used, 0.4)
        share = max(share, 0.2)
        moves = _TYPICAL_MOVES if reference is None else _TYPICAL_MOVES // 10
        count = max(budget.affordable(share) // moves, FEWEST_PARTICLES)
        choices = choices._replace(adapt_particles=min(count, choices.adapt_particles))
        seconds = budget.seconds(share)
    budget.report("choosing temperatures", 0.0)
    most_steps = MOST_STEPS
    if reference is not None:  # The path is short, so an ample allowance can buy long moves.
        most_steps = min(
            max(most_steps, budget.affordable(1.0) // _CALLS_FOR_A_STEP), _LONGEST_MOVE
        )
    run = temper(rng, target, choices, seconds, most_steps=most_steps)
    spec = first_spec(rng, target, given, choices, run, reference)
    if fit and reference is not None and fit.needs_mixing and not run.has_mixed:
        spec = spec.but(doubts=(("slow_moves", _NOT_MIXING),))
    if fit and reference is not None:
        spec = spec.but(no_evidence=fit.no_evidence)
    spec = spec.but(doubts=spec.schedule.doubts + model.doubts(rng, spec.posterior_draws))
    # With N and the window given there is nothing to tune, and the schedule is Algorithm 1's.
    is_open = None in (given.particles, given.burn_in, given.length, given.lag)
    move = max(run.seconds_per_move, budget.call_seconds)
    cost = Cost(*[move + (_summary_seconds(spec) if budget.is_timed else 0.0)] * 2)
    return Candidate(spec, cost, is_accepted=given.method != "particle" or not is_open)


def _summary_seconds(spec: Spec) -> float:
    """What the statistics add to each move. Summing them takes as long as computing them."""
    clock, schedule = Stopwatch(), spec.schedule
    count = len(spec.target.statistics(spec.posterior_draws))
    return 2 * clock.seconds / count * schedule.particles / schedule.moves_per_step


def _with_doubts(candidate: Candidate, fit: ReferenceFit | None) -> Candidate:
    """Add those of the fit, and doubt a reference that finds less mass than tempering did."""
    if fit is None:
        return candidate
    spec, doubts = candidate.spec, fit.doubts
    shortfall = (fit.prior_log_evidence or -math.inf) - candidate.log_evidence
    if spec.reference and shortfall > THRESHOLDS.rough_evidence + 3 * candidate.log_evidence_error:
        message = (
            f"Tempering from the prior found a log evidence that is higher by {shortfall:.2g}, so "
            "the fitted reference misses some of the mass."
        )
        doubts += (("reference_incomplete", message),)
    notices = fit.notices if spec.reference else ()
    return candidate._replace(spec=spec.but(doubts=doubts + spec.schedule.doubts, notices=notices))


def _save(executor: Executor, state: _State) -> None:
    if (candidate := state.candidate) is not None:
        state = state._replace(candidate=candidate._replace(spec=candidate.spec.without_target()))
    executor.save(pickle.dumps(state))


def _restore(executor: Executor, model: Target) -> _State:
    if (saved := executor.restore()) is None:
        return _State()
    state: _State = pickle.loads(saved)
    if (candidate := state.candidate) is not None:
        state = state._replace(candidate=candidate._replace(spec=candidate.spec.with_target(model)))
    return state
