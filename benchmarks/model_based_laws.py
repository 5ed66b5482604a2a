"""`model-based` on the four multi-bit tasks with other laws of the SNR. Seeds 0 to 4.

python benchmarks/model_based_laws.py [SNR_FILE]
"""

import os
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from fresh_process import UNCACHED

from harq_agents import recipe
from harq_gym.envs import MULTI_BIT, Task
from harq_gym.scoring import reference_for
from harq_train.benchmark import run_trial
from harq_train.benchmark.intervals import estimate
from harq_train.benchmark.learners import built_in
from harq_train.benchmark.tasks import SEEDS, SPEED_TASKS, TASKS

BLOCKS = 2000


def write_log(path: Path) -> Path:
    """As a phone would log Rayleigh fading under 4 dB of shadowing: in whole decibels."""
    rng = np.random.default_rng(0)
    np.savetxt(path, np.rint(10 * np.log10(rng.exponential(size=5000)) + rng.normal(14, 4, 5000)))
    return path


def gaps_closed(link: dict[str, Any]) -> list[Any]:
    learner = built_in("model-based", recipe("model-based", MULTI_BIT))
    reference = reference_for(Task.from_arguments(MULTI_BIT, **link))
    trials = [run_trial(learner, MULTI_BIT, link, BLOCKS, seed) for seed in SEEDS]
    return [reference.gap_closed(trial["throughput"]) for trial in trials]


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    print("| Law | Blocks | Gap closed | 95% interval | Worst run |\n" + "| --- " * 5 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        log = sys.argv[1] if sys.argv[1:] else write_log(Path(scratch, "log.txt"))
        laws: dict[str, dict[str, Any]] = {
            "Nakagami, m=2": {"fading": "nakagami", "fading_shape": 2},
            "`snr_file`": {"snr_file": log},
        }
        for name, law in laws.items():
            gaps = [gaps_closed(TASKS[task].env_kwargs | law) for task in SPEED_TASKS]
            iqm, low, high = estimate(*gaps)
            figures = f"{iqm:.2%} | {low:.2%} to {high:.2%} | {np.min(gaps):.1%}"
            print(f"| {name} | {BLOCKS:,} | {figures} |", flush=True)
