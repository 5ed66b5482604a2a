"""Upper bounds on what any one-bit policy earns, from a genie that reveals the AMIs late.

A genie-aided transmitter that learns the hidden state some blocks late knows more than one that
never does, and its problem is a finite MDP with a delayed state: the last hidden state s revealed,
and the history c of actions and ACKs since. With Q weighted by the probability of those ACKs,

    Q(s, c, a) = r(s, c, a) + sum over ACKs o of max over a' of Q(s, c a o, a').

Once a history is as long as the delay, the transmitter acts and then learns a later state s'. If
the history splits there into c1 and c2, and M holds P(s', ACKs of c1 | s, actions of c1),

    Q(s, c1 c2, a') = sum over s' of M(s, s') Q(s', c2, a').

A delay of 1 gives the fast informed bound (Hauskrecht, JAIR 13, 2000). It takes K - 1 to hide what
a packet got in its first block until the share of its last is picked. With that delay the states
with two packets pending, which are the many, need never be revealed.

The process is solved by relative value iteration. The largest change of any value in one sweep
bounds the gain from above (Odoni, Operations Research 17, 1969), so stopping early only loosens it.
"""

from collections.abc import Callable
from functools import cache
from itertools import count
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.states import IDLE, Counters
from harq_gym.pomdp.model import Move, Pomdp
from harq_gym.pomdp.products import BestOfProducts, Passage, passage

_STEP = 0.8  # damping, without which the values of a link that fails in cycles never settle
_TOLERANCE = 4e-5  # of R
_TRAILING = 12  # tolerances: under SC the bound settles long before the gain catches up with it
_MOST_SWEEPS, _USUAL_SWEEPS = 40, 18
_STARTING_SWEEPS = 12  # of the informed bound, which the others start from
_NEVER = 1e-20  # single precision loses the digits of a history that is any rarer


class History(NamedTuple):
    """All histories with the same modes and ACKs.

    Their tables go by the next action, then by each earlier share, newest first, and the delayed
    state. All but the first of those axes are flattened into one.
    """

    start: Counters
    moves: tuple[Move, ...] = ()

    @property
    def layer(self) -> Counters:
        return self.moves[-1].to if self.moves else self.start

    def then(self, move: Move) -> "History":
        return History(self.start, (*self.moves, move))

    def after(self, blocks: int) -> "History":
        return History(self.moves[blocks - 1].to, self.moves[blocks:])


Tables = dict[History, Array]


class Values(NamedTuple):
    gain: float
    Q: Tables


def informed_bound(model: Pomdp, most_sweeps: int = 300) -> Values:
    """The state is revealed one block late."""
    start = {layer: np.zeros_like(rewards.T) for layer, rewards in model.rewards.items()}
    return _DelayedStateMdp(model, delay=1).solve(start, most_sweeps, lambda _: None)


def delayed_bound(
    model: Pomdp, delay: int = 2, advance: Callable[[float], None] = lambda _: None
) -> float:
    """The state is revealed `delay` blocks late. `advance` hears of each fraction of the work."""
    informed = informed_bound(model, _STARTING_SWEEPS)
    start = {history.start: Q for history, Q in informed.Q.items()}
    return min(
        informed.gain, _DelayedStateMdp(model, delay).solve(start, _MOST_SWEEPS, advance).gain
    )


class _DelayedStateMdp:
    def __init__(self, model: Pomdp, delay: int) -> None:
        self._model = model
        reveals_pairs = delay < model.link.max_rounds - 1

        def has_table(history: History) -> bool:
            # Idle is one state with one action, so remembering its block costs nothing.
            is_full = len(history.moves) - (history.start == IDLE and delay > 1) >= delay
            return not is_full and (reveals_pairs or not history.start[1])

        #: Shortest first.
        self._histories = list(filter(has_table, map(History, model.layers)))
        full: list[History] = []
        for history in self._histories:
            for longer in map(history.then, model.moves[history.layer]):
                (self._histories if has_table(longer) else full).append(longer)

        self._rewards = self._carried_back(lambda layer: model.rewards[layer].T)
        self._probabilities = self._carried_back(
            lambda layer: np.ones_like(model.rewards[layer].T[:1])
        )
        self._splits: dict[History, tuple[History, BestOfProducts]] = {}

        @cache
        def first_part(moves: tuple[Move, ...]) -> Passage:
            return passage(moves[-1], first_part(moves[:-1]) if moves[1:] else None)

        for history in full:
            split = next(blocks for blocks in count(1) if has_table(history.after(blocks)))
            rest, M = history.after(split), first_part(history.moves[:split])
            self._splits[history] = rest, BestOfProducts(self._probabilities[rest][0], M)
        first_part.cache_clear()

    def solve(
        self, start: dict[Counters, Array], most_sweeps: int, advance: Callable[[float], None]
    ) -> Values:
        Q, left = self._carried_back(start.__getitem__), 1.0
        bounds, gains, tolerance = [np.inf], [], _TOLERANCE * self._model.link.max_rate
        for sweep in range(most_sweeps):
            new = {history: self._back_up(history, Q) for history in self._histories}
            gain = highest = float(new[History(IDLE)][0, 0])
            for history, change in new.items():
                change -= Q[history]
                probability = self._probabilities[history][0]
                met = probability > _NEVER
                highest = float(np.max(change.max(axis=0)[met] / probability[met], initial=highest))
                Q[history] += _STEP * (change - gain * probability)
            bounds.append(min(bounds[-1], highest))
            gains.append(gain)
            advance(done := left / max(_USUAL_SWEEPS - sweep, 3))
            left -= done
            # A start that is another bound's fixed point looks settled at first.
            if sweep > 5:
                stalled = bounds[-3] - bounds[-1] < 2 * tolerance
                # Of two sweeps, since a gain that swings is the highest change at each peak.
                if highest - min(gains[-2:]) < tolerance * (_TRAILING if stalled else 1):
                    break
        advance(left)
        return Values(bounds[-1], Q)

    def _carried_back(self, table_of: Callable[[Counters], Array]) -> Tables:
        """Tables by action and present state, as each history sees them."""
        known: Tables = {}

        def carried(history: History) -> Array:
            if not history.moves:
                return np.array(table_of(history.start), order="C")
            if history not in known:
                later, M = carried(history.after(1)), history.moves[0].matrix
                product = np.ascontiguousarray(later.reshape(-1, M.shape[1]) @ M.T)
                known[history] = product.reshape(len(later), -1)
            return known[history]

        tables = {history: carried(history) for history in self._histories}
        known.clear()
        return tables

    def _back_up(self, history: History, Q: Tables) -> Array:
        new = self._rewards[history].copy()
        for move in self._model.moves[history.layer]:
            if (longer := history.then(move)) in Q:
                best = Q[longer].max(axis=0)
            else:
                rest, best_of_products = self._splits[longer]
                best = best_of_products(Q[rest])
            new[move.actions] += best.reshape(move.count, -1)
        return new
