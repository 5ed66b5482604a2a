"""A policy's figures by a linear solve where the table has an evaluator, or else by simulation."""

import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from harq_gym._runtime import Progress, checks
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.steps.classify import PolicyKind
from harq_gym.interop.steps.randomness import own_randomness
from harq_gym.interop.steps.sb3_training import synchronised
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT, stack_of
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.saturation import saturates
from harq_gym.scoring.estimate import Estimate
from harq_gym.scoring.simulation import (
    CHECKING_STEPS,
    NoLongRunError,
    Schedule,
    fades_slowly,
    holds_in_episodes,
    schedule_for,
    simulated,
)
from harq_gym.solvers.methods import method_for

Result = TypeVar("Result")

_FALLBACK_STEPS = 1_000_000
_SLOW_FALLBACK_STEPS = 200_000  # for lanes that are stepped from Python, or that decode real bits
_QUICK_GRID = Grid(48, 1, graded=True)
_QUICK_LANES = 512
_QUICK_BLOCKS = 64


class Sampling(NamedTuple):
    """How a policy is counted."""

    steps: int | None = None  # by default a million blocks, or fewer where each is slow
    seed: int | None = 0
    always: bool = False  # or else only where it cannot be solved
    use_regret: bool = True

    @classmethod
    def checked(cls, steps: Any, seed: Any) -> "Sampling":
        return cls(
            None if steps is None else checks.integer("steps", steps, 1, 10**12),
            None if seed is None else checks.integer("seed", seed, 0, 2**128),
        )


USUAL_SAMPLING = Sampling()


def estimate(
    adapter: PolicyAdapter, grid: Grid | None = None, sampling: Sampling = USUAL_SAMPLING
) -> Estimate:
    def solved_or_counted(adapter: PolicyAdapter) -> Estimate:
        score = None if sampling.always else _solved(adapter, grid)
        if score and holds_in_episodes(adapter, score):
            return score
        steps = sampling.steps or _usual_steps(adapter)
        schedule = schedule_for(adapter, steps, in_episodes=score is not None)
        return simulated(adapter, schedule, sampling.seed, sampling.use_regret)

    with own_randomness(sampling.seed), Progress("scoring the policy"):
        found = once_classified(adapter, solved_or_counted)
    if found.episode_length and (found.steps or 0) > 2 * (sampling.steps or math.inf):
        warnings.warn(
            f"{found.steps:,} blocks were counted for steps={sampling.steps:,}: this policy is "
            f"scored in whole episodes of {found.episode_length:,}, and an interval needs several",
            stacklevel=3,
        )
    return found


def once_classified(adapter: PolicyAdapter, use: Callable[[PolicyAdapter], Result]) -> Result:
    """Classify the policy, and return what `use` makes of it.

    If that reveals a memory which the trials missed, `use` gets the user's own object instead.
    """
    classified = adapter.classified()
    result = use(classified)
    return use(adapter) if classified.actor.has_changed() else result


def quick_estimate(policy: Any, env: Any) -> Estimate:
    """`evaluate` on a coarse grid or by a short simulation, for the points of a learning curve."""
    with own_randomness(0):
        return once_classified(PolicyAdapter(policy, synchronised(stack_of(env), policy)), _quickly)


def _quickly(adapter: PolicyAdapter) -> Estimate:
    task = adapter.task
    # Unfolding a history or a memory, mostly in vain, would cost a second a point.
    if adapter.kind is PolicyKind.MEMORYLESS and not task.history:
        score = _solved(adapter, _QUICK_GRID)
        if score:
            return score
    try:
        return _counted_quickly(adapter)
    except NoLongRunError:  # which must not end a training run
        lanes = schedule_for(adapter, CHECKING_STEPS).lanes
        one_episode = Schedule(lanes, 0, USUAL_TIME_LIMIT, USUAL_TIME_LIMIT)
        return simulated(adapter, one_episode, seed=0, use_regret=False)


def _counted_quickly(adapter: PolicyAdapter) -> Estimate:
    task = adapter.task
    if fades_slowly(adapter):
        # Short lanes would meet only a fade or two. This control variate needs no solver.
        schedule = schedule_for(adapter, CHECKING_STEPS)
        return simulated(adapter, schedule, seed=0, use_regret=True)
    schedule = schedule_for(adapter, _QUICK_LANES * _QUICK_BLOCKS)
    needs_episodes = task.link.parts.mean.moves or adapter.has_short_episodes
    if not (schedule.episode and needs_episodes) and not adapter.kind.is_stepped_from_python:
        schedule = Schedule(_QUICK_LANES, max(32, 8 * task.link.max_rounds), _QUICK_BLOCKS)
    return simulated(adapter, schedule, seed=0, use_regret=False)


def _usual_steps(adapter: PolicyAdapter) -> int:
    slow = adapter.kind.is_stepped_from_python or not adapter.task.link.parts.decoder.is_solvable
    return min(_SLOW_FALLBACK_STEPS, _FALLBACK_STEPS) if slow else _FALLBACK_STEPS


def _can_be_trusted_at_the_top(task: Task) -> bool:
    """Whether the evaluator copes with a constellation that saturates, or the policy is counted.

    With rates it knows when to give up, but a soft threshold can fall between two of its nodes. At
    a fixed rate real states correct it, but only on a steady link whose blocks are independent and
    whose AMIs are shown.
    """
    link = task.link
    if link.max_rounds == 1:
        return True
    if link.rates:
        return not link.decoding_spread
    return task.feedback.shows_amis and not (link.parts.mean.moves or link.parts.channel.has_memory)


def _solved(adapter: PolicyAdapter, grid: Grid | None) -> Estimate | None:
    task = adapter.task
    method = method_for(task)
    kind = adapter.kind
    fits = kind is PolicyKind.MEMORYLESS or (kind is PolicyKind.RECURRENT and method.unfolds_memory)
    if not (fits and method.evaluator) or adapter.has_short_episodes:
        return None
    if grid is None and saturates(task.link) and not _can_be_trusted_at_the_top(task):
        return None
    if (found := method.evaluator(adapter.in_bare_spaces, task, grid, 1.0)) is None:
        return None
    run = found.long_run
    figures = run.throughput, run.outage, run.reward(task.link.loss_penalty), found.error
    return Estimate(*figures, None, None, task, method=found.method, bler=run.bler, delay=run.delay)
