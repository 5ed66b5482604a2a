"""From the records of format 2, which commit 50352cc pickled, to those of format 3."""

from typing import Any

from harq_gym._runtime import Record
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT
from harq_gym.mdp.adaptation.sampled_csi import Cells


def to_format_3(empty: Any, record: Record) -> Record:
    name = type(empty).__name__
    if name in ("RateTablePolicy", "BeliefTablePolicy"):
        return _table(record)
    if name == "OllaPolicy":
        return record | {"public": record["public"] | {"sized_by": "rate", "back_off": 0.0}}
    if name == "Comparison":
        return _comparison(record)
    return record


def _table(record: Record) -> Record:
    """Its reports and estimates had no classes of the spread."""
    nodes = {"reports": record["reports"], "estimates": record.get("estimates", record["reports"])}
    return record | {name: Cells.without_classes(each)._asdict() for name, each in nodes.items()}


def _comparison(record: Record) -> Record:
    """Its gap closed took no heed of a limit on outage, and its notes must go on saying so."""
    record = {"_time_limit": USUAL_TIME_LIMIT} | record
    conditions = list(record.get("_conditions", ()))
    if (limit := record.pop("_max_outage", None)) is not None:
        conditions.append(
            f"The best policy and any tuned OLLA were held to an outage of {limit:g}. Gap closed "
            "runs to the best policy without that limit."
        )
        if beyond := [row["policy"] for row in record["rows"] if row["outage"] > limit]:
            conditions.append(f"Over the limit: {', '.join(beyond)}.")
    return record | {"_conditions": conditions, "_lacks_best": record["reference"].lacks_best}
