"""The best action in a state, or in a group of states that look alike to the agent.

Every combination of the counted actions is tried. For each, the continuous actions are first tried
on a lattice. A compass search then starts from the lattice's best point: it steps up and down each
action, moves if that earns more, and else halves its step.

That can end on a *ridge*, such as p + q = 1 under a budget, where no action gains by moving alone.
A ridge shows as a kink in Q. The search then follows it: one action moves, and the other adapts.

All work in a coordinate u from 0 to 1, for the action low + (high - low) sin^2(pi u / 2). That
looks closest at the ends of a range, where superposition has its best shares.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym._runtime.compiling import compiled, compiled_in_place, inlined
from harq_gym.mdp.general.grid import StateGrid
from harq_gym.mdp.general.quadrature import Quadrature, Unsolvable, combinations_of
from harq_gym.mdp.general.successors import Workspace, find_successors
from harq_gym.protocol.variables import Variables

_MOST_TRIED = 100_000
_FINEST_LATTICE = 65  # a resolution, beyond which the lattice gets no more points
_MOST_MOVES = 200
_KINK_STEP = 4  # last steps of the compass search, at which Q is tried for a kink
_ROUNDING = 1e-11  # of Q. An action must gain more than this to replace the present one.


class Candidates(NamedTuple):
    """The actions that a search starts from.

    Attributes:
        choices: A row of actions for each combination of the counted ones.
        free: The places of the continuous actions in a row.
        lattice: A row of their coordinates u for each point.
        first_step: Of the compass search, in u.
        last_step: The smallest that it takes.
    """

    low: Array
    high: Array
    choices: Array
    free: Array
    lattice: Array
    first_step: float
    last_step: float

    @classmethod
    def of(cls, actions: Variables, resolution: int) -> "Candidates":
        free = np.flatnonzero(~actions.is_counted & (actions.high > actions.low))
        counts = np.where(actions.is_counted, actions.high - actions.low + 1, 1).astype(int)
        exponent = 2 / (3 * max(len(free), 1))
        points = max(round(2 * min(resolution, _FINEST_LATTICE) ** exponent), 3)
        tried = math.prod(counts.tolist()) * points ** len(free)
        if tried > _MOST_TRIED:
            raise Unsolvable(
                f"the actions {', '.join(actions.names)} make {tried:,} combinations to try in "
                f"each state, and the limit is {_MOST_TRIED:,}"
            )
        choices = actions.low + combinations_of([np.arange(count) for count in counts])
        lattice = combinations_of([np.linspace(0, 1, points)] * len(free))
        steps = 0.5 / (points - 1), 1 / (8 * resolution)
        return cls(actions.low.copy(), actions.high.copy(), choices, free, lattice, *steps)

    def rows(self) -> Array:
        """Return every choice with every point of the lattice."""
        rows = np.repeat(self.choices, len(self.lattice), axis=0)
        widths = (self.high - self.low)[self.free]
        above_low = widths * np.sin(np.pi / 2 * self.lattice) ** 2
        rows[:, self.free] += np.tile(above_low, (len(self.choices), 1))
        return np.minimum(rows, self.high)


@compiled
def improve_groups(
    states: Array, weights: Array, firsts: Array, actions: Array, gains: Array,
    candidates: Candidates, prices: Array, h: Array,
    grid: StateGrid, quadrature: Quadrature, work: Workspace,
) -> None:  # fmt: skip
    """Put each group's best action into `actions`, and what it gains over the old into `gains`.

    Args:
        firsts: Group g has the `states` from `firsts[g]` up to `firsts[g + 1]`.
    """
    low, high, choices, free, lattice, _, _ = candidates
    action = np.empty(len(low))
    u = np.empty(len(free))
    spare = np.empty(len(free))
    for index in range(len(actions)):
        members = slice(firsts[index], firsts[index + 1])
        group = states[members], weights[members], prices, h, grid, quadrature, work
        before = _q_value(actions[index], group)
        to_beat = before + _ROUNDING * abs(before)
        gains[index] = 0.0
        for choice in range(len(choices)):
            for place in range(len(action)):
                action[place] = choices[choice, place]

            best_point = 0
            best = -np.inf
            worst = np.inf
            for point in range(len(lattice)):
                Q = _q_at(lattice[point], action, candidates, group)
                worst = min(worst, Q)
                if Q > best:
                    best = Q
                    best_point = point
            for axis in range(len(free)):
                u[axis] = lattice[best_point, axis]

            if best > worst:  # else these actions have no effect here
                best = _climbed(u, 0, len(free), best, action, candidates, group)
                if len(free) > 1:
                    best = _along_ridges(u, spare, best, action, candidates, group)

            if best > to_beat:
                to_beat = best + _ROUNDING * abs(best)
                gains[index] = best - before
                _set_free(action, u, free, low, high)
                for place in range(len(action)):
                    actions[index, place] = action[place]


@compiled_in_place
def _climbed(
    u: Array, first: int, end: int, best: float, action: Array, candidates: Candidates, group: Any
) -> float:
    """Move `u[first:end]` by a compass search, from where Q is `best`. Return the new Q."""
    step = candidates.first_step
    for _ in range(_MOST_MOVES):
        if step < candidates.last_step:
            break
        has_moved = False
        for axis in range(first, end):
            here = u[axis]
            for sign in (1, -1):
                u[axis] = min(max(here + sign * step, 0.0), 1.0)
                if u[axis] != here:
                    Q = _q_at(u, action, candidates, group)
                    if Q > best:
                        best = Q
                        has_moved = True
                        break
                u[axis] = here
        if not has_moved or end - first == 1:
            step /= 2
    return best


@compiled_in_place
def _along_ridges(
    u: Array, trial: Array, best: float, action: Array, candidates: Candidates, group: Any
) -> float:
    """Move each action in turn, while one in which Q has a kink adapts. Return the new Q."""
    shortest = _KINK_STEP * candidates.last_step
    for adapting in range(len(u)):
        # Over twice the distance a smooth peak falls four times as far, and a kink only twice.
        near = _fall(u, adapting, shortest, best, action, candidates, group)
        far = _fall(u, adapting, 2 * shortest, best, action, candidates, group)
        step = candidates.first_step if 0 < far < 3 * near else 0.0
        for _ in range(_MOST_MOVES):
            if step < shortest:
                break
            before = best
            for moving in range(len(u)):
                for sign in (1, -1):
                    for axis in range(len(u)):
                        trial[axis] = u[axis]
                    trial[moving] = min(max(u[moving] + sign * step, 0.0), 1.0)
                    if moving == adapting or trial[moving] == u[moving]:
                        continue
                    Q = _q_at(trial, action, candidates, group)
                    Q = _climbed(trial, adapting, adapting + 1, Q, action, candidates, group)
                    if Q > best:
                        best = Q
                        u[moving] = trial[moving]
                        u[adapting] = trial[adapting]
            if best == before:
                step /= 2
    return best


@compiled_in_place
def _fall(
    u: Array, axis: int, distance: float, peak: float, action: Array, candidates: Candidates,
    group: Any,
) -> float:  # fmt: skip
    """Return by how much Q lies below the `peak` at this distance, summed over both sides."""
    here = u[axis]
    total = 0.0
    for sign in (1, -1):
        u[axis] = here + sign * distance
        total += peak - _q_at(u, action, candidates, group)
    u[axis] = here
    return total


@compiled_in_place
def _q_at(u: Array, action: Array, candidates: Candidates, group: Any) -> float:
    """Return the Q of `action`, with its continuous entries set to these coordinates."""
    _set_free(action, u, candidates.free, candidates.low, candidates.high)
    return _q_value(action, group)


@compiled_in_place
def _q_value(action: Array, group: Any) -> float:
    """Return the weighted sum over the group's states of Q = r + P h, with r at its prices."""
    states, weights, prices, h, grid, quadrature, work = group
    total = 0.0
    for member in range(len(states)):
        count = find_successors(states[member], action, grid, quadrature, work)
        Q = 0.0
        for outcome in range(len(prices)):
            Q += prices[outcome] * work.moments[0, outcome]
        for entry in range(count):
            Q += work.probabilities[entry] * h[work.nodes[entry]]
        total += weights[member] * Q
    return total


@inlined
def _set_free(action: Array, u: Array, free: Array, low: Array, high: Array) -> None:
    for axis in range(len(free)):
        place = free[axis]
        above_low = (high[place] - low[place]) * math.sin(math.pi / 2 * u[axis]) ** 2
        action[place] = min(low[place] + above_low, high[place])
