"""How long large SNR files take to load. It writes about 1 GB to the temporary folder."""

import tempfile
from pathlib import Path

import numpy as np
from fresh_process import measure

ROWS_PER_PIECE = 100_000


def files() -> dict[str, tuple[str, list[str], int]]:
    """Each file's header, a piece of its rows, and how often that piece repeats."""
    snrs = np.random.default_rng(0).normal(12, 7, ROWS_PER_PIECE)
    header = ",".join(["SNR", *(f"other{column}" for column in range(25))])
    table = [f"{snr:.0f}{',-97' * 25}" for snr in snrs]
    spaced = [f"{index / 1000} 1 {snr:.4f}" for index, snr in enumerate(snrs)]
    return {
        "10 million rows, one column": ("SNR", [f"{snr:.6f}" for snr in snrs], 100),
        "10 million rows, 26 columns": (header, table, 100),
        "10 million rows, 3 columns separated by spaces": ("% time rnti sinr", spaced, 100),
    }


if __name__ == "__main__":
    print("| File | Size | Seconds | Peak memory |\n| --- | --- | --- | --- |")
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "snrs.csv")
        for what, (header, rows, repeats) in files().items():
            with path.open("w") as file:
                file.writelines([header + "\n", *["\n".join(rows) + "\n"] * repeats])
            seconds, megabytes = measure(f"Link(snr_file={str(path)!r})")
            size = path.stat().st_size / 1e6
            print(f"| {what} | {size:.0f} MB | {seconds:.1f} | {megabytes:.0f} MB |", flush=True)
