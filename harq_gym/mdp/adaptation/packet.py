"""One packet's Markov chain: how likely a transmission is to fail, and where that leaves it.

Each rate has `per_rate` *nodes*, which for `AmiChain` are evenly spaced AMIs from 0 to just under
the rate. A pending packet is in the state (its rate's index) x `per_rate` + (its node). A new
packet has no AMI yet, so its state is only its rate's index. `GONE` stands for one that decoded.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.decoder import threshold_above
from harq_gym.link.inverse import capacity_to_gain
from harq_gym.link.parameters import Link
from harq_gym.mdp.adaptation.csi import ChannelModel

GONE = -1
_SPREADS_REACHED = 3.5  # by the nodes: one packet in 4,000 is still pending beyond
_CODED_REACH = 1.25
_CRC_BITS = 16
_CODED_MARGIN = 0.12
# A block carries less than its constellation's bits a symbol. Single precision must not round up.
_BELOW_THE_TOP = 1 - 1e-6
#: What the last node lacks, in steps between nodes. A packet that lacked nothing would be gone.
LAST_NEED = 0.25


class Moves(NamedTuple):
    """The states that a transmission can lead to, and their probabilities.

    Both arrays have the same shape. Their last axis runs over the targets, and ends with `GONE`.
    """

    targets: Array
    weights: Array

    @classmethod
    def of(cls, fails: Array, first_state: Array, *axes: tuple[Array, int]) -> "Moves":
        """Spread a failed packet over the nodes around it, so that its mean place is kept.

        Args:
            fails: The probability that the packet fails.
            first_state: The state of its rate's first node.
            axes: For each axis of the nodes: the packet's place on it, as a fraction between two
                nodes, and the number of nodes.
        """
        nodes = [np.zeros(fails.shape, np.int32)]
        weights = [fails]
        for place, count in axes:
            below = np.clip(place.astype(np.int32), 0, count - 2)
            upward = np.clip(place - below, 0, 1)
            nodes = [node * count + below + step for node in nodes for step in (0, 1)]
            weights = [weight * side for weight in weights for side in (1 - upward, upward)]
        targets = [first_state + node for node in nodes] + [np.full(fails.shape, GONE)]
        weights.append(1 - fails)
        return cls(np.stack(targets, -1, dtype=np.int32), np.stack(weights, -1, dtype=np.float32))

    def at(self, index: int) -> "Moves":
        return Moves(self.targets[index], self.weights[index])


class PacketChain(ABC):
    """The tables of one packet, for each share of a block that it may get.

    Attributes:
        shares: From 0 to 1. They are symmetric, so a block's other packet has the mirrored index.
        law: (reports, outcomes). That of `channel`, in single precision.
        is_allowed: (shares, rates). Whether a new packet that gets this share may have this rate.
    """

    def __init__(self, link: Link, channel: ChannelModel, shares: Array, per_rate: int) -> None:
        self.link = link
        self.channel = channel
        self.shares = shares
        self.per_rate = per_rate
        self.law = np.where(channel.law > 1e-12, channel.law, 0).astype(np.float32)
        self.rates = np.array(link.packet_rates)
        self.is_allowed = np.ones((len(shares), len(self.rates)), bool)
        self.forget()

    def forget(self) -> None:
        """Free the tables, which are made on first use."""
        self._kept_failures: dict[int, Array] = {}
        self._kept_moves: dict[int, Moves] = {}

    def failures(self, rounds: int) -> Array:
        """Return P(a packet that has used `rounds` fails), of shape (shares, reports, states)."""
        rounds = min(rounds, 1)  # all later rounds are alike
        if rounds not in self._kept_failures:
            self._kept_failures[rounds] = self._failures(rounds)
        return self._kept_failures[rounds]

    def moves(self, rounds: int) -> Moves:
        """Return where such a packet goes, in the shape (shares, outcomes, states, targets)."""
        rounds = min(rounds, 1)
        if rounds not in self._kept_moves:
            self._kept_moves[rounds] = self._moves(rounds)
        return self._kept_moves[rounds]

    def rate_indices(self, rounds: int) -> Array:
        """Return the index of the rate of each state."""
        return np.arange(len(self.rates)).repeat(self.per_rate if rounds else 1)

    @abstractmethod
    def _failures(self, rounds: int) -> Array: ...

    @abstractmethod
    def _moves(self, rounds: int) -> Moves: ...


def node_steps(link: Link, nodes: int) -> Array:
    """Return for each rate the AMI between two of so many even nodes, of which the first is 0."""
    reach = np.array(link.packet_rates) + _SPREADS_REACHED * link.decoding_spread
    if link.blocklength:  # a real code needs more than its rate, and carries a CRC
        reach = _CODED_REACH * (reach + _CRC_BITS / link.blocklength) + _CODED_MARGIN
    return reach / (nodes - 1 + LAST_NEED)


class AmiChain(PacketChain):
    """The nodes are AMIs, and the channel's outcome is a bin of the SNR.

    Within a bin, the mutual information that a whole block carries is taken to be uniform.
    """

    def __init__(self, link: Link, channel: ChannelModel, shares: Array, nodes: int) -> None:
        super().__init__(link, channel, shares, nodes)
        self.steps = node_steps(link, nodes)
        self._carried = self.carried_at(channel.outcomes).astype(np.float32)[:, None]

    def carried_at(self, snrs: Array) -> Array:
        """Return what a whole block carries at each SNR, in bits per symbol."""
        modulation = self.link.parts.input
        carried = modulation.carries(snrs.ravel()).reshape(snrs.shape)
        return np.minimum(carried, _BELOW_THE_TOP * modulation.bits_per_symbol)

    def amis(self, rounds: int) -> Array:
        """Return the AMI of each state."""
        return np.outer(self.steps, np.arange(self.per_rate if rounds else 1)).ravel()

    def transmit(
        self, rate_index: Array, ami: Array, share: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """Send a packet in a block that carries between `low` and `high` bits per symbol.

        All arrays are broadcast against each other.

        Returns:
            The probability that it fails, and its mean place among the nodes if it does.
        """
        if self.link.decoding_spread:
            rate = self.rates[rate_index].astype(low.dtype)
            fails = self._fails_softly(rate, ami.astype(low.dtype), share, low, high)
            carried = (low + high) / 2
        else:
            need = (self.rates[rate_index] - ami).astype(low.dtype)
            with np.errstate(divide="ignore"):  # a packet with no share needs an infinite capacity
                enough = capacity_to_gain(np.maximum(need, 1e-9), share)
            fails = np.clip((enough - low) / np.maximum(high - low, 1e-12), 0, 1)
            carried = low + fails * (high - low) / 2  # the middle of the part of the bin that fails
        return fails, self._place(rate_index, ami.astype(low.dtype) + share * carried)

    def _fails_softly(
        self, rate: Array, ami: Array, share: Array, low: Array, high: Array
    ) -> Array:
        """Return P(the hidden threshold is above the new AMI, given that it is above the old)."""
        spread = self.link.decoding_spread
        mean_gain = share * (low + high) / 2
        variance_of_gain = (share * (high - low)) ** 2 / 12
        spread_with_gain = np.sqrt(spread**2 + variance_of_gain + 1e-18)
        above_new = threshold_above(ami + mean_gain, rate, spread_with_gain)
        above_old = threshold_above(ami, rate, spread)
        return np.where(share > 0, np.minimum(above_new / above_old, 1), 1)

    def _place(self, rate_index: Array, ami: Array) -> Array:
        """Return where a packet with this AMI stands among the nodes, as a fraction between two.

        With m bits a symbol, a packet that lacks j m bits or more needs over j blocks at any SNR.
        So its value jumps there. If a jump lies between the two nodes, a packet below the jump
        stands on the lower node. One above it stands where it keeps its chance of decoding in the
        fewest blocks. Where blocks are shared it is only ever moved down, or the solver would
        choose the shares that are rounded up.
        """
        step = self.steps[rate_index].astype(ami.dtype)
        place = ami * (1 / step)
        top = self.link.parts.input.bits_per_symbol
        if top > self.link.max_rate:
            return place
        rate = self.rates[rate_index].astype(ami.dtype)
        whole_blocks_lacking = np.floor((rate - ami) / top).clip(min=0)
        jump_below = rate - (whole_blocks_lacking + 1) * top
        jump_above = np.where(whole_blocks_lacking > 0, jump_below + top, np.inf)
        below = np.floor(place)
        above = np.ceil(place)
        if not self.link.can_share:
            upward = self._weight_of_node_above(
                packet_spares=ami - jump_below,
                node_spares=above * step - jump_below,
                blocks=whole_blocks_lacking + 1,
            )
            place = np.where(below * step <= jump_below, below + upward, place)
        return np.where(above * step > jump_above, below, place)

    def _weight_of_node_above(
        self, packet_spares: Array, node_spares: Array, blocks: Array
    ) -> Array:
        """Return a packet's chance of decoding in so many blocks, over that of the node above it.

        Full blocks would bring each of the two more than it lacks, by the bits that it *spares*.
        It decodes, roughly, if none of the blocks falls short of a full one by more than that.
        """
        top = self.link.parts.input.bits_per_symbol
        packet_chance = self._chance_of_carrying(top - packet_spares)
        node_chance = self._chance_of_carrying(top - node_spares)
        ratio_per_block = packet_chance / np.maximum(node_chance, 1e-30)
        return np.minimum(ratio_per_block**blocks, 1)

    def _chance_of_carrying(self, bits: Array) -> Array:
        """Return P(a whole block carries more than so many bits per symbol), over all reports."""
        by_bin = self.channel.reports.weights @ self.channel.law
        above_edge = np.r_[np.cumsum(by_bin[::-1])[::-1], 0]
        return np.interp(bits, self._carried[:, 0], above_edge).astype(bits.dtype)

    def moments(self, rounds: int, *powers: int) -> Array:
        """Return E[(1 if it fails, else 0) x place^power], by power, share, report and state."""
        shape = (len(powers), len(self.shares), len(self.law), len(self.amis(rounds)))
        moments = np.empty(shape, np.float32)
        for index, share in enumerate(self.shares):
            fails, place = self._by_bin(rounds, share)
            moments[:, index] = [self.law @ (fails * place**n if n else fails) for n in powers]
        return moments

    def _by_bin(self, rounds: int, share: float) -> tuple[Array, Array]:
        """Return the result of `transmit` for every bin and state, in the shape (bins, states)."""
        return self.transmit(
            self.rate_indices(rounds),
            self.amis(rounds),
            np.array(share, np.float32),
            low=self._carried[:-1],
            high=self._carried[1:],
        )

    def _failures(self, rounds: int) -> Array:
        return self.moments(rounds, 0)[0]

    def _moves(self, rounds: int) -> Moves:
        by_share = [self._by_bin(rounds, share) for share in self.shares]
        fails, place = np.swapaxes(by_share, 0, 1)
        first_state = self.rate_indices(rounds) * self.per_rate
        return Moves.of(fails, first_state, (place, self.per_rate))
