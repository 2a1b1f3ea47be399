"""The lock on a file system that has no flock."""

import errno
import fcntl
import subprocess
import sys
import threading

import pytest

import fermiq_jax as fq
from fermiq_jax.store import lock

WITHOUT_FLOCK = """
import errno, fcntl, sys
def flock(*_):
    raise OSError(errno.ENOSYS, "Function not implemented")
fcntl.flock = flock
from fermiq_jax.cli.app import main
main()
"""


@pytest.fixture(autouse=True)
def no_flock(monkeypatch):
    def flock(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    monkeypatch.setattr(fcntl, "flock", flock)


@pytest.mark.slow
def test_a_run_locks_and_resumes_after_a_kill(tmp_path, fermiq):
    (tmp_path / "c.yaml").write_text("modes: 1\nestimate: q_norm\ncheckpoint_seconds: 0")
    words = "run", "c.yaml", "--out", "o", "--resume", "--set"
    endless = [sys.executable, "-c", WITHOUT_FLOCK, *words, "samples=1e14", "--set", "batch=64"]
    with subprocess.Popen(endless, stderr=subprocess.DEVNULL) as first:
        try:
            while not (tmp_path / "o" / "checkpoint.npz").exists():
                assert first.poll() is None
                threading.Event().wait(0.02)
            assert "another run is writing" in fermiq(*words, "samples=1e7").stderr
        finally:
            first.kill()
    assert fermiq(*words, "samples=1e7").exit_code == 0
    assert fq.load("o").estimates.q_norm.samples == 10**7


def test_a_silent_owner_on_another_host_is_displaced_and_learns_of_it(tmp_path, monkeypatch):
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.02)
    (tmp_path / "lock").write_text("node7/pid:[1] 123 abcd 17")
    with lock.locked(tmp_path / "lock") as check:
        check()
        (tmp_path / "lock").write_text("node8/pid:[1] 456 ef01 ")
        with pytest.raises(OSError, match="taken over"):
            check()
    assert (tmp_path / "lock").read_text().startswith("node8")
