"""What sharing saves on the deadline link, against the load, the deadline and the fading.

python benchmarks/deadline.py      # about half an hour. A stopped run resumes.

It adds a line to `deadline.jsonl` for each link that the file lacks. Then run
`docs/generate.py --draw`.
"""

import json
import time
from pathlib import Path
from typing import Any

from harq_gym.problems import Deadline
from harq_gym.protocol.definition import Definition
from harq_gym.scoring.general.reference import reference_for

RESULTS = Path(__file__).with_suffix(".jsonl")
LIMIT = 1e-5
#: The default link, and then one argument changed at a time.
CHANGES: list[dict[str, Any]] = [
    {},
    *({"arrival_rate": each} for each in (0.02, 0.2, 0.5, 1.0)),
    *({"fading": "nakagami", "fading_shape": each} for each in (2, 4, 16)),
    *({"deadline": each} for each in (2, 3, 5, 6)),
]


def measured(change: dict[str, Any]) -> dict[str, Any]:
    """A baseline that cannot keep the limit has None for its figures."""
    start = time.process_time()
    reference = reference_for(Definition.of(Deadline(**change, max_outage=LIMIT)))
    best = reference.best
    seconds = time.process_time() - start
    figures = {name: reference.figures_of(name) for name in ("conventional", "need-sized")}
    rows = {
        name: each and {"energy_db": each.energy_db, "outage": each.outage}
        for name, each in (figures | {"optimal": best.figures}).items()
    }
    return {"change": change, "rows": rows, "kind": best.kind.name, "solve_seconds": round(seconds)}


if __name__ == "__main__":
    RESULTS.touch()
    done = [json.loads(line)["change"] for line in RESULTS.read_text("utf-8").splitlines()]
    for change in CHANGES:
        if change not in done:
            line = json.dumps(measured(change))
            print(line, flush=True)
            with RESULTS.open("a", encoding="utf-8") as file:
                print(line, file=file)
