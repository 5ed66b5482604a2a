"""Under limited feedback, putting a plan right by a local search on real bits.

There the redundancy rule works blind. Which bits it sends then jumps with the shares, and a model
of the AMI can miss a policy's worth by more than the best plan gains over a fixed share. So the
model only proposes. Fixed shares, the plan, and changes to the winner meet on one channel.
"""

from collections.abc import Callable, Iterable

import numpy as np

from harq_gym._runtime import Array
from harq_gym.link.action import Action
from harq_gym.mdp.model import Model
from harq_gym.mdp.transitions import LongRun

_FAR, _NEAR = (0, -2, 2, -4, 4), (-1, 1)  # steps along the shares
_BUSIEST_LAYERS, _CHANGES = 3, (-2, 2)
MOST_CANDIDATES = len(_FAR + _NEAR) + 2 + _BUSIEST_LAYERS * len(_CHANGES)


def local_search(
    model: Model, offered: Action, planned: Array, earns: Callable[[Array], float]
) -> Array:
    """The actions that `earns` rates highest, among those tried. They are indices of `offered`."""
    whole, layers = offered.size - 1, model.states.points.layer
    earned: dict[bytes, float] = {}

    def rating(actions: Array) -> float:
        if (key := actions.tobytes()) not in earned:
            earned[key] = earns(actions)
        return earned[key]

    def long_run(actions: Array) -> LongRun:
        return model.transitions(offered.take(actions)).long_run()

    def winner(candidates: Iterable[Array]) -> Array:
        return max((actions.clip(0, whole) for actions in candidates), key=rating)

    constants = [np.full(len(layers), action) for action in range(whole, 0, -2)]
    fixed = max(constants, key=lambda actions: long_run(actions).reward(model.loss_penalty))
    fixed = winner(fixed + step for step in _FAR)
    fixed = winner(fixed + step for step in (0, *_NEAR))
    best = winner([fixed, planned, (fixed + planned) // 2])

    visits = long_run(best).distribution
    for layer in 1 + np.argsort(-np.bincount(layers, visits)[1:])[:_BUSIEST_LAYERS]:
        best = winner(best + step * (layers == layer) for step in (0, *_CHANGES))
    return best
