"""What a policy earns by a plain count, for solvers whose model only proposes it."""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Progress
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.rollouts import (
    BITS,
    BLOCKS,
    DELAYS,
    DELIVERED,
    FIRST_NACKS,
    LOST,
    BareRollout,
)
from harq_gym.mdp.transitions import LongRun

_LANES, _STANDARD_ERRORS = 2048, 3
_CODED_LANES = 256  # each has soft buffers, and its start-up must be decoded
_SEED = 38_214  # no score is simulated with it by default, so those are independent checks


class Counted(NamedTuple):
    long_run: LongRun
    half_width: float  # of the reward


def count(policy: object, task: Task, blocks: float) -> Counted:
    link = task.link
    lanes = _CODED_LANES if link.code else _LANES
    with Progress("counting what the policy earns"):
        rollout = BareRollout(PolicyAdapter(policy, task), np.random.default_rng(_SEED), lanes)
        rollout.count(8 * link.max_rounds)
        totals = rollout.count(int(blocks // lanes) + 1)
    by_lane = totals / totals[BLOCKS]
    rewards = by_lane[BITS] - link.loss_penalty * by_lane[LOST]
    half_width = float(_STANDARD_ERRORS * rewards.std(ddof=1) / np.sqrt(lanes))
    figures = [BITS, DELIVERED, LOST, *([FIRST_NACKS, DELAYS] if link.rates else [])]
    return Counted(LongRun.of(by_lane[figures].mean(axis=1)), half_width)
