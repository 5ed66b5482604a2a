"""Solving the one-bit task: the best controller found, and a bound that no policy passes."""

from functools import cached_property, lru_cache

from harq_gym.baselines.controller_policy import ControllerPolicy
from harq_gym.baselines.multi_bit import actions_on, full_view, optimum_ceiling
from harq_gym.baselines.solution import Ceiling, Solution
from harq_gym.baselines.unique_action import best_unique_action
from harq_gym.envs.task import Task
from harq_gym.exact.grid import Grid, check_size, pair_layers
from harq_gym.exact.one_bit.bound import delayed_bound
from harq_gym.exact.one_bit.controller import Controller
from harq_gym.exact.one_bit.moves import HiddenModel
from harq_gym.exact.one_bit.point_based import PointBasedSearch
from harq_gym.link.parameters import Link

_MOST_ROUNDS = 12
_EXPLORATION = [1.0, 0.3, 0.2, 0.1, 0.1, 0.05]
_PAIR_BELIEFS = 72  # over all layers: the controller must stay small enough to evaluate exactly


class Bracket(Solution):
    def __init__(self, task: Task, grid: Grid | None) -> None:
        self._grid = grid
        self._controller, rounds = _best_controller(full_view(task), grid)
        policy = ControllerPolicy(task, self._controller)
        super().__init__(task, policy, self._controller.long_run(task.link), rounds)

    @cached_property
    def error(self) -> float:
        rough = self._controller.long_run(self._task.link, fineness=0.5)
        return abs(self.reward - rough.reward(self.loss_penalty))

    def _ceiling(self) -> Ceiling:
        ceilings = [optimum_ceiling(self._task)]
        if _tracks_beliefs(self._task.link):
            ceilings.append(_one_bit_ceiling(full_view(self._task), self._grid))
        value, error = min(ceilings, key=sum)
        # A coarse set of shares and its half can miss the best share alike, and so agree. The
        # controller then shows by how much the grid falls short, at the least.
        if value + error < self.reward:
            error += self.reward - value
        return Ceiling(value, error)


def _tracks_beliefs(link: Link) -> bool:
    """If not, the bracket runs from the best unique action to the multi-bit optimum."""
    return 1 < link.max_rounds <= _MOST_ROUNDS and not link.parts.channel.has_memory


def _affordable(link: Link, cells: int, shares: int) -> Grid:
    """A grid that takes this link about as long as (cells, shares) takes at K = 4."""
    K = link.max_rounds
    # A layer that leads to two pending packets costs three times one whose head expires.
    scale = {2: 2.0, 3: 1.1}.get(K) or (5 / (3 * pair_layers(K) - 2 * (K - 2))) ** (1 / 6)
    per_mode = 0.6 if link.joint == "both" else 1.0
    return Grid(round(cells * scale), 2 * round(shares * scale * per_mode / 2), graded=True)


def _hidden_model(task: Task, grid: Grid) -> HiddenModel:
    actions = actions_on(task, grid)
    check_size(
        task.link, grid, len(actions.mode), layers=(2, min(pair_layers(task.link.max_rounds), 2))
    )
    return HiddenModel(task.link, grid, actions)


@lru_cache(maxsize=32)
def _best_controller(task: Task, grid: Grid | None) -> tuple[Controller, int]:
    """The controller, and the rounds of search."""
    link, K = task.link, task.link.max_rounds
    unique = Controller.constant(*best_unique_action(task, grid), K)
    if not _tracks_beliefs(link):
        return unique, 1
    model = _hidden_model(task, grid or _affordable(link, cells=36, shares=112))
    search = PointBasedSearch(model, (32, max(_PAIR_BELIEFS // max(pair_layers(K), 3), 3)))

    def reward(controller: Controller, fineness: float) -> float:
        return controller.long_run(link, fineness=fineness).reward(link.loss_penalty)

    # Judged on finer grids than the search's, so that no controller wins by that grid's rounding.
    found = max(search.controllers(_EXPLORATION), key=lambda controller: reward(controller, 0.6))
    return max(unique, found, key=lambda controller: reward(controller, 1.0)), len(_EXPLORATION)


@lru_cache(maxsize=32)
def _one_bit_ceiling(task: Task, effort: Grid | None) -> Ceiling:
    """The delayed bound. Its error is how far it moves with fewer shares and with fewer cells."""
    grid = _affordable(task.link, cells=24, shares=48)
    cells, shares = grid.cells, grid.shares
    if effort:
        cells = min(cells, max(effort.cells * 2 // 3, 12))
        shares = min(shares, max(effort.shares * 3 // 4, 24))

    @lru_cache
    def bound(cells: int, shares: int) -> float:
        return delayed_bound(_hidden_model(task, Grid(cells, shares, graded=True)))

    fewer_shares = shares if task.actions == "discrete" else shares // 2
    value, middle = bound(cells, shares), bound(cells, fewer_shares)
    return Ceiling(value, abs(value - middle) + abs(middle - bound(cells * 2 // 3, fewer_shares)))
