import pytest

from ampbench.bench.live import controller, switch


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    """Few updates spare the processor, and a busy machine must not pass for a frozen page."""
    monkeypatch.setattr(controller, "_SHORTEST_UPDATE_S", 2.0)
    monkeypatch.setattr(switch, "UNHEARD_S", 600.0)


@pytest.fixture
def no_reports(monkeypatch):
    monkeypatch.setattr(controller, "write_report_apart", lambda *_: "No report.")
