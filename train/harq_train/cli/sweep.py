"""`harq-gym sweep`."""

from argparse import Namespace
from pathlib import Path

import harq_gym
from harq_gym._runtime import as_csv
from harq_gym.scoring import Sweep, compiling_ahead
from harq_train.cli import flags
from harq_train.cli.policies import by_name, line_up_beside_baselines, tell_remarks
from harq_train.cli.scorecard import shown, task_as_json
from harq_train.cli.terminal import Answer, working

_CSV_COLUMNS = (
    "snr_db", "policy", "kind", "rate", "throughput", "outage", "reward", "gap_closed",
    "error", "exact", "upper_bound", "ergodic_capacity", "method", "bler",
)  # fmt: skip


@compiling_ahead()
def run(args: Namespace) -> Answer:
    snrs = [value for word in args.snr_db for value in word]
    given = {name: value for name, value in flags.env_kwargs(args).items() if name != "snr_db"}
    with working("Loading"):
        task, contenders = line_up_beside_baselines(args, given, any_snr=True)
    tables = [] if args.csv in (None, "-") else [Path(args.csv)]
    tables += [args.out / "sweep.csv"] if args.out else []
    for path in tables:
        path.parent.mkdir(parents=True, exist_ok=True)  # fail now, not after the solves
    with working("Sweeping"):
        sweep = harq_gym.sweep(by_name(contenders), task, snrs, best_rate=args.best_rate)
    tell_remarks(contenders)

    text, figures = _as_csv(sweep), []
    if args.out:
        from harq_gym.plots import style

        for kind in ("throughput", "outage"):
            figures.append(args.out / f"{kind}.png")
            style.save(sweep.plot(kind), figures[-1])
    for path in tables:
        path.write_text(text, encoding="utf-8", newline="")
    data = task_as_json(task)
    data["env_kwargs"].pop("snr_db")
    data |= {"rows": sweep.rows, "figures": list(map(str, figures))}
    written = [f"Wrote {path}" for path in (*tables, *figures)]
    return Answer(data, [*shown(sweep.table()), *written], raw=text if args.csv == "-" else None)


def _as_csv(sweep: Sweep) -> str:
    return as_csv(_CSV_COLUMNS, ([row.get(key) for key in _CSV_COLUMNS] for row in sweep.rows))
