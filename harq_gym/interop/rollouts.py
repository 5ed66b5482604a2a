"""Rolling a policy out on fresh copies of its environment, and logging what each block brought."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import gymnasium as gym
import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.envs.base import nothing_sent
from harq_gym.envs.lanes import Hidden, Lanes
from harq_gym.envs.single import MultiPacketHARQEnv
from harq_gym.interop.acting import Actor
from harq_gym.interop.adapter import PolicyAdapter, as_batch
from harq_gym.interop.batches import rows_of, stacked, take
from harq_gym.interop.wrappers import copy_around, layers_of, offers_masks
from harq_gym.link.action import NO_RATE, Action
from harq_gym.link.block import delivered_bits
from harq_gym.link.modes import ONE_PACKET
from harq_gym.link.records import Counts, idle_state

MOST_WRAPPED_LANES = 4096  # each is an environment of its own, stepped from Python
BITS, DELIVERED, LOST, FIRST_NACKS, DELAYS, BLOCKS = TOTALS = range(6)


def first_nacks(info: dict[str, Any]) -> Array:
    """Whether a new packet failed. Only a link with rates tells, so others count none."""
    if "rate_index" not in info:
        return np.zeros_like(info["ack_head"])
    acked = np.where(info["mode"] == ONE_PACKET, info["ack_head"], info["ack_next"])
    return (info["rate_index"] != NO_RATE) & ~acked


class _Ages:
    """The blocks that each lane's head and next packet have been under way, or 0 if unsent."""

    def __init__(self, lanes: int) -> None:
        self._head, self._next = np.zeros((2, lanes), np.int64)

    def delays(self, info: dict[str, Any]) -> Array:
        """Age the packets by a block, and return the sum of the ages of those that it delivered."""
        head = self._head + 1
        next_ = self._next + ((self._next > 0) | (info["mode"] != ONE_PACKET))
        delays = head * info["ack_head"] + next_ * info["ack_next"]
        next_ = np.where(info["ack_next"], 0, next_)
        head_leaves = info["ack_head"] | (info["lost"] > 0)
        self._head = np.where(head_leaves, next_, head)
        self._next = np.where(head_leaves, 0, next_)
        return delays


class Log(NamedTuple):
    """One entry per block sent."""

    lane: Array
    hidden: Hidden  # before the block
    action: Action  # as it was sent
    snr: Array
    counts: Counts
    first_nacks: Array
    delays: Array  # of the packets delivered, summed; counted only on a link with rates

    @classmethod
    def of(cls, lane: Array, hidden: Hidden, info: dict[str, Any]) -> "Log":
        state, acks = hidden.state, (1.0 * info["ack_head"], 1.0 * info["ack_next"])
        rates = info.get("rate_head", state.R1), info.get("rate_next", state.R2)
        counts = Counts(delivered_bits(*rates, *acks), acks[0] + acks[1], info["lost"])
        delays = info.get("delays", np.zeros(len(lane)))
        return cls(lane, hidden, Action.of(info), info["snr"], counts, first_nacks(info), delays)

    @classmethod
    def joined(cls, logs: Sequence["Log"]) -> "Log":
        return stacked(logs, np.concatenate)

    def take(self, rows: Any) -> "Log":
        return take(self, rows)

    def totals(self, lanes: int) -> Array:
        """A row for each of `TOTALS`, and a column for each lane."""
        figures = *self.counts, self.first_nacks, self.delays, None
        return np.array([np.bincount(self.lane, each, lanes) for each in figures])


class Rollout(Protocol):
    lanes: int
    episodes: int  # begun so far, on all lanes together
    #: If not None, it collects the bare observation of each block logged.
    seen: list[Array] | None

    def run(self, steps: int) -> Log:
        """So many more steps of every lane. A lane's blocks are logged in order."""

    def count(self, steps: int) -> Array:
        """The same, but only the log's `totals`."""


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
        self.lanes, self.episodes = lanes, 0
        self.seen: list[Array] | None = None
        self._actor = Actor(adapter.in_bare_spaces, adapter.task)
        self._links, self._places = Lanes(adapter.task, [rng], lanes), places
        self._episode, self._clock = episode, 0
        self._memory: Any = None
        self.remembers = False

    def run(self, steps: int) -> Log:
        blocks = []
        for _ in range(steps):
            starting = self._restart_if_due()
            hidden = self._links.hidden()
            if self.seen is not None:
                self.seen.append(self._obs.copy())
            blocks.append(Log.of(np.arange(self.lanes), hidden, self._step(starting)[1]))
        return Log.joined(blocks)

    def count(self, steps: int) -> Array:
        bits, delivered, lost, nacks, delays = np.zeros((5, self.lanes))
        penalty, has_rates = self._links.task.link.loss_penalty, self._links.task.link.rates
        for _ in range(steps):
            reward, info = self._step(self._restart_if_due())
            bits += reward + penalty * info["lost"] if penalty else reward
            delivered += info["ack_head"]
            delivered += info["ack_next"]
            lost += info["lost"]
            if has_rates:
                nacks += first_nacks(info)
                delays += info["delays"]
        return np.array([bits, delivered, lost, nacks, delays, np.full(self.lanes, steps)])

    def _restart_if_due(self) -> bool:
        if self.episodes and self._clock != self._episode:
            return False
        runs_on = self.episodes and self._links.task.link.parts.mean.moves_each_block
        self._obs = self._links.restart(places=None if runs_on else self._places)
        self.episodes, self._clock, self._memory = self.episodes + self.lanes, 0, None
        self._ages = _Ages(self.lanes)
        return True

    def _step(self, starting: bool) -> tuple[Array, dict[str, Any]]:
        actions, self._memory = self._actor.act(self._obs, self._memory, starting)
        self.remembers |= self._memory is not None
        self._clock += 1
        try:
            self._obs, reward, info = self._links.step(actions)
        except InputError as error:
            raise InputError(f"policy gave a bad action: {error}") from None
        if "rate_index" in info:
            info["delays"] = self._ages.delays(info)
        return reward, info


class _Tapped(MultiPacketHARQEnv):
    """Logs each block beneath the wrappers, which may repeat steps or hide their `info`."""

    rollout: "WrappedRollout"
    lane: int
    first_seed: int | None
    place: Array | None

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        first, self.first_seed = self.first_seed, None
        self._obs, info = super().reset(seed=first, options=options)
        assert self._lanes is not None
        runs_on = first is None and self.link.parts.mean.moves_each_block
        if self.place is not None and not runs_on and "snr_db" not in (options or ()):
            self._obs = self._lanes.restart(places=self.place)[0]
        self.rollout.episodes += 1
        self._ages = _Ages(1)
        return self._obs.copy(), info

    def step(self, action: Any) -> Any:
        hidden = self.hidden()
        if self.rollout.seen is not None:
            self.rollout.seen.append(self._obs[None])
        try:
            self._obs, reward, *ends, info = super().step(action)
        except InputError as error:
            raise InputError(f"policy gave a bad action: {error}") from None
        delays = self._ages.delays(info)[0] if "rate_index" in info else 0
        self.rollout.blocks.append((self.lane, hidden, info | {"delays": delays}))
        return self._obs.copy(), reward, *ends, info


class WrappedRollout:
    """A policy that acts through copies of the wrappers, whole stacks of them side by side.

    Args:
        places: Where each lane's mean SNR starts, if it moves.
    """

    def __init__(
        self,
        adapter: PolicyAdapter,
        rng: np.random.Generator,
        copies: int,
        places: Array | None = None,
    ) -> None:
        self._adapter, self._rng, self._places = adapter, rng, places
        self.blocks: list[tuple[int, Hidden, dict[str, Any]]] = []
        self.seen: list[Array] | None = None
        self.lanes = self.episodes = 0
        self._needs_masks = adapter.needs_masks
        self._mask_makers: list[Callable[[], Any]] = []  # each gives the masks of some lanes
        self._copies = [self._copy() for _ in range(copies)]
        self._obs = stacked([copy.reset() for copy in self._copies], np.concatenate)
        self._memory, self._starts = None, np.ones(self.lanes, bool)
        self.remembers = False

    def run(self, steps: int) -> Log:
        width = self.lanes // len(self._copies)
        for _ in range(steps):
            masks = {"action_masks": self._masks()} if self._needs_masks else {}
            actions, self._memory = self._adapter.ask(
                self._obs, self._memory, self._starts, **masks
            )
            self.remembers |= self._memory is not None
            actions = as_batch(actions)
            if (np.ndim(actions) == 0 and not isinstance(actions, dict)) or (
                len(rows_of(actions)) != self.lanes
            ):
                raise InputError(f"policy must give one action for each of {self.lanes} lanes")
            results = [
                copy.step(take(actions, slice(index * width, (index + 1) * width)))
                for index, copy in enumerate(self._copies)
            ]
            self._obs, self._starts = results[0] if len(results) == 1 else _joined(results)
        # Wrappers need not have stepped the link at all, and a first entry gives a log its shape.
        nothing = 0, Hidden(idle_state(self._adapter.task.parameters), *np.zeros((2, 1)))
        lanes, hidden, infos = zip(
            (*nothing, nothing_sent(self._adapter.task.link) | {"delays": 0}),
            *self.blocks,
            strict=True,
        )
        log = Log.of(np.array(lanes), Hidden.joined(hidden), stacked(infos))
        self.blocks = []
        return log.take(slice(1, None))

    def count(self, steps: int) -> Array:
        return self.run(steps).totals(self.lanes)

    def _copy(self) -> Any:
        stack = self._adapter.stack
        lanes = list(self._lanes(stack.width))
        if any(map(offers_masks, stack.lanes[0])) and not any(map(offers_masks, stack.outer)):
            self._mask_makers += [lane.get_wrapper_attr("action_masks") for lane in lanes]
        if not stack.outer:
            return _Singles(lanes)
        makers = [lambda lane=lane: lane for lane in lanes]
        kind = _GymnasiumVector if isinstance(stack.vector, gym.vector.VectorEnv) else _Sb3Vector
        vector = kind.around(makers, stack.vector)
        for wrapper in stack.outer:
            vector = copy_around(wrapper, vector, self._rng)
        masking = list(filter(offers_masks, layers_of(vector)[0]))
        self._mask_makers += [outermost.action_masks for outermost in masking[-1:]]
        return kind(vector)

    def _masks(self) -> Array:
        """A row for each lane, which says of each action whether it is allowed now."""
        return np.vstack([make() for make in self._mask_makers])

    def _lanes(self, count: int) -> Iterator[gym.Env[Any, Any]]:
        stack = self._adapter.stack
        for index in range(count):
            env: Any = _Tapped.from_task(stack.task)
            env.rollout, env.lane = self, self.lanes
            env.first_seed = int(self._rng.integers(2**63))
            env.place = None if self._places is None else self._places[[self.lanes]]
            self.lanes += 1
            if stack.inner_limit:
                env = gym.wrappers.TimeLimit(env, stack.inner_limit)
            for wrapper in stack.lanes[index % len(stack.lanes)]:
                env = copy_around(wrapper, env, self._rng)
            yield env


def lanes_in_a_copy(adapter: PolicyAdapter) -> int:
    lanes = adapter.stack.width
    if lanes > MOST_WRAPPED_LANES:
        raise InputError(
            f"env has {lanes} lanes under wrappers that must be rolled out, and the limit for that "
            f"is {MOST_WRAPPED_LANES}: score the same wrappers around fewer lanes"
        )
    return lanes


def _joined(results: list[tuple[Any, Array]]) -> tuple[Any, Array]:
    return stacked(results, np.concatenate)


class _Singles:
    """Like the next two, it resets by itself, and `step` gives observations and who starts anew."""

    def __init__(self, envs: list[gym.Env[Any, Any]]) -> None:
        self._envs = envs

    def reset(self) -> Any:
        return stacked([env.reset()[0] for env in self._envs])

    def step(self, actions: Any) -> tuple[Any, Array]:
        observations, starts = [], []
        for env, action in zip(self._envs, rows_of(actions), strict=True):
            obs, _, terminated, truncated, _ = env.step(action)
            starts.append(terminated or truncated)
            observations.append(env.reset()[0] if starts[-1] else obs)
        return stacked(observations), np.array(starts)


class _GymnasiumVector:
    def __init__(self, vector: Any) -> None:
        self._vector, self._ended = vector, np.zeros(vector.num_envs, bool)
        self._resets_late = vector.unwrapped.autoreset_mode is gym.vector.AutoresetMode.NEXT_STEP

    @staticmethod
    def around(makers: list[Any], like: Any) -> Any:
        modes = gym.vector.AutoresetMode
        mode = modes.SAME_STEP if like.autoreset_mode is modes.SAME_STEP else modes.NEXT_STEP
        return gym.vector.SyncVectorEnv(makers, autoreset_mode=mode)

    def reset(self) -> Any:
        return self._vector.reset()[0]

    def step(self, actions: Any) -> tuple[Any, Array]:
        obs, _, terminated, truncated, _ = self._vector.step(actions)
        before, self._ended = self._ended, terminated | truncated
        return obs, before if self._resets_late else self._ended


class _Sb3Vector:
    def __init__(self, vector: Any) -> None:
        self._vector = vector

    @staticmethod
    def around(makers: list[Any], like: Any) -> Any:
        from stable_baselines3.common.vec_env import DummyVecEnv  # the user has imported it

        return DummyVecEnv(makers)

    def reset(self) -> Any:
        return self._vector.reset()

    def step(self, actions: Any) -> tuple[Any, Array]:
        obs, _, dones, _ = self._vector.step(actions)
        return obs, dones
