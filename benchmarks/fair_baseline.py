"""Our solvers' policies against the strongest simple schedulers, at any loss and at equal loss.

python benchmarks/fair_baseline.py [LINK ...]   # over an hour of one core; it resumes if stopped

Each row of `fair_baseline.jsonl` is one scheduler on one link: tuned or solved on one seed, and
then counted on another. Delete a row to have it measured again. `docs/generate.py` makes
the manual's figures from these rows.
"""

import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym

import harq_gym
from harq_gym.envs import Task
from harq_gym.interop import task_of
from harq_gym.interop.unwrapping import USUAL_TIME_LIMIT
from harq_gym.solvers.baselines import (
    CONSTANT,
    CONVENTIONAL,
    NEED_SIZED_OLLA,
    PREDICTING_OLLA,
    SIZED_OLLA,
    TUNED_OLLA,
    tuned_baseline,
)
from harq_gym.solvers.solving import solve_task

RESULTS = Path(__file__).with_suffix(".jsonl")
AMI = "MultiPacketHARQRate-v0"
ACK = "MultiPacketHARQRateOneBit-v0"
BITS = {"code": "ldpc", "mcs_table": 1}
NR = BITS | {"redundancy": "nr", "ofdm_symbols": 11}
JAKES = {"doppler": 0.02, "csi_delay": 4, "harq_processes": 8, "cqi_table": 2}
# NR reports a CQI every 4 slots at most, from the table that goes with the MCS table.
JAKES_NR = NR | JAKES | {"csi_period": 4, "cqi_table": 1}
DOPPLERS = (0.002, 0.005, 0.01, 0.05, 0.2)
DELAYS = (1, 2, 8, 16, 32)
SNRS_DB = (4, 10, 22, 28)
CORRELATIONS = (0, 0.6, 0.98, 0.995)
LIMIT = 0.02
BLOCKS = 4_000_000
CODED_BLOCKS = 1_000_000
SEED = 2026

OURS = "ours"
#: The rows of `compare` that can be the strongest, without and with channel memory.
STRONGEST = (SIZED_OLLA, NEED_SIZED_OLLA)
PREDICTING = (PREDICTING_OLLA, NEED_SIZED_OLLA)

Link = tuple[str, dict[str, Any], tuple[str, ...]]
#: By name: the environment, its arguments, and the baselines to count under the limit.
LINKS: dict[str, Link] = {
    "Jakes, NR": (ACK, JAKES_NR, (TUNED_OLLA, SIZED_OLLA, *PREDICTING)),
    "NR": (ACK, NR, (CONSTANT, TUNED_OLLA, *STRONGEST)),
    "AMI": (AMI, BITS, (NEED_SIZED_OLLA,)),
    "ideal, ACK/NACK": (ACK, {}, (CONSTANT, *STRONGEST)),
    "ideal, AMI": (AMI, {}, (NEED_SIZED_OLLA,)),
    "Jakes, ideal, ACK/NACK": (ACK, JAKES, (CONSTANT, *PREDICTING)),
    "Jakes, ideal, AMI": (AMI, JAKES, (NEED_SIZED_OLLA,)),
    "Jakes, ideal, period 20": (ACK, JAKES | {"doppler": 0.01, "csi_period": 20}, PREDICTING),
}
#: On these links the strongest baselines also run with no limit.
WITHOUT_LIMIT = {
    "Jakes, NR": (NEED_SIZED_OLLA,),
    "NR": STRONGEST,
    "ideal, ACK/NACK": STRONGEST,
    "ideal, AMI": (NEED_SIZED_OLLA,),
    "Jakes, ideal, ACK/NACK": (NEED_SIZED_OLLA,),
    "Jakes, ideal, AMI": (NEED_SIZED_OLLA,),
}
IN_TABLES = tuple(LINKS)
#: The README's rival. Searches for its settings end a few tenths of a percent apart, so it gets
#: the best settings that several searches found.
HEADLINE = "Jakes, NR", NEED_SIZED_OLLA, LIMIT
HEADLINE_SETTINGS = {
    "target_bler": 0.272,
    "step_db": 0.0142,
    "retransmission": 4.2,
    "back_off": 0.451,
}
# The links of the two pictures.
for doppler in DOPPLERS:
    LINKS[f"doppler={doppler}"] = (ACK, JAKES | {"doppler": doppler}, (CONSTANT, *PREDICTING))
for delay in DELAYS:
    LINKS[f"csi_delay={delay}"] = (ACK, JAKES | {"csi_delay": delay}, (CONSTANT, *PREDICTING))
for snr_db in SNRS_DB:
    LINKS[f"snr_db={snr_db}"] = (ACK, {"snr_db": snr_db}, (CONSTANT, *STRONGEST))
for rho in CORRELATIONS:
    LINKS[f"csi_correlation={rho}"] = (ACK, {"csi_correlation": rho}, (CONSTANT, *STRONGEST))


def cases(link: str) -> Iterator[dict[str, Any]]:
    env_id, arguments, baselines = LINKS[link]
    by_limit: dict[float | None, tuple[str, ...]] = {LIMIT: baselines}
    if link in WITHOUT_LIMIT:
        by_limit[None] = WITHOUT_LIMIT[link]
    for max_outage, names in by_limit.items():
        for scheduler in (*names, OURS):
            which = {"link": link, "scheduler": scheduler, "max_outage": max_outage}
            yield which | {"env_id": env_id, "env_kwargs": arguments}


def policy_of(case: dict[str, Any], task: Task) -> tuple[Any, str]:
    """Return the policy and its settings. Ours is the solver's own, even where a rival beats it."""
    scheduler = case["scheduler"]
    if scheduler == OURS:
        best = solve_task(task, rivals=(CONVENTIONAL,))
        return best.policy, f"{best.kind}, loss_penalty={best.loss_penalty:.3g}"
    if (case["link"], scheduler, case["max_outage"]) == HEADLINE:
        policy = harq_gym.olla_policy(task, sized_by="need", predictor=True, **HEADLINE_SETTINGS)
        return policy, repr(policy)
    # The strongest rivals come so near to our policies that the last tenths of a percent count.
    strongest = PREDICTING if "doppler" in case["env_kwargs"] else STRONGEST
    effort = 2 if case["link"] in IN_TABLES and scheduler in strongest else 1
    policy = tuned_baseline(scheduler, task, USUAL_TIME_LIMIT, effort).policy
    return policy, repr(policy)


def measured(case: dict[str, Any]) -> dict[str, Any]:
    env = gym.make(case["env_id"], max_outage=case["max_outage"], **case["env_kwargs"])
    policy, settings = policy_of(case, task_of(env))
    blocks = CODED_BLOCKS if "code" in case["env_kwargs"] else BLOCKS
    # Slow fading makes a plain count noisy. Its control variate is the capacity, and no model.
    fades_slowly = "doppler" in case["env_kwargs"]
    score = harq_gym.simulate(policy, env, blocks, SEED, use_regret=fades_slowly)
    names = "throughput", "error", "outage", "bler", "delay", "steps"
    return case | {"settings": settings} | {name: getattr(score, name) for name in names}


def main() -> None:
    lines = RESULTS.read_text("utf-8").splitlines() if RESULTS.exists() else []
    done = [json.loads(line) for line in lines]
    for link in sys.argv[1:] or LINKS:
        for case in cases(link):
            if not any(case.items() <= row.items() for row in done):
                line = json.dumps(measured(case))
                print(line, flush=True)
                with RESULTS.open("a", encoding="utf-8", newline="\n") as file:
                    file.write(line + "\n")


if __name__ == "__main__":
    main()
