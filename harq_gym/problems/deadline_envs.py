"""The deadline link under the ids that `gym.make` knows."""

import inspect
from typing import Any, ClassVar

from harq_gym._runtime import InputError
from harq_gym.problems.deadline import Deadline
from harq_gym.protocol.envs import ProblemEnv, ProblemVectorEnv

ARGUMENTS = tuple(name for name in inspect.signature(Deadline).parameters if name != "one_bit")
_OF_A_VECTOR = ("max_episode_steps", "autoreset_mode", "render_mode")


def problem_for(arguments: dict[str, Any], is_one_bit: bool) -> Deadline:
    for name in arguments:
        if name not in ARGUMENTS:
            raise InputError(
                f"the deadline link has no argument {name!r}: it has {', '.join(ARGUMENTS)}"
            )
    return Deadline(**arguments, one_bit=True) if is_one_bit else Deadline(**arguments)


class MultiPacketHARQDeadlineEnv(ProblemEnv):
    """Packets arrive at random, and each must decode before its deadline, with the least energy.

    A packet may be sent in the block in which it arrives, and in the next `deadline` - 1. The
    transmitter is told the accumulated mutual information (AMI) of the two oldest in the queue.

    ## Actions

    Box(-1, 1, (2,)): the share p of the oldest packet, the head, from 0 to 1; then the power, from
    -40 to 0 dB of full power. The second oldest gets the rest of the block, and a lone packet all
    of it. With an empty queue nothing is sent. With `joint="none"` the power is the whole action.
    `env.unwrapped.encode(p=0.5, power_db=-15)` and `decode(action)` translate.

    ## Observations

    "queued_0", "queued_1", ...: for each age, 1 if such a packet is waiting. Then "ami_head" and
    "ami_next": the two oldest packets' AMIs over R.

    ## Reward and info

    Minus the block's energy, and minus `loss_penalty` for a lost packet. A block at full power has
    energy 1. `info` has that `energy`, and the packets lost as `cost`.

    ## Start and end

    A packet has just arrived. The task never terminates; `gym.make` truncates at 1000 blocks.

    ## Arguments

    | Argument | Default | Meaning |
    |---|---|---|
    | `snr_db` | 30 | The mean SNR at full power |
    | `rate` | 2 | R |
    | `deadline` | 4 | The blocks in which a packet may be sent |
    | `arrival_rate` | 0.8 | The chance of a new packet in each block |
    | `joint` | "ts" | Time sharing, or "none": the head takes the whole block |
    | `combining` | "ir" | Incremental redundancy, or "chase", which needs `joint="none"` |
    | `loss_penalty` | 1 | In blocks of full power |
    | `max_outage` | none | A limit for `solve` and `compare`, in place of `loss_penalty` |
    | `fading`, `fading_shape` | Rayleigh | As on the other environments |
    """

    _is_one_bit: ClassVar[bool] = False

    def __init__(self, render_mode: str | None = None, **arguments: Any) -> None:
        super().__init__(problem_for(arguments, self._is_one_bit), render_mode)


class MultiPacketHARQDeadlineOneBitEnv(MultiPacketHARQDeadlineEnv):
    """`MultiPacketHARQDeadline-v0` with ACK/NACK feedback alone: the AMIs are hidden.

    ## Actions

    Those of `MultiPacketHARQDeadline-v0`.

    ## Observations

    "queued_0", "queued_1", ...: for each age, 1 if such a packet is waiting.

    ## Reward and info

    Those of `MultiPacketHARQDeadline-v0`.

    ## Start and end

    Those of `MultiPacketHARQDeadline-v0`.

    ## Arguments

    Those of `MultiPacketHARQDeadline-v0`.
    """

    _is_one_bit = True


class MultiPacketHARQDeadlineVectorEnv(ProblemVectorEnv):
    """`num_envs` copies of `MultiPacketHARQDeadlineEnv`."""

    _is_one_bit: ClassVar[bool] = False

    def __init__(self, num_envs: int = 1, **arguments: Any) -> None:
        options = {name: arguments.pop(name) for name in _OF_A_VECTOR if name in arguments}
        super().__init__(problem_for(arguments, self._is_one_bit), num_envs, **options)


class MultiPacketHARQDeadlineOneBitVectorEnv(MultiPacketHARQDeadlineVectorEnv):
    """`num_envs` copies of `MultiPacketHARQDeadlineOneBitEnv`."""

    _is_one_bit = True
