"""Our best policies against the strongest simple schedulers, at any loss and at equal loss.

python benchmarks/fair_baseline.py   # two hours of one core; it goes on where it was stopped

Each row of `fair_baseline.jsonl` is one scheduler on one link: tuned or solved on one seed, and
then counted on another. Delete a row to have it measured again. `docs/generate.py` makes
the README's figures from these rows.
"""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import gymnasium as gym
from schedulers import AmiOlla, FixedShareOlla, HindsightOlla

import harq_gym
from harq_gym.interop import stack_of
from harq_gym.policies.olla import OllaPolicy
from harq_gym.scoring.tuned_olla import tuned

RESULTS = Path(__file__).with_suffix(".jsonl")
AMI, ACK = "MultiPacketHARQRate-v0", "MultiPacketHARQRateOneBit-v0"
BITS = {"code": "ldpc", "mcs_table": 1}
NR = BITS | {"redundancy": "nr", "ofdm_symbols": 11}
JAKES = {"doppler": 0.02, "csi_delay": 4, "harq_processes": 8, "cqi_table": 2}
DOPPLERS, DELAYS = (0.002, 0.005, 0.01, 0.05, 0.1, 0.2), (1, 2, 8, 16, 32)
SNRS_DB, CORRELATIONS = (4, 10, 22, 28), (0, 0.6, 0.98, 0.995)
LIMIT = 0.02
BLOCKS, CODED_BLOCKS, SEED = 8_000_000, 1_000_000, 2026


#: By name: the class, and whether its retransmissions share their block.
SCHEDULERS: dict[str, tuple[type[OllaPolicy], bool]] = {
    "whole-block OLLA": (OllaPolicy, False),
    "fixed-share OLLA": (FixedShareOlla, True),
    "sized OLLA": (OllaPolicy, True),
    "OLLA sized by the AMI": (AmiOlla, True),
    "OLLA sized by hindsight": (HindsightOlla, True),
}
WHOLE, FIXED, SIZED, BY_AMI, BY_HINDSIGHT = SCHEDULERS
OURS = "ours"
CONSTANT = "constant rate"  # it ignores the report, and so beats OLLA where the report is useless
PREDICTOR = " + predictor"  # after a scheduler's name: it gets the planner's predictor
PREDICTING = (SIZED + PREDICTOR, BY_HINDSIGHT + PREDICTOR)

#: By name: the environment, its arguments, and the schedulers to count beside our policy.
LINKS: dict[str, tuple[str, dict[str, Any], tuple[str, ...]]] = {
    "ideal, ACK/NACK": (ACK, {}, (CONSTANT, WHOLE, SIZED)),
    "ideal, AMI": (AMI, {}, (BY_AMI,)),
    "NR": (ACK, NR, (CONSTANT, WHOLE, FIXED, SIZED)),
    "any share": (ACK, BITS | {"redundancy": "nr"}, (SIZED,)),
    "AMI": (AMI, BITS, (SIZED, BY_AMI)),
    "Jakes, NR": (ACK, NR | JAKES, (WHOLE, SIZED, FIXED + PREDICTOR, *PREDICTING)),
    "Jakes, ideal, ACK/NACK": (ACK, JAKES, (CONSTANT, WHOLE, SIZED, *PREDICTING)),
    "Jakes, ideal, AMI": (AMI, JAKES, (BY_AMI + PREDICTOR,)),
}
#: More links with ACK/NACK alone, on which only the strongest policies run, under the limit.
OTHER_LINKS: dict[str, dict[str, Any]] = {
    "6 dB, correlation 0.98, 132 symbols": NR
    | {"snr_db": 6, "csi_correlation": 0.98, "blocklength": 132},
    "24 dB, correlation 0.7, table 2": NR | {"snr_db": 24, "csi_correlation": 0.7, "mcs_table": 2},
    **{f"doppler={each}": JAKES | {"doppler": each} for each in DOPPLERS},
    **{f"csi_delay={each}": JAKES | {"csi_delay": each} for each in DELAYS},
    **{f"snr_db={each}": {"snr_db": each} for each in SNRS_DB},
    **{f"csi_correlation={each}": {"csi_correlation": each} for each in CORRELATIONS},
    "Jakes, any share": BITS | JAKES | {"redundancy": "nr"},
    "9 dB, Doppler 0.008, delay 6, period 5, 16 processes, CQI table 1": NR
    | {"snr_db": 9, "doppler": 0.008, "csi_delay": 6, "csi_period": 5}
    | {"harq_processes": 16, "cqi_table": 1},
}


def cases() -> Iterator[dict[str, Any]]:
    for link, (env_id, arguments, schedulers) in LINKS.items():
        for max_outage in (None, LIMIT):
            for scheduler in (*schedulers, OURS):
                yield _case(link, env_id, arguments, scheduler, max_outage)
    for link, arguments in OTHER_LINKS.items():
        strongest = PREDICTING if "doppler" in arguments else (SIZED,)
        for scheduler in (*strongest, CONSTANT, OURS):
            yield _case(link, ACK, arguments, scheduler, LIMIT)


def _case(
    link: str, env_id: str, arguments: dict[str, Any], scheduler: str, max_outage: float | None
) -> dict[str, Any]:
    return {
        "link": link,
        "scheduler": scheduler,
        "max_outage": max_outage,
        "env_id": env_id,
        "env_kwargs": arguments,
    }


def best_constant_rate(env: Any, max_outage: float | None, blocks: int) -> float:
    """Return the one rate at which conventional HARQ earns most, within the limit on loss."""
    earned = {}
    for rate in env.unwrapped.link.rates:
        policy = harq_gym.fixed_policy(env, "1p", rate=rate)
        score = harq_gym.simulate(policy, env, blocks, SEED + 1, use_regret=False)
        if max_outage is not None and score.outage > max_outage:
            break  # higher rates lose still more
        earned[rate] = score.throughput
    return max(earned, key=earned.__getitem__)


def measured(case: dict[str, Any]) -> dict[str, Any]:
    env = gym.make(case["env_id"], **case["env_kwargs"])
    blocks = CODED_BLOCKS if "code" in case["env_kwargs"] else BLOCKS
    if case["scheduler"] == OURS:
        best = harq_gym.solve(env, max_outage=case["max_outage"])
        policy, settings = best.policy, {"loss_penalty": best.loss_penalty}
    elif case["scheduler"] == CONSTANT:
        settings = {"rate": best_constant_rate(env, case["max_outage"], blocks // 16)}
        policy = harq_gym.fixed_policy(env, "1p", rate=settings["rate"])
    else:
        kind, sized = SCHEDULERS[case["scheduler"].removesuffix(PREDICTOR)]
        has_predictor = case["scheduler"].endswith(PREDICTOR)
        # These come so near to our policies that the last tenths of a percent count.
        thorough = issubclass(kind, AmiOlla)
        policy = tuned(kind, stack_of(env), sized, case["max_outage"], has_predictor, thorough)
        olla = policy.policy if has_predictor else policy
        tuned_names = "target_bler", "step_db", "retransmission"
        settings = {name: getattr(olla, name) for name in tuned_names}
    # Slow fading makes a plain count noisy. Its control variate is the capacity, and no model.
    fades_slowly = "doppler" in case["env_kwargs"]
    score = harq_gym.simulate(policy, env, blocks, SEED, use_regret=fades_slowly)
    names = "throughput", "error", "outage", "bler", "delay", "steps"
    return case | {"settings": settings} | {name: getattr(score, name) for name in names}


def main() -> None:
    lines = RESULTS.read_text("utf-8").splitlines() if RESULTS.exists() else []
    done = [json.loads(line) for line in lines]
    for case in cases():
        if not any(case.items() <= row.items() for row in done):
            line = json.dumps(measured(case))
            print(line, flush=True)
            with RESULTS.open("a", encoding="utf-8", newline="\n") as file:
                file.write(line + "\n")


if __name__ == "__main__":
    main()
