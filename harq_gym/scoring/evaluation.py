"""`evaluate`: a policy's score by a linear solve, where it has one."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.lattice import mean_over
from harq_gym.envs.task import Task
from harq_gym.exact.grid import Grid, checked_grid
from harq_gym.exact.long_run import LongRun
from harq_gym.exact.memoryless import memoryless_long_run, memoryless_score
from harq_gym.exact.one_bit.unfolding import unfold
from harq_gym.scoring.entrant import Entrant
from harq_gym.scoring.probing import Nature, nature_of, own_randomness
from harq_gym.scoring.score import Score
from harq_gym.scoring.simulation import Plan, is_trapped, plan_for, restarts, simulated
from harq_gym.scoring.training import synchronised
from harq_gym.waits import Progress

_FALLBACK_STEPS = 1_000_000
_SLOW_FALLBACK_STEPS = 200_000  # for lanes that are stepped from Python, or that decode real bits
_CHECKING_STEPS = 64_000
_CUT_OFF = 0.0025  # the share of packets that a long episode may lose at its end
_QUICK_GRID = Grid(48, 1, graded=True)
_QUICK_LANES, _QUICK_BLOCKS = 512, 64


def evaluate(
    policy: Any, env: Any, grid: Grid | None = None, *, deterministic: bool = True
) -> Score:
    """The throughput and outage that `policy` earns through `env`, wrappers included.

    `policy` has Stable-Baselines3's `predict`, or maps one observation to one action, as a function
    or a torch module does. It is asked what it does in every state of a fine grid, and the
    resulting chain is solved. A coarse `grid` gives a quick look.

    That covers every memoryless policy on the AMIs, and every one-bit policy with few enough
    distinct memories. One that samples, or that acts through a wrapper with a memory, is simulated
    with seed 0: `score.exact` is then False, and `score.interval` is set.

    Args:
        deterministic: Passed to the policy's `predict`.
    """
    entrant, grid = Entrant(policy, env, deterministic), checked_grid(grid)
    with own_randomness(0), Progress("scoring the policy"):
        nature = nature_of(entrant)
        score = _solved(entrant, nature, grid)
        if score and _holds_in_episodes(entrant, nature, score):
            return score
        return fall_back(entrant, nature, in_episodes=score is not None)


def quick_score(policy: Any, env: Any) -> Score:
    """`evaluate` on a coarse grid or by a short simulation, for the points of a learning curve."""
    entrant = Entrant(policy, synchronised(env, policy))
    task = entrant.task
    with own_randomness(0):
        nature = nature_of(entrant)
        # Unfolding a history or a memory, mostly in vain, would cost a second a point.
        if nature is Nature.MEMORYLESS and not task.history:
            score = _solved(entrant, nature, _QUICK_GRID)
            if score:
                return score
        plan = plan_for(entrant, nature, _QUICK_LANES * _QUICK_BLOCKS)
        needs_episodes = task.link.parts.mean.moves or entrant.has_short_episodes
        if not (plan.episode and needs_episodes) and nature not in (Nature.WRAPPED, Nature.ALONE):
            plan = Plan(_QUICK_LANES, max(32, 8 * task.link.max_rounds), _QUICK_BLOCKS)
        return simulated(entrant, nature, plan, seed=0, use_regret=False)


def fall_back(entrant: Entrant, nature: Nature, in_episodes: bool = False) -> Score:
    slow = nature in (Nature.WRAPPED, Nature.ALONE)
    slow |= not entrant.task.link.parts.decoder.is_solvable
    steps = min(_SLOW_FALLBACK_STEPS, _FALLBACK_STEPS) if slow else _FALLBACK_STEPS
    plan = plan_for(entrant, nature, steps, in_episodes)
    return simulated(entrant, nature, plan, seed=0, use_regret=True)


def _holds_in_episodes(entrant: Entrant, nature: Nature, long_run: Score) -> bool:
    """A reset clears a memory and opens a trap, and either may take most of an episode."""
    remembers = nature is Nature.REMEMBERS or entrant.task.history > 0
    if not ((remembers and restarts(entrant)) or is_trapped(entrant, long_run.throughput)):
        return True
    plan = plan_for(entrant, nature, _CHECKING_STEPS, in_episodes=True)
    run = simulated(entrant, nature, plan, seed=1, use_regret=False)
    allowed = 2 * run.error + long_run.error + _CUT_OFF * entrant.task.link.rate
    return abs(run.throughput - long_run.throughput) <= allowed


def _solved(entrant: Entrant, nature: Nature, grid: Grid | None) -> Score | None:
    task, parts = entrant.task, entrant.task.link.parts
    solvable = {Nature.MEMORYLESS} | (set() if task.feedback.shows_amis else {Nature.REMEMBERS})
    if nature not in solvable or entrant.has_short_episodes:
        return None
    if parts.mean.moves_each_block or not parts.decoder.is_solvable:
        return None
    try:
        if parts.mean.moves:
            fine, error = _over_the_spread(entrant.in_bare_spaces, task, grid)
        elif task.feedback.shows_amis:
            fine, error = memoryless_score(entrant.in_bare_spaces, task, grid)
        else:
            solve_chain = _chain(entrant.in_bare_spaces, task)
            fine = solve_chain(grid)
            error = abs(fine.throughput - solve_chain(grid, fineness=0.5).throughput)
    except _TooManyMemories:
        return None
    reward = fine.reward(task.link.loss_penalty)
    return Score(fine.throughput, fine.outage, reward, error, None, None, task)


class _TooManyMemories(Exception):
    pass


def _chain(policy: Any, task: Task) -> Callable[..., LongRun]:
    if task.feedback.shows_amis:
        return partial(memoryless_long_run, policy, task)
    if (controller := unfold(policy, task)) is None:
        raise _TooManyMemories
    return partial(controller.long_run, task.link)


def _over_the_spread(policy: Any, task: Task, grid: Grid | None) -> tuple[LongRun, float]:
    """There are dozens of chains to solve, so each gets half the usual grid."""

    def figures(snr_db: float) -> Array:
        solve_chain = _chain(policy, task.steady_at(snr_db))
        fine, rough = (solve_chain(grid, fineness=(1 if grid else 0.5) / by) for by in (1, 2))
        return np.array([fine.throughput, fine.losses, abs(fine.throughput - rough.throughput)])

    (throughput, losses, grid_error), error = mean_over(task.link, figures)
    return LongRun.of_rates(task.link.rate, throughput, losses), float(grid_error + error)
