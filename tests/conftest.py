import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from clock_cases import FakeClock

# Bit-equality holds at equal thread counts, so every process of a test gets the same one.
os.environ["OMP_NUM_THREADS"] = "1"

# A script's background job ignores Ctrl-C, and the processes that tests interrupt would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

ROOT = Path(__file__).parent.parent
STARTUP = str(ROOT / "tests" / "startup")


@pytest.fixture(scope="session", autouse=True)
def _quick_processes():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PYTHONPATH", STARTUP, prepend=os.pathsep)
        yield


@pytest.fixture
def plain_processes(monkeypatch):
    """Processes collect garbage as a user's do, for a test of their memory or of how they end."""
    others = [folder for folder in os.environ["PYTHONPATH"].split(os.pathsep) if folder != STARTUP]
    monkeypatch.setenv("PYTHONPATH", os.pathsep.join(others))


@pytest.fixture(scope="session")
def shared_data():
    """The folder of third-party samples (traces, photographs), which is not part of the repository."""
    folder = Path(os.environ.get("SPLITWIRE_TEST_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("no sample data; set SPLITWIRE_TEST_DATA")
    return folder


@pytest.fixture(scope="session")
def hub():
    """The Hugging Face hub, or a cache of it."""
    from splitwire.lab.demo.naming import why_unavailable

    if reason := why_unavailable():
        pytest.skip(reason)


@pytest.fixture(autouse=True)
def _private_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SPLITWIRE_CACHE", str(tmp_path / "default-cache"))


@pytest.fixture
def clock(monkeypatch):
    return FakeClock(monkeypatch)


@pytest.fixture
def splitwire(tmp_path):
    """Run the command as a process in a scratch folder. `ok=False` expects a clean refusal."""

    def run(*arguments, ok=True):
        command = [sys.executable, "-m", "splitwire.cli", *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, cwd=tmp_path, timeout=240)
        assert "Traceback" not in done.stderr, done.stderr
        assert (done.returncode == 0) == ok, done.stdout + done.stderr
        return done

    return run
