"""Old module paths and old pickles, and nothing else.

Importing this makes the paths that stored files name importable, and enters the migrations of
pickles in earlier formats. It loads nothing more until one of them is met.
"""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

from harq_gym._runtime import Record
from harq_gym._runtime.pickling import MIGRATIONS

_OLD_MODULES = {
    "": "baselines checks exact waits",
    "baselines.": "adaptive belief_filter belief_mdp bracket bracket_floor controller_policy "
    "export fixed ideal_link lookahead moving multi_bit outage_limit planner playbook policy "
    "solution solving tabular unique_action",
    "baselines.planner.": "chances layout measuring plan policy solution",
    "envs.": "acting unwrapping",
    "exact.": "bellman grid interpolation long_run one_bit policy_iteration quadrature search "
    "states",
    "exact.one_bit.": "controller",
    "policies.": "outer_loop predictor",
    "scoring.": "entrant regret yardstick",
}
_OLD_PATHS = {
    f"harq_gym.{package}{name}" for package, names in _OLD_MODULES.items() for name in names.split()
}


class _OldPaths(MetaPathFinder, Loader):
    def find_spec(self, name: str, *_: Any, **__: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _OLD_PATHS else None

    def exec_module(self, module: ModuleType) -> None:
        def attribute(name: str) -> Any:
            if name.startswith("__"):  # as `inspect` asks of every module
                raise AttributeError(name)
            return import_module("harq_gym._compat.names").find(module.__name__, name)

        module.__getattr__ = attribute  # type: ignore[method-assign]


def _from_attributes(empty: Any, attributes: Record) -> Record:
    from harq_gym._compat.migrations import to_format_1

    return to_format_1(empty, attributes)


def _from_format_1(empty: Any, record: Record) -> Record:
    """Format 2 added fields. Those of links and scores have defaults, and these have none."""
    if type(empty).__name__ in ("RateTablePolicy", "BeliefTablePolicy"):
        return record | {"interpolates_freely": True}
    if type(empty).__name__ == "Lanes":
        return _with_one_process(record)
    if type(empty).__name__ == "OllaPolicy":
        return record | {"public": record["public"] | {"retransmission": None}}
    return record


def _from_format_2(empty: Any, record: Record) -> Record:
    from harq_gym._compat.format_2 import to_format_3

    return to_format_3(empty, record)


def _with_one_process(lanes: Record) -> Record:
    arrays = dict(lanes["arrays"])
    arrays.pop("scratch", None)
    places = arrays.pop("places", lanes["task"].link.snr_db)
    process = {"arrays": arrays, "own_receiver": lanes["own_receiver"]}
    added = {"waiting_obs": [], "biases_db": 0.0, "bias_rngs": {}}
    return lanes | added | {"processes": [process], "places": places, "first_places": places}


sys.meta_path.append(_OldPaths())
MIGRATIONS[0] = _from_attributes
MIGRATIONS[1] = _from_format_1
MIGRATIONS[2] = _from_format_2
