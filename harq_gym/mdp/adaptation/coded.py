"""One packet's chain on real bits, where the probability of failing has been measured."""

from collections.abc import Callable

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.parameters import Link
from harq_gym.link.rates import nearest_index
from harq_gym.mdp.adaptation.csi import Reports, SnrBins
from harq_gym.mdp.adaptation.packet import AmiChain

#: From the rounds used, the rate's index, the AMI, the share and the SNR, all broadcast, to the
#: probability of failing and the AMI gained.
Transmission = Callable[[int, Array, Array, float, Array], tuple[Array, Array]]


class CodedChain(AmiChain):
    """A bin of the SNR stands for its middle, since the BLER is smooth.

    Of MCS indices with one transport block size, only the first ever decodes here. So a policy
    takes no other, and can tell a pending packet's index from its rate.
    """

    def __init__(
        self, link: Link, reports: Reports, shares: Array, nodes: int, bins: int,
        transmission: Transmission,
    ) -> None:  # fmt: skip
        super().__init__(link, reports, shares, nodes, bins)
        amplitudes = np.sqrt(SnrBins.shared(link, reports.nodes, bins).edges)
        self._snrs = ((amplitudes[1:] + amplitudes[:-1]) / 2)[:, None, None] ** 2
        self._is_used = nearest_index(self.rates, self.rates) == np.arange(len(self.rates))
        self._transmission = transmission
        self._known: dict[tuple[int, float], tuple[Array, Array]] = {}

    def _by_bin(self, rounds: int, share: float) -> tuple[Array, Array]:
        if (rounds, share) not in self._known:
            index = np.arange(len(self.rates))[:, None]
            amis = self.amis(rounds).reshape(len(index), -1)
            fails, gain = self._transmission(rounds, index, amis, share, self._snrs)
            fails = np.where(self._is_used[index] & (share > 0), fails, 1)
            found = fails, (amis + gain) / self.steps[index]
            fails, place = (each.reshape(len(self._snrs), -1).astype("f4") for each in found)
            self._known[rounds, share] = fails, place
        return self._known[rounds, share]
