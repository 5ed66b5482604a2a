"""The upper end of the one-bit bracket: the delayed bound, carried over to continuous p and AMI.

The bound is solved on a rough grid, and again with twice the shares and with twice the cells. The
value takes both changes. Its error is their size, which is three times what is left of an error
that falls as the square of the step, and all that is left of one that falls as the step.
"""

from dataclasses import astuple
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.link.action import Action
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import Grid
from harq_gym.mdp.model import actions_on
from harq_gym.pomdp.shares import crowded_shares
from harq_gym.pomdp.upper_bound import delayed_bound
from harq_gym.solvers.cache import cached_for
from harq_gym.solvers.one_bit_controller import best_controller, shrinking, smooth_model
from harq_gym.solvers.solution import Bound


class _Size(NamedTuple):
    """Of the rough grid. The work grows as the shares to the power of the delay plus 1."""

    delay: int
    cells: int
    shares: int


# By K: the first try, and the second if the bracket is still wide.
_SIZES = {
    2: [_Size(3, 56, 13)],
    3: [_Size(3, 28, 9), _Size(3, 40, 13)],
    4: [_Size(3, 24, 8), _Size(3, 32, 12)],
}
_LONGER_DELAY = _Size(4, 16, 8)  # all that a fourth block can be afforded on
_NARROW = 1e-3  # of the controller's throughput
_LEAST_ERROR = 5e-5  # likewise: both changes can be small by chance


@lru_cache(maxsize=32)
def one_bit_bound(task: Task, effort: Grid | None) -> Bound:
    """For a full-state task whose link `tracks_beliefs`."""

    def compute() -> dict[str, Array]:
        return {"bound": np.array(_find_bound(task, effort))}

    entry = cached_for("one-bit-bound", task, effort and astuple(effort), compute)
    return Bound(*entry["bound"].tolist())


def _find_bound(task: Task, effort: Grid | None) -> Bound:
    link, found = task.link, best_controller(task, effort)
    throughput, reward = found.long_run.throughput, found.long_run.reward(link.loss_penalty)
    narrow, label = reward + _NARROW * throughput, "bounding all one-bit policies"
    for size in _sizes(task, effort):
        with Progress(label, 1.0) as progress:
            value, error = _extrapolated(task, found.taken, size, progress)
        if value + error <= narrow:
            break
        label = "tightening the one-bit bound"
    if link.max_rounds == 4 and not effort and value > narrow:
        with Progress("tightening the one-bit bound again", 1.0) as progress:
            value -= _worth_of_a_longer_delay(link, found.taken, progress)
    return Bound(value, error + _LEAST_ERROR * throughput)


def _sizes(task: Task, effort: Grid | None) -> list[_Size]:
    K = task.link.max_rounds
    sizes = _SIZES.get(K) or [_Size(2, round(20 * shrinking(K)), round(14 * shrinking(K)))]
    if effort:
        delay, cells, shares = sizes[0]
        cells, shares = min(cells, effort.cells * 2 // 3), min(shares, effort.shares // 4)
        return [_Size(delay, max(cells, 12), max(shares, 6))]
    return sizes[:1] if _has_few_shares(task) else sizes


def _has_few_shares(task: Task) -> bool:
    """So that the bound can try them all. Those of two modes would take 16 times as long."""
    return task.actions == "discrete" and task.link.joint != "both"


def _extrapolated(task: Task, taken: Action, size: _Size, progress: Progress) -> Bound:
    link, (delay, cells, shares) = task.link, size

    def bound(cells: int, actions: Action, part: float) -> float:
        model = smooth_model(link, cells, actions)
        return delayed_bound(model, delay, lambda done: progress.advance(part * done))

    few = crowded_shares(link, taken, shares)
    rough = bound(cells, few, 0.1)
    by_cells = bound(2 * cells, few, 0.35) - rough
    if _has_few_shares(task):
        value = bound(cells, actions_on(task, Grid(cells, shares)), 0.55)
        return Bound(value + by_cells, abs(by_cells))
    # Few shares may hit the best one by luck, but then those halfway between them miss it.
    shifted = bound(cells, crowded_shares(link, taken, shares, shift=1.0), 0.1)
    value = bound(cells, crowded_shares(link, taken, 2 * shares), 0.45)
    by_shares = (abs(value - rough) + abs(value - shifted)) / 2
    return Bound(max(value, rough, shifted) + by_cells, by_shares + abs(by_cells))


def _worth_of_a_longer_delay(link: Link, taken: Action, progress: Progress) -> float:
    """How much of the bound comes from a state that is revealed just one block too soon.

    On so rough a grid that is worth less than on a fine one, which errs on the safe side.
    """
    delay, cells, shares = _LONGER_DELAY
    model = smooth_model(link, cells, crowded_shares(link, taken, shares))
    worth = delayed_bound(model, delay - 1) - delayed_bound(model, delay, progress.advance)
    return max(worth, 0.0)
