"""`Layer`: the tables of the two packets of one layer of states, as compiled code takes them."""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.mdp.adaptation.packet import GONE, Moves, PacketChain
from harq_gym.mdp.adaptation.states import RateStates

INDEX = np.uint16  # the type of a share's or a rate's index in a policy


class Packet(NamedTuple):
    """The head or the next packet of a layer."""

    is_new: bool  # if so, its state is the index of the rate that the action chooses
    rounds: int  # used before this block
    rates: Array  # (states,)
    failures: Array  # (shares, reports, states)
    moves: Moves  # (shares, outcomes, states, targets), or see `may_stay`

    @property
    def may_stay(self) -> bool:
        """Whether it can be pending afterwards. If not, `moves` has one state and one target."""
        return self.moves.targets.shape[-1] > 1


class Layer(NamedTuple):
    head: Packet
    next: Packet
    routes: Array
    shape: tuple[int, int]  # the numbers of the head's and of next's states

    @classmethod
    def of(cls, chain: PacketChain, states: RateStates, number: int) -> "Layer":
        k1, k2 = states.counters[number]
        head = _packet(chain, k1, may_stay=k1 + 1 < states.rounds)
        # Next is never sent from the idle layer, nor on a link with no joint mode.
        next_ = _packet(chain, k2, may_stay=k1 > 0 and states.deciding > 1)
        X1, X2 = states.shapes[number].tolist()
        return cls(head, next_, states.routes(number), (X1, X2))


def _packet(chain: PacketChain, rounds: int, may_stay: bool) -> Packet:
    if may_stay:
        moves = chain.moves(rounds)
    else:
        shape = (len(chain.shares), chain.law.shape[1], 1, 1)
        moves = Moves(np.full(shape, GONE, np.int32), np.ones(shape, np.float32))
    rates = chain.rates[chain.rate_indices(rounds)].astype(np.float32)
    return Packet(rounds == 0, rounds, rates, chain.failures(rounds), moves)
