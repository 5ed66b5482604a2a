"""A row of the results in words, for the terminal, the report and Markdown alike."""

from typing import Any


def cells(row: dict[str, Any]) -> dict[str, str]:
    steps = row["steps"]
    return {
        "runs": str(row["runs"]),
        **_estimate("gap_closed", row["gap_closed"], "z.1%"),
        **_estimate("throughput", row["throughput"], ".4f"),
        "outage": f"{row['outage']['iqm']:.4f}",
        "steps": f"{steps / 1e6:.2f}M" if steps >= 1e6 else f"{steps / 1e3:.0f}k",
        "wall_seconds": f"{row['wall_seconds']:.0f}",
        "cpu_seconds": f"{row['cpu_seconds']:.0f}",
    }


def _estimate(name: str, estimate: dict[str, Any] | None, spec: str) -> dict[str, str]:
    value, interval = "unknown", "-"
    if estimate:
        value = format(estimate["iqm"], spec)
        if estimate["low"] is not None:
            interval = f"{estimate['low']:{spec}} to {estimate['high']:{spec}}"
    return {name: value, f"{name}_interval": interval}
