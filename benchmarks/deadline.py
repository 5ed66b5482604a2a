"""The deadline link: every row at two limits, and the saving against load, deadline and fading.

python benchmarks/deadline.py      # about half an hour. A stopped run resumes.

It adds a line to `deadline.jsonl` for each link that the file lacks. Then run `docs/generate.py`.
"""

import json
import time
from pathlib import Path
from typing import Any

import gymnasium as gym

import harq_gym

RESULTS = Path(__file__).with_suffix(".jsonl")
LIMIT = 1e-5
#: The default link, with every baseline.
TABLES: list[dict[str, Any]] = [{"max_outage": 1e-3}, {"max_outage": LIMIT}]
#: One argument changed at a time, with conventional HARQ and the strongest simple rule.
CHANGES: list[dict[str, Any]] = [
    *({"arrival_rate": each} for each in (0.1, 0.3, 0.5, 1.0)),
    *({"deadline": each} for each in (2, 3, 5, 6)),
    *({"fading": "nakagami", "fading_shape": each} for each in (2, 4, 16)),
]


def measured(link: dict[str, Any], baselines: list[str] | None) -> dict[str, Any]:
    env = gym.make("MultiPacketHARQDeadline-v0", **link)
    start = time.process_time()
    harq_gym.solve(env)
    seconds = time.process_time() - start
    rows = harq_gym.compare({}, env, baselines=baselines).rows
    figures = {row["policy"]: {key: row[key] for key in ("energy_db", "outage")} for row in rows}
    return {"link": link, "rows": figures, "solve_seconds": round(seconds)}


if __name__ == "__main__":
    RESULTS.touch()
    done = [json.loads(line)["link"] for line in RESULTS.read_text("utf-8").splitlines()]
    for link in TABLES + [change | {"max_outage": LIMIT} for change in CHANGES]:
        if link not in done:
            line = json.dumps(measured(link, None if link in TABLES else ["need-sized"]))
            print(line, flush=True)
            with RESULTS.open("a", encoding="utf-8") as file:
                print(line, file=file)
