"""The long-run behaviour of any memoryless policy that sees the AMIs, without sampling."""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.envs.acting import Actor
from harq_gym.envs.task import Task
from harq_gym.exact.ceilings import ami_ceilings
from harq_gym.exact.grid import Grid, check_size, evaluation_grid, pair_layers, scaled
from harq_gym.exact.long_run import LongRun, long_run
from harq_gym.exact.states import States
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
    return long_run(*table)
