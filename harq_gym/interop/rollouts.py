"""Rolling a policy out on fresh copies of the link, and logging what each block brought.

`BareRollout` steps the compiled lanes directly, which is fast. `WrappedRollout` steps copies of
the user's wrappers from Python, for a policy that cannot do without them.
"""

from typing import Any

import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.envs.base import without_snr
from harq_gym.envs.lanes import Hidden, Lanes
from harq_gym.interop.acting import Actor
from harq_gym.interop.adapter import PolicyAdapter
from harq_gym.interop.censoring import CensoredEnv, bad_action, explaining_missing_snr
from harq_gym.interop.logs import Log, PacketFollower, Totals
from harq_gym.interop.steps.batches import stacked
from harq_gym.interop.steps.roll_out import Rollout
from harq_gym.interop.unwrapping import Stack


class BareRollout:
    """A policy that acts in the bare spaces, on the compiled lanes.

    Args:
        places: Where each lane's mean SNR starts, if it moves.
        episode: Blocks until the lanes restart, if they do.
    """

    def __init__(
        self, adapter: PolicyAdapter, rng: np.random.Generator, lanes: int,
        places: Array | None = None, episode: int | None = None,
    ) -> None:  # fmt: skip
        self.lanes = lanes
        self.episodes = 0  # begun so far, on all lanes together
        self._actor = Actor(adapter.in_bare_spaces, adapter.task)
        self._links = Lanes(adapter.task, [rng], lanes)
        self._places = places
        self._episode = episode
        self._clock = 0  # blocks into the episode
        self._memory: Any = None

    def run(self, steps: int) -> Log:
        """Step every lane so many times, and return the log. A lane's blocks are in order."""
        blocks = []
        for _ in range(steps):
            starting = self._restart_if_due()
            hidden = self._links.hidden()
            _, info, statistics = self._step(starting)
            blocks.append(Log.of(np.arange(self.lanes), hidden, info | statistics))
        return Log.joined(blocks)

    def count(self, steps: int) -> Totals:
        """Do as `run` does, but return only the log's totals."""
        totals = Totals.zeros(self.lanes)._asdict()
        penalty = self._links.task.link.loss_penalty
        for _ in range(steps):
            reward, info, statistics = self._step(self._restart_if_due())
            totals["bits"] += reward + penalty * info["lost"] if penalty else reward
            totals["delivered"] += info["ack_head"]
            totals["delivered"] += info["ack_next"]
            totals["lost"] += info["lost"]
            for name, values in statistics.items():
                totals[name] += values
        totals["blocks"] += steps
        return Totals(**totals)

    def _restart_if_due(self) -> bool:
        """Begin an episode if none has begun or the last is over, and return whether one began."""
        if self.episodes and self._clock != self._episode:
            return False
        link = self._links.task.link
        trace_runs_on = self.episodes and link.parts.mean.moves_each_block
        self._obs = self._links.restart(places=None if trace_runs_on else self._places)
        self.episodes += self.lanes
        self._clock = 0
        self._memory = None
        self._follower = PacketFollower(self._links.task, self.lanes)
        return True

    def _step(self, starting: bool) -> tuple[Array, dict[str, Any], dict[str, Array]]:
        actions, self._memory = self._actor.act(self._obs, self._memory, starting)
        self._clock += 1
        try:
            self._obs, reward, info = self._links.step(actions)
        except InputError as error:
            raise bad_action(error) from None
        return reward, info, self._follower.statistics(info)


class WrappedRollout:
    """A policy that acts through copies of the wrappers. It runs and counts as `BareRollout` does.

    Args:
        lanes: A whole number of times the `width` of the adapter's stack.
        places: Where each lane's mean SNR starts, if it moves.
    """

    def __init__(
        self, adapter: PolicyAdapter, rng: np.random.Generator, lanes: int, places: Array | None
    ) -> None:
        self.lanes = lanes
        self._blocks: list[tuple[int, Hidden, dict[str, Any]]] = []
        self._links = [_LoggedEnv(adapter.stack, i, places, self._blocks) for i in range(lanes)]
        with explaining_missing_snr():
            self._rollout = Rollout(adapter.actor, self._links, seed=rng)

    @property
    def episodes(self) -> int:
        return sum(link.episodes for link in self._links)

    def run(self, steps: int) -> Log:
        with explaining_missing_snr():
            self._rollout.count(steps)
        if not self._blocks:
            raise InputError(
                f"env's wrappers never stepped the link in {steps} steps of their own, so there "
                "is no throughput; raise steps if they skip so many"
            )
        lanes, hidden, infos = zip(*self._blocks, strict=True)
        self._blocks.clear()
        return Log.of(np.array(lanes), Hidden.joined(hidden), stacked(infos))

    def count(self, steps: int) -> Totals:
        return self.run(steps).totals(self.lanes)


class _LoggedEnv(CensoredEnv):
    """One lane, which adds its own blocks to `log`, as wrappers may repeat steps or hide `info`."""

    def __init__(self, stack: Stack, lane: int, places: Array | None, log: list[Any]) -> None:
        super().__init__(stack.task, stack.may_set_snr)
        self.episodes = 0
        self._lane = lane
        self._place = None if places is None else places[[lane]]
        self._log = log

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        obs, info = super().reset(seed=seed, options=options)
        trace_runs_on = self.episodes and self.link.parts.mean.moves_each_block
        if self._place is not None and not trace_runs_on and "snr_db" not in (options or ()):
            obs, info = self._restart(self._place)
            info = without_snr(info)
        self.episodes += 1
        self._follower = PacketFollower(self.task, 1)
        return obs, info

    def _send(self, action: Any) -> Any:
        assert self._lanes is not None
        hidden = self._lanes.hidden()
        *results, info = super()._send(action)
        statistics = {name: each.item() for name, each in self._follower.statistics(info).items()}
        self._log.append((self._lane, hidden, info | statistics))
        return *results, info


LinkRollout = BareRollout | WrappedRollout
