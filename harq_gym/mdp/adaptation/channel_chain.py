"""Policy evaluation on a channel with memory.

No action changes the channel. So the value of the channel's own future is the same in every state
s of the packets, and drops out of D(s, c) = h(s, c) - h(idle, c), where c is the channel state.
With r the expected reward and P the policy's Markov chain,

    T = r + P D,        D(s, c) = T(s, c) - T(idle, c),        gain = sum over c of w(c) T(idle, c).

Repeating the first two settles as fast as the link forgets its packets, however slowly it fades.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from harq_gym._runtime import Array
from harq_gym.link.records import Counts
from harq_gym.mdp.adaptation.csi import ChannelModel
from harq_gym.mdp.transitions import LongRun

_STEP = 0.85  # damping, without which the values of a link that fails in cycles never settle
_TOLERANCE = 1e-5  # of the largest reward
_MOST_SWEEPS = 20_000


class ChainWithChannel(NamedTuple):
    """A policy's chain over (state, channel state), in three factors.

    The channel state leads to a report. The state and that report lead to a row of `matrix`, which
    leads to the next state and channel state. The other fields are as in `Transitions`.
    """

    channel: ChannelModel
    row_of: Array  # (states, reports)
    matrix: sparse.csr_array  # (rows, states x channel states)
    counts: Counts
    first_nacks: Array
    delays: Array | None

    def relative_values(self, rewards: Array) -> tuple[float, Array]:
        """Return the gain and D. Both `rewards` and D are by (state, channel state), flattened."""
        rewards = rewards.reshape(len(self.row_of), -1)
        tolerance = _TOLERANCE * np.abs(rewards).max()
        D = np.zeros(rewards.shape)
        gains = []
        for _ in range(_MOST_SWEEPS):
            by_report = (self.matrix @ D.ravel())[self.row_of]
            T = rewards + by_report @ self.channel.next_report.T
            change = T - T[0] - D
            D += _STEP * change
            gains.append(float(self.channel.state_weights @ T[0]))
            if np.abs(change).max() <= tolerance:
                return gains[-1], D.ravel()
        # Values grow for ever in a closed loop of states. If the link never enters that loop from
        # idle, the gain settles all the same.
        if np.ptp(gains[_MOST_SWEEPS // 2 :]) <= tolerance:
            return gains[-1], D.ravel()
        raise RuntimeError(f"the policy's values did not settle in {_MOST_SWEEPS} sweeps")

    def long_run(self) -> LongRun:
        """The long-run mean of each figure is the gain of a reward that counts that figure."""
        figures = (*self.counts, self.first_nacks, self.delays)
        gains = [self.relative_values(each)[0] for each in figures if each is not None]
        return LongRun.of(np.maximum(gains, 0))
