"""Units, and columns that are no SNR."""

import numpy as np
import pytest

from harq_gym import InputError
from harq_gym.traces import read_snr_series
from harq_gym.traces.linear_shape import look_linear

pytestmark = pytest.mark.slow

NS3_DOWNLINK = "% time\tcellId\tIMSI\tRNTI\trsrp\tsinr\tComponentCarrierId\n" + "".join(
    f"0.{row}\t1\t1\t1\t2.7e-13\t{sinr}\t0\n" for row, sinr in enumerate([10, 1, 100])
)


def column(name, values):
    return "".join(f"{value}\n" for value in [name, *values])


def forms(name, values):
    """As a lone column, and as a table's."""
    return [column(name, values), column(f"t\t{name}", [f"0.5\t{value}" for value in values])]


@pytest.mark.parametrize(
    "name",
    [
        *["SNR (linear)", "sinrLinear", "snr_lin", "SNRlin", "LinearSINR", "SINR [lin]"],
        *["sinr_linear_est", "SNR (lineal)"],
        *["SNR, linear", "SNR (linear scale)", "snr_ratio", "SNR (linear, not dB)", "SNR (W/W)"],
    ],
)
def test_a_name_that_says_linear_is_converted(series, name):
    for text in forms(name, [10, 1, 100]):
        assert series(text) == series(text, unit="linear") == ([10, 0, 20], "")
        with pytest.raises(InputError, match="snr_unit='db' contradicts the name"):
            series(text, unit="db")


@pytest.mark.parametrize("name", ["SINR(dB)", "sinrDb", "SNRdB", "linear receiver SNR in dB"])
def test_a_name_that_says_db_is_not(series, name):
    for text in forms(name, [10, 1, 12]):
        assert series(text) == series(text, unit="dB") == ([10, 1, 12], "")
        with pytest.raises(InputError, match="snr_unit='linear' contradicts the name"):
            series(text, unit="linear")


@pytest.mark.parametrize(
    "name", ["SNR", "signal-to-noise ratio", "uplink_sinr", "sinr_from_cqi", "SNR at 23 dBm"]
)
def test_snr_unit_decides_where_the_name_does_not_say(series, name):
    for text in forms(name, [10, 1, 10]):
        assert series(text) == ([10, 1, 10], "")
        assert series(text, unit="linear") == ([10, 0, 10], "")


def test_a_row_of_units_counts_as_the_name(series):
    assert series("t,SNR\ns,linear\n0,10\n1,100\n") == ([10, 20], "")
    assert series("SNR\n(linear)\n10\n100\n") == ([10, 20], "")
    assert series("SNR, linear\n10,0\n100,0\n") == ([10, 20], "")


def test_linear_values_at_and_beyond_the_edges(series):
    snrs, warning = series("snr_lin\n10\n0\n2147483647\n")
    assert snrs == [10, -100]
    assert warning.endswith("missing, on line 4")
    with pytest.raises(InputError, match=r"'1,234' on line 3 may have .* one of thousands"):
        series('snr_lin\n9\n"1,234"\n')
    with pytest.raises(InputError, match=r"-3 on line 3 is outside 0 to 1e\+10"):
        series("snr_lin\n10\n-3\n")
    with pytest.raises(InputError, match=r"250 on line 3 is outside.*snr_unit='linear'"):
        series("SNR\n10\n250\n")
    with pytest.raises(InputError, match="snr_unit must be one of 'db', 'linear'"):
        series("1\n", unit="watts")


@pytest.mark.parametrize(
    "name",
    [
        *[
            "CQI",
            "CQI_1",
            "wbCqi",
            "nr_ssRsrp",
            "RSRP (dBm)",
            "RSRQ (dB)",
            "RSSI",
            "level_dBm",
            "SNR [dBm]",
        ],
        *["dl_mcs", "Eb/N0", "time (s)", "pusch_snrx10", "SNR (0.1 dB)", "power (mW)"],
    ],
)
def test_a_column_that_names_itself_as_something_else_is_refused(series, name):
    lone, table = forms(name, [7, 9, 12])
    for arguments in [
        (lone,),
        ("Run A\n# " + lone,),
        (table, name),
        (table, 1),
        (lone, None, "db"),
    ]:
        with pytest.raises(InputError, match="is not an SNR"):
            series(*arguments)


@pytest.mark.parametrize(
    "text",
    [
        NS3_DOWNLINK,
        "# unit: linear\nt,SNR\n0,10\n1,1\n2,100\n",
        "SNR,unit\n10,linear\n1,linear\n100,linear\n",
    ],
)
def test_a_unit_that_the_file_gives_elsewhere_is_used(series, text):
    assert series(text) == series(text, unit="linear") == ([10, 0, 20], "")


def test_another_columns_unit_is_not(series):
    assert series("SNR,snr_linear\n10,10\n20,100\n") == ([10, 20], "")


@pytest.mark.parametrize("header", ["Linear array test\nSNR", "SNR [-]", "snr_linear_mmse"])
def test_a_mere_hint_of_linear_values_needs_snr_unit_unless_one_is_negative(series, header):
    with pytest.raises(InputError, match="pass snr_unit='linear' or 'db'"):
        series(column(header, [10, 20]))
    assert series(column(header, [10, 20]), unit="db") == ([10, 20], "")
    assert series(column(header, [10, -2])) == ([10, -2], "")


@pytest.mark.parametrize("header", ["SNR", "# Rayleigh fading at 10 dB"])
@pytest.mark.parametrize("seed", range(3))
def test_unlabelled_rayleigh_snrs_are_refused_only_when_linear(series, header, seed):
    linear = np.random.default_rng(seed).exponential(10, 500)
    with pytest.raises(InputError, match="snr_unit='linear'"):
        series(column(header, linear))
    assert series(column(header, linear), unit="linear")[0] == pytest.approx(10 * np.log10(linear))
    in_db = 10 * np.log10(linear) + 30
    assert series(column(header, in_db)) == (in_db.tolist(), "")


def rice(rng, k_factor, size):
    gains = np.sqrt(2 * k_factor) + rng.normal(size=size) + 1j * rng.normal(size=size)
    return np.abs(gains) ** 2 / (2 * k_factor + 2)


def slow(rng, size):
    """Shadowing of 1 dB that takes about ten rows to change."""
    return np.convolve(rng.normal(size=size + 19), np.ones(20), "valid") / np.sqrt(20)


LINEAR_LOGS = {
    "30 rows of Rayleigh": lambda rng: rng.exponential(10, 30),
    "the same, sorted": lambda rng: np.sort(rng.exponential(10, 30)),
    "Nakagami 4": lambda rng: rng.gamma(4, 10 / 4, 200),
    "Rice 10": lambda rng: 10 * rice(rng, 10, 600),
    "1 dB of shadowing": lambda rng: 10 ** rng.normal(1, 0.1, 600),
}
DB_LOGS = {
    "8 rows": lambda rng: rng.normal(15, 5, 8),
    "a drive": lambda rng: 18 + 5 * slow(rng, 200),
    "a phone at rest": lambda rng: rng.normal(5, 1, 300).round(),
    "Rayleigh": lambda rng: 30 + 10 * np.log10(rng.exponential(size=30)),
    "uniform": lambda rng: rng.uniform(0, 30, 500),
    "two levels": lambda rng: rng.normal(6, 1, 300) + 15 * (rng.random(300) < 0.3),
    "away from a mast": lambda rng: 45 - 30 * np.log10(np.linspace(1, 20, 50)) + slow(rng, 50),
}


@pytest.mark.parametrize("kind", [*LINEAR_LOGS, *DB_LOGS])
def test_the_shape_tells_linear_logs_from_those_in_db(kind):
    rng = np.random.default_rng(0)
    share = np.mean([look_linear((LINEAR_LOGS | DB_LOGS)[kind](rng)) for _ in range(50)])
    assert share >= 0.85 if kind in LINEAR_LOGS else share <= 0.02


@pytest.mark.parametrize(
    "snrs",
    [
        [3.2, 25.1, 0.4, 8.8, 14.0, 1.9, 41.3, 6.0],
        [0.31, 0.12, 0.8, 0.05, 1.4, 0.22],
        np.random.default_rng(0).gamma(8, 10 / 8, 1000),
    ],
    ids=["short", "below 1", "mild fading"],
)
def test_short_or_mild_linear_files_need_snr_unit(series, snrs):
    with pytest.raises(InputError, match="pass snr_unit='linear' or 'db'"):
        series(column("SNR", snrs))
    assert series(column("SNR", snrs), unit="db") == (list(snrs), "")


def test_a_file_whose_name_says_linear_needs_snr_unit(tmp_path):
    (path := tmp_path / "snr_linear.txt").write_text("10\n100\n")
    with pytest.raises(InputError, match="pass snr_unit='linear' or 'db'"):
        read_snr_series(path)
    assert read_snr_series(path, unit="linear").tolist() == [10, 20]
