"""Under limited feedback, putting a plan right on real bits.

There the redundancy rule works blind. Which bits it sends then jumps with the shares, and a model
of the AMI can miss a policy's worth by more than the best plan gains over a fixed share. So the
model only proposes. Fixed shares, the plan, and changes to the winner meet on one channel.
"""

from collections.abc import Callable, Iterable

import numpy as np

from harq_gym._types import Array
from harq_gym.baselines.planner.model import Model
from harq_gym.baselines.planner.plan import long_run

_FAR, _NEAR = (0, -2, 2, -4, 4), (-1, 1)  # steps along the shares
_BUSIEST_LAYERS, _CHANGES = 3, (-2, 2)
MOST_CONTENDERS = len(_FAR + _NEAR) + 2 + _BUSIEST_LAYERS * len(_CHANGES)


def play_off(
    model: Model, planned: Array, penalty: float, earns: Callable[[Array], float]
) -> Array:
    """The actions that `earns` rates highest, among those tried."""
    whole, layers = len(model.layout.asked) - 1, model.layout.states[:, 0]
    earned: dict[bytes, float] = {}

    def rating(actions: Array) -> float:
        if (key := actions.tobytes()) not in earned:
            earned[key] = earns(actions)
        return earned[key]

    def winner(contenders: Iterable[Array]) -> Array:
        return max((actions.clip(0, whole) for actions in contenders), key=rating)

    constants = [np.full(model.shape, action) for action in range(whole, 0, -2)]
    fixed = max(constants, key=lambda actions: long_run(model, actions).reward(penalty))
    fixed = winner(fixed + step for step in _FAR)
    fixed = winner(fixed + step for step in (0, *_NEAR))
    best = winner([fixed, planned, (fixed + planned) // 2])

    visits = long_run(model, best).distribution.reshape(model.shape).sum(axis=0)
    for layer in 1 + np.argsort(-np.bincount(layers, visits)[1:])[:_BUSIEST_LAYERS]:
        best = winner(best + step * (layers == layer) for step in (0, *_CHANGES))
    return best
