"""`Lanes`: many copies of a task that run until they are restarted, with no time limit.

Both the single and the vector environment step through this class. It draws the channel, calls the
compiled step of `kernel`, and hands the results back as Gymnasium wants them.
"""

from collections import deque
from collections.abc import Sequence
from copy import deepcopy
from typing import Any, NamedTuple

import numpy as np

from harq_gym._runtime import Array, Record, Stored
from harq_gym.envs.kernel import Settings, finish_reports, kernels_for
from harq_gym.envs.outputs import fresh_outputs
from harq_gym.envs.process import HarqProcess
from harq_gym.envs.rate_feedback import REPORT
from harq_gym.envs.task import Task
from harq_gym.link.mean_snr import Spread, Steady
from harq_gym.link.records import LaneParameters, State, as_block, idle_state
from harq_gym.link.stream import SnrStream, source_of

_FLOAT32 = np.dtype(np.float32)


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
    """`count` copies of a task. Call `restart` before the first `step`.

    Args:
        rngs: One generator for all lanes, or one for each.
    """

    def __init__(self, task: Task, rngs: Sequence[np.random.Generator], count: int) -> None:
        link = task.link
        self.task = task
        self.count = count
        aged = link.parts.report if link.parts.cqi else None  # `info` tells the age of a CQI
        self.stream = SnrStream(source_of(link.parts), rngs, count, aged)

        # Generators of their own, so that one seed gives the same fading whatever else is drawn.
        self._mean_rngs = _Children(rngs, 0)
        self._receiver_rngs = _Children(rngs, 1)
        self._bias_rngs = _Children(rngs, 2)
        self._mean = link.parts.mean
        self._places = self._mean.first_places(count, self._mean_rngs)
        self._first_places = self._places.copy()
        # The report's bias is drawn for each episode just as a mean SNR is.
        self._bias = Steady(link.csi_bias_db)
        if link.csi_bias_spread_db:
            self._bias = Spread(link.csi_bias_db, link.csi_bias_spread_db)
        self._biases_db = self._bias.first_places(count, self._bias_rngs)

        # The process whose turn it is comes first. Each of the others has an observation waiting.
        self._processes = deque(
            HarqProcess(task, count, self._receiver_rngs) for _ in range(link.harq_processes)
        )
        self._waiting_obs = deque(
            np.zeros((count, task.observation_size), np.float32)
            for _ in range(link.harq_processes - 1)
        )

        self._has_rates = bool(link.rates)
        self._has_cqis = bool(link.parts.cqi)
        self._cqis = link.parts.cqi.packed if link.parts.cqi else np.empty(0)
        rates = np.array(link.rates or ())
        options = np.array(task.feedback.options)
        self._settings = Settings(task.encoding.menu, rates, self._cqis, options).packed()
        self._curve = link.parts.input.curve
        kernels = kernels_for(task.feedback.observer, self._has_rates)
        self._many_lanes, self._one_lane, self._prepare_only = kernels

        # All these are worked out once, since a whole step takes only microseconds.
        self._action_shape = (count, *task.encoding.shape)
        fields = ["reward", *task.empty_info]
        if self._has_cqis:
            fields.append("next_cqi")
        self._outputs = fresh_outputs(count, task.observation_size, fields)
        self._blank = np.zeros(task.observation_size, np.float32)
        self._all = np.ones(count, bool)
        self._idle = idle_state(task.parameters)
        self._kernel_does_it_all = not (
            self._mean.moves_each_block or task.show_snr or link.harq_processes > 1
        )
        self._follow_mean()

    def _record(self) -> Record:
        return {
            "task": self.task,
            "count": self.count,
            "stream": self.stream.record(),
            "processes": [process.record() for process in self._processes],
            "waiting_obs": list(self._waiting_obs),
            "places": self._places,
            "first_places": self._first_places,
            "biases_db": self._biases_db,
            "mean_rngs": self._mean_rngs.made,
            "receiver_rngs": self._receiver_rngs.made,
            "bias_rngs": self._bias_rngs.made,
        }

    def _restore(self, record: Record) -> None:
        # With copies of the generators, since setting up draws numbers.
        Lanes.__init__(self, record["task"], deepcopy(record["stream"]["rngs"]), record["count"])
        self.stream.restore(record["stream"])
        for process, stored in zip(self._processes, record["processes"], strict=True):
            process.restore(stored)
        self._waiting_obs = deque(record["waiting_obs"])
        self._places[:] = record["places"]
        self._first_places[:] = record["first_places"]
        self._biases_db[:] = record["biases_db"]
        self._mean_rngs.made = record["mean_rngs"]
        self._receiver_rngs.made = record["receiver_rngs"]
        self._bias_rngs.made = record["bias_rngs"]
        self._follow_mean()

    @property
    def parameters(self) -> LaneParameters:
        """Those of the process whose turn it is. They are writable, and may differ by lane."""
        return self._processes[0].parameters

    def hidden(self) -> Hidden:
        state = State(*np.array(self._processes[0].state))
        return Hidden(state, self._last_snr(), self._mean.at(self._places).copy())

    def restart(self, mask: Array | None = None, places: Array | None = None) -> Array:
        """Begin an episode on the lanes in `mask`, or on all, and return their observations.

        Their channels run on. `places`, one for each lane, fix the mean SNRs: see `Steady`.
        """
        mask = self._all if mask is None else mask
        for process in self._processes:
            process.empty(mask)
        self._bias.restart(self._biases_db, mask, self._bias_rngs)
        self._mean.restart(self._places, mask, self._mean_rngs)
        if places is not None:
            moved_by = places[mask] - self._places[mask]
            self._first_places[mask] += moved_by.astype(self._first_places.dtype)
            self._places[mask] = places[mask]
        self._follow_mean()

        means_db = self._mean.at(self._places)
        obs = self.task.observe(self._idle, self._last_snr()[mask], means_db[mask])
        for waiting in self._waiting_obs:
            waiting[mask] = obs
        return obs

    def step(
        self, actions: Any, resting: Array | None = None
    ) -> tuple[Array, Array, dict[str, Any]]:
        """Send one block on every lane.

        Args:
            resting: The lanes that are about to be restarted. Their results mean nothing.

        Returns:
            The observations, the rewards and Gymnasium's vector `info`, all in new arrays.
        """
        stream = self.stream
        process = self._processes[0]
        if not (
            type(actions) is np.ndarray
            and actions.dtype is _FLOAT32
            and actions.shape == self._action_shape
            and actions.flags.carray
        ):
            actions = self.task.encoding.as_array(actions, (self.count,)).reshape(self.count, -1)

        obs, reals, integers, booleans, present, rows = next(self._outputs)
        if resting is not None:
            self._rest(actions, resting)
        if process.receiver:
            self._ask_receiver(process, actions, (reals, integers, booleans), resting)
            actions = None
        is_valid = self._many_lanes.call(
            self._settings, process.table, self._curve, process.history,
            stream.rows, stream.cursor, actions, obs, reals, integers, booleans,
        )  # fmt: skip
        if not is_valid:
            raise self.task.encoding.invalid()
        stream.advance()

        # Written out, since building the dictionary in a loop would add a tenth to the step.
        reward, snr, mode, p, ack_head, ack_next, lost = rows[:7]
        info = {
            "snr": snr, "_snr": present,
            "mode": mode, "_mode": present,
            "p": p, "_p": present,
            "ack_head": ack_head, "_ack_head": present,
            "ack_next": ack_next, "_ack_next": present,
            "lost": lost, "_lost": present,
        }  # fmt: skip
        if self._has_rates:
            info["report"] = rows[7]
            info["rate_index"] = rows[8]
            info["rate_head"] = rows[9]
            info["rate_next"] = rows[10]
            info["_report"] = info["_rate_index"] = present
            info["_rate_head"] = info["_rate_next"] = present
        if process.receiver:
            process.promoted = ack_head | (lost > 0)
        if not self._kernel_does_it_all:
            obs = self._finish_step(obs, resting)
        if self._has_cqis:
            info["cqi"] = self._coming_reports()[1] if self._mean.moves_each_block else rows[11]
            info["cqi_age"] = stream.ages[stream.cursor]
            info["_cqi"] = info["_cqi_age"] = present
        return obs, reward, info

    def step_one(self, action: Array) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """`step` for a single lane and a checked action, as `gymnasium.Env.step` returns it."""
        stream = self.stream
        process = self._processes[0]
        if process.receiver:
            obs, rewards, info = self.step(action.reshape(self._action_shape))
            return obs[0], rewards.item(), False, False, as_scalars(info)
        obs = self._blank.copy()
        (
            is_valid, snr, mode, p, ack_head, ack_next, lost, reward,
            report, rate_index, rate_head, rate_next, cqi,
        ) = self._one_lane.call(
            self._settings, process.table, self._curve, process.history,
            stream.rows, stream.cursor, action, obs,
        )  # fmt: skip
        if not is_valid:
            raise self.task.encoding.invalid()
        stream.cursor += 1  # `advance`, written out: the call is a thirtieth of the step
        if stream.cursor == stream.blocks:
            stream.draw_on()
        if not self._kernel_does_it_all:
            obs = self._finish_step(obs[None], None)[0]
            if self._has_cqis and self._mean.moves_each_block:
                cqi = self._coming_reports()[1].item()
        if self._has_cqis:  # all keys at once, since a dictionary that grows so far is rebuilt
            return obs, reward, False, False, {
                "snr": snr, "mode": mode, "p": p,
                "ack_head": ack_head, "ack_next": ack_next, "lost": lost,
                "report": report, "rate_index": rate_index,
                "rate_head": rate_head, "rate_next": rate_next,
                "cqi": cqi, "cqi_age": stream.ages.item(stream.cursor),
            }  # fmt: skip
        info = {
            "snr": snr, "mode": mode, "p": p,
            "ack_head": ack_head, "ack_next": ack_next, "lost": lost,
        }  # fmt: skip
        if self._has_rates:
            info["report"] = report
            info["rate_index"] = rate_index
            info["rate_head"] = rate_head
            info["rate_next"] = rate_next
        return obs, reward, False, False, info

    def cqi_info(self) -> dict[str, Array]:
        """Return the vector `info` on the CQIs that the lanes now show, if any."""
        if not self._has_cqis:
            return {}
        _, cqis = self._coming_reports()
        ages = self.stream.report_ages()[self.stream.cursor]  # a step has handed out `stream.ages`
        present = self._all.copy()
        return {"cqi": cqis, "_cqi": present, "cqi_age": ages, "_cqi_age": present}

    def _rest(self, actions: Array, resting: Array) -> None:
        # A lane with a seed of its own must go on repeating the single environment.
        if len(self.stream.rngs) == self.count:
            self.task.encoding.decode(actions.reshape(self._action_shape), self.count)  # or raise
            self.stream.pause(resting)

    def _ask_receiver(
        self, process: HarqProcess, actions: Array, tables: tuple[Array, ...], resting: Array | None
    ) -> None:
        """Prepare the block, and have the receiver set the AMIs at which its packets decode."""
        assert process.receiver is not None
        drawn = self.stream.rows[self.stream.cursor]
        if not self._prepare_only(self._settings, process.table, drawn, actions, *tables):
            raise self.task.encoding.invalid()
        parameters = process.parameters
        thresholds = (parameters.head_threshold, parameters.next_threshold)
        sending = self._all if resting is None else ~resting
        block = as_block(*tables)
        process.receiver.judge(process.state, block, thresholds, process.promoted, sending)

    def _finish_step(self, obs: Array, resting: Array | None) -> Array:
        """Do what the kernel leaves out, and return the observations for the next decision."""
        if self._waiting_obs and (resting is None or not resting.all()):
            obs = self._pass_the_turn(obs)
        if self._mean.moves_each_block:
            self._places += 1 if resting is None else ~resting
            self._follow_mean()
            self.task.feedback.show_channel(self._last_snr(), obs)
        if self.task.show_snr:
            obs[:, -1] = self._shown_mean
        return obs

    def _pass_the_turn(self, obs: Array) -> Array:
        """Keep `obs` until its process comes round again, and return that of the next process.

        That process sees its own last feedback, together with the newest report.
        """
        self._processes.rotate(-1)
        self._waiting_obs.append(obs)
        of_next_process = self._waiting_obs.popleft()
        of_next_process[:, REPORT] = obs[:, REPORT]
        return of_next_process

    def _last_snr(self) -> Array:
        """Return the newest that is known of the channel: the last SNRs, or the coming reports."""
        if not self._has_rates:
            return self.stream.last * self.parameters.snr_gain
        reports, _ = self._coming_reports()
        return reports

    def _coming_reports(self) -> tuple[Array, Array]:
        """Return the reports at the present mean SNRs, and their indices if they are CQIs."""
        reports = np.empty(self.count)
        cqis = np.empty(self.count, np.int64)
        drawn = np.ascontiguousarray(self.stream.last)
        finish_reports.call(drawn, self.parameters.report_gain, self._cqis, reports, cqis)
        return reports, cqis

    def _follow_mean(self) -> None:
        """Set the gains by which the kernel scales the drawn SNRs and reports."""
        link = self.task.link
        means_db = self._mean.at(self._places)
        reported_db = means_db
        if self._mean.moves_each_block and link.parts.report:
            # A late report tells of the mean SNR as it was when the report was measured.
            age = link.parts.report.age(self._places - self._first_places)
            reported_db = self._mean.at(np.maximum(self._places - age, 0))
        snr_gain = 10 ** ((means_db - link.snr_db) / 10)
        report_gain = 10 ** ((reported_db + self._biases_db - link.snr_db) / 10)
        for process in self._processes:
            parameters = process.parameters
            parameters.snr_gain[:] = snr_gain
            parameters.report_gain[:] = report_gain
        if self.task.show_snr:
            self._shown_mean = self.task.shown_mean(means_db)


def as_scalars(info: dict[str, Array]) -> dict[str, Any]:
    """Return the vector `info` of a single lane as a single environment gives it."""
    return {key: values.item() for key, values in info.items() if not key.startswith("_")}


class _Children(Sequence[np.random.Generator]):
    """A generator derived from each of `rngs`, made on first use. The parents do not advance."""

    def __init__(self, rngs: Sequence[np.random.Generator], which: int) -> None:
        self._rngs = rngs
        self._which = which
        self.made: dict[int, np.random.Generator] = {}

    def __len__(self) -> int:
        return len(self._rngs)

    def __getitem__(self, index: Any) -> Any:
        if index not in self.made:
            parent: Any = self._rngs[index].bit_generator.seed_seq
            seed = np.random.SeedSequence(
                parent.entropy, spawn_key=(*parent.spawn_key, self._which)
            )
            self.made[index] = np.random.default_rng(seed)
        return self.made[index]
