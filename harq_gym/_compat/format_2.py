"""From the records of format 2, which commit 50352cc pickled, to those of format 3."""

from functools import singledispatch

from harq_gym._compat.free_rate_table import FreeRateTablePolicy
from harq_gym._runtime import Array, Record, Stored
from harq_gym.link.parameters import DEFAULTS, Link
from harq_gym.mdp.adaptation.sampled_csi import Cells
from harq_gym.policies.base import Baseline
from harq_gym.policies.olla import OllaPolicy
from harq_gym.policies.rate_table import BeliefTablePolicy, RateTablePolicy
from harq_gym.scoring.comparison import Comparison

_USUAL_TIME_LIMIT = 1000


@singledispatch
def upgrade(empty: Stored, old: Record) -> Record:
    """Return the record for `empty`, by the function below for the nearest of its classes."""
    return old


@upgrade.register
def _link(empty: Link, old: Record) -> Record:
    """An argument that its release did not have takes its default."""
    return old | {"arguments": DEFAULTS | old["arguments"]}


@upgrade.register
def _policy(empty: Baseline, old: Record) -> Record:
    """It kept no memory of its own between two calls of `predict`."""
    return old | {"kept": None}


@upgrade.register
def _rate_table(empty: RateTablePolicy, old: Record) -> Record:
    if old["interpolates_freely"]:
        empty.__class__ = FreeRateTablePolicy
    return _policy(empty, old) | {"reports": _cells(old["reports"])}


@upgrade.register
def _belief_table(empty: BeliefTablePolicy, old: Record) -> Record:
    return _policy(empty, old) | {name: _cells(old[name]) for name in ("reports", "estimates")}


def _cells(nodes: Array) -> Record:
    """Reports and estimates had no classes of the spread."""
    return Cells.without_classes(nodes)._asdict()


@upgrade.register
def _olla(empty: OllaPolicy, old: Record) -> Record:
    return _policy(empty, old) | {"public": old["public"] | {"sized_by": "rate", "back_off": 0.0}}


@upgrade.register
def _comparison(empty: Comparison, old: Record) -> Record:
    """Its gap closed took no heed of a limit on outage, and its notes must go on saying so."""
    # A table that was first made in an earlier format lacks these.
    old = {"_conditions": [], "_max_outage": None, "_time_limit": _USUAL_TIME_LIMIT} | old
    conditions = list(old["_conditions"])
    if (limit := old.pop("_max_outage")) is not None:
        conditions.append(
            f"The best policy and any tuned OLLA were held to an outage of {limit:g}. Gap closed "
            "runs to the best policy without that limit."
        )
        if beyond := [row["policy"] for row in old["rows"] if row["outage"] > limit]:
            conditions.append(f"Over the limit: {', '.join(beyond)}.")
    return old | {"_conditions": conditions, "_lacks_best": old["reference"].lacks_best}
