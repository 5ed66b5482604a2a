"""`harq-gym paper`."""

from argparse import Namespace

from harq_train.cli.terminal import Answer, Shown, progress_bar, table, tell
from harq_train.paper.figures import FIGURES
from harq_train.paper.measurements import TARGET
from harq_train.paper.reproduction import reproduce


def run(args: Namespace) -> Answer:
    with progress_bar() as bar:
        counter, begun = bar.add_task("measuring", total=None), set()

        def show(name: str, done: int, total: int) -> None:
            bar.update(counter, completed=done, total=total)
            if bar.disable and name not in begun:
                begun.add(name)
                tell(f"measuring {name.replace('_', ' ')}")

        claims = reproduce(args.out, args.quick, args.jobs, show)
    rows = [[*claim[:3], "yes" if claim.agrees else "NO"] for claim in claims]
    shown: list[Shown] = [
        f"Gains are in dB of SNR at throughput {TARGET}, with R = 4.",
        table(["Claim", "Paper", "Ours", "Agrees"], rows, names=3),
        f"Figures (PNG, PDF) and their data (CSV) are in {args.out}",
    ]
    records = [claim._asdict() for claim in claims]
    return Answer({"claims": records, "figures": list(FIGURES), "out": str(args.out)}, shown)
