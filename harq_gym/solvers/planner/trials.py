"""Sending real bits under a policy, and noting what came of each transmission."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from harq_gym._runtime import Array, Progress
from harq_gym.envs.lanes import Lanes
from harq_gym.envs.task import Task
from harq_gym.interop.acting import Actor
from harq_gym.interop.logs import Log
from harq_gym.link.action import Action, RateAction
from harq_gym.link.rates import nearest_index
from harq_gym.policies.base import Baseline
from harq_gym.solvers.planner.bler_model import Trials
from harq_gym.solvers.planner.features import Features
from harq_gym.solvers.planner.planning import with_shares

_LANES = 128
_SEED = 38212  # not one that a user is likely to score with
_RANDOM_RATE, _RATE_JITTER = 0.4, 0.2  # how far log(rate) strays: at random, and per unit of jitter


class Exploration(NamedTuple):
    random: float = 0.0  # the probability of a share drawn at random
    jitter: float = 0.0  # the standard deviation of what is added to logit(p) otherwise


class Run(NamedTuple):
    trials: Trials
    counts: Array  # of each lane: its throughput, and its losses per block


class LinkLevelSimulator(NamedTuple):
    task: Task
    features: Features
    progress: Progress

    def run(self, policy: Baseline, blocks: float, stream: int, exploration: Exploration) -> Run:
        """Runs on one `stream` meet the same fading and noise, whatever their policies."""
        for_link, rng = np.random.default_rng([_SEED, stream]).spawn(2)
        lanes, steps = Lanes(self.task, [for_link], _LANES), int(np.ceil(blocks / _LANES))
        actor, memory = Actor(policy, self.task), None
        obs, found, counts = lanes.restart(), [], np.zeros((_LANES, 2))
        formats = np.zeros((2, _LANES), np.int64)
        for step in range(-4 * self.task.link.max_rounds, steps):  # after a start-up
            action, memory = actor.decide(obs, memory, starting=memory is None)
            action = _explore(action, self.task, exploration, rng)
            obs, count, trials = _send(lanes, self.features, action, formats)
            if step >= 0:
                found.append(trials)
                counts += count / steps
                self.progress.advance(blocks / steps)
        return Run(joined(found), counts)


def joined(trials: Iterable[Trials]) -> Trials:
    return Trials(*map(np.concatenate, zip(*trials, strict=True)))


def _explore(action: Action, task: Task, how: Exploration, rng: np.random.Generator) -> Action:
    count, rates = action.size, task.link.rates
    near = expit(logit(action.p) + how.jitter * rng.standard_normal(count))
    anywhere, is_random = rng.uniform(0, 1.1, count).clip(max=1), rng.random(count) < how.random
    share = with_shares(np.where(is_random, anywhere, near)) if task.link.can_share else action
    if not (rates and isinstance(action, RateAction)):
        return share
    strays = np.where(is_random, _RANDOM_RATE, how.jitter * _RATE_JITTER)
    rate = np.take(rates, action.rate_index) * np.exp(strays * rng.standard_normal(count))
    return RateAction(share.mode, share.p, nearest_index(rates, rate))


def _send(
    lanes: Lanes, features: Features, action: Action, formats: Array
) -> tuple[Array, Array, Trials]:
    """One block on every lane: the observations after it, its counts and its transmissions.

    `formats` has a row for the head's and one for next's, which are kept up to date in place.
    """
    hidden, link = lanes.hidden(), lanes.task.link
    obs, _, info = lanes.step(lanes.task.encoding.encode(action))
    log, (k1, I1, _, k2, I2, _) = Log.of(np.arange(_LANES), hidden, info), hidden.state
    if link.allocation:
        new = link.allocation.format_index(info["rate_index"].clip(min=0), info["p"])
        formats[:] = np.where(np.array([k1, k2]) == 0, new, formats)
    index = formats.copy()
    formats[0] = np.where(info["ack_head"] | (info["lost"] > 0), formats[1], formats[0])
    share, carried = np.array([log.action.p, 1 - log.action.p]), features.carried(index, log.snr)
    described = features.of(np.array([k1, k2]), index, np.array([I1, I2]), share, carried)
    decoded, sent = np.array([info["ack_head"], info["ack_next"]]), share > 0
    counts = np.column_stack([log.counts.bits, log.counts.lost])
    return obs, counts, Trials(described[sent], decoded[sent])
