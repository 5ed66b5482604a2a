"""A proven upper bound on the paper's link, from a finite problem that rounds in the link's favour.

More AMI never hurts a packet. So if the capacity, both shares and the AMI are all rounded up, no
policy on the true link earns more than the optimum here, which `solve` finds exactly.
"""

from math import ceil

import numpy as np
import pytest
from scipy import stats

import harq_gym
from harq_gym import Counted
from harq_gym.problems import PaperLink

SNR_DB = 16
RATE = 4


class RoundedUp(harq_gym.Problem):
    """Time sharing at K=2. The capacity and the AMI are in cells, and a packet needs `cells`."""

    def __init__(self, cells):
        self.cells = cells
        self.shares = cells // 4
        self.state = {"is_pending": Counted(0, 1), "ami": Counted(0, cells)}
        # Each stands for all p from share / shares to (share + 1) / shares. The last is mode 1P.
        self.actions = {"share": Counted(0, self.shares)}

        edges = np.arange(3 * cells + 1)
        snrs = 2 ** (edges * RATE / cells) - 1
        below = stats.expon(scale=10 ** (SNR_DB / 10)).cdf(snrs)
        decodes_all = 2 * cells * self.shares  # with even the least share
        capacities = [*edges[1:], decodes_all]
        self.noise = {"capacity": stats.rv_discrete(values=(capacities, np.diff([*below, 1])))}

    def step(self, state, action, noise):
        ack_head = False
        of_new_packet = 1.0
        if state.is_pending:
            of_head = min((action.share + 1) / self.shares, 1.0)
            ack_head = state.ami + of_head * noise.capacity > self.cells
            of_new_packet = 1 - action.share / self.shares
        new_ami = of_new_packet * noise.capacity
        ack_new = new_ami > self.cells
        state.is_pending = of_new_packet > 0 and not ack_new
        state.ami = ceil(new_ami) if state.is_pending else 0
        return RATE * (ack_head + ack_new), 0


@pytest.mark.slow
@pytest.mark.long
def test_the_bound_lies_above_the_optimum_and_closes_in_on_it():
    best = harq_gym.solve(PaperLink(SNR_DB, RATE, max_rounds=2))
    coarse, fine = (harq_gym.solve(RoundedUp(cells)).reward - best.reward for cells in (64, 256))
    assert 0 < fine < 0.012 * best.reward
    assert coarse / fine == pytest.approx(4, rel=0.1)  # each rounding is off by up to one cell
