"""Rolling a policy out on fresh copies of its environment, and logging what each block brought.

`BareRollout` steps the compiled lanes directly, which is fast. `WrappedRollout` steps copies of
the user's wrappers from Python, for a policy that cannot do without them. Those wrappers learn
only what the transmitter could know, and no sooner than it would.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NoReturn, Protocol

import gymnasium as gym
import numpy as np

from harq_gym._runtime import Array, InputError
from harq_gym.envs.base import without_snr
from harq_gym.envs.lanes import Hidden, Lanes
from harq_gym.envs.single import MultiPacketHARQEnv
from harq_gym.interop.acting import Actor
from harq_gym.interop.adapter import PolicyAdapter, as_batch
from harq_gym.interop.batches import rows_of, stacked, take
from harq_gym.interop.feedback_delay import FeedbackInFlight
from harq_gym.interop.logs import Log, PacketFollower, Totals
from harq_gym.interop.unwrapping import Stack
from harq_gym.interop.wrappers import copy_around, layers_of, offers_masks
from harq_gym.link.records import idle_state

MOST_WRAPPED_LANES = 4096  # each is an environment of its own, stepped from Python


class Rollout(Protocol):
    lanes: int
    episodes: int  # begun so far, on all lanes together
    #: If not None, it collects the bare observation of each block logged.
    seen: list[Array] | None

    def run(self, steps: int) -> Log:
        """Step every lane so many times, and return the log. A lane's blocks are in order."""

    def count(self, steps: int) -> Totals:
        """Do the same, but return only the log's totals."""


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
        self.episodes = 0
        self.seen: list[Array] | None = None
        self._actor = Actor(adapter.in_bare_spaces, adapter.task)
        self._links = Lanes(adapter.task, [rng], lanes)
        self._places = places
        self._episode = episode
        self._clock = 0  # blocks into the episode
        self._memory: Any = None
        self.remembers = False

    def run(self, steps: int) -> Log:
        blocks = []
        for _ in range(steps):
            starting = self._restart_if_due()
            hidden = self._links.hidden()
            if self.seen is not None:
                self.seen.append(self._obs.copy())
            _, info, statistics = self._step(starting)
            blocks.append(Log.of(np.arange(self.lanes), hidden, info | statistics))
        return Log.joined(blocks)

    def count(self, steps: int) -> Totals:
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
        self.remembers |= self._memory is not None
        self._clock += 1
        try:
            self._obs, reward, info = self._links.step(actions)
        except InputError as error:
            raise InputError(f"policy gave a bad action: {error}") from None
        return reward, info, self._follower.statistics(info)


class _Tapped(MultiPacketHARQEnv):
    """The environment beneath the copied wrappers.

    It logs its own blocks, as wrappers may repeat steps or hide `info`. It tells them nothing of a
    block's SNR or of the hidden state, and tells each outcome only as its feedback arrives.
    """

    _may_run_a_reserved_link = True  # `stack_of` has checked that

    def __init__(
        self, stack: Stack, rollout: "WrappedRollout", lane: int, seed: int, place: Array | None
    ) -> None:
        self._set_up(stack.task, None)
        self._may_set_snr = stack.may_set_snr
        self._rollout = rollout
        self._lane = lane
        self._first_seed: int | None = seed
        self._place = place

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[Array, Any]:
        sets_snr = "snr_db" in (options or ())
        if sets_snr and not self._may_set_snr:
            raise InputError("a wrapper cannot set snr_db: the channel is the benchmark's")
        first = self._first_seed  # only the first reset is seeded, whatever a wrapper asks for
        self._first_seed = None
        self._obs, info = super().reset(seed=first, options=options)
        assert self._lanes is not None
        runs_on = first is None and self.link.parts.mean.moves_each_block
        if self._place is not None and not runs_on and not sets_snr:
            self._obs = self._lanes.restart(places=self._place)[0]
        self._rollout.episodes += 1
        self._follower = PacketFollower(self.task, 1)
        self._in_flight = FeedbackInFlight(self.task)
        return self._obs.copy(), without_snr(info)

    def step(self, action: Any) -> Any:
        hidden = super().hidden()
        if self._rollout.seen is not None:
            self._rollout.seen.append(self._obs[None])
        try:
            self._obs, reward, *ends, info = super().step(action)
        except InputError as error:
            raise InputError(f"policy gave a bad action: {error}") from None
        statistics = {name: each.item() for name, each in self._follower.statistics(info).items()}
        self._rollout.blocks.append((self._lane, hidden, info | statistics))
        reward, info = self._in_flight.exchange(reward, info)
        return self._obs.copy(), reward, *ends, without_snr(info)

    def hidden(self) -> NoReturn:
        raise _unfair("reads the link's hidden state")

    def __getstate__(self) -> NoReturn:
        raise _unfair("copies the link, and so the SNRs of its coming blocks")


def _unfair(deed: str) -> InputError:
    return InputError(
        f"a wrapper of env {deed}, but a scored policy may know only what the transmitter could; "
        "score the env without that wrapper"
    )


@contextmanager
def _explaining_missing_snr() -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        if error.args != ("snr",):
            raise
        raise _unfair('reads info["snr"]') from error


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
        self._adapter = adapter
        self._rng = rng
        self._places = places
        self.blocks: list[tuple[int, Hidden, dict[str, Any]]] = []
        self.seen: list[Array] | None = None
        self.lanes = self.episodes = 0
        self._needs_masks = adapter.needs_masks
        self._mask_makers: list[Callable[[], Any]] = []  # each gives the masks of some lanes
        self._copies = [self._copy() for _ in range(copies)]
        with _explaining_missing_snr():
            self._obs = stacked([copy.reset() for copy in self._copies], np.concatenate)
        self._memory = None
        self._starts = np.ones(self.lanes, bool)
        self.remembers = False

    def run(self, steps: int) -> Log:
        width = self.lanes // len(self._copies)
        for _ in range(steps):
            actions = self._actions()
            with _explaining_missing_snr():
                results = [
                    copy.step(take(actions, slice(index * width, (index + 1) * width)))
                    for index, copy in enumerate(self._copies)
                ]
            self._obs, self._starts = results[0] if len(results) == 1 else _joined(results)
        return self._take_log()

    def _actions(self) -> Any:
        masks = {"action_masks": self._masks()} if self._needs_masks else {}
        actions, self._memory = self._adapter.ask(self._obs, self._memory, self._starts, **masks)
        self.remembers |= self._memory is not None
        actions = as_batch(actions)
        is_scalar = np.ndim(actions) == 0 and not isinstance(actions, dict)
        if is_scalar or len(rows_of(actions)) != self.lanes:
            raise InputError(f"policy must give one action for each of {self.lanes} lanes")
        return actions

    def _take_log(self) -> Log:
        """Return the blocks that were sent since the last call."""
        blocks = self.blocks
        self.blocks = []
        is_empty = not blocks
        if is_empty:  # the wrappers never stepped the link, and a stand-in gives the log its shape
            task = self._adapter.task
            idle = Hidden(idle_state(task.parameters), np.zeros(1), np.zeros(1))
            blocks = [(0, idle, dict(task.empty_info))]
        lanes, hidden, infos = zip(*blocks, strict=True)
        log = Log.of(np.array(lanes), Hidden.joined(hidden), stacked(infos))
        return log.take(slice(0)) if is_empty else log

    def count(self, steps: int) -> Totals:
        return self.run(steps).totals(self.lanes)

    def _copy(self) -> Any:
        """Return one copy of the user's environment, with all its lanes and wrappers."""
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
            seed = int(self._rng.integers(2**63))
            place = None if self._places is None else self._places[[self.lanes]]
            env: Any = _Tapped(stack, self, self.lanes, seed, place)
            self.lanes += 1
            if stack.inner_limit:
                env = gym.wrappers.TimeLimit(env, stack.inner_limit)
            for wrapper in stack.lanes[index % len(stack.lanes)]:
                env = copy_around(wrapper, env, self._rng)
            yield env


def lanes_in_a_copy(adapter: PolicyAdapter) -> int:
    """Return the lanes in one copy of the user's environment, or refuse if they are too many."""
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
    """Single environments side by side.

    This class and the next two give the libraries one interface. Each resets its lanes by itself,
    and its `step` returns the observations and the lanes that are starting an episode.
    """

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
        self._vector = vector
        self._ended = np.zeros(vector.num_envs, bool)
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
        before = self._ended
        self._ended = terminated | truncated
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
