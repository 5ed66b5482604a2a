"""`Lanes`: many copies of a task that run until they are restarted, with no time limit."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, Record, Stored
from harq_gym.envs.kernel import Settings, kernels_for
from harq_gym.envs.outputs import fresh_outputs
from harq_gym.envs.rate_feedback import RateFeedback
from harq_gym.envs.task import Task
from harq_gym.link.decoder import receiver_of
from harq_gym.link.records import (
    ROWS,
    Block,
    Parameters,
    RateBlock,
    State,
    as_parameters,
    as_state,
    block_rows,
    idle_state,
    rate_block_rows,
)
from harq_gym.link.stream import SnrStream

_FLOAT32 = np.dtype(np.float32)
_PLAIN = len(Block._fields)
_PADDING = 24  # unused lanes: rows a power of two apart would push each other out of the cache


class Hidden(NamedTuple):
    """The truth about each lane at a decision. It is for scoring, and no policy sees it."""

    state: State
    last_snr: Array  # at the lane's present mean; under link adaptation, the coming block's report
    mean_snr_db: Array

    @classmethod
    def joined(cls, parts: Sequence["Hidden"]) -> "Hidden":
        states, last_snr, means = zip(*parts, strict=True)
        return cls(State(*np.hstack(states)), np.hstack(last_snr), np.hstack(means))

    def take(self, lanes: Any) -> "Hidden":
        state = State(*(field[lanes] for field in self.state))
        return Hidden(state, self.last_snr[lanes], self.mean_snr_db[lanes])


class Lanes(Stored):
    """`rngs` hold one generator for all lanes, or one for each. `restart` comes before `step`."""

    def __init__(self, task: Task, rngs: Sequence[np.random.Generator], count: int) -> None:
        self.task, self.count = task, count
        parts, feedback = task.link.parts, task.feedback
        self.stream = SnrStream(parts.channel, rngs, count)
        self._memory = np.zeros((count, feedback.memory_size), np.float32)
        self._table = np.zeros((ROWS, count + _PADDING * (count > 1)))
        for row, value in zip(self.parameters, task.parameters, strict=True):
            row[:] = value
        self._idle = idle_state(task.parameters)
        self._empty(slice(None))
        rates, self._adapts = np.array(task.link.rates or ()), bool(task.link.rates)
        self._settings = Settings(task.encoding.menu, rates, np.array(feedback.options)).packed()
        self._curve = parts.input.curve
        kernels = kernels_for(feedback.observer, self._adapts)
        self._many_lanes, self._one_lane, self._first_half = kernels
        self._action_shape = (count, *task.encoding.shape)
        self._outputs = fresh_outputs(count, task.observation_size, self._adapts)
        self._blank = np.zeros(task.observation_size, np.float32)
        self._all = np.ones(count, bool)

        # Streams of their own, so that one seed gives the same fading whatever else is drawn.
        self._mean_rngs, self._receiver_rngs = _Children(rngs, 0), _Children(rngs, 1)
        self._mean = parts.mean
        self._receiver = receiver_of(parts.decoder, self._receiver_rngs, count)
        if report_amis := getattr(self._receiver, "report_amis", None):
            # The choice of what to send again may rest only on what this feedback tells.
            report_amis(feedback.levels)
        self._places = self._mean.first_places(count, self._mean_rngs)
        self._promoted = np.zeros(count, bool)
        self._is_plain = not (self._receiver or self._mean.moves_each_block or task.show_snr)
        self._follow_mean()

    def _arrays(self) -> dict[str, Array]:
        """All that steps write to, beside the stream and the generators."""
        receiver: dict[str, Array] = getattr(self._receiver, "arrays", dict)()
        own = {"memory": self._memory, "places": self._places, "promoted": self._promoted}
        return self.parameters._asdict() | self._state._asdict() | own | receiver

    def _record(self) -> Record:
        return {
            "task": self.task,
            "count": self.count,
            "stream": self.stream.record(),
            "arrays": self._arrays(),
            "mean_rngs": self._mean_rngs._made,
            "receiver_rngs": self._receiver_rngs._made,
            "own_receiver": None if hasattr(self._receiver, "arrays") else self._receiver,
        }

    def _restore(self, record: Record) -> None:
        # With copies, since setting up draws numbers.
        Lanes.__init__(self, record["task"], deepcopy(record["stream"]["rngs"]), record["count"])
        self.stream.restore(record["stream"])
        self._mean_rngs._made, self._receiver_rngs._made = (
            record["mean_rngs"],
            record["receiver_rngs"],
        )
        self._receiver = record["own_receiver"] or self._receiver
        arrays = self._arrays()
        for name, values in record["arrays"].items():
            arrays[name][...] = values
        self._follow_mean()

    @property
    def parameters(self) -> Parameters:
        """Writable, and they may differ from lane to lane."""
        return as_parameters(self._table[:, : self.count])

    @property
    def _state(self) -> State:
        return as_state(self._table[:, : self.count])

    def hidden(self) -> Hidden:
        gain = self.parameters.snr_gain
        means = self._mean.at(self._places).copy()
        return Hidden(State(*np.array(self._state)), self.stream.last * gain, means)

    def restart(self, mask: Array | None = None, places: Array | None = None) -> Array:
        """Begin an episode on the lanes in `mask`, or on all, and return their observations.

        Their channels run on. `places`, one for each lane, fix the mean SNRs: see `Steady`.
        """
        mask = self._all if mask is None else mask
        self._empty(mask)
        self._mean.restart(self._places, mask, self._mean_rngs)
        if places is not None:
            self._places[mask] = places[mask]
        self._follow_mean()
        last_snr = (self.stream.last * self.parameters.snr_gain)[mask]
        return self.task.observe(self._idle, last_snr, self._mean.at(self._places)[mask])

    def _empty(self, lanes: Any) -> None:
        k1, I1, R1, k2, I2, R2 = self._state
        k1[lanes] = I1[lanes] = k2[lanes] = I2[lanes] = self._memory[lanes] = 0
        R1[lanes] = R2[lanes] = self.parameters.rate[lanes]

    def step(
        self, actions: Any, resting: Array | None = None
    ) -> tuple[Array, Array, dict[str, Any]]:
        """Observations, rewards and Gymnasium's vector `info`, all in new arrays.

        Lanes that are `resting` are about to be restarted, so their results mean nothing.
        """
        count, stream = self.count, self.stream
        if not (
            type(actions) is np.ndarray
            and actions.dtype is _FLOAT32
            and actions.shape == self._action_shape
            and actions.flags.carray
        ):
            actions = self.task.encoding.as_array(actions, (count,)).reshape(count, -1)

        obs, reals, integers, acks, present, rows = next(self._outputs)
        if resting is not None:
            self._rest(actions, resting)
        if self._receiver:
            self._judge(actions, (reals, integers, acks), resting)
            actions = None
        if not self._many_lanes.call(
            self._settings, self._table, self._curve, self._memory,
            stream.rows, stream.cursor, actions, obs, reals, integers, acks,
        ):  # fmt: skip
            raise self.task.encoding.invalid()
        stream.advance()
        if not self._is_plain:
            self._finish(Block(*rows[:_PLAIN]), obs, resting)

        if self._adapts:
            snr, mode, p, ack_head, ack_next, lost, reward, report, index, of_head, of_next = rows
        else:
            snr, mode, p, ack_head, ack_next, lost, reward = rows
        info = {
            "snr": snr, "_snr": present,
            "mode": mode, "_mode": present,
            "p": p, "_p": present,
            "ack_head": ack_head, "_ack_head": present,
            "ack_next": ack_next, "_ack_next": present,
            "lost": lost, "_lost": present,
        }  # fmt: skip
        if self._adapts:
            info["report"], info["rate_index"] = report, index
            info["rate_head"], info["rate_next"] = of_head, of_next
            info["_report"] = info["_rate_index"] = present
            info["_rate_head"] = info["_rate_next"] = present
        return obs, reward, info

    def step_one(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """`step` for a single lane and a checked action, as `gymnasium.Env.step` returns it."""
        if not self._is_plain:
            obs, rewards, info = self.step(action.reshape(self._action_shape))
            scalars = {key: values.item() for key, values in info.items() if key[0] != "_"}
            return obs[0], rewards.item(), False, False, scalars
        stream, obs = self.stream, self._blank.copy()
        block = self._one_lane.call(
            self._settings, self._table, self._curve, self._memory,
            stream.rows, stream.cursor, action, obs,
        )  # fmt: skip
        if self._adapts:
            valid, snr, mode, p, ack_head, ack_next, lost, reward, report, index, R1, R2 = block
        else:
            valid, snr, mode, p, ack_head, ack_next, lost, reward = block
        if not valid:
            raise self.task.encoding.invalid()
        stream.cursor += 1  # `advance`, written out: the call is a thirtieth of the step
        if stream.cursor == stream.blocks:
            stream.draw_on()
        info = {
            "snr": snr, "mode": mode, "p": p,
            "ack_head": ack_head, "ack_next": ack_next, "lost": lost,
        }  # fmt: skip
        if self._adapts:
            info["report"], info["rate_index"] = report, index
            info["rate_head"], info["rate_next"] = R1, R2
        return obs, reward, False, False, info

    def _rest(self, actions: Array, resting: Array) -> None:
        # A lane with a seed of its own must go on repeating the single environment.
        if len(self.stream.rngs) == self.count:
            self.task.encoding.decode(actions.reshape(self._action_shape), self.count)  # or raise
            self.stream.pause(resting)

    def _judge(self, actions: Array, tables: tuple[Array, ...], resting: Array | None) -> None:
        assert self._receiver is not None
        snrs, named = self.stream.rows[self.stream.cursor], self.parameters
        if not self._first_half(self._settings, self._table, snrs, actions, *tables):
            raise self.task.encoding.invalid()
        thresholds = named.head_threshold, named.next_threshold
        sending = self._all if resting is None else ~resting
        rows = (*rate_block_rows(*tables), snrs[-1]) if self._adapts else block_rows(*tables)
        block: Any = (RateBlock if self._adapts else Block)(*rows)
        self._receiver.judge(self._state, block, thresholds, self._promoted, sending)

    def _finish(self, block: Block, obs: Array, resting: Array | None) -> None:
        if self._receiver:
            self._promoted = block.ack_head | (block.lost > 0)
        if self._mean.moves_each_block:
            self._places += 1 if resting is None else ~resting
            self._follow_mean()
            if isinstance(feedback := self.task.feedback, RateFeedback):
                feedback.show_reports(self.stream.last * self.parameters.snr_gain, obs)
        if self.task.show_snr:
            obs[:, -1] = self._shown_mean

    def _follow_mean(self) -> None:
        means = self._mean.at(self._places)
        self.parameters.snr_gain[:] = 10 ** ((means - self.task.link.snr_db) / 10)
        if self.task.show_snr:
            self._shown_mean = self.task.shown_mean(means)


class _Children(Sequence[np.random.Generator]):
    """A generator derived from each of `rngs`, made on first use. The parents do not advance."""

    def __init__(self, rngs: Sequence[np.random.Generator], which: int) -> None:
        self._rngs, self._which = rngs, which
        self._made: dict[int, np.random.Generator] = {}

    def __len__(self) -> int:
        return len(self._rngs)

    def __getitem__(self, index: Any) -> Any:
        if index not in self._made:
            parent: Any = self._rngs[index].bit_generator.seed_seq
            seed = np.random.SeedSequence(
                parent.entropy, spawn_key=(*parent.spawn_key, self._which)
            )
            self._made[index] = np.random.default_rng(seed)
        return self._made[index]
