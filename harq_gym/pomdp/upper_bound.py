"""Upper bounds on what any one-bit policy earns, from a genie that reveals the hidden state late.

The hidden state is the accumulated mutual information (AMI) of each pending packet. A genie-aided
transmitter that learns it some blocks late knows more than one that never does, so it earns at
least as much. Its problem is a finite Markov decision process (MDP) with a delayed state: the last
hidden state s that was revealed, and the history c of actions and acknowledgements (ACKs) since.
With the reward r and the action values Q both weighted by the probability of those ACKs,

    Q(s, c, a) = r(s, c, a) + sum over ACKs o of max over a' of Q(s, c a o, a').

Once a history is as long as the delay, the transmitter acts and then learns a later state s'. If
the history splits there into c1 and c2, and M holds P(s', ACKs of c1 | s, actions of c1),

    Q(s, c1 c2, a') = sum over s' of M(s, s') Q(s', c2, a').

A delay of 1 gives the fast informed bound (Hauskrecht, JAIR 13, 2000). If a packet may use K
rounds, it takes a delay of K - 1 to hide what the packet got in its first block until the share of
its last block is picked. With that delay the states with two packets pending, which are by far the
most numerous, need never be revealed.

Relative value iteration solves the MDP for its gain, the mean reward per block in bits per channel
use. The largest change of any value in one sweep bounds the gain from above (Odoni, Operations
Research 17, 1969), so stopping early only loosens the bound.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.states import IDLE, Counters
from harq_gym.pomdp.model import Move, Pomdp
from harq_gym.pomdp.products import BestOfProducts, Passage, passage

# A sweep moves each value only this part of the way. Without such damping, the values of a link
# that fails in cycles never settle.
_STEP = 0.8
_TOLERANCE = 4e-5  # as a fraction of the link's rate R
# Under superposition coding the bound settles long before the gain catches up with it. So once the
# bound has stalled, the gain may trail it by _TRAILING tolerances.
_TRAILING = 12
_STALLED = 2  # the bound has stalled if two sweeps lower it by less than this many tolerances
_FEWEST_SWEEPS = 7  # because a start that is another bound's fixed point looks settled at first
_MOST_SWEEPS = 40
_STARTING_SWEEPS = 12  # of the informed bound, from whose values the other bounds start
# Reports of progress expect _USUAL_SWEEPS in all, and never fewer than _FEWEST_TO_COME more.
_USUAL_SWEEPS = 18
_FEWEST_TO_COME = 3
_NEVER = 1e-20  # single precision loses the digits of a history that is any rarer


class History(NamedTuple):
    """All histories that start in one layer and have the same modes and ACKs.

    They differ only in their shares and in the delayed state, so they share one table. Its axes are
    the next action, then the share of each earlier block, newest first, and then the delayed state.
    All but the first of those axes are flattened into one.

    Attributes:
        start: The layer of the delayed state.
        moves: The mode and ACKs of each block since then, oldest first.
    """

    start: Counters
    moves: tuple[Move, ...] = ()

    @property
    def layer(self) -> Counters:
        """The layer in which the link is at the end of the history."""
        return self.moves[-1].to if self.moves else self.start

    def then(self, move: Move) -> "History":
        """Return this history with one more block at its end."""
        return History(self.start, (*self.moves, move))

    def after(self, blocks: int) -> "History":
        """Return what is left of this history once its oldest `blocks` blocks are taken off."""
        return History(self.moves[blocks - 1].to, self.moves[blocks:])


Tables = dict[History, Array]


class Values(NamedTuple):
    """The result of value iteration: an upper bound on the gain, and the action values."""

    gain: float
    Q: Tables


def _ignore_progress(fraction: float) -> None:
    """Stand in for `advance` where no progress is shown."""


def informed_bound(model: Pomdp, most_sweeps: int = 300) -> Values:
    """Return the fast informed bound, for which the genie reveals the state one block late."""
    start = {layer: np.zeros_like(rewards.T) for layer, rewards in model.rewards.items()}
    return _DelayedStateMdp(model, delay=1).solve(start, most_sweeps, _ignore_progress)


def delayed_bound(
    model: Pomdp, delay: int = 2, advance: Callable[[float], None] = _ignore_progress
) -> float:
    """Return the bound on the gain for which the genie reveals the state `delay` blocks late.

    `advance` is called as the work goes on, each time with the fraction that has just been done.
    """
    informed = informed_bound(model, _STARTING_SWEEPS)
    start = {history.start: Q for history, Q in informed.Q.items()}
    delayed = _DelayedStateMdp(model, delay).solve(start, _MOST_SWEEPS, advance)
    return min(informed.gain, delayed.gain)


class _DelayedStateMdp:
    """The genie-aided transmitter's MDP.

    Each history that is shorter than the delay has a table of action values, and the first equation
    of this module backs it up. A history that has grown to the delay is full. It has no table,
    since the second equation gives its values from the table of a shorter one.
    """

    def __init__(self, model: Pomdp, delay: int) -> None:
        self._model = model
        self._delay = delay
        self._reveals_pairs = delay < model.link.max_rounds - 1
        self._histories, full_histories = self._list_histories()

        rewards = {layer: model.rewards[layer].T for layer in model.layers}
        self._rewards = self._carried_back(rewards)
        # The expectation of 1, weighted by the probability of a history's ACKs, is that
        # probability. It does not depend on the next action, so its tables have a single row.
        ones = {layer: np.ones_like(table[:1]) for layer, table in rewards.items()}
        self._probabilities = self._carried_back(ones)

        passages: dict[tuple[Move, ...], Passage] = {}
        self._splits = {history: self._split(history, passages) for history in full_histories}

    def _has_table(self, history: History) -> bool:
        """Return whether a history is shorter than the delay, and starts in a revealed layer."""
        starts_with_pair = history.start[1] > 0
        if starts_with_pair and not self._reveals_pairs:
            return False
        length = len(history.moves)
        if history.start == IDLE and self._delay > 1:
            length -= 1  # idle is one state with one action, so remembering its block costs nothing
        return length < self._delay

    def _list_histories(self) -> tuple[list[History], list[History]]:
        """Return the histories that have a table, shortest first, and then the full ones."""
        empty = [History(layer) for layer in self._model.layers]
        with_table = [history for history in empty if self._has_table(history)]
        full = []
        for history in with_table:  # the list grows as longer histories are found
            for move in self._model.moves[history.layer]:
                longer = history.then(move)
                if self._has_table(longer):
                    with_table.append(longer)
                else:
                    full.append(longer)
        return with_table, full

    def _split(
        self, history: History, passages: dict[tuple[Move, ...], Passage]
    ) -> tuple[History, BestOfProducts]:
        """Split a full history into c1 and c2, at the first state that the genie can reveal.

        Returns:
            c2, and the function that turns the table of c2 into the maximum over a' of
            Q(s, c1 c2, a').
        """
        blocks = 1
        while not self._has_table(history.after(blocks)):
            blocks += 1
        rest = history.after(blocks)
        M = _passage_through(history.moves[:blocks], passages)
        return rest, BestOfProducts(self._probabilities[rest][0], M)

    def _carried_back(self, by_layer: dict[Counters, Array]) -> Tables:
        """Turn tables by action and present state into a table for each history."""
        known: Tables = {}
        return {history: _expectation(history, by_layer, known) for history in self._histories}

    def solve(
        self, start: dict[Counters, Array], most_sweeps: int, advance: Callable[[float], None]
    ) -> Values:
        """Run relative value iteration, and return the lowest bound that any sweep gave.

        Args:
            start: The action values to start from. Each layer's are of shape (actions, states).
            most_sweeps: The iteration stops after this many sweeps even if it has not settled.
            advance: It is called with each fraction of the work that has been done.
        """
        Q = self._carried_back(start)
        tolerance = _TOLERANCE * self._model.link.max_rate
        bounds = [np.inf]
        gains = []
        work_left = 1.0
        for sweep in range(most_sweeps):
            backed_up = {history: self._back_up(history, Q) for history in self._histories}
            gain, highest_change = self._update(Q, backed_up)
            bounds.append(min(bounds[-1], highest_change))
            gains.append(gain)

            work_done = work_left / max(_USUAL_SWEEPS - sweep, _FEWEST_TO_COME)
            advance(work_done)
            work_left -= work_done
            if _has_settled(bounds, gains, highest_change, tolerance):
                break
        advance(work_left)
        return Values(bounds[-1], Q)

    def _back_up(self, history: History, Q: Tables) -> Array:
        """Return a history's new table: its reward, plus the best value after each pair of ACKs."""
        new = self._rewards[history].copy()
        for move in self._model.moves[history.layer]:
            longer = history.then(move)
            if longer in Q:
                best = Q[longer].max(axis=0)
            else:
                rest, best_of_products = self._splits[longer]
                best = best_of_products(Q[rest])
            new[move.actions] += best.reshape(move.count, -1)
        return new

    def _update(self, Q: Tables, backed_up: Tables) -> tuple[float, float]:
        """Move Q towards its backed-up values less the gain, in place. `backed_up` is overwritten.

        Returns:
            The estimate of the gain, which is the idle state's backed-up value, and the highest
            change of any value, which bounds the true gain from above.
        """
        gain = float(backed_up[History(IDLE)][0, 0])
        highest_change = gain
        for history, change in backed_up.items():
            change -= Q[history]  # in place, since the tables are large
            # The tables are weighted by the history's probability, which the bound divides out.
            probability = self._probabilities[history][0]
            occurs = probability > _NEVER
            unweighted_change = change.max(axis=0)[occurs] / probability[occurs]
            highest_change = float(np.max(unweighted_change, initial=highest_change))
            Q[history] += _STEP * (change - gain * probability)
        return gain, highest_change


def _has_settled(
    bounds: list[float], gains: list[float], highest_change: float, tolerance: float
) -> bool:
    """Return whether the last sweep's highest change is close enough to the gain to stop.

    `bounds` and `gains` end with the lowest bound and the estimate of the gain after each sweep.
    """
    if len(gains) < _FEWEST_SWEEPS:
        return False
    has_stalled = bounds[-3] - bounds[-1] < _STALLED * tolerance
    allowed_gap = tolerance * _TRAILING if has_stalled else tolerance
    # A gain that swings equals the highest change at each peak, so the lower of two is compared.
    return highest_change - min(gains[-2:]) < allowed_gap


def _expectation(history: History, by_layer: dict[Counters, Array], known: Tables) -> Array:
    """Return the expectation of a quantity f at the end of a history, given its delayed state s.

    The expectation is weighted by the probability of the history's ACKs. If M belongs to the oldest
    block of the history, and c is the rest of it,

        f(s, history, a) = sum over s' of M(s, s') f(s', c, a).

    Args:
        by_layer: For each layer, f as a table of shape (actions, states).
        known: The results so far, to which this one is added.
    """
    if not history.moves:
        return np.array(by_layer[history.start], order="C")
    if history not in known:
        later = _expectation(history.after(1), by_layer, known)
        M = history.moves[0].matrix
        later_states = M.shape[1]
        product = np.ascontiguousarray(later.reshape(-1, later_states) @ M.T)
        known[history] = product.reshape(len(later), -1)
    return known[history]


def _passage_through(moves: tuple[Move, ...], known: dict[tuple[Move, ...], Passage]) -> Passage:
    """Return M over these blocks. Many histories start alike, so `known` keeps each result."""
    if moves not in known:
        before = _passage_through(moves[:-1], known) if len(moves) > 1 else None
        known[moves] = passage(moves[-1], before)
    return known[moves]
