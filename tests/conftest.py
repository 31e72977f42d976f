import os

import pytest
import torch

if "PYTEST_XDIST_WORKER" in os.environ:
    # The test processes share the cores; tests of threading ask for more.
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def osga(tmp_path, monkeypatch, capsys):
    """Runs the command in this process, in an empty folder; gives its status, output and error output."""
    from restoration.cli import run

    monkeypatch.chdir(tmp_path)

    def command(*words):
        capsys.readouterr()
        status = run([str(word) for word in words])
        return status, *capsys.readouterr()

    return command
