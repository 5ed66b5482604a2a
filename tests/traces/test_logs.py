"""Doubtful logs are refused, and those that only look unusual are read."""

import io
import pickle
import re

import numpy as np
import pyarrow as pa
import pytest
from pyarrow import parquet
from scipy.io import savemat

from harq_gym import InputError, Link

IDLE = [0, 0, 33.1, 0, 34.6, 0, 0, 32.4, 0, 0]
USUAL = [10 + row % 7 for row in range(500)]


def log(header, cells):
    """The SNRs are 10, 11, 12, 10 and so on."""
    return f"{header},SINR\n" + "".join(f"{cell},{10 + at % 3}\n" for at, cell in enumerate(cells))


def column(snrs):
    return "sinr\n" + "".join(f"{snr}\n" for snr in snrs)


def rayleigh_db(mean_db, size, seed=0):
    return mean_db + 10 * np.log10(np.random.default_rng(seed).exponential(size=size))


def levels(*parts):
    """Each part is a level in dB and its number of rows."""
    snrs = np.concatenate([np.full(rows, level) for level, rows in parts])
    return (snrs + np.random.default_rng(0).uniform(-2, 2, snrs.size)).round(1)


def idle_every(period, snrs):
    return np.where(np.arange(len(snrs)) % period, snrs, 0)


@pytest.mark.parametrize(
    ("header", "cells", "message"),
    [
        *((name, [70, 70, 71, 71], f"'{name}' holds 70, 71") for name in ["rnti", "IMSI", "ueId"]),
        ("pci", [1, 2, 3] * 5, "'pci' holds 1, 2, 3"),
        ("cellId,rnti", ["1,70", "1,71", "2,72", "2,72"], "'rnti' holds 70, 71, 72"),
        ("cellId,user", ["1,a", "1,a", "2,b", "2,b"], "'user' holds a, b"),
        ("", ["DL", "UL", "DL"], "holds DL, UL"),
        ("a,b,leg", ["1,2,Downlink"] * 300 + ["1,2,Uplink"], "'leg' holds Downlink, Uplink"),
        ("chan", ["PUSCH", "PDSCH"], "'chan' holds PUSCH, PDSCH"),
    ],
    ids=lambda _: "",
)
def test_several_users_or_directions_are_refused_by_name(series, header, cells, message):
    with pytest.raises(InputError, match=f"{message}.*keep the rows of one"):
        series(log(header, cells))


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("rnti", [70, 70, "NA", 70]),
        ("num_ue", [1, 2, 3]),
        ("pci", [1, 1, 1, 2, 2, 2] * 5),
        ("cellId,rnti", ["1,70", "1,70", "2,71", "2,71"]),
        ("IMSI,RNTI", ["1,70", "1,70", "1,71", "1,71"]),
        ("note", ["stairs up", "stairs down"]),
    ],
    ids=lambda _: "",
)
def test_one_user_is_read_even_across_cells(series, header, cells):
    assert series(log(header, cells)) == ([10 + at % 3 for at in range(len(cells))], "")


def test_the_time_in_a_row_of_totals_does_not_count(series):
    text = "site,t,SNR\nA,0,5\nA,1,6\nA,2,7\nAverage,1,6\n"
    assert series(text, argument="snr_trace")[0] == [5, 6, 7]


def test_a_user_without_an_snr_does_not_count(series):
    assert series("SNR,ue\n5,a\n-,b\n6,a\n")[0] == [5, 6]


@pytest.mark.parametrize(
    "save",
    [
        lambda file, columns: np.savez(file, **columns),
        lambda file, columns: savemat(file, {"log": columns}),
        lambda file, columns: parquet.write_table(pa.table(columns), file),
    ],
    ids=["npz", "mat", "parquet"],
)
@pytest.mark.parametrize(("name", "message"), [("rnti", "'rnti' holds"), ("time", "backwards")])
def test_binary_logs_get_the_same_checks(series, save, name, message):
    save(file := io.BytesIO(), {name: [3, 2, 1], "snr": [5.0, 6, 7]})
    with pytest.raises(InputError, match=message):
        series(file.getvalue(), argument="snr_trace")


CLOCKS = {
    "seconds": lambda t: t / 10,
    "decimal commas": lambda t: f'"{t / 10}"'.replace(".", ","),
    "nanoseconds": lambda t: (1_900_000_000 + t) * 10**9,
    "ISO, into a new year": lambda t: f"{np.datetime64('2029-12-31T23:59:55') + t}Z",
    "with a space": lambda t: str(np.datetime64("2030-01-01T10:00:00.000") + t).replace("T", " "),
    "with points": lambda t: f"2030.01.01_10.{t // 60:02}.{t % 60:02}",
    "day first": lambda t: f"01/02/2030 10:{t // 60:02}:{t % 60:02}",
    "day first, with points": lambda t: f"31.01.30 10:{t // 60:02}:{t % 60:02}",
    "over midnight": lambda t: str(np.datetime64("2030-01-01T23:59:55") + t)[11:],
    "days": lambda t: np.datetime64("2030-01-25") + t,
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_a_trace_is_held_to_its_times_and_a_law_is_not(series, clock):
    def timed(times):
        return log("Timestamp", map(CLOCKS[clock], times))

    backward = timed(range(20)[::-1])
    uneven = timed([*range(10), *range(10, 110, 10)])
    assert series(timed(range(20)), argument="snr_trace") == series(backward) == series(uneven)
    with pytest.raises(InputError, match="backwards in the column 'Timestamp' on lines 3, 4"):
        series(backward, argument="snr_trace")
    with pytest.raises(InputError, match="uneven on lines 13, 14"):
        series(uneven, argument="snr_trace")


@pytest.mark.parametrize(
    "times",
    [
        [0, 1.2, 1.9, 3.1, 5, 6, 7.1],
        [(row + 9) // 10 for row in range(45)],
        [*range(40), *range(50, 70)],
        ["11/02/2030", "12/02/2030", "13/02/2030"],
        ["dawn", "noon", "dusk"],
    ],
    ids=["jitter", "a coarse clock", "a short pause", "day first", "no times"],
)
def test_imperfect_times_are_no_cause_to_refuse(series, times):
    assert len(series(log("t", times), argument="snr_trace")[0]) == len(times)


@pytest.mark.parametrize(
    ("snrs", "message"),
    [
        (IDLE, "7 of 10 values (70%) are exactly 0"),
        ([0] * 20, "(100%)"),
        (idle_every(50, rayleigh_db(5, 400)), "(2%)"),
        (idle_every(4, rayleigh_db(30, 400).round()), "(25%)"),
        (idle_every(3, rayleigh_db(8, 600).round()), "exactly 0"),
        ([0.0] * 30 + list(rayleigh_db(15, 70)), "(30%)"),
        ([31, 33, 0, 32, 30], "(20%)"),
        ([*USUAL, 99, *USUAL], "99 on line 502"),
        ([*USUAL, 50, *USUAL], "50 on line 502"),
        ([*USUAL, *[99] * 200], "99 on lines 502, 503, 504, 505, 506 and 195 more"),
        ([10, -99, 12], "-99 on line 3"),
    ],
    ids=lambda _: "",
)
def test_marks_for_no_reading_are_refused(series, snrs, message):
    with pytest.raises(InputError, match=f"{re.escape(message)}.*write NaN"):
        series(column(snrs))


@pytest.mark.parametrize(
    "snrs",
    [
        levels((35, 500), (5, 500)),
        levels((3, 700), (35, 300)),
        (40 - 30 * np.log10(np.linspace(1, 20, 300))).round(2),
        levels((5, 990), (35, 10)),
        levels((25, 500), (-30, 20), (25, 500)),
        levels((25, 500), (0, 50), (25, 500)).round(),
        [4, 3, 2, 1, *[0] * 40, -1, -2, -1, 0, 0, 1, 3],
        np.repeat([0, 10, 20], 50),
        [12.5] * 20,
    ],
    ids=lambda _: "",
)
def test_changes_of_level_and_blockages_are_read(series, snrs):
    assert series(column(snrs)) == (list(snrs), "")


@pytest.mark.parametrize("to_steps", [np.array, np.round, np.trunc])
@pytest.mark.parametrize("size", [20, 200, 5000])
@pytest.mark.slow
def test_deep_fades_are_read_also_in_whole_db(series, to_steps, size):
    for seed, mean_db in enumerate(range(-5, 30, 4)):
        snrs = to_steps(rayleigh_db(mean_db, size, seed))
        assert series(column(snrs)) == (snrs.tolist(), "")


def test_a_log_that_fades_needs_fading_in_a_new_link_but_not_in_a_stored_one():
    snrs = rayleigh_db(12, 1000)
    for make in (Link, Link(snr_trace=[1, 2]).replace):
        with pytest.raises(InputError, match="add fading='none'"):
            make(snr_trace=snrs)
        assert make(snr_trace=snrs, fading="none").fading == "none"
        link = pickle.loads(pickle.dumps(make(snr_trace=snrs, fading="rayleigh")))
        assert link.replace(rate=2).snr_trace == tuple(snrs)


@pytest.mark.parametrize("rows", [1, 30])
@pytest.mark.parametrize(
    ("banner", "row"),
    [
        ("---Signal---|---DL---\npci rsrp | mcs snr\n", "3 -80 | 20 {}\n"),
        ("ue snr\n", "a1 {}\n"),
        ("Drive test\ndir,SINR\n", "DL,{}\n"),
    ],
)
def test_a_repeated_banner_is_refused(series, banner, row, rows):
    with pytest.raises(InputError, match=r"repeated header|keep one header"):
        series(banner + row.format(5) * rows + banner + row.format(15) * rows)


def test_two_stray_quotes_hide_no_rows(series):
    with pytest.raises(InputError, match="unmatched quote"):
        series('SNR,site\n1,roof\n2,"\n3,"\n4,yard\n')


@pytest.mark.parametrize(
    "text",
    [
        '{"device":"a","rx":[{"rssi":-71,"snr":9.5}]}\n' * 3,
        '{"t": 1, "snr": 9.5, "x": 2}\n' * 3,
        '[\n  {\n    "snr": 9.5\n  },\n  {\n    "snr": 7.5\n  }\n]\n',
        '{"snr": [9.5, 7.5, 8, 3, 4, 5, 6, 7, 8, 9]}',
        "[9.5, 7.5, 8, 3]",
    ],
)
def test_json_is_called_json_and_sent_to_an_array(series, text):
    with pytest.raises(InputError, match=r"it is JSON.*as an array"):
        series(text)
