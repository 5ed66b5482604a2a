"""The long-run behaviour of a policy given as an action in each state of a grid."""

from typing import NamedTuple

import numpy as np

from harq_gym._types import Array
from harq_gym.exact.chain import long_run_distribution
from harq_gym.exact.states import States
from harq_gym.exact.transitions import Transitions, transitions


class LongRun(NamedTuple):
    throughput: float
    losses: float  # packets lost per block
    outage: float
    distribution: Array

    @classmethod
    def of_rates(cls, R: float, throughput: float, losses: float) -> "LongRun":
        """For a mean over several chains, which has no one distribution."""
        outage = losses / (losses + throughput / R)
        return cls(float(throughput), float(losses), float(outage), np.empty(0))

    def reward(self, loss_penalty: float) -> float:
        return self.throughput - loss_penalty * self.losses


def long_run(states: States, mode: Array, p: Array) -> LongRun:
    return long_run_of(states, transitions(states, states.points, mode, p))


def long_run_of(states: States, moves: Transitions) -> LongRun:
    distribution = long_run_distribution(moves.matrix, states.singles)
    delivered, lost = float(distribution @ moves.delivered), float(distribution @ moves.lost)
    return LongRun(states.link.rate * delivered, lost, lost / (lost + delivered), distribution)
