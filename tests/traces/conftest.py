import warnings

import pytest

from harq_gym.traces import read_snr_series


@pytest.fixture
def series(tmp_path):
    """Reads a file with this content. Gives its SNRs, and its warning or an empty string."""

    def series(content, column=None, unit=None, argument="snr_file"):
        path = tmp_path / "snrs"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            snrs = read_snr_series(path, column, unit, argument)
        assert len(caught) <= 1
        return snrs.tolist(), "".join(str(item.message).partition("': ")[2] for item in caught)

    return series
