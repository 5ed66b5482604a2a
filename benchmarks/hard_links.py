"""The links that need refining, and what rounding AMIs down and up would bracket. Two minutes."""

import math
import os
import tempfile
import time
from pathlib import Path

import numpy as np
from fresh_process import UNCACHED

from harq_gym import Grid, Link, evaluate, solve
from harq_gym.envs.task import Task
from harq_gym.link import HEAD_ALONE
from harq_gym.mdp.bellman import Bellman
from harq_gym.mdp.cell_model import CellModel
from harq_gym.mdp.grid import cell_edges
from harq_gym.mdp.model import actions_on
from harq_gym.mdp.policy_iteration import policy_iteration
from harq_gym.mdp.states import States

LINKS: dict[str, dict] = {
    "R=12, SC, 30 dB": {"rate": 12, "joint": "sc", "snr_db": 30},
    "Rician, K-factor 50, 10 dB": {"fading": "rician", "fading_shape": 50, "snr_db": 10},
    "K=8, 2 dB": {"max_rounds": 8, "snr_db": 2},
    "K=8, 2 dB, SC": {"max_rounds": 8, "snr_db": 2, "joint": "sc"},
    "QPSK": {"modulation": "qpsk"},
    "Six measured SNRs": {"snr_file": "six.txt", "snr_unit": "db"},
    "No fading, 8 dB, `decoding_spread=0.2`": {
        "fading": "none", "snr_db": 8, "decoding_spread": 0.2,
    },
}  # fmt: skip


def rounded_optimum(link: Link, cells: int, up: bool) -> float:
    grid = Grid(cells, 48, graded=True)
    edges = cell_edges(link, grid)
    model = CellModel(States(link, edges, edges[1:] if up else np.nextafter(edges[:-1], np.inf)))
    improve = Bellman(model, actions_on(Task(link), grid)).improve
    return policy_iteration(model, improve, HEAD_ALONE.repeated(model.states.size)).gain


if __name__ == "__main__":
    os.environ.update(UNCACHED)
    for modulation in ("gaussian", "qpsk"):  # so that compiling is not timed
        solve(Link(max_rounds=2, fading="none", rate=3, snr_db=4, modulation=modulation))
    print("| Link | Unrefined | Refined | `error` | `evaluate` of its policy | Seconds |")
    print("| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "six.txt").write_text("3.5\n8\n12\n12\n15.25\n21\n")
        for name, arguments in LINKS.items():
            if "snr_file" in arguments:
                arguments["snr_file"] = path
            link = Link(**arguments)
            start = time.process_time()
            best = solve(link)
            seconds = time.process_time() - start
            figures = solve(link, tolerance=math.inf), best, evaluate(best.policy, link)
            plain, refined, earned = (f"{each.throughput:.4f}" for each in figures)
            row = name, plain, refined, f"{best.error:.4f}", earned, f"{seconds:.0f}"
            print(f"| {' | '.join(row)} |", flush=True)

    for cells in (48, 96):
        low, high = (rounded_optimum(Link(), cells, up) for up in (False, True))
        print(f"Rounding down and up on {cells} cells: {low:.4f} to {high:.4f}")
