"""Our BLER curves beside Sionna's `PHYAbstraction`, and what its tables' AMC owes to what.

python benchmarks/sionna_bler.py      # a minute
"""

import json
from importlib.resources import files
from typing import Any

import numpy as np
import torch
from scipy import stats
from sionna.sys import PHYAbstraction

import harq_gym
from harq_gym.phy import Ldpc
from harq_gym.phy.bler_curves import bler_curves

LINK = harq_gym.Link(code="ldpc", mcs_table=1, max_rounds=1)
CODED: Any = LINK.parts.decoder
SNRS_DB = np.arange(-10, 35, 0.02)
TABLE = json.loads((files("sionna") / "sys/bler_tables/PDSCH_table1.json").read_text())
SIMULATED = TABLE["category"]["1"]["index"]["1"]["MCS"]  # indices from 3, at 15 SNRs and 5 sizes
INDICES = range(3, len(CODED.formats))


def at_target_rate(index: int, bits: int) -> Any:
    """As Sionna's tables take a code block: so many bits, at the index's target code rate."""
    form = CODED.formats[index]
    symbols = round(bits / (form.code_rate * form.bits_per_symbol))
    return bler_curves(Ldpc(bits / symbols, symbols, form.bits_per_symbol))


def theirs(abstraction: Any, index: int) -> Any:
    given = index, 1, 1, CODED.formats[index].information_bits
    snrs = torch.tensor(10 ** (SNRS_DB / 10), dtype=torch.float32)
    return abstraction.get_bler(*(torch.full(snrs.shape, each) for each in given), snrs).numpy()


def amc(blers: Any) -> float:
    mean, rho = 10 ** (LINK.snr_db / 10), 0.9
    reports, variance = stats.expon.ppf(np.arange(0.5, 400) / 400) * mean, mean * (1 - rho**2) / 2
    edges = np.r_[0, 10 ** ((SNRS_DB[1:] - 0.01) / 10), 1e9]
    law = np.diff(stats.ncx2(2, rho**2 * reports[:, None] / variance, scale=variance).cdf(edges))
    return (law @ (1 - blers.T) * np.take(LINK.rates or (), INDICES)).max(axis=1).mean()


def gaps_at_simulated_points() -> Any:
    """In dB, where Sionna's own simulation of 500 or 1000 bits has a BLER from 3% to 97%."""
    gaps = []
    for index in INDICES:
        for bits in (500, 1000):
            entry, ours = SIMULATED[str(index)], at_target_rate(index, bits)
            for snr_db, bler in zip(entry["SNR_db"], entry["CBS"][str(bits)]["BLER"], strict=True):
                gaps += (
                    [10 * np.log10(ours.snrs_for(bler)[0]) - snr_db] if 0.03 < bler < 0.97 else []
                )
    return np.array(gaps)


if __name__ == "__main__":
    gaps = gaps_at_simulated_points()
    print(f"At {len(gaps)} simulated points ours needs {gaps.mean():.2f} dB more than Sionna's,")
    print(f"from {gaps.min():.2f} to {gaps.max():.2f}.\n")
    snrs, abstraction = 10 ** (SNRS_DB / 10), PHYAbstraction()
    unburdened = [at_target_rate(i, CODED.formats[i].information_bits) for i in INDICES]
    curves = {
        "Sionna's tables, interpolated": np.array([theirs(abstraction, i) for i in INDICES]),
        "Ours, at the target code rate": np.array([each.bler(0, snrs) for each in unburdened]),
        "Ours, the real block": bler_curves(CODED).bler(np.array(INDICES)[:, None], snrs),
    }
    at_10 = {name: SNRS_DB[np.argmax(blers <= 0.1, axis=1)] for name, blers in curves.items()}
    print("| BLER curves | dB more at 10% | Its range | AMC, K=1 |\n" + "| --- " * 4 + "|")
    for name, blers in curves.items():
        more = at_10[name] - at_10["Sionna's tables, interpolated"]
        span = f"{more.min():.2f} to {more.max():.2f}"
        print(f"| {name} | {more.mean():.2f} | {span} | {amc(blers):.3f} |")
