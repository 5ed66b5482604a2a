"""`harq-gym sweep`."""

from argparse import Namespace

import harq_gym
from harq_train.cli import flags
from harq_train.cli.policies import by_name, line_up_beside_baselines, tell_remarks
from harq_train.cli.scorecard import csv_files, shown, task_as_json
from harq_train.cli.terminal import Answer, working


def run(args: Namespace) -> Answer:
    snrs = [value for word in args.snr_db for value in word]
    given = {name: value for name, value in flags.env_kwargs(args).items() if name != "snr_db"}
    with working("Loading"):
        task, contenders = line_up_beside_baselines(args, given, any_snr=True)
    tables = csv_files(args)
    if args.out:
        args.out.mkdir(parents=True, exist_ok=True)  # fail now, not after the solves
        tables.append(args.out / "sweep.csv")
    with working("Sweeping"):
        sweep = harq_gym.sweep(by_name(contenders), task, snrs, **flags.table_options(args))
    tell_remarks(contenders)

    for path in tables:
        sweep.to_csv(path)
    figures = []
    if args.out:
        from harq_gym.plots import style

        for kind in ("throughput", "outage"):
            figures.append(args.out / f"{kind}.{args.format}")
            style.save(sweep.plot(kind), figures[-1])
    data = task_as_json(task)
    data["env_kwargs"].pop("snr_db")
    data |= {"rows": sweep.rows, "figures": list(map(str, figures))}
    written = [f"Wrote {path}" for path in (*tables, *figures)]
    raw = sweep.to_csv() if args.csv == "-" else None
    return Answer(data, [*shown(sweep.table()), *written], raw=raw)
