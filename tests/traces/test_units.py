"""Units, columns that are no SNR, and stray values."""

import math

import numpy as np
import pytest

from harq_gym import InputError
from harq_gym.traces import read_snr_file, read_snr_series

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


@pytest.mark.parametrize("text", [NS3_DOWNLINK, "# unit: linear\nt,SNR\n0,10\n1,1\n2,100\n"])
def test_signs_of_a_linear_column_are_followed_aloud_and_yield_to_snr_unit(series, text):
    snrs, warning = series(text)
    assert snrs == [10, 0, 20]
    assert "read as linear" in warning
    assert series(text, unit="linear") == (snrs, "")
    snrs, warning = series(text, unit="db")
    assert snrs == [10, 1, 100]
    assert "read as dB, as snr_unit says, although" in warning


def test_another_column_or_a_title_does_not_make_the_snrs_linear(series):
    assert series("SNR,snr_linear\n10,10\n20,100\n") == ([10, 20], "")
    snrs, warning = series("Linear array test\nSNR\n10\n20\n")
    assert snrs == [10, 20]
    assert "read as dB, although the file says 'Linear array test'" in warning
    for text in ["SNR [-]\n10\n", "SNR,unit\n10,linear\n", "snr_linear_mmse\n10\n"]:
        assert "read as dB, although" in series(text)[1]


@pytest.mark.parametrize("seed", range(5))
def test_unlabelled_rayleigh_snrs_get_a_warning_only_when_linear(series, seed):
    linear = np.random.default_rng(seed).exponential(3, 500)
    assert "snr_unit='linear'" in series(column("SNR", linear))[1]
    assert series(column("SNR", 10 * np.log10(linear) + 40))[1] == ""


def test_linear_values_at_and_beyond_the_edges(series):
    snrs, warning = series("snr_lin\n10\n0\n2147483647\n")
    assert snrs == [10, -100]
    assert "read as -100 dB on line 3" in warning
    assert "'1,234' on line 3 is read with a decimal comma" in series('snr_lin\n9\n"1,234"\n')[1]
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


def mean_db(values):
    return 10 * math.log10(sum(10 ** (value / 10) for value in values) / len(values))


@pytest.mark.parametrize(
    ("strays", "named"),
    [
        ([99], "99 on line 502 holds 100%"),
        ([50], "50 on line 502 holds 82%"),
        ([99] * 200, "99 or more on lines 502, 503, 504, 505, 506 and 195 more"),
        ([60, 70], "60 or more on lines 502, 503"),
    ],
)
def test_values_that_decide_the_mean_are_kept_and_named(series, strays, named):
    usual = [10 + row % 7 for row in range(1000)]
    values = usual[:500] + strays + usual[500:]
    snrs, warning = series(column("SNR", values))
    assert snrs == values
    assert named in warning
    assert f"from {mean_db(usual):.2f} to {mean_db(values):.2f} dB" in warning


def test_a_low_marker_is_named(series):
    assert "-99 on line 3 is far below" in series("SNR\n10\n-99\n12\n")[1]


def test_honest_fading_has_no_outliers(series):
    rng = np.random.default_rng(0)
    for size in [30, 300, 3000] * 10:
        assert series(column("SNR", 10 * np.log10(rng.exponential(30, size))))[1] == ""
        assert series(column("SNR", rng.normal(12, 6, size)))[1] == ""


def test_both_readers_agree_and_name_their_argument(tmp_path):
    path = tmp_path / "log.csv"
    path.write_text("t,snr_lin\n0,100\n1,\n2,10\n3,100\nTotal,210\n")
    with pytest.warns(UserWarning, match="^snr_trace=.*line 3.*line 6"):
        assert read_snr_series(path, argument="snr_trace").tolist() == [20, 10, 20]
    with pytest.warns(UserWarning, match="^snr_file=.*line 3.*line 6"):
        values, counts, skipped = read_snr_file(path)
    assert (values.tolist(), counts.tolist(), skipped) == ([10, 20], [1, 2], 2)
    with pytest.raises(InputError, match=r"^snr_trace=.*check the path"):
        read_snr_series(tmp_path / "absent", argument="snr_trace")
