"""What each name in an old module stands for today."""

from importlib import import_module
from typing import Any

import harq_gym
from harq_gym import _runtime
from harq_gym._runtime import checks

_MOVED = {
    "AdaptivePolicy": "harq_gym.solvers.snr_policies",
    "BeliefMDPPolicy": "harq_gym.solvers.belief_mdp",
    "ControllerPolicy": "harq_gym.policies.controller",
    "FixedPolicy": "harq_gym.policies.fixed",
    "IdealLinkPolicy": "harq_gym.solvers.ideal_link",
    "InformedPolicy": "harq_gym.solvers.snr_policies",
    "Kind": "harq_gym.solvers.solution",
    "LookaheadPolicy": "harq_gym.policies.lookahead",
    "OuterLoopPolicy": "harq_gym._compat.predicting_policies",
    "PlannedPolicy": "harq_gym._compat.planned_policy",
    "PredictingPolicy": "harq_gym._compat.predicting_policies",
    "Stack": "harq_gym.interop.unwrapping",
    "TabularMDP": "harq_gym.mdp.export",
    "TabularPolicy": "harq_gym.policies.tabular",
    "UniqueActionPolicy": "harq_gym.solvers.unique_action",
}
_RENAMED = {
    "Entrant": ("harq_gym.interop.adapter", "PolicyAdapter"),
    "Yardstick": ("harq_gym.scoring.reference", "Reference"),
}
_SOLUTIONS = {
    "Averaged", "Bracket", "ContinuousOptimum", "DefaultGridOptimum", "GridOptimum",
    "OutageLimited", "Planned", "QuantisedBaseline", "RefinedOptimum",
}  # fmt: skip
_RENAMED |= dict.fromkeys(_SOLUTIONS, ("harq_gym._compat.solutions", "OldSolution"))
# What old pickles hold inside the things above. A migration reads these, and drops them.
_OBJECTS = {"Interpolated", "Layout", "Optimum", "Playbook", "States", "_scaled"}
_TUPLES = {
    "Actions", "Axis", "Ceiling", "Chances", "Controller", "Found", "LongRun", "Measurement",
    "Plan", "Points", "Quadrature", "Search",
}  # fmt: skip


class Attributes:
    pass


class Fields(tuple[Any, ...]):
    def __new__(cls, *fields: Any) -> "Fields":
        return super().__new__(cls, fields)


def find(module: str, name: str) -> Any:
    if name in _OBJECTS | _TUPLES:
        return Attributes if name in _OBJECTS else Fields
    if name in _MOVED or name in _RENAMED:
        home, now = _RENAMED.get(name) or (_MOVED[name], name)
        return getattr(import_module(home), now)
    for package in (harq_gym, _runtime, checks):
        if name in package.__all__:
            return getattr(package, name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")
