"""Sending real bits under a policy, and noting what came of each transmission."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from harq_gym._runtime import Array, Progress
from harq_gym.envs.lanes import Lanes
from harq_gym.envs.task import Task
from harq_gym.interop.acting import Actor
from harq_gym.interop.rollouts import Log
from harq_gym.link.block import gains
from harq_gym.policies.base import Baseline
from harq_gym.solvers.planner.bler_model import SHARE, Trials, features_of
from harq_gym.solvers.planner.planning import with_shares

_LANES = 128
_SEED = 38212  # not one that a user is likely to score with


class Exploration(NamedTuple):
    random: float = 0.0  # the probability of a share drawn at random
    jitter: float = 0.0  # the standard deviation of what is added to logit(p) otherwise


class Run(NamedTuple):
    trials: Trials
    counts: Array  # of each lane: its throughput, and its losses per block


class LinkLevelSimulator(NamedTuple):
    task: Task
    progress: Progress

    def run(self, policy: Baseline, blocks: float, stream: int, exploration: Exploration) -> Run:
        """Runs on one `stream` meet the same fading and noise, whatever their policies."""
        for_link, rng = np.random.default_rng([_SEED, stream]).spawn(2)
        lanes, steps = Lanes(self.task, [for_link], _LANES), int(np.ceil(blocks / _LANES))
        actor = Actor(policy, self.task)
        obs, found, counts = lanes.restart(), [], np.zeros((_LANES, 2))
        for step in range(-4 * self.task.link.max_rounds, steps):  # after a start-up
            p = actor.decide(obs)[0].p
            obs, count, trials = _send(lanes, _explore(p, exploration, rng))
            if step >= 0:
                found.append(trials)
                counts += count / steps
                self.progress.advance(blocks / steps)
        return Run(joined(found), counts)


def joined(trials: Iterable[Trials]) -> Trials:
    return Trials(*map(np.concatenate, zip(*trials, strict=True)))


def _explore(p: Array, exploration: Exploration, rng: np.random.Generator) -> Array:
    near = expit(logit(p) + exploration.jitter * rng.standard_normal(len(p)))
    anywhere = rng.uniform(0, 1.1, len(p)).clip(max=1)
    return np.where(rng.random(len(p)) < exploration.random, anywhere, near)


def _send(lanes: Lanes, p: Array) -> tuple[Array, Array, Trials]:
    """One block on every lane: the observations after it, its counts and its transmissions."""
    hidden = lanes.hidden()
    obs, _, info = lanes.step(lanes.task.encoding.encode(with_shares(p)))
    log, (k1, I1, R1, k2, I2, R2) = Log.of(np.arange(_LANES), hidden, info), hidden.state
    gain = gains(log.action, log.snr, lanes.task.link.parts.input.curve)[:2]
    rates, share = np.array([R1, R2]), np.array([log.action.p, 1 - log.action.p])
    features = features_of(np.array([k1, k2]), [I1, I2] / rates, gain / rates, share)
    decoded, sent = np.array([info["ack_head"], info["ack_next"]]), features[..., SHARE] > 0
    counts = np.column_stack([log.counts.bits, log.counts.lost])
    return obs, counts, Trials(features[sent], decoded[sent])
