"""`harq-gym sweep`."""

from argparse import Namespace

import harq_gym
from harq_gym.any_task import Definition
from harq_train.cli import flags, tasks
from harq_train.cli.policies import by_name, line_up_beside_baselines, tell_remarks
from harq_train.cli.scorecard import csv_files, shown
from harq_train.cli.terminal import Answer, working


def run(args: Namespace) -> Answer:
    given = {name: value for name, value in flags.env_kwargs(args).items() if name != "snr_db"}
    with working("Loading"):
        task, contenders = line_up_beside_baselines(args, given, any_snr=True)
    is_problem = isinstance(task, Definition)
    words = args.snr_db or [flags.numbers("20:40:5" if is_problem else "0:30:2")]
    snrs = [value for word in words for value in word]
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

        for kind in ("energy_db" if is_problem else "throughput", "outage"):
            figures.append(args.out / f"{kind}.{args.format}")
            style.save(sweep.plot(kind), figures[-1])
    data = tasks.as_json(task)
    data["env_kwargs"].pop("snr_db")
    data |= {"rows": sweep.rows, "figures": list(map(str, figures))}
    written = [f"Wrote {path}" for path in (*tables, *figures)]
    raw = sweep.to_csv() if args.csv == "-" else None
    return Answer(data, [*shown(sweep.table()), *written], raw=raw)
