"""From the bare attributes that commits 5644fbb and d297ef4 pickled, to records of format 1."""

from collections.abc import Callable
from dataclasses import astuple
from typing import Any

from harq_gym._runtime import Record
from harq_gym.envs.ids import MULTI_BIT, ONE_BIT
from harq_gym.envs.lanes import Lanes
from harq_gym.link.fading import BUILT_IN_LAWS
from harq_gym.link.parameters import LINK_ARGUMENTS

_PARAMETERS = (
    "rate", "max_rounds", "loss_penalty", "snr_gain",
    "head_threshold", "next_threshold", "per_round", "per_bit",
)  # fmt: skip
_STATE = ("k1", "I1", "k2", "I2")


def to_format_1(empty: Any, old: Record) -> Record:
    """By the nearest class that has a migration. For the others, attributes are the record."""
    names = (kind.__name__ for kind in type(empty).__mro__)
    return next((_BY_CLASS[name] for name in names if name in _BY_CLASS), dict)(old)


def _link(old: Record) -> Record:
    law, is_measured = old["_law"], old["snr_file"] is not None
    return {
        "arguments": {name: old[name] for name in LINK_ARGUMENTS if name in old},
        "measured": (law.values_db, law.counts) if is_measured else None,
        "trace_db": old.get("_trace_db"),
        "own_law": None if old["fading"] in BUILT_IN_LAWS else law._law,
        "handed_in": old.get("_handed_in", ()),
    }


def _task(old: Record) -> Record:
    kept = "link", "env_id", "actions", "history", "feedback_bits", "show_snr"
    env_id = ONE_BIT if old.get("one_bit") else MULTI_BIT
    return {"env_id": env_id} | {name: old[name] for name in kept if name in old}


def _lanes(old: Record) -> Record:
    count, stream, receiver = old["count"], old["stream"], old.get("_receiver")
    if "_table" in old:
        arrays = dict(zip(_PARAMETERS + _STATE, old["_table"][:, :count], strict=False))
        arrays |= {name: old[f"_{name}"] for name in ("memory", "places", "promoted")}
        arrays |= {"R1": arrays["rate"], "R2": arrays["rate"]}
    else:
        arrays = dict(zip(_STATE, old["state"], strict=True)) | {"memory": old["_history"]}
    stream = {"put_off": {}} | {name.lstrip("_"): value for name, value in vars(stream).items()}
    is_ours = hasattr(receiver, "arrays")
    buffers = receiver.arrays() if receiver and is_ours else {}
    return {
        "task": old["task"],
        "count": count,
        "stream": stream,
        "arrays": arrays | {name: held for name, held in buffers.items() if held is not None},
        "mean_rngs": getattr(old.get("_mean_rngs"), "_made", {}),
        "receiver_rngs": getattr(getattr(receiver, "_rngs", None), "_made", {}),
        "own_receiver": None if is_ours else receiver,
    }


def _single_env(old: Record) -> Record:
    """The first release's kept its one lane in itself."""
    if stream := old.pop("_stream", None):
        lane = {"task": old["_task"], "count": 1, "stream": stream, "state": old["_state"]}
        old["_lanes"] = object.__new__(Lanes)
        old["_lanes"].__setstate__(lane | {"_history": old["_history"]})
    gone = "_state", "_history", "_scratch", "_settings", "_curve", "_observation_size"
    return {name: value for name, value in old.items() if name not in gone}


def _policy(old: Record) -> Record:
    public = {name: value for name, value in old.items() if name[0] != "_"}
    return {"task": old["_task"], "public": public}


def _tabular(old: Record) -> Record:
    grid = old["_states"]
    states = {"edges": grid.edges, "nodes": grid.midpoints, "counters": grid.counters}
    return _policy(old) | {
        "states": states | {"channel_states": grid.channels},
        "action": {"mode": old["modes"], "p": old["shares"]},
        "needs": None,
    }


def _lookahead(old: Record) -> Record:
    h, nodes = old["_optimum"].h, len(old["_states"].midpoints)
    search = {"h": h, "is_wide": len(old["_search"][0]) > 0}
    bins = int(max(min(nodes / 2, 5 * nodes**0.5), nodes / 4, 12))
    return _tabular(old) | {"bins": bins, "search": search}


def _controller(old: Record) -> Record:
    counters, mode, p, following = old["_controller"]
    tables = {"counters": counters, "action": {"mode": mode, "p": p}, "following": following}
    return _policy(old) | tables


def _over_snr(old: Record) -> Record:
    # Under correlation those policies read the last SNR by a scale that is no longer shown.
    table, is_stale = old["_playbook"], old["_task"].link.correlation
    known = {"grid": table._grid and astuple(table._grid), "means": old.get("_means")}
    return _policy(old) | known | {"solved": {} if is_stale else table._policies}


def _planned(old: Record) -> Record:
    layout = vars(old["_layout"])
    tables = {
        name.lstrip("_"): layout[name] for name in ("nodes", "_layer_of", "_across", "_first")
    }
    tables |= {"edges": layout["channel"].edges, "mode": layout["modes"], "p": layout["asked"]}
    return _policy(old) | {"tables": tables | {"preference": old["_preference"]}}


def _with_method(row: Record) -> Record:
    return {"method": "solved" if row["interval"] is None else "simulated"} | row


def _table(old: Record) -> Record:
    renamed = {"yardstick": "reference", "entrants": "adapters"}
    record = {renamed.get(name, name): value for name, value in old.items()}
    return record | {"rows": [_with_method(row) for row in old["rows"]]}


_BY_CLASS: dict[str, Callable[[Record], Record]] = {
    "Link": _link,
    "Task": _task,
    "Lanes": _lanes,
    "MultiPacketHARQEnv": _single_env,
    "Baseline": _policy,
    "TabularPolicy": _tabular,
    "LookaheadPolicy": _lookahead,
    "ControllerPolicy": _controller,
    "AdaptivePolicy": _over_snr,
    "InformedPolicy": _over_snr,
    "IdealLinkPolicy": lambda old: _policy(old) | {"solved": old.get("_optimum")},
    "PlannedPolicy": _planned,
    "Score": _with_method,
    "Reference": lambda old: {name: old[name] for name in ("task", "conventional_link")},
    "Shown": _table,
}
