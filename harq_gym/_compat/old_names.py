"""Each name that a stored file can hold and that is gone, with what stands for it today.

A name is written "module:name". Below, all modules are counted from `harq_gym`.
"""

from typing import Any


class Attributes:
    """It takes the attributes of an object whose class is gone, for a migration to read."""


class Fields(tuple[Any, ...]):
    """It takes the fields of a named tuple that is gone or has grown, for a migration to read."""

    def __new__(cls, *fields: Any) -> "Fields":
        return super().__new__(cls, fields)


_MOVED = {
    "baselines.adaptive:AdaptivePolicy": "solvers.snr_policies:AdaptivePolicy",
    "baselines.belief_filter:BeliefFilter": "pomdp.belief_filter:BeliefFilter",
    "baselines.belief_mdp:BeliefMDPPolicy": "solvers.belief_mdp:BeliefMDPPolicy",
    "baselines.controller_policy:ControllerPolicy": "policies.controller:ControllerPolicy",
    "baselines.export:TabularMDP": "mdp.export:TabularMDP",
    "baselines.fixed:FixedPolicy": "policies.fixed:FixedPolicy",
    "baselines.ideal_link:IdealLinkPolicy": "solvers.ideal_link:IdealLinkPolicy",
    "baselines.lookahead:LookaheadPolicy": "policies.lookahead:LookaheadPolicy",
    "baselines.moving:InformedPolicy": "solvers.snr_policies:InformedPolicy",
    "baselines.planner.policy:PlannedPolicy": "_compat.planned_policy:PlannedPolicy",
    "baselines.solution:Kind": "solvers.solution:Kind",
    "baselines.tabular:TabularPolicy": "policies.tabular:TabularPolicy",
    "baselines.unique_action:UniqueActionPolicy": "solvers.unique_action:UniqueActionPolicy",
    "checks:InputError": "_runtime.checks:InputError",
    "exact.grid:Grid": "mdp.grid:Grid",
    "policies.outer_loop:OuterLoopPolicy": "_compat.predicting_policies:OuterLoopPolicy",
    "policies.predictor:PredictingPolicy": "_compat.predicting_policies:PredictingPolicy",
    "scoring.regret:RecordRegret": "scoring.regrets:RecordRegret",
    "scoring.regret:_RecordVectorRegret": "scoring.regrets:_RecordVectorRegret",
    "scoring.tuned_olla:tuned_olla_policy": "solvers.tuning.rules:tuned_olla_policy",
    "scoring.yardstick:Yardstick": "scoring.reference:Reference",
}

# What `solve` returned in format 0.
_SOLUTIONS = (
    "baselines.bracket:Bracket",
    "baselines.moving:Averaged",
    "baselines.multi_bit:ContinuousOptimum",
    "baselines.multi_bit:DefaultGridOptimum",
    "baselines.multi_bit:GridOptimum",
    "baselines.multi_bit:QuantisedBaseline",
    "baselines.multi_bit:RefinedOptimum",
    "baselines.outage_limit:OutageLimited",
    "baselines.planner.solution:Planned",
)

# What lay inside environments, policies and results. A migration reads these, and drops them.
_OBJECTS = (
    "baselines.planner.layout:Layout",
    "baselines.playbook:Playbook",
    "envs.acting:_Network",
    "envs.unwrapping:Stack",
    "exact.policy_iteration:Optimum",
    "exact.search:Interpolated",
    "exact.states:States",
    "interop.acting:_Network",
    "interop.adapter:_Folded",
    "scoring.entrant:Entrant",
    "scoring.entrant:_Folded",
)
_NAMED_TUPLES = (
    "baselines.bracket_floor:Found",
    "baselines.planner.chances:Chances",
    "baselines.planner.measuring:Measurement",
    "baselines.planner.plan:Plan",
    "baselines.solution:Ceiling",
    "exact.bellman:Actions",
    "exact.interpolation:Axis",
    "exact.long_run:LongRun",
    "exact.one_bit.controller:Controller",
    "exact.quadrature:Quadrature",
    "exact.search:Search",
    "exact.states:Points",
    "link.records:Parameters",
    "phy.receiver:Packets",
)
# Functions that a pickle names, and that nothing calls once it is read.
_FUNCTIONS = (
    "envs.acting:_without_torch",
    "envs.batches:rows_of",
    "exact.states:_scaled",
    "interop.acting:_without_torch",
    "interop.batches:rows_of",
)

_TODAY = {
    **_MOVED,
    **dict.fromkeys(_SOLUTIONS, "_compat.solutions:OldSolution"),
    **dict.fromkeys(_OBJECTS + _FUNCTIONS, "_compat.old_names:Attributes"),
    **dict.fromkeys(_NAMED_TUPLES, "_compat.old_names:Fields"),
}
OLD_NAMES = {f"harq_gym.{old}": f"harq_gym.{today}" for old, today in _TODAY.items()}
