"""The lower end of the one-bit bracket: the best controller found."""

from dataclasses import astuple
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.keeping import kept
from harq_gym.baselines.multi_bit import actions_on
from harq_gym.baselines.unique_action import best_unique_action
from harq_gym.envs.task import Task
from harq_gym.exact.bellman import Actions
from harq_gym.exact.grid import Grid, check_size, pair_layers
from harq_gym.exact.long_run import LongRun
from harq_gym.exact.one_bit.controller import Controller
from harq_gym.exact.one_bit.moves import HiddenModel
from harq_gym.exact.one_bit.point_based import PointBasedSearch
from harq_gym.exact.one_bit.shares import crowded_shares, even_shares
from harq_gym.link.parameters import Link
from harq_gym.waits import Progress

_MOST_ROUNDS = 12
# The chance of a random action in each round: first over all shares, then over crowded ones.
_SCOUTING, _REFINING = (1.0, 0.3, 0.2, 0.1), (1.0, 0.3, 0.2, 0.1, 0.05, 0.05)
_EFFORTS = {2: Grid(112, 192), 3: Grid(36, 96)}  # by K; two pending packets make cells dear
_JUDGED = 3  # of the last rounds' controllers
_SINGLE_BELIEFS = 32
_PAIR_BELIEFS = 72  # over all layers: the controller must stay small enough to evaluate exactly
_CLOSE = 1e-3  # of R: a unique action this near on a rough grid may win on the fine one


class Found(NamedTuple):
    controller: Controller
    long_run: LongRun
    error: float
    rounds: int
    taken: Actions  # a sample of good actions


def tracks_beliefs(link: Link) -> bool:
    """If not, the bracket runs from the best unique action to the multi-bit optimum."""
    return 1 < link.max_rounds <= _MOST_ROUNDS and not link.parts.channel.has_memory


@lru_cache(maxsize=32)
def best_controller(task: Task, effort: Grid | None) -> Found:
    """For a `full_view` task."""

    def compute() -> dict[str, Array]:
        controller, (*figures, _), error, rounds, taken = _find_controller(task, effort)
        arrays = {name: np.array(part) for name, part in controller._asdict().items()}
        numbers = np.array([*figures, error, rounds])
        return arrays | {"numbers": numbers, "taken_mode": taken.mode, "taken_p": taken.p}

    entry = kept("one-bit-controller", task, effort and astuple(effort), compute)
    counters = [(k1, k2) for k1, k2 in entry["counters"].tolist()]
    controller = Controller(counters, entry["mode"], entry["p"], entry["following"])
    throughput, losses, outage, error, rounds = entry["numbers"].tolist()
    long_run = LongRun(throughput, losses, outage, np.empty(0))
    taken = Actions(entry["taken_mode"], entry["taken_p"])
    return Found(controller, long_run, error, int(rounds), taken)


def _find_controller(task: Task, effort: Grid | None) -> Found:
    link, penalty = task.link, task.link.loss_penalty
    rounds = len(_SCOUTING + _REFINING) * tracks_beliefs(link)
    # In rounds of search, the unique action takes about 3, and so does the last evaluation.
    with Progress("finding a one-bit controller", rounds + 7) as progress:
        found: list[Controller] = []
        taken = Actions(np.empty(0, np.intp), np.empty(0))
        if tracks_beliefs(link):
            found, taken = _search(task, effort, progress)
        found.insert(0, Controller.constant(*best_unique_action(task, effort), link.max_rounds))
        progress.advance(3)

        # Judged on finer grids than the search's, so that none wins by that grid's rounding.
        rough = np.array([each.long_run(link, fineness=0.5).reward(penalty) for each in found])
        progress.advance()
        finalists = {int(rough.argmax())}
        if rough[0] > rough.max() - _CLOSE * link.rate:
            finalists.add(0)
        runs = {index: found[index].long_run(link) for index in sorted(finalists)}
        best = max(runs, key=lambda index: runs[index].reward(penalty))
    error = abs(runs[best].reward(penalty) - rough[best])
    return Found(found[best], runs[best], error, max(rounds, 1), taken)


def _search(
    task: Task, effort: Grid | None, progress: Progress
) -> tuple[list[Controller], Actions]:
    """Some good controllers, and a sample of the last one's actions."""
    link, K = task.link, task.link.max_rounds
    effort = effort or _EFFORTS.get(K) or Grid(round(28 * shrinking(K)), 96)
    points = _SINGLE_BELIEFS, max(_PAIR_BELIEFS // max(pair_layers(K), 3), 3)

    def improved(
        cells: int, actions: Actions, exploration: tuple[float, ...]
    ) -> tuple[list[Controller], Actions]:
        if task.actions == "discrete":
            actions = actions_on(task, effort)
        search = PointBasedSearch(smooth_model(link, cells, actions), points)
        found = [search.improve(chance) for chance in progress.each(exploration)]
        return found[-_JUDGED:], search.actions_taken()

    _, taken = improved(-(-2 * effort.cells // 3), even_shares(link, effort.shares), _SCOUTING)
    return improved(effort.cells, crowded_shares(link, taken, 2 * effort.shares // 3), _REFINING)


def shrinking(K: int) -> float:
    """The factor on cells and shares with which a link takes about as long as at K = 4."""
    # A layer that leads to two pending packets costs three times one whose head expires.
    return (5 / max(3 * pair_layers(K) - 2 * (K - 2), 5)) ** (1 / 6)


def smooth_model(link: Link, cells: int, actions: Actions) -> HiddenModel:
    grid = Grid(cells, min(len(actions.p), 4096), graded=True)
    check_size(link, grid, len(actions.p), layers=(2, min(pair_layers(link.max_rounds), 2)))
    return HiddenModel(link, grid, actions, smooth=True)
