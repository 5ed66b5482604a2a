"""With rates and ACK/NACK alone, is it our policy that is loose, or its bound? About a minute.

`solve` bounds the one-bit optimum by the multi-bit one. Here, for K=2, three transmitters are
solved on one coarse grid. They differ in what they learn of a new packet that has failed:

    own NACK    only that it failed, as our policy does
    both ACKs   also the other packet's ACK, and from a genie how much that packet had lacked
    the AMI     its accumulated mutual information

The second knows more than any one-bit policy, so it is an upper bound: the fast informed bound
(Hauskrecht, 2000). A belief is a distribution over what the head lacks. It is not normalised, so
its value comes multiplied by its probability.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from harq_gym import Link
from harq_gym.mdp.adaptation.csi import rayleigh_reports

Array = NDArray[np.floating]

RATES = np.arange(1, 21) / 2
LINK = Link(rates=tuple(RATES), max_rounds=2)
REPORTS = rayleigh_reports(LINK, 20)
HEAD_SHARES = np.linspace(0, 1, 17)
NEW_SHARES = np.maximum(1 - HEAD_SHARES, 1e-9)
CELLS = 32  # of what a packet lacks
SPLITS = np.array([0, 0.003, 0.01, 0.03, 0.06, 0.1, 0.17, 0.25, 0.35, 0.5, 0.7, 1])  # quantiles
PENALTIES = (0, 8)  # the second leads to about 2% of packets lost
ITERATIONS = 14


def below(bits: Array) -> Array:
    """The probability that a whole block carries under so many bits. Reports are the first axis."""
    rho, mean = LINK.csi_correlation or 0, 10 ** (LINK.snr_db / 10)
    variance = mean * (1 - rho**2) / 2
    grid = np.linspace(0, 14, 1401)
    table = stats.ncx2(2, rho**2 * REPORTS.nodes[:, None] / variance).cdf((2**grid - 1) / variance)
    return np.array([np.interp(bits, grid, row) for row in table])


# Axes: the report, the share, the new packet's rate, and the edges of the cells of its AMI.
EDGES = below(RATES[:, None] * np.linspace(0, 1, CELLS + 1) / NEW_SHARES[:, None, None])
# Axes: the report, the share, the head's rate, and the cell of its AMI.
LACKS = RATES[:, None] * (1 - (np.arange(CELLS) + 0.5) / CELLS)
HEAD_FAILS = below(LACKS / np.maximum(HEAD_SHARES, 1e-9)[:, None, None])


def value_of(beliefs: Array, Q: Array) -> Array:
    """Each belief takes its best action for each report. Q is by cell, report and action."""
    flat = beliefs.reshape(-1, CELLS).astype(np.float32)
    by_report = [(flat @ Q[:, report]).max(axis=1) for report in range(Q.shape[1])]
    return (REPORTS.weights @ np.array(by_report)).reshape(beliefs.shape[:-1])


def worth_if_it_fails(knowledge: str, rate: int, Q: Array) -> Array:
    """Of a new packet, by report, share, and the quantile below which the other packet fails."""
    edges = EDGES[:, :, rate, None]
    if knowledge == "the AMI":
        return np.diff(edges) @ value_of(np.eye(CELLS), Q)
    if knowledge == "own NACK":
        return value_of(np.diff(edges), Q)
    after_nack = np.diff(np.minimum(edges, SPLITS[:, None]))
    after_ack = np.diff(np.maximum(edges, SPLITS[:, None]))
    return value_of(after_nack, Q) + value_of(after_ack, Q)


def optimum(knowledge: str, penalty: float) -> float:
    """The best mean reward, by relative value iteration. An idle link has the value 0."""
    paid_at_once = RATES * (1 - EDGES[..., -1])
    worth = np.repeat(paid_at_once[:, :, None], len(SPLITS), axis=2)  # report, share, split, rate
    reports, shares = np.indices(HEAD_FAILS.shape[:2])[..., None]
    for _ in range(ITERATIONS):
        gain = REPORTS.weights @ worth[:, 0, 0].max(axis=1)
        after = np.empty_like(worth)
        for rate, bits in enumerate(RATES):
            fails = HEAD_FAILS[:, :, rate]
            place = np.interp(fails, SPLITS, np.arange(len(SPLITS)))
            left = np.minimum(place.astype(int), len(SPLITS) - 2)
            part = (place - left)[..., None]
            of_new = (1 - part) * worth[reports, shares, left]
            of_new += part * worth[reports, shares, left + 1]
            of_new[:, -1] = 0  # in 1P there is no new packet
            Q = (bits - (bits + penalty) * fails - gain)[..., None] + of_new
            Q = np.moveaxis(Q, 2, 0).reshape(CELLS, len(reports), -1).astype(np.float32)
            later = worth_if_it_fails(knowledge, rate, Q)
            after[..., rate] = paid_at_once[..., rate, None] + later
        worth = 0.3 * worth + 0.7 * after  # damped, or it would swing between iterations
    return float(gain)


if __name__ == "__main__":
    for penalty in PENALTIES:
        for knowledge in ("own NACK", "both ACKs", "the AMI"):
            print(
                f"loss_penalty={penalty}, {knowledge}: {optimum(knowledge, penalty):.4f}",
                flush=True,
            )
