"""The long-run behaviour of any memoryless policy that sees the AMIs."""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.envs.acting import Actor
from harq_gym.envs.task import Task
from harq_gym.exact.ceilings import ami_ceilings
from harq_gym.exact.grid import (
    DEFAULT_TOLERANCE,
    Grid,
    check_size,
    evaluation_grid,
    pair_layers,
    scaled,
)
from harq_gym.exact.long_run import LongRun, long_run, long_run_of
from harq_gym.exact.sampling import earned_on_grid
from harq_gym.exact.smoothness import rounds_gently
from harq_gym.exact.states import States, all_counters
from harq_gym.exact.transitions import transitions
from harq_gym.link.modes import is_joint

_BATCH = 2**13  # observations per call: a network's activations then stay in the cache


class Tabulation(NamedTuple):
    states: States
    mode: Array
    p: Array


def tabulate(policy: Any, task: Task, states: States) -> Tabulation:
    """Ask `policy` for its action in every state."""
    actor, obs = Actor(policy, task), task.observe(*states.link_state())
    batches = [
        actor.decide(obs[first : first + _BATCH])[:2] for first in range(0, len(obs), _BATCH)
    ]
    return Tabulation(states, *map(np.concatenate, zip(*batches, strict=True)))


def memoryless_long_run(
    policy: Any, task: Task, grid: Grid | None = None, fineness: float = 1.0
) -> LongRun:
    return long_run(*_on_grid(policy, task, grid, fineness))


def memoryless_score(policy: Any, task: Task, grid: Grid | None = None) -> tuple[LongRun, float]:
    """The long run and its error. Where the default grid may mislead, real states correct it."""
    link, table = task.link, _on_grid(policy, task, grid, 1.0)
    moves = transitions(table.states, table.states.points, table.mode, table.p)
    run, tolerance = long_run_of(table.states, moves), DEFAULT_TOLERANCE * link.rate
    error = abs(run.throughput - memoryless_long_run(policy, task, grid, 0.5).throughput)
    is_sure = error <= tolerance and rounds_gently(link, table.states.cells)
    if grid or is_sure or link.parts.channel.has_memory:
        return run, error
    try:
        real = earned_on_grid(policy, task, table.states, moves, run, tolerance / 2)
    except RuntimeError:  # the chain falls apart, and has no relative values
        return run, error
    miss = abs(real.reward - run.throughput)
    if miss > real.doubt or real.doubt < error > tolerance:
        return real.long_run(link.rate, 0.0, run.losses), real.doubt
    return run, max(error, miss + real.doubt) if real.doubt <= 4 * tolerance else error


def losses_within(policy: Any, task: Task, rounds: int) -> float:
    """The packets lost per block by a policy that gives none so many `rounds`, or all K."""
    grid = scaled(evaluation_grid(task.link, rounds - 1, pair_layers(rounds)), 0.75)
    return long_run(*tabulate(policy, task, States(task.link, grid, all_counters(rounds)))).losses


def _on_grid(policy: Any, task: Task, grid: Grid | None, fineness: float) -> Tabulation:
    link, K = task.link, task.link.max_rounds

    def on(pairs: int, seen: Tabulation | None = None) -> Tabulation:
        used = scaled(grid or evaluation_grid(link, K - 1, pairs), fineness)
        check_size(link, used, layers=(K - 1, pairs))
        counters = None if pairs else [(k1, 0) for k1 in range(K)]
        ceilings = None
        if seen and not grid:
            ceilings = ami_ceilings(link, seen.mode, seen.p, used.cells // 4)
        states = States(link, used, counters, levels=task.feedback.levels, more_edges=ceilings)
        return tabulate(policy, task, states)

    # A policy that never shares a block never has two packets pending, and affords a finer grid.
    table = on(pairs=0)
    if np.any(is_joint(table.mode[table.states.offsets[1] :])):
        table = on(pair_layers(K), seen=table)
    return table
