"""The three action encodings, each a map between a space's members and `Action`s."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces

from harq_gym._runtime import Array, InputError
from harq_gym._runtime.compiling import CompiledWhenBusy, inlined
from harq_gym.link.action import HEAD_ALONE, Action
from harq_gym.link.modes import DROP, MODE_NAMES, ONE_PACKET, SUPERPOSITION

ENCODINGS = ("share", "scores", "discrete")
SHARE, SCORES, DISCRETE = range(3)

DISCRETE_SHARES = 30  # the paper's grid: j/31 for j = 1..30
SMALLEST_SHARE = 1e-9
PLAIN_OPTIONS = 2  # 1P and drop

# A tanh policy never reaches +-1, so 1P and drop get a band of the axis rather than its ends.
_BAND = 0.9
_BAND_FLOAT32 = float(np.float32(_BAND))  # just under 0.9, and meant as 0.9
_INSIDE_BAND = float(np.nextafter(np.float32(_BAND), np.float32(0)))


class Menu(NamedTuple):
    """An encoding as compiled code knows it. Its options are 1P, drop, and then `joints` more."""

    kind: int
    joints: int
    first_joint: int
    last_joint: int


@inlined
def from_share(a: float, joint_mode: int) -> tuple[int, float]:
    mode, p = joint_mode, (a / _BAND + 1.0) / 2.0
    if (a >= _BAND) | (a == _BAND_FLOAT32):
        mode, p = ONE_PACKET, 1.0
    if (a <= -_BAND) | (a == -_BAND_FLOAT32):
        mode, p = DROP, 0.0
    return mode, p


@inlined
def _from_option(option: int, p: float, menu: Menu) -> tuple[int, float]:
    if option < PLAIN_OPTIONS:
        return (DROP, 0.0) if option else (ONE_PACKET, 1.0)
    return menu.first_joint if option == PLAIN_OPTIONS else menu.last_joint, p


@inlined
def from_scores(values: Array, start: int, menu: Menu) -> tuple[int, float]:
    winner, best = 0, -2.0
    for option in range(PLAIN_OPTIONS + menu.joints):
        score = min(max(float(values[start + option]), -1.0), 1.0)
        if score > best:
            winner, best = option, score
    p = (np.float64(values[start + menu.joints + winner]) + 1.0) / 2.0
    return _from_option(winner, min(max(p, SMALLEST_SHARE), 1.0 - SMALLEST_SHARE), menu)


@inlined
def from_index(a: float, menu: Menu) -> tuple[int, float]:
    index = int(min(max(a, 0.0), 1.0 + menu.joints * DISCRETE_SHARES))
    joint, share = divmod(index - PLAIN_OPTIONS, DISCRETE_SHARES)
    option = index if index < PLAIN_OPTIONS else PLAIN_OPTIONS + joint
    return _from_option(option, (share + 1) / (DISCRETE_SHARES + 1), menu)


@inlined
def holds_nan(values: Array) -> bool:
    found = False
    for index in range(len(values)):
        found |= values[index] != values[index]
    return found


@inlined
def _decode_shares(values: Array, menu: Menu, mode: Array, p: Array) -> bool:
    if holds_nan(values):
        return False
    if menu.joints == 1:
        for lane in range(len(mode)):
            mode[lane], p[lane] = from_share(np.float64(values[lane]), menu.first_joint)
    else:
        for lane in range(len(mode)):
            joint_mode = menu.last_joint if values[2 * lane + 1] > 0 else menu.first_joint
            mode[lane], p[lane] = from_share(np.float64(values[2 * lane]), joint_mode)
    return True


@inlined
def _decode_scores(values: Array, menu: Menu, mode: Array, p: Array) -> bool:
    if holds_nan(values):
        return False
    width = PLAIN_OPTIONS + 2 * menu.joints
    for lane in range(len(mode)):
        mode[lane], p[lane] = from_scores(values, lane * width, menu)
    return True


@inlined
def _decode_indices(values: Array, menu: Menu, mode: Array, p: Array) -> bool:
    if holds_nan(values):
        return False
    whole = True
    for lane in range(len(mode)):
        whole &= values[lane] == np.floor(values[lane])
        mode[lane], p[lane] = from_index(np.float64(values[lane]), menu)
    return whole


@inlined
def decode_lanes(values: Array, menu: Menu, mode: Array, p: Array) -> bool:
    """Fill `mode` and `p` from the lanes' actions, end to end. False if one is no action."""
    if menu.kind == SHARE:
        return _decode_shares(values, menu, mode, p)
    if menu.kind == SCORES:
        return _decode_scores(values, menu, mode, p)
    return _decode_indices(values, menu, mode, p)


# Outside the step each encoding has a kernel of its own, so only the one in use is compiled.
_DECODERS = {
    SHARE: CompiledWhenBusy(_decode_shares, "p"),
    SCORES: CompiledWhenBusy(_decode_scores, "p"),
    DISCRETE: CompiledWhenBusy(_decode_indices, "p"),
}


@dataclass(frozen=True)
class Encoding:
    """One encoding over the joint modes that a link allows, for batches of actions."""

    kind: int
    joint_modes: tuple[int, ...]

    @cached_property
    def menu(self) -> Menu:
        modes = self.joint_modes or (ONE_PACKET,)
        return Menu(self.kind, len(self.joint_modes), modes[0], modes[-1])

    @cached_property
    def shape(self) -> tuple[int, ...]:
        joints = len(self.joint_modes)
        return {SHARE: (joints,), SCORES: (2 + 2 * joints,), DISCRETE: ()}[self.kind]

    def space(self) -> spaces.Space[Any]:
        if self.kind == DISCRETE:
            return spaces.Discrete(2 + DISCRETE_SHARES * len(self.joint_modes))
        return spaces.Box(-1.0, 1.0, self.shape, np.float32)

    def as_array(self, actions: Any, batch: tuple[int, ...]) -> Array:
        """`actions` as the kernels take them, if their shape is `batch` times the space's."""
        try:
            array = np.asarray(actions, order="C")
        except ValueError:  # ragged
            array = np.asarray(None)
        if array.dtype.kind not in "fiu":
            raise InputError(
                f"action must be numbers of shape {batch + self.shape}, got {actions!r}"
            )
        if array.shape != batch + self.shape:
            raise InputError(f"action must have shape {batch + self.shape}, got {array.shape}")
        if array.dtype != np.float32 or not array.flags.writeable:
            array = array.astype(np.float64)
        return array

    def invalid(self) -> InputError:
        wanted = "be a whole number, not a fraction or" if self.kind == DISCRETE else "not hold"
        return InputError(f"action must {wanted} NaN")

    def decode(self, actions: Any, lanes: int) -> Action:
        mode, p = np.empty(lanes, np.int64), np.empty(lanes)
        values = self.as_array(actions, (lanes,)).reshape(-1)
        if not _DECODERS[self.kind].call(values, self.menu, mode, p):
            raise self.invalid()
        return Action(mode, p)

    def first(self, lanes: int) -> Action:
        """A batch of 1P, to be filled in."""
        return HEAD_ALONE.repeated(lanes)

    def nearest(self, action: Action) -> Action:
        """The batch of actions that the environment applies when it is asked for these."""
        return self.decode(self.encode(action), action.size)

    def encode(self, action: Action) -> Array:
        """The members of the space that are nearest to a batch. p is read only in a joint mode."""
        mode, p = action
        options = [ONE_PACKET, DROP, *self.joint_modes]
        option_of_mode = np.zeros(len(MODE_NAMES), np.int64)
        option_of_mode[options] = range(len(options))
        option = option_of_mode[mode]
        is_joint = option >= PLAIN_OPTIONS
        if self.kind == DISCRETE:
            share = np.clip(np.rint(p * (DISCRETE_SHARES + 1)), 1, DISCRETE_SHARES).astype(np.int64)
            return np.where(
                is_joint, 1 + (option - PLAIN_OPTIONS) * DISCRETE_SHARES + share, option
            )

        actions = np.full((len(mode), *self.shape), -1.0, np.float32)
        if self.kind == SCORES:
            actions[np.arange(len(mode)), option] = 1.0
            actions[:, len(options) :] = (2 * p - 1)[:, None]
        else:
            inside = np.clip(_BAND * (2 * p - 1), -_INSIDE_BAND, _INSIDE_BAND)
            actions[:, 0] = np.where(is_joint, inside, np.where(mode == DROP, -1.0, 1.0))
            actions[mode == SUPERPOSITION, 1:] = 1.0
        return actions
