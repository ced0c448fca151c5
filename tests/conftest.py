import os
from pathlib import Path

import pytest
from hypothesis import Phase, settings

from ampbench.instruments.drivers.scalar.catalogue import shipped

# Without shrinking, which would take minutes on a test that runs a plan.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=30,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's recordings and files, beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not folder.is_dir():
        pytest.skip("the reference material is not in ../shared")
    return folder


@pytest.fixture(autouse=True)
def no_needless_pauses(request, monkeypatch):
    """Take the waits for real hardware out of the shipped profiles, but for `real_pauses`."""
    if "real_pauses" in request.fixturenames:
        return
    for name, profile in shipped().items():
        waits = profile.quirks.pause_s or profile.quirks.preset_s
        if waits and name != "siglent-spd3303x":  # whose emulator loses a command that comes early
            quirks = profile.quirks.model_copy(update={"pause_s": 0.0, "preset_s": 0.0})
            monkeypatch.setitem(shipped(), name, profile.model_copy(update={"quirks": quirks}))


@pytest.fixture
def real_pauses():
    """Keep every shipped profile as it is."""


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome = "failed"
        report.longrepr = f"A skip is a failure in CI: {report.longrepr}"
    return report
