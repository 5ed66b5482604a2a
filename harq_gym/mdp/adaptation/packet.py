"""One packet's Markov chain: how likely a transmission is to fail, and where that leaves it.

A pending packet is in state (its rate's index) x `per_rate` + (its node). A new one has only the
index. `GONE` stands for one that has decoded.
"""

from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from harq_gym._runtime import Array
from harq_gym.link.parameters import Link
from harq_gym.mdp.adaptation.csi import Reports, SnrBins

GONE = -1
_SPREADS_REACHED = 3.5  # by the nodes: one packet in 4,000 is still pending beyond
_CODED_REACH, _CRC_BITS, _CODED_MARGIN = 1.25, 16, 0.12
# A block carries less than its constellation's bits a symbol. Single precision must not round up.
_BELOW_THE_TOP = 1 - 1e-6
LAST_NEED = 0.25  # of the last node, in steps: a packet that lacks nothing would not be pending


class Moves(NamedTuple):
    """The states that a transmission can lead to, along the last axis, and their probabilities."""

    targets: Array
    weights: Array

    @classmethod
    def of(cls, fails: Array, first: Array, *places: tuple[Array, int]) -> "Moves":
        """A packet that `fails` is spread over the nodes around it, so that its mean is kept.

        Args:
            first: The first state of its rate.
            places: For each axis of the nodes, where it lands and how many there are.
        """
        targets, weights = [np.zeros(fails.shape, np.int32)], [fails]
        for place, count in places:
            below = np.clip(place.astype(np.int32), 0, count - 2)
            part = np.clip(place - below, 0, 1)
            targets = [target * count + below + up for target in targets for up in (0, 1)]
            weights = [weight * side for weight in weights for side in (1 - part, part)]
        targets = [*(first + target for target in targets), np.full(fails.shape, GONE)]
        return cls(
            np.stack(targets, -1, dtype=np.int32), np.stack([*weights, 1 - fails], -1, dtype="f4")
        )


class PacketChain(ABC):
    """Its tables have the axes (share, report or outcome of the channel, state).

    Attributes:
        shares: From 0 to 1, and symmetric, so that a block's other packet has the mirrored index.
        law: The probability of each outcome of the channel, with a row for each report.
        is_allowed: Whether a new packet may have a rate, with a row for each share that it gets.
    """

    law: Array

    def __init__(self, link: Link, reports: Reports, shares: Array, per_rate: int) -> None:
        self.link, self.reports, self.shares, self.per_rate = link, reports, shares, per_rate
        self.rates = np.array(link.packet_rates)
        self.is_allowed = np.ones((len(shares), len(self.rates)), bool)
        self.forget()

    def forget(self) -> None:
        """Free the tables, which are made on first use."""
        self._kept_failures: dict[int, Array] = {}
        self._kept_moves: dict[int, Moves] = {}

    def failures(self, rounds: int) -> Array:
        """Of a packet that has failed so often, by share, report and state."""
        if (rounds := min(rounds, 1)) not in self._kept_failures:
            self._kept_failures[rounds] = self._failures(rounds)
        return self._kept_failures[rounds]

    def moves(self, rounds: int) -> Moves:
        """By share, outcome of the channel and state."""
        if (rounds := min(rounds, 1)) not in self._kept_moves:
            self._kept_moves[rounds] = self._moves(rounds)
        return self._kept_moves[rounds]

    def rate_indices(self, rounds: int) -> Array:
        """Of each state."""
        return np.arange(len(self.rates)).repeat(self.per_rate if rounds else 1)

    @abstractmethod
    def _failures(self, rounds: int) -> Array: ...

    @abstractmethod
    def _moves(self, rounds: int) -> Moves: ...


def node_steps(link: Link, nodes: int) -> Array:
    """By rate, the AMI between one of so many even nodes and the next. The first is at 0."""
    reach = np.array(link.packet_rates) + _SPREADS_REACHED * link.decoding_spread
    if link.blocklength:  # a real code needs more than its rate, and carries a CRC
        reach = _CODED_REACH * (reach + _CRC_BITS / link.blocklength) + _CODED_MARGIN
    return reach / (nodes - 1 + LAST_NEED)


class AmiChain(PacketChain):
    """The transmitter knows the AMI, and the channel's outcome is a bin of the SNR."""

    def __init__(self, link: Link, reports: Reports, shares: Array, nodes: int, bins: int) -> None:
        super().__init__(link, reports, shares, nodes)
        self.steps = node_steps(link, nodes)
        edges, law = SnrBins.shared(link, reports.nodes, bins)
        self._carried = self.carried_at(edges).astype(np.float32)[:, None]
        self.law = np.where(law > 1e-12, law, 0).astype(np.float32)

    def carried_at(self, snrs: Array) -> Array:
        """What a whole block carries at each SNR, in bits per channel use."""
        modulation = self.link.parts.input
        carried = modulation.carries(snrs.ravel()).reshape(snrs.shape)
        return np.minimum(carried, _BELOW_THE_TOP * modulation.bits_per_symbol)

    def amis(self, rounds: int) -> Array:
        return np.outer(self.steps, np.arange(self.per_rate if rounds else 1)).ravel()

    def transmit(
        self, rounds: int, rate_index: Array, ami: Array, share: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        """The probability of failing, and the place among the nodes that this leads to.

        A whole block would carry from `low` to `high`. All arrays are broadcast.
        """
        need, spread = (self.rates[rate_index] - ami).astype(low.dtype), self.link.decoding_spread
        low, width = share * low, share * (high - low)
        if spread:
            survived = ndtr(need / spread) if rounds else 1
            fails = ndtr((need - low - width / 2) / np.sqrt(spread**2 + width**2 / 12 + 1e-18))
            fails, gain = np.where(share > 0, np.minimum(fails / survived, 1), 1), low + width / 2
        else:
            fails = np.clip((np.maximum(need, 1e-9) - low) / np.maximum(width, 1e-12), 0, 1)
            gain = low + fails * width / 2
        return fails, self._place(rate_index, ami.astype(low.dtype) + gain)

    def _place(self, rate_index: Array, ami: Array) -> Array:
        """Where a packet with this AMI stands among the nodes, as a fraction between two.

        With m bits a symbol, a packet that lacks j m bits or more needs over j blocks at any SNR.
        So its value jumps there. If a jump lies between the two nodes, the packet stands wholly on
        the node on its own side. Where blocks are shared it is only ever moved down, or the solver
        would choose the shares that are rounded up.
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
        below, above = np.floor(place), np.ceil(place)
        if not self.link.can_share:
            place = np.where(below * step <= jump_below, above, place)
        return np.where(above * step > jump_above, below, place)

    def moments(self, rounds: int, *powers: int) -> Array:
        """The mean of [it fails] x (its place) ^ power, by power, share, report and state."""
        found = np.empty(
            (len(powers), len(self.shares), len(self.law), len(self.amis(rounds))), "f4"
        )
        for index, share in enumerate(self.shares):
            fails, place = self._by_bin(rounds, share)
            found[:, index] = [self.law @ (fails * place**n if n else fails) for n in powers]
        return found

    def _by_bin(self, rounds: int, share: float) -> tuple[Array, Array]:
        packets = self.rate_indices(rounds), self.amis(rounds), np.array(share, np.float32)
        return self.transmit(rounds, *packets, self._carried[:-1], self._carried[1:])

    def _failures(self, rounds: int) -> Array:
        return self.moments(rounds, 0)[0]

    def _moves(self, rounds: int) -> Moves:
        fails, place = np.swapaxes([self._by_bin(rounds, share) for share in self.shares], 0, 1)
        return Moves.of(fails, self.rate_indices(rounds) * self.per_rate, (place, self.per_rate))
