import pytest

from harq_gym.interop.logs import Totals


@pytest.fixture
def without_credit(monkeypatch):
    """The recorded counts gave no credit for the packets in flight at an episode's end."""
    monkeypatch.setattr(Totals, "with_packets_in_flight", lambda totals, episode: totals)
