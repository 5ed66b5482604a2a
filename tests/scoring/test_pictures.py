"""What the pictures show can be read off them, whatever the data."""

import numpy as np
import pytest

from harq_gym.plots import rates, sampled, style
from harq_train.benchmark.speed_charts import speed_chart
from harq_train.benchmark.standings import standings_chart


def packets(name, reports_db, rate):
    report_db = np.repeat(reports_db, 50).astype(float)
    return rates.NewPackets(name, report_db, np.repeat(rate, 50), np.ones(len(report_db)))


@pytest.mark.parametrize("cqis_db", [[-9.5, 0, 10, 22.5], [-9.5, -5], [3]])
def test_the_report_below_the_lowest_cqi_stands_beside_the_axis(cqis_db):
    sent = packets("best", [-40, *cqis_db], [0.5, *[2] * len(cqis_db)])
    (axes,) = rates.rates_by_report([sent], sent, "").axes
    left, right = axes.get_xlim()
    assert right - left < max(1.5 * np.ptp(cqis_db), 2)
    assert axes.lines[0].get_xdata().tolist() == cqis_db

    (place,) = {line.get_xdata()[0] for line in axes.lines if list(line.get_ydata()) == [0.5]}
    labels = {label.get_position()[0]: label.get_text() for label in axes.get_xticklabels()}
    assert left < place < cqis_db[0]
    assert labels[place] == "out of\nrange"


def test_a_link_whose_reports_are_all_out_of_range_is_drawn():
    sent = packets("best", [-40], [0.5])
    (axes,) = rates.rates_by_report([sent], sent, "").axes
    assert [label.get_text() for label in axes.get_xticklabels()] == ["out of\nrange"]


def test_a_bar_is_as_long_as_its_share_is_frequent_and_a_small_share_is_no_drop():
    p = np.repeat([0, 0.01, 0.62, 1], [10, 20, 65, 5])
    sample = sampled.Sample("mine", np.ones(100), np.zeros(100), p, np.empty(0))
    (axes,) = sampled.shares_by_counters([sample], "").axes
    lengths = np.array([bar.get_width() for bar in axes.patches])
    assert lengths / lengths.sum() == pytest.approx([0.1, 0.2, 0.65, 0.05])
    assert [text.get_text() for text in axes.texts] == ["0.62: 65%"]


def test_no_figure_of_the_standings_lies_over_a_line_or_an_interval():
    rows = [
        {"task": "k2-ts-10db", "agent": f"agent {gap}", "caveat": None, "over_limit": 0, "runs": 5}
        | {"gap_closed": {"iqm": gap, "low": gap - 0.1, "high": gap + 0.1}}
        for gap in (-3, -0.02, 0.95, 0.999, 1.4)
    ]
    results = {"summary": rows, "tasks": {"k2-ts-10db": {"references": {"simple_policies": {}}}}}
    with style.styled():
        figure = standings_chart(results)
        figure.draw_without_rendering()
    (axes,) = figure.axes
    assert len(axes.texts) == len(rows)
    for text in axes.texts:
        box = text.get_window_extent()
        assert axes.bbox.x1 < box.x0 < box.x1 < figure.bbox.x1


def test_the_speed_chart_owns_up_to_the_ends_of_its_axis_and_explains_its_stars():
    def at(blocks, gap):
        figures = {"iqm": gap, "low": gap, "high": gap}
        return {"blocks": blocks, "gap_closed": figures, "regret": dict.fromkeys(figures, 10)}

    row = {"agent": "mine", "caveat": "it peeks", "over_limit": 0}
    figure = speed_chart([row | {"at": [at(100, -9), at(500, 1)]}], ["mine"], None)
    closed = figure.axes[0]
    labels = {label.get_position()[1]: label.get_text() for label in closed.get_yticklabels()}
    assert [labels[height] for height in closed.lines[0].get_ydata()] == ["≤ -200%", "≥ 99.95%"]
    assert figure.get_supxlabel() == "mine*: it peeks."
