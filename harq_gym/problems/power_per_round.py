"""A power for each round of a packet, on a channel that stays the same until the packet ends.

After Su and others, ICC 2010 (doi 10.1109/ICC.2010.5502465). One Rayleigh gain holds for all K
rounds, the rounds' SNRs add up (Chase combining), and only ACK/NACK is fed back. The gain is
hidden, but the power that has failed so far tells all that is known of it. So that is the state.
"""

from math import expm1, log10
from typing import Any

from scipy import stats

from harq_gym import Continuous, Counted, Problem
from harq_gym._runtime import checks

LOWEST_DB = -10
HIGHEST_DB = 70


class PowerPerRound(Problem):
    """The mean reward is minus the energy of a packet, and the mean cost is the outage.

    A packet has K steps to itself, and rests once it has decoded. Rewards and costs are multiplied
    by K, which makes their means per step those per packet. At a power of 0 dB, the mean SNR is
    just what a packet needs.

    Args:
        max_rounds: K.
    """

    def __init__(self, max_rounds: int = 2) -> None:
        self.max_rounds = checks.integer("max_rounds", max_rounds, 1, 16)
        self.state = {
            "round": Counted(0, max_rounds - 1),
            "has_decoded": Counted(0, 1),
            "spent_db": Continuous(LOWEST_DB, HIGHEST_DB),
        }
        self.actions = {"power_db": Continuous(LOWEST_DB, HIGHEST_DB)}
        self.noise = {"luck": stats.uniform()}

    def step(self, state: Any, action: Any, noise: Any) -> tuple[float, float]:
        power = 0.0
        if not state.has_decoded:
            power = 10 ** (action.power_db / 10)
            spent = 10 ** (state.spent_db / 10) if state.round > 0 else 0.0
            # The chance of failing now, given that all that was spent before has failed.
            fails = outage_at(spent + power) / outage_at(spent)
            state.has_decoded = noise.luck >= fails
            state.spent_db = min(10 * log10(spent + power), HIGHEST_DB)

        state.round = (state.round + 1) % self.max_rounds
        lost = state.round == 0 and not state.has_decoded
        if state.round == 0 or state.has_decoded:
            state.spent_db = LOWEST_DB
        if state.round == 0:
            state.has_decoded = False
        return -power * self.max_rounds, lost * self.max_rounds


def outage_at(power: float) -> float:
    """Return the chance that the gain is too low for so much power in all."""
    return -expm1(-1 / power) if power else 1.0
