"""One step of any number of lanes, compiled: decode the actions, send the block, observe."""

from typing import NamedTuple

from harq_gym._compiled import compiled_in_place, inlined
from harq_gym._types import Array
from harq_gym.envs.actions import decode_lanes
from harq_gym.envs.observations import CURRENT, observe_acks, observe_ami, observe_last_snr
from harq_gym.link.block import head_gain, next_gain, settle


class Settings(NamedTuple):
    """A task's numbers. Kernels take them as one array, which is the cheapest to pass."""

    rate: float
    max_rounds: int
    loss_penalty: float
    encoding: int
    first_joint: int
    joints: int
    one_bit: bool
    levels: int
    mean_snr: float


@inlined
def _transmit_lanes(
    settings: Array,
    curve: Array | None,
    state: Array,
    snrs: Array,
    reals: Array,
    integers: Array,
    acks: Array,
) -> None:
    R, K, loss_penalty = settings[0], settings[1], settings[2]
    k1, I1, k2, I2 = state[0], state[1], state[2], state[3]
    reward, p, snr, mode, lost = reals[0], reals[1], reals[2], integers[0], integers[1]
    for lane in range(len(snrs)):
        snr[lane] = snrs[lane]
        # With nothing pending a new packet goes out in 1P (mode 0, p = 1) whatever the action.
        pending = k1[lane] > 0
        mode[lane], p[lane] = mode[lane] * pending, p[lane] * pending + (1 - pending)
    # Short loops, rather than one long one, let the processor work on many lanes at once.
    for lane in range(len(snrs)):
        I1[lane] += head_gain(mode[lane], p[lane], snr[lane], curve)
    for lane in range(len(snrs)):
        I2[lane] += next_gain(mode[lane], p[lane], snr[lane], I1[lane] > R, curve)
    for lane in range(len(snrs)):
        before = k1[lane], I1[lane], k2[lane], I2[lane]
        after, ack_head, ack_next, was_lost = settle(before, mode[lane], R, K)
        k1[lane], I1[lane], k2[lane], I2[lane] = after
        acks[0, lane], acks[1, lane], lost[lane] = ack_head, ack_next, was_lost
        reward[lane] = R * ack_head + R * ack_next - loss_penalty * was_lost


@compiled_in_place
def step_lanes(
    settings: Array,
    curve: Array | None,
    state: Array,
    history: Array,
    snrs: Array,
    cursor: int,
    actions: Array,
    obs: Array,
    reals: Array,
    integers: Array,
    acks: Array,
) -> bool:
    """Advance `state` and `history` by the block `snrs[cursor]`, and fill the outputs.

    The rows of `reals` are reward, p and snr; of `integers`, mode and lost; of `acks`, head and
    next. Returns False, with the state untouched, if an action is invalid.
    """
    R, K, one_bit, levels, mean_snr = (
        settings[0],
        settings[1],
        settings[6],
        settings[7],
        settings[8],
    )
    encoding, first_joint, joints = int(settings[3]), int(settings[4]), int(settings[5])
    mode, p, snr = integers[0], reals[1], snrs[cursor]
    if not decode_lanes(actions.reshape(-1), encoding, first_joint, joints, mode, p):
        return False
    _transmit_lanes(settings, curve, state, snr, reals, integers, acks)
    if one_bit:
        observe_acks(state, K, mode, p, acks, history, obs)
    else:
        observe_ami(state, R, K, levels, obs)
        if obs.shape[1] > CURRENT:
            observe_last_snr(snr, mean_snr, obs)
    return True


@compiled_in_place
def step_one_lane(
    settings: Array,
    curve: Array | None,
    state: Array,
    history: Array,
    snrs: Array,
    cursor: int,
    action: Array,
    obs: Array,
    scratch: Array,
) -> tuple[bool, float, float, float, int, int, bool, bool]:
    """`step_lanes` for one lane, with its outputs as Python scalars. `scratch` is (7, 1)."""
    reals, integers, acks = scratch[:3], scratch[3:5], scratch[5:]
    valid = step_lanes(
        settings, curve, state, history, snrs, cursor, action, obs.reshape(1, -1),
        reals, integers, acks,
    )  # fmt: skip
    reward, p, snr = reals[0, 0], reals[1, 0], reals[2, 0]
    mode, lost = int(integers[0, 0]), int(integers[1, 0])
    return valid, reward, p, snr, mode, lost, acks[0, 0] > 0, acks[1, 0] > 0
