"""What a policy earns by a plain count, for solvers whose model only proposes it."""

from typing import NamedTuple

import numpy as np

from harq_gym._runtime import Progress
from harq_gym.envs.task import Task
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.rollouts import BITS, BLOCKS, DELIVERED, FIRST_NACKS, LOST, BareRollout
from harq_gym.mdp.transitions import LongRun

_LANES, _STANDARD_ERRORS = 2048, 3
_SEED = 38_214  # no score is simulated with it by default, so those are independent checks


class Counted(NamedTuple):
    long_run: LongRun
    half_width: float  # of the reward


def count(policy: object, task: Task, blocks: float) -> Counted:
    link = task.link
    with Progress("counting what the policy earns"):
        rollout = BareRollout(PolicyAdapter(policy, task), np.random.default_rng(_SEED), _LANES)
        rollout.count(8 * link.max_rounds)
        totals = rollout.count(int(blocks // _LANES) + 1)
    by_lane = totals / totals[BLOCKS]
    rewards = by_lane[BITS] - link.loss_penalty * by_lane[LOST]
    half_width = float(_STANDARD_ERRORS * rewards.std(ddof=1) / np.sqrt(_LANES))
    return Counted(
        LongRun.of(by_lane[[BITS, DELIVERED, LOST, FIRST_NACKS]].mean(axis=1)), half_width
    )
