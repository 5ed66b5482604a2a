"""The long-run behaviour of any memoryless policy that sees the AMIs, by a linear solve."""

from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.task import Task
from harq_gym.interop.acting import Actor
from harq_gym.link.action import Action
from harq_gym.link.modes import is_joint
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import (
    DEFAULT_TOLERANCE,
    Grid,
    check_size,
    evaluation_grid,
    pair_layers,
    scaled,
)
from harq_gym.mdp.residuals import sample_residuals
from harq_gym.mdp.saturation import saturated_amis
from harq_gym.mdp.smoothness import rounds_gently
from harq_gym.mdp.states import States, all_counters
from harq_gym.mdp.transitions import LongRun

#: How a figure was found: by linear algebra, with a sample of real states to correct that, or by
#: a count.
SOLVED, CORRECTED, SIMULATED = "solved", "corrected", "simulated"

_BATCH = 2**13  # observations per call: a network's activations then stay in the cache


class Evaluation(NamedTuple):
    long_run: LongRun
    error: float  # of the throughput
    method: str = SOLVED


def tabulate(policy: Any, task: Task, states: States) -> Action:
    """Ask `policy` for its action in every state."""
    return decide_all(Actor(policy, task), task.observe(*states.link_state()))


def decide_all(actor: Actor, obs: Array) -> Action:
    return Action.joined(
        actor.decide(obs[at : at + _BATCH])[0] for at in range(0, len(obs), _BATCH)
    )


def memoryless_long_run(
    policy: Any, task: Task, grid: Grid | None = None, fineness: float = 1.0
) -> LongRun:
    model, action = _on_grid(policy, task, grid, fineness)
    return model.transitions(action).long_run()


def evaluate_memoryless(
    policy: Any, task: Task, grid: Grid | None = None, fineness: float = 1.0
) -> Evaluation:
    """Where the whole default grid may mislead, real states correct it."""
    link, (model, action) = task.link, _on_grid(policy, task, grid, fineness)
    chain = model.transitions(action)
    run, tolerance = chain.long_run(), DEFAULT_TOLERANCE * link.max_rate
    error = abs(run.throughput - memoryless_long_run(policy, task, grid, fineness / 2).throughput)
    if grid or fineness < 1 or link.parts.channel.has_memory:
        return Evaluation(run, error)
    if error <= tolerance and rounds_gently(link, model.states.cells):
        return Evaluation(run, error)
    try:
        real = sample_residuals(policy, task, model, chain.values_of_counts(), tolerance / 2, 0.0)
    except RuntimeError:  # the chain falls apart, and has no relative values
        return Evaluation(run, error)
    miss, half_width = abs(real.run.throughput - run.throughput), real.half_width
    if miss > half_width or half_width < error > tolerance:
        return Evaluation(real.long_run(0.0, run.lost, link.max_rate), half_width, CORRECTED)
    return Evaluation(run, max(error, miss + half_width) if half_width <= 4 * tolerance else error)


def lost_within(policy: Any, task: Task, rounds: int) -> float:
    """The packets lost per block by a policy that gives none so many `rounds`, or all K."""
    grid = scaled(evaluation_grid(task.link, rounds - 1, pair_layers(rounds)), 0.75)
    states = States.on_grid(task.link, grid, counters=all_counters(rounds))
    return CellModel(states).transitions(tabulate(policy, task, states)).long_run().lost


def _on_grid(
    policy: Any, task: Task, grid: Grid | None, fineness: float
) -> tuple[CellModel, Action]:
    link, K = task.link, task.link.max_rounds

    def on(pairs: int, seen: Action | None = None) -> tuple[CellModel, Action]:
        used = scaled(grid or evaluation_grid(link, K - 1, pairs), fineness)
        check_size(link, used, layers=(K - 1, pairs))
        counters = None if pairs else [(k1, 0) for k1 in range(K)]
        more_edges = saturated_amis(link, seen, used.cells // 4) if seen and not grid else ()
        states = States.on_grid(link, used, task.feedback.levels, more_edges, counters=counters)
        return CellModel(states), tabulate(policy, task, states)

    # A policy that never shares a block never has two packets pending, and affords a finer grid.
    model, action = on(pairs=0)
    if np.any(is_joint(action.mode[model.states.offsets[1] :])):
        return on(pair_layers(K), seen=action)
    return model, action
