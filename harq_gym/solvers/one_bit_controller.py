"""The lower end of the one-bit bracket: the best controller found."""

from dataclasses import astuple
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array, Progress
from harq_gym.envs.task import Task
from harq_gym.link.action import HEAD_ALONE, Action
from harq_gym.link.parameters import Link
from harq_gym.mdp.grid import Grid, check_size, pair_layers
from harq_gym.mdp.model import actions_on
from harq_gym.mdp.transitions import LongRun
from harq_gym.pomdp.controller import Controller
from harq_gym.pomdp.model import Pomdp
from harq_gym.pomdp.point_based import PointBasedSearch
from harq_gym.pomdp.shares import crowded_shares, even_shares
from harq_gym.solvers.cache import cached_for
from harq_gym.solvers.unique_action import best_unique_action

_MOST_ROUNDS = 12
# The probability of a random action in each round: first over all shares, then over crowded ones.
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
    taken: Action  # a sample of good actions


def tracks_beliefs(link: Link) -> bool:
    """If not, the bracket runs from the best unique action to the multi-bit optimum."""
    return 1 < link.max_rounds <= _MOST_ROUNDS and not link.parts.channel.has_memory


@lru_cache(maxsize=32)
def best_controller(task: Task, effort: Grid | None) -> Found:
    """For a full-state task."""

    def compute() -> dict[str, Array]:
        (counters, action, following), long_run, error, rounds, taken = _find_controller(
            task, effort
        )
        arrays = {"counters": np.array(counters), "following": following, **action._asdict()}
        numbers = np.array([error, rounds, *long_run.means])
        return arrays | {"numbers": numbers, "taken": np.array(taken)}

    entry = cached_for("one-bit-controller", task, effort and astuple(effort), compute)
    counters = [(k1, k2) for k1, k2 in entry["counters"].tolist()]
    controller = Controller(counters, Action.of(entry), entry["following"])
    error, rounds, *means = entry["numbers"].tolist()
    return Found(controller, LongRun.of(means), error, int(rounds), Action(*entry["taken"]))


def _find_controller(task: Task, effort: Grid | None) -> Found:
    link, penalty = task.link, task.link.loss_penalty
    rounds = len(_SCOUTING + _REFINING) * tracks_beliefs(link)
    # In rounds of search, the unique action takes about 3, and so does the last evaluation.
    with Progress("finding a one-bit controller", rounds + 7) as progress:
        found: list[Controller] = []
        taken = HEAD_ALONE.repeated(0)
        if tracks_beliefs(link):
            found, taken = _search(task, effort, progress)
        found.insert(0, Controller.constant(best_unique_action(task, effort), link.max_rounds))
        progress.advance(3)

        # Judged on finer grids than the search's, so that none wins by that grid's rounding.
        rough = np.array([each.long_run(link, fineness=0.5).reward(penalty) for each in found])
        progress.advance()
        finalists = {int(rough.argmax())}
        if rough[0] > rough.max() - _CLOSE * link.max_rate:
            finalists.add(0)
        runs = {index: found[index].long_run(link) for index in sorted(finalists)}
        best = max(runs, key=lambda index: runs[index].reward(penalty))
    error = abs(runs[best].reward(penalty) - rough[best])
    return Found(found[best], runs[best], error, max(rounds, 1), taken)


def _search(task: Task, effort: Grid | None, progress: Progress) -> tuple[list[Controller], Action]:
    """Some good controllers, and a sample of the last one's actions."""
    link, K = task.link, task.link.max_rounds
    effort = effort or _EFFORTS.get(K) or Grid(round(28 * shrinking(K)), 96)
    points = _SINGLE_BELIEFS, max(_PAIR_BELIEFS // max(pair_layers(K), 3), 3)

    def improved(
        cells: int, actions: Action, exploration: tuple[float, ...]
    ) -> tuple[list[Controller], Action]:
        if task.actions == "discrete":
            actions = actions_on(task, effort)
        search = PointBasedSearch(smooth_model(link, cells, actions), points)
        found = [search.improve(epsilon) for epsilon in progress.each(exploration)]
        return found[-_JUDGED:], search.actions_taken()

    _, taken = improved(-(-2 * effort.cells // 3), even_shares(link, effort.shares), _SCOUTING)
    return improved(effort.cells, crowded_shares(link, taken, 2 * effort.shares // 3), _REFINING)


def shrinking(K: int) -> float:
    """The factor on cells and shares with which a link takes about as long as at K = 4."""
    # A layer that leads to two pending packets costs three times one whose head expires.
    return (5 / max(3 * pair_layers(K) - 2 * (K - 2), 5)) ** (1 / 6)


def smooth_model(link: Link, cells: int, actions: Action) -> Pomdp:
    grid = Grid(cells, min(actions.size, 4096), graded=True)
    check_size(link, grid, actions.size, layers=(2, min(pair_layers(link.max_rounds), 2)))
    return Pomdp(link, grid, actions, smooth=True)
