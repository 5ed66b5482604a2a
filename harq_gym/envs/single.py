"""The Gymnasium environments."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, Self

import gymnasium as gym
import numpy as np

from harq_gym._runtime import Array
from harq_gym.envs.base import ActsOnTask
from harq_gym.envs.ids import MULTI_BIT, ONE_BIT, RATE, RATE_ONE_BIT
from harq_gym.envs.lanes import Lanes, as_scalars
from harq_gym.envs.rendering import RENDER_METADATA, Recorder
from harq_gym.envs.task import Task

_FLOAT32 = np.dtype(np.float32)


class MultiPacketHARQEnv(ActsOnTask, gym.Env[Array, Any]):
    """A transmitter shares each block between a failed packet (the head) and the next one.

    It is told the receiver's accumulated mutual information (AMI) of both.

    ## Actions

    A mode, and in a joint mode the head's share p. With nothing pending the action is ignored.
    In mode 1P (one packet) the head takes the whole block, and a drop gives it up. The joint
    modes are time sharing (TS) and superposition coding (SC). The default encoding is "share".

    | `actions=` | Space | Meaning |
    |---|---|---|
    | "share" | Box(-1, 1, (1,)) | a <= -0.9 drop; a >= 0.9 1P; else joint, p = (a/0.9 + 1)/2 |
    | "scores" | Box(-1, 1, (4,)) | Scores for 1P, drop and joint; then 2p - 1 |
    | "discrete" | Discrete(32) | 1P, drop, then joint with p = 1/31 to 30/31 |

    - The ends of "share" are bands because a tanh never reaches 1. Of "scores" the first highest
      wins, and p stays 1e-9 from its ends.
    - With `joint="both"`, "share" has a second coordinate: SC if it is positive, else TS. "scores"
      is (1P, drop, TS, SC, p for TS, p for SC), and "discrete" has 62 actions with TS first.
    - `env.unwrapped.encode(mode, p)` and `decode(action)` translate. `decode` gives the mode's
      number: 0 to 3 for 1P, drop, TS and SC.
    - An action out of range is clipped. One that holds NaN or has the wrong shape raises
      `InputError`, and leaves the state and the random stream as they were.

    ## Observations

    k1/K, k2/K, I1/R, I2/R: the rounds used and the AMIs of head and next. All are float32 in
    [0, 1], but under a soft threshold or on real bits an AMI can pass R, and the Box with it.
    `env.unwrapped.observation_names` names them: "rounds_head", "rounds_next", "ami_head" and
    "ami_next".

    - With `feedback_bits=b`, each pending AMI shows as the middle of one of 2^b even levels.
    - With `correlation`, a fifth entry, "last_snr", is the last block's SNR as 1 - exp(-snr /
      mean). That mean is the link's `snr_db`, not the lane's own, so the entry reads 1 from 12 dB
      above it. With `feedback_bits`, a policy with memory can work the AMIs out from it.
    - With `show_snr`, a last entry, "mean_snr", is the present mean SNR, as (dB + 40) / 110.

    ## Reward and info

    R for each packet decoded in the block, less `loss_penalty` for a lost one.

    | `info` key | Value |
    |---|---|
    | `snr` | The block's SNR, linear |
    | `mode`, `p` | As applied. p is 1 in 1P and 0 in a drop. |
    | `ack_head`, `ack_next` | By role at the block's start, so a drop can only bring `ack_next` |
    | `lost` | Packets lost in the block: 0 or 1 |

    `reset` gives the same keys, with zeros, as recorders such as Minari need.

    ## Start and end

    Nothing is pending at the start. The task never terminates; `gym.make` truncates at 1000 blocks.
    `reset(options={"snr_db": x})` sets the mean SNR of that one episode.

    ## Arguments

    Those of `harq_gym.Link`, `actions`, `feedback_bits`, `show_snr`, and `render_mode`, which is
    "ansi" or "rgb_array". `link=` takes a whole `Link` in place of its arguments, such as one with
    parts of your own.
    """

    metadata = dict(RENDER_METADATA)  # noqa: RUF012
    _env_id: ClassVar[str] = MULTI_BIT

    def __init__(self, config: Mapping[str, Any] | None = None, /, **arguments: Any) -> None:
        if not isinstance(config, Mapping | None):
            raise TypeError(f"give the arguments by name or as one dictionary, got {config!r}")
        arguments = {**(config or {}), **arguments}  # RLlib passes the dictionary
        mode = arguments.pop("render_mode", None)
        self._set_up(Task.from_arguments(self._env_id, **arguments), mode)

    @classmethod
    def from_task(cls, task: Task) -> Self:
        """For a task of any id whose arguments have been checked and files read."""
        env = cls.__new__(cls)
        env._set_up(task, None)
        return env

    def _set_up(self, task: Task, mode: str | None) -> None:
        self._task = task
        self.render_mode = mode
        self.observation_space = task.observation_space()
        self.action_space = task.encoding.space()
        self._recorder = None if mode is None else Recorder(mode, task.link)
        self._action_shape = task.encoding.shape  # looked up once: a step is about a microsecond

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Array, dict[str, Any]]:
        means = self._asked_means(options, lanes=1)
        super().reset(seed=int(seed) if isinstance(seed, np.integer) else seed)
        if self._lanes is None or self._lanes.stream.rngs[0] is not self.np_random:
            self._lanes = Lanes(self._task, [self.np_random], 1)
        if self._recorder:
            self._recorder.clear()
        return self._restart(means)

    def _restart(self, places: Array | None) -> tuple[Array, dict[str, Any]]:
        assert self._lanes is not None
        obs = self._lanes.restart(places=places)
        return obs[0], {**self._task.empty_info, **as_scalars(self._lanes.cqi_info())}

    def step(self, action: Any) -> tuple[Array, float, bool, bool, dict[str, Any]]:
        """Send one block. A *lane* is one copy of the link, and this environment has one lane.

        To follow the step, read `envs/kernel.py` and then `link/block.py`. The SNRs are drawn
        ahead of time: by `link/report.py` if there are rates, and else by `link/channel.py`.
        """
        if self._lanes is None:
            raise gym.error.ResetNeeded("call reset() before step()")
        if not (
            type(action) is np.ndarray
            and action.dtype is _FLOAT32
            and action.shape == self._action_shape
            and action.flags.carray
        ):
            action = self._task.encoding.as_array(action, ()).reshape(-1)
        result = self._lanes.step_one(action)
        if self._recorder:
            self._recorder.add(result[-1])
        return result

    def run_here(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """For a vector's worker to call: `function` of this environment, in the worker."""
        return function(self, *arguments)

    def render(self) -> Any:
        if self._recorder is None:
            return None
        lanes = self._lanes or Lanes(self._task, [np.random.default_rng(0)], 1)
        return self._recorder.draw(lanes.hidden(), 0)


class MultiPacketHARQOneBitEnv(MultiPacketHARQEnv):
    """`MultiPacketHARQ-v0` with ACK/NACK feedback alone: the AMIs are hidden, so it is a POMDP.

    ## Actions

    Those of `MultiPacketHARQ-v0`.

    ## Observations

    k1/K, k2/K, then the last block's ACKs of head and next. All are float32 in [0, 1]. Their
    `observation_names` are "rounds_head", "rounds_next", "ack_head" and "ack_next".

    - `history=n` appends the transmitter's own last n blocks, newest first, each as (mode + 1)/4,
      p, ack_head, ack_next. Those of the last block are named "mode_1", "p_1", "ack_head_1" and
      "ack_next_1". Blocks from before the reset are all zero.
    - With `show_snr`, a last entry, "mean_snr", is the present mean SNR, as (dB + 40) / 110.

    ## Reward and info

    Those of `MultiPacketHARQ-v0`. `info["snr"]` is for analysis: a fair policy does not read it.

    ## Start and end

    Those of `MultiPacketHARQ-v0`.

    ## Arguments

    Those of `MultiPacketHARQ-v0`, with `history` in place of `feedback_bits`.
    """

    _env_id = ONE_BIT


class MultiPacketHARQRateEnv(MultiPacketHARQEnv):
    """`MultiPacketHARQ-v0` with link adaptation: each new packet's rate follows a channel report.

    ## Actions

    A mode, a share and one of the n `rates`, for the packet that the block sends for the first
    time. With nothing pending only the rate counts. The default encoding is "share".

    | `actions=` | Space | The rate's index |
    |---|---|---|
    | "share" | Box(-1, 1, (2,)) | The last coordinate, cut into n even bands |
    | "scores" | Box(-1, 1, (5,)) | The same |
    | "discrete" | Discrete(32 n) | action mod n; the rest, action // n, is as for a fixed rate |

    - With `joint="none"` the rate is the whole action: Discrete(n) by default, or Box(-1, 1, (1,)).
    - `encode("ts", 0.3, rate=5.0)` translates, and so does `rate_index=9`. `decode` gives the mode,
      p and the rate.

    ## Observations

    | Entries | `observation_names` | Value |
    |---|---|---|
    | 0, 1 | "rounds_head", "rounds_next" | k1/K, k2/K: the rounds that the packets have used |
    | 2, 3 | "ami_head", "ami_next" | I1/R1, I2/R2: each packet's AMI over its own rate |
    | 4, 5 | "rate_head", "rate_next" | Each rate over the highest, or 0 for no packet |
    | 6 | "report" | The report held before the coming block, as (dB + 40) / 110 |
    | 7, with `show_snr` | "mean_snr" | The present mean SNR, on the same scale |

    - With K=1 no packet is ever pending, so entries 2 and 3 are "ack_head" and "ack_next".
    - With `harq_processes=N`, the packets are those of the process whose turn it is. It last sent a
      block N steps ago. The report is the newest one.

    ## Reward and info

    Each decoded packet pays its own rate. The reward and `info` tell of the block just sent. With
    several processes the transmitter learns that only later, so a fair policy reads neither.
    `info` has the keys of `MultiPacketHARQ-v0`, and these:

    | `info` key | Value |
    |---|---|
    | `report` | The reported SNR of the block just sent, linear |
    | `rate_index` | The new packet's, or -1 if the block had none |
    | `rate_head`, `rate_next` | The rates sent, or 0 for a packet that was not in the block |

    With a `cqi_table`, two more keys tell of the report that the observation shows, which is the
    one for the coming block. `reset` gives them too, and a fair policy may read them.

    | `info` key | Value |
    |---|---|
    | `cqi` | Its index, from 0 for "out of range" to 15 |
    | `cqi_age` | The blocks from its measurement to the coming block; 0 for independent blocks |

    ## Start and end

    Those of `MultiPacketHARQ-v0`. One seed gives the same SNRs and reports, whatever the actions.

    ## Arguments

    Those of `MultiPacketHARQ-v0` but for `rate`, `snr_file` and `feedback_bits`, and these:

    | Argument | Default | Meaning |
    |---|---|---|
    | `rates` | 0.5 to 12 in steps of 0.5 | The rates that an action chooses from |
    | `max_rounds` | 2 | K |
    | `csi_correlation` | 0.9 | Of the reported gain with the true one, if blocks are independent |
    | `correlation` | 0 | Gauss-Markov fading: of the gain from one block to the next |
    | `doppler` | none | Jakes fading: the largest Doppler shift, in cycles a block |
    | `snr_trace` with `fading="none"` | none | A log whose every row is one block's SNR |
    | `csi_delay` | 1 | The report's age in blocks, on any of these three channels |
    | `csi_period` | 1 | The blocks from one report to the next, on the same three |
    | `cqi_table` | none | 1 or 2: the report is rounded down to a 4-bit CQI |
    | `csi_bias_db` | 0 | An error that is added to every report |
    | `csi_bias_spread_db` | 0 | How far each episode's bias may lie from that |
    | `harq_processes` | 1 | How many processes take turns, each with a head and a next packet |
    """

    _env_id = RATE


class MultiPacketHARQRateOneBitEnv(MultiPacketHARQEnv):
    """`MultiPacketHARQRate-v0` with the report and ACK/NACK alone, as a base station has them.

    ## Actions

    Those of `MultiPacketHARQRate-v0`. With `joint="none"` this is classic link adaptation.

    ## Observations

    Those of `MultiPacketHARQRate-v0`, but entries 2 and 3 are "ack_head" and "ack_next": the ACKs
    of the process's last block. `history=n` appends that process's last n blocks, newest first,
    each as (mode + 1)/4, p, ack_head, ack_next, its report, and its new packet's rate or 0. Those
    of the last block are named "mode_1", "p_1", "ack_head_1", "ack_next_1", "report_1", "rate_1".

    ## Reward and info

    Those of `MultiPacketHARQRate-v0`.

    ## Start and end

    Those of `MultiPacketHARQRate-v0`.

    ## Arguments

    Those of `MultiPacketHARQRate-v0`, and `history`.
    """

    _env_id = RATE_ONE_BIT
