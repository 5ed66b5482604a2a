"""Sending real bits under a policy, and noting what came of each transmission."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from harq_gym._types import Array
from harq_gym.baselines.planner.chances import SHARE, Trials, features_of
from harq_gym.baselines.policy import Baseline
from harq_gym.envs.lanes import Lanes
from harq_gym.envs.task import Task
from harq_gym.link.modes import DROP, ONE_PACKET, TIME_SHARING
from harq_gym.link.modulation import capacities
from harq_gym.waits import Progress

_LANES = 128
_SEED = 38212  # not one that a user is likely to score with


class Exploration(NamedTuple):
    random: float = 0.0  # the chance of a share drawn at random
    jitter: float = 0.0  # the standard deviation of what is added to logit(p) otherwise


class Outing(NamedTuple):
    trials: Trials
    counts: Array  # of each lane: its throughput, and its losses per block


class Bench(NamedTuple):
    task: Task
    progress: Progress

    def run(self, policy: Baseline, blocks: float, stream: int, exploration: Exploration) -> Outing:
        """Runs on one `stream` meet the same fading and noise, whatever their policies."""
        for_link, rng = np.random.default_rng([_SEED, stream]).spawn(2)
        lanes, steps = Lanes(self.task, [for_link], _LANES), int(np.ceil(blocks / _LANES))
        obs, found, counts = lanes.restart(), [], np.zeros((_LANES, 2))
        for step in range(-4 * self.task.link.max_rounds, steps):  # after a start-up
            p = self.task.encoding.decode(policy.predict(obs)[0], _LANES)[1]
            obs, count, trials = _send(lanes, _explore(p, exploration, rng))
            if step >= 0:
                found.append(trials)
                counts += count / steps
                self.progress.advance(blocks / steps)
        return Outing(joined(found), counts)


def joined(trials: Iterable[Trials]) -> Trials:
    return Trials(*map(np.concatenate, zip(*trials, strict=True)))


def _explore(p: Array, exploration: Exploration, rng: np.random.Generator) -> Array:
    near = expit(logit(p) + exploration.jitter * rng.standard_normal(len(p)))
    anywhere = rng.uniform(0, 1.1, len(p)).clip(max=1)
    return np.where(rng.random(len(p)) < exploration.random, anywhere, near)


def _send(lanes: Lanes, p: Array) -> tuple[Array, Array, Trials]:
    """One block on every lane: the observations after it, its counts and its transmissions."""
    link, state = lanes.task.link, lanes.hidden().state
    mode = np.select([p == 0, p == 1], [DROP, ONE_PACKET], TIME_SHARING)
    obs, _, info = lanes.step(lanes.task.encoding.encode(mode, p))
    share = np.array([info["p"], 1 - info["p"]])
    gain = share * capacities(info["snr"], link.parts.input.curve)
    rounds, before = np.array([state.k1, state.k2]), np.array([state.I1, state.I2])
    features = features_of(rounds, before / link.rate, gain / link.rate, share)
    decoded, sent = np.array([info["ack_head"], info["ack_next"]]), features[..., SHARE] > 0
    counts = np.column_stack([link.rate * decoded.sum(axis=0), info["lost"]])
    return obs, counts, Trials(features[sent], decoded[sent])
