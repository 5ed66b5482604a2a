"""Rows of measurements, picked by their values and saved as CSV."""

import csv
from pathlib import Path
from typing import Any

import numpy as np

from harq_gym.link import Array
from harq_train.paper.measurements import Row


class Table(list[Row]):
    def where(self, **wanted: Any) -> "Table":
        return Table(row for row in self if wanted.items() <= row.items())

    def column(self, name: str) -> Array:
        return np.array([row[name] for row in self])

    def save(self, path: Path) -> None:
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, list(dict.fromkeys(key for row in self for key in row)))
            writer.writeheader()
            for row in self:
                writer.writerow(
                    {key: f"{x:.7g}" if isinstance(x, float) else x for key, x in row.items()}
                )
