"""The improvement steps of policy iteration, for a problem on a grid.

If the agent sees the whole state, each state takes the action with the highest Q.

If it does not, states that look alike must share an action. Each such group takes the one with the
highest mean Q, weighted by how often the present policy visits its states. That follows the policy
gradient, but it can overshoot, since new actions change the visits. So the step is shortened until
the gain rises. It ends at a local optimum among the policies without memory.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.general.chain import DISCOUNT, Chain, prices_at
from harq_gym.mdp.general.lookup import Lookup, Rule
from harq_gym.mdp.general.model import GridModel
from harq_gym.mdp.general.quadrature import Unsolvable
from harq_gym.mdp.general.search import Candidates, improve_groups
from harq_gym.mdp.policy_iteration import Evaluated

_STATES_AT_ONCE = 256  # between two chances for Ctrl-C
_MOST_STEPS = 40  # with continuous actions, which never quite stand still
_STEPS_IN_A_RUN = 90
_SMALL_ADVANTAGE = 0.1  # of a state's own scale. It need not be visited to matter.
_LAST_RISE = 8  # tolerances. Policy iteration converges so fast that the next rise is far smaller.
_MOST_SINGLE_CHANGES = 8
_TIE = 100 * (1 - DISCOUNT)  # that discount alone sets equally good actions a little apart


class Greedy(NamedTuple):
    """A table whose actions have the highest Q.

    Attributes:
        before: The old policy, as a table over the same nodes.
        advantages: By node of the table: how much higher Q is under the new actions.
    """

    table: Lookup
    before: Lookup
    advantages: Array


def constant_table(model: GridModel, action: Array) -> Lookup:
    """Return the policy that always takes this row of actions."""
    nothing = np.arange(0)
    is_counted = model.definition.actions.is_counted
    return Lookup.of(nothing, model.grid.over(nothing), action[None], np.ones(1, bool), is_counted)


def greedy(model: GridModel, observed: Array, rule: Rule, h: Array, visits: Array) -> Greedy:
    """Return the table over the `observed` variables that is greedy for the relative values `h`.

    Args:
        rule: The old policy, whose actions stay where no other is better.
        visits: By node: the weight of each state in its group.
    """
    actions = model.definition.actions
    grid = model.grid.over(observed)
    new = np.tile(actions.start, (grid.size, 1))
    old = new.copy()
    is_decided = np.zeros(grid.size, bool)
    advantages = np.zeros(grid.size)
    candidates = Candidates.of(actions, model.resolution)
    prices = prices_at(model.loss_penalty, len(model.definition.outcomes))
    for frontier in model.frontiers():
        seen = model.grid.indices(frontier)[:, observed] @ grid.strides
        for nodes, groups, firsts in _batches(frontier, seen, is_decided, visits):
            states = model.grid.states(nodes)
            weights = visits[nodes] + 1e-300
            weights /= np.repeat(np.add.reduceat(weights, firsts[:-1]), np.diff(firsts))
            [(_, best)] = rule(states[firsts[:-1]])
            old[groups] = best
            gains = np.empty(len(groups))
            with model.stepping():
                improve_groups(
                    states, weights, firsts, best, gains, candidates, prices, h,
                    model.grid, model.quadrature, model.work,
                )  # fmt: skip
            new[groups] = best
            advantages[groups] = gains
        is_decided[seen] = True
    table = Lookup.of(observed, grid, new, is_decided, actions.is_counted)
    return Greedy(table, table._replace(actions=old), advantages)


def _batches(
    nodes: Array, seen: Array, is_decided: Array, visits: Array
) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the nodes of a few undecided groups, those groups, and where each begins and ends.

    States that are never visited are left out, unless their group has no others.
    """
    is_visited = visits[nodes] > 0
    group_is_visited = np.bincount(seen, is_visited)[seen] > 0
    counts = ~is_decided[seen] & (is_visited == group_is_visited)
    order = np.flatnonzero(counts)[np.argsort(seen[counts], kind="stable")]
    groups, firsts = np.unique(seen[order], return_index=True)
    cuts = np.unique(firsts // _STATES_AT_ONCE, return_index=True)[1]
    firsts = np.append(firsts, len(order))
    for first, end in zip(cuts, [*cuts[1:], len(groups)], strict=False):
        bounds = firsts[first : end + 1]
        yield nodes[order[bounds[0] : bounds[-1]]], groups[first:end], bounds - bounds[0]


class Improvement:
    """The `improve` of policy iteration. When it is done it hands back the old table.

    Args:
        tolerance: A rise in the gain below this part of the reward's size counts as none. With
            counted actions alone, only a tie does.
    """

    def __init__(self, model: GridModel, observed: Array, tolerance: float) -> None:
        self._model = model
        self._observed = observed
        self._is_continuous = not model.definition.actions.is_counted.all()
        self._tolerance = tolerance if self._is_continuous else _TIE
        self._steps = 0
        self.is_done = False

    def one_run(self) -> Callable[[Evaluated], Lookup]:
        """Return it with a pause before the limit of `policy_iteration` on its steps.

        Word of a distant reward may spread by only one state in each step, so a long chain of
        states takes several runs.
        """
        if self._steps > _STEPS_IN_A_RUN + 2 * self._model.grid.size:
            raise Unsolvable(f"policy iteration did not settle in {self._steps} steps")
        end = self._steps + _STEPS_IN_A_RUN
        return lambda current: self(current) if self._steps < end else current.action

    def __call__(self, current: Evaluated) -> Lookup:
        if self.is_done:
            return current.action
        model = self._model
        chain: Chain = current.chain
        visits = chain.by_node(chain.distribution)
        found = greedy(model, self._observed, current.action, current.h, visits)
        self._steps += 1
        scale = chain.scale(model.loss_penalty)
        if len(self._observed) < len(model.definition.state):
            return self._shortened(current, found, visits, scale)

        in_state_order = (
            model.grid.indices(chain.nodes)[:, self._observed] @ found.table.grid.strides
        )
        advantages = found.advantages[in_state_order]
        own_scales = scale + np.abs(current.h[chain.nodes])
        small = _SMALL_ADVANTAGE if self._is_continuous else self._tolerance
        self.is_done = bool(
            chain.distribution @ advantages <= _LAST_RISE * self._tolerance * scale
            and np.all(advantages <= small * own_scales)
            and np.count_nonzero(found.table.is_decided) == len(chain.nodes)
        )
        self.is_done |= self._is_continuous and self._steps >= _MOST_STEPS
        return found.table

    def _shortened(self, current: Evaluated, found: Greedy, visits: Array, scale: float) -> Lookup:
        """Return the first of some shorter and shorter steps that raises the gain."""
        model = self._model
        nodes = current.chain.nodes
        seen = model.grid.indices(nodes)[:, self._observed] @ found.table.grid.strides
        promise = found.advantages * np.bincount(seen, visits[nodes], len(found.advantages))
        best = found.before  # the old policy may be a table over other nodes
        rise = 0.0
        for steps in _shorter_steps(found, promise):
            for table in steps:
                gain = model.transitions(table).long_run().reward(model.loss_penalty)
                if gain - current.gain > max(rise, 1e-10 * scale):
                    best = table
                    rise = float(gain - current.gain)
            if rise > self._tolerance * scale:
                break
        self.is_done = rise <= self._tolerance * scale or self._steps >= _MOST_STEPS
        return best


def _shorter_steps(found: Greedy, promise: Array) -> Iterator[list[Lookup]]:
    """Yield the whole step, and then that step for fewer and fewer of the most promising groups.

    Each comes with its half and its quarter, in the continuous actions.
    """
    table = found.table
    ranked = np.argsort(-promise, kind="stable")[: np.count_nonzero(promise > 0)]
    subsets = [np.flatnonzero(found.advantages > 0)]
    subsets += [
        ranked[: len(ranked) >> halvings] for halvings in range(1, len(ranked).bit_length() - 1)
    ]
    subsets += list(ranked[: _MOST_SINGLE_CHANGES * (len(ranked) > 1), None])
    for groups in subsets:
        actions = found.before.actions.copy()
        actions[groups] = table.actions[groups]
        whole = table._replace(actions=actions)
        parts = () if table.is_counted.all() else (0.5, 0.25)
        yield [whole, *(found.before.towards(whole, part) for part in parts)]
