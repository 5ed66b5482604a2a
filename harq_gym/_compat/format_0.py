"""From the bare attributes that commits 5644fbb and d297ef4 pickled, to records of format 1.

Where a function reads an attribute that may be missing, 5644fbb did not have it yet.
"""

from dataclasses import astuple
from functools import singledispatch
from typing import Any

from harq_gym._compat.planned_policy import PlannedPolicy
from harq_gym._runtime import Array, Record, Stored
from harq_gym.envs.ids import MULTI_BIT, ONE_BIT
from harq_gym.envs.lanes import Lanes
from harq_gym.envs.single import MultiPacketHARQEnv
from harq_gym.envs.task import Task
from harq_gym.link.fading import BUILT_IN_LAWS
from harq_gym.link.parameters import LINK_ARGUMENTS, Link
from harq_gym.phy.receiver import BitReceiver
from harq_gym.policies.base import Baseline
from harq_gym.policies.controller import ControllerPolicy
from harq_gym.policies.fixed import FixedPolicy
from harq_gym.policies.lookahead import LookaheadPolicy
from harq_gym.policies.tabular import TabularPolicy
from harq_gym.scoring.comparison import Comparison
from harq_gym.scoring.reference import Reference
from harq_gym.scoring.score import Score
from harq_gym.scoring.sweeping import Sweep
from harq_gym.solvers.ideal_link import IdealLinkPolicy
from harq_gym.solvers.snr_policies import AdaptivePolicy, InformedPolicy

# The order in which these were stored.
_PARAMETERS = (
    "rate", "max_rounds", "loss_penalty", "snr_gain",
    "head_threshold", "next_threshold", "per_round", "per_bit",
)  # fmt: skip
_STATE = ("k1", "I1", "k2", "I2")
_PACKET_BUFFERS = ("payload", "buffer", "soft", "missing", "last")


@singledispatch
def upgrade(empty: Stored, old: Record) -> Record:
    """Return the record for `empty`, by the function below for the nearest of its classes."""
    return old


@upgrade.register
def _link(empty: Link, old: Record) -> Record:
    law = old["_law"]
    return {
        "arguments": {name: old[name] for name in LINK_ARGUMENTS if name in old},
        "measured": None if old["snr_file"] is None else (law.values_db, law.counts),
        "trace_db": old.get("_trace_db"),
        "own_law": None if old["fading"] in BUILT_IN_LAWS else law._law,
        "handed_in": old.get("_handed_in", ()),
    }


@upgrade.register
def _task(empty: Task, old: Record) -> Record:
    kept = "link", "env_id", "actions", "history", "feedback_bits", "show_snr"
    env_id = ONE_BIT if old.get("one_bit") else MULTI_BIT
    return {"env_id": env_id} | {name: old[name] for name in kept if name in old}


@upgrade.register
def _lanes(empty: Lanes, old: Record) -> Record:
    count = old["count"]
    if "_table" in old:
        arrays = dict(zip(_PARAMETERS + _STATE, old["_table"][:, :count], strict=False))
        arrays |= {name: old[f"_{name}"] for name in ("memory", "places", "promoted")}
        arrays |= {"R1": arrays["rate"], "R2": arrays["rate"]}
    else:
        arrays = dict(zip(_STATE, old["state"], strict=True)) | {"memory": old["_history"]}
    stream = {name.lstrip("_"): value for name, value in vars(old["stream"]).items()}
    receiver = old.get("_receiver")
    is_ours = hasattr(receiver, "arrays")
    return {
        "task": old["task"],
        "count": count,
        "stream": {"put_off": {}} | stream,
        "arrays": arrays | (_arrays_of(receiver) if is_ours else {}),
        "mean_rngs": getattr(old.get("_mean_rngs"), "_made", {}),
        "receiver_rngs": getattr(getattr(receiver, "_rngs", None), "_made", {}),
        "own_receiver": None if is_ours else receiver,
    }


def _arrays_of(receiver: Any) -> dict[str, Array]:
    if not isinstance(receiver, BitReceiver):
        return receiver.arrays()
    buffers = dict(zip(_PACKET_BUFFERS, receiver._packets, strict=True))
    return buffers | {"counters": receiver._counters, "head_slot": receiver._head_slot}


@upgrade.register
def _single_env(empty: MultiPacketHARQEnv, old: Record) -> Record:
    """That of 5644fbb kept its one lane in itself."""
    if stream := old.pop("_stream", None):
        lane = {"task": old["_task"], "count": 1, "stream": stream, "state": old["_state"]}
        old["_lanes"] = object.__new__(Lanes)
        old["_lanes"].__setstate__(lane | {"_history": old["_history"]})
    gone = "_state", "_history", "_scratch", "_settings", "_curve", "_observation_size"
    return {name: value for name, value in old.items() if name not in gone}


@upgrade.register
def _policy(empty: Baseline, old: Record) -> Record:
    public = {name: value for name, value in old.items() if name[0] != "_"}
    return {"task": old["_task"], "public": public}


@upgrade.register
def _fixed(empty: FixedPolicy, old: Record) -> Record:
    return _policy(empty, old | {"rate_index": None})


@upgrade.register
def _tabular(empty: TabularPolicy, old: Record) -> Record:
    grid = old["_states"]
    states = {"edges": grid.edges, "nodes": grid.midpoints, "counters": grid.counters}
    return _policy(empty, old) | {
        "states": states | {"channel_states": grid.channels},
        "action": {"mode": old["modes"], "p": old["shares"]},
        "needs": None,
    }


@upgrade.register
def _lookahead(empty: LookaheadPolicy, old: Record) -> Record:
    search = {"h": old["_optimum"].h, "is_wide": len(old["_search"][0]) > 0}
    nodes = len(old["_states"].midpoints)
    bins = int(max(min(nodes / 2, 5 * nodes**0.5), nodes / 4, 12))  # as that release chose them
    return _tabular(empty, old) | {"bins": bins, "search": search}


@upgrade.register
def _controller(empty: ControllerPolicy, old: Record) -> Record:
    counters, mode, p, following = old["_controller"]
    tables = {"counters": counters, "action": {"mode": mode, "p": p}, "following": following}
    return _policy(empty, old) | tables


@upgrade.register
def _over_snr(empty: AdaptivePolicy | InformedPolicy, old: Record) -> Record:
    playbook = old["_playbook"]
    # Under correlation those policies read the last SNR by a scale that is no longer shown.
    is_stale = old["_task"].link.correlation
    return _policy(empty, old) | {
        "grid": playbook._grid and astuple(playbook._grid),
        "means": old.get("_means"),  # which only the adaptive policy has
        "solved": {} if is_stale else playbook._policies,
    }


@upgrade.register
def _ideal_link(empty: IdealLinkPolicy, old: Record) -> Record:
    return _policy(empty, old) | {"solved": old.get("_optimum")}  # it is solved on first use


@upgrade.register
def _planned(empty: PlannedPolicy, old: Record) -> Record:
    layout = old["_layout"]
    tables = {
        "nodes": layout.nodes,
        "layer_of": layout._layer_of,
        "across": layout._across,
        "first": layout._first,
        "edges": layout.channel.edges,
        "mode": layout.modes,
        "p": layout.asked,
        "preference": old["_preference"],
    }
    return _policy(empty, old) | {"tables": tables}


@upgrade.register
def _score(empty: Score, old: Record) -> Record:
    return _with_method(old)


@upgrade.register
def _reference(empty: Reference, old: Record) -> Record:
    return {name: old[name] for name in ("task", "conventional_link")}


@upgrade.register
def _table(empty: Comparison | Sweep, old: Record) -> Record:
    renamed = {"yardstick": "reference", "entrants": "adapters"}
    record = {renamed.get(name, name): value for name, value in old.items()}
    return record | {"rows": [_with_method(row) for row in old["rows"]]}


def _with_method(figures: Record) -> Record:
    return {"method": "solved" if figures["interval"] is None else "simulated"} | figures
