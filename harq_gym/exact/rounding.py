"""What a grid adds to the worth of one block by reading a soft threshold at cells' midpoints.

Q(s, a) on a grid is the mean of r + h(s') in the grid's model, where a packet fails as if it had
reached the midpoint of its cell. On the true link it fails by its real AMI. Given the block's SNR
both means are known, so

    r + h(s') - Q(s, a) + rounding(s, a, snr)

has a mean of exactly zero on the true link, however rough the grid.
"""

import numpy as np

from harq_gym._types import Array
from harq_gym.exact.gains import gains
from harq_gym.exact.hazard import survival
from harq_gym.exact.states import BASE, LOST, PER_CHANNEL, PER_HEAD, PER_NEXT, Points, States
from harq_gym.link.modes import DROP, ONE_PACKET


def rounding(
    states: States, points: Points, mode: Array, p: Array, snr: Array, h: Array, penalty: float
) -> Array:
    """The mean of r + h(s') given `snr`, in the grid's model less on the true link."""
    if states.sharp:
        return np.zeros(len(mode))
    # Three rows: the head, next if the head fails, and next if it decodes.
    rounds = states.counters[points.layer].T[[0, 1, 1]]
    before = np.array([points.I1, points.I2, points.I2])
    after = before + gains(mode, p, snr, states.link.parts.input.curve)
    sent = np.array([mode != DROP, mode != ONE_PACKET, mode != ONE_PACKET])
    cells, survived = states.cell(after), survival(states.link, rounds, before)

    # By (ack_head, ack_next, point).
    route = states.routes[points.layer, mode].transpose(3, 1, 2, 0)
    reached = route[BASE] + route[PER_CHANNEL] * np.searchsorted(states.channel.edges, snr)
    reached += route[PER_HEAD] * cells[0] + route[PER_NEXT] * cells[1:, None]
    delivered = np.add.outer([0, 1], [0, 1])[..., None]
    worth = states.link.rate * delivered - penalty * route[LOST] + h[reached]

    def mean(ahead: Array) -> Array:
        ahead = ahead * (after <= states.edges[-1])
        fails = np.divide(ahead, survived, 1.0 * (ahead > 0), where=ahead < survived)
        fails[~sent] = 1.0
        head_fails, head_decodes = fails[1:] * worth[:, 0] + (1 - fails[1:]) * worth[:, 1]
        return fails[0] * head_fails + (1 - fails[0]) * head_decodes

    return mean(states.survival[rounds + 1, cells]) - mean(survival(states.link, rounds + 1, after))
