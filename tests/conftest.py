import gc

import fsspec
import pytest
from hypothesis import HealthCheck, Phase, settings

from tiled_nlgmm.cli import main
from tiled_nlgmm.jobs.execution.local import local_cluster

settings.register_profile(
    "seeded",
    derandomize=True,
    phases=[Phase.explicit, Phase.generate],  # shrinking a failed job takes minutes
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Searching the imported modules for garbage would take a tenth of the suite's time."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def client():
    """Two worker processes on loopback."""
    with local_cluster(2) as client:
        yield client


@pytest.fixture(scope="session")
def s3():
    """A bucket on an S3 server of our own. Gives its URL."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_ACCESS_KEY_ID": "testing",
        "AWS_SECRET_ACCESS_KEY": "testing",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        fsspec.filesystem("s3").mkdir("rasters")
        yield "s3://rasters"
    server.stop()


@pytest.fixture
def in_tmp_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Run the command in this process. Gives what it printed."""

    def run(*arguments):
        main([str(argument) for argument in arguments])
        return capsys.readouterr().out

    return run


@pytest.fixture
def refusal(capsys):
    """Run a command that must fail. Gives its one line of complaint."""

    def run(*arguments):
        with pytest.raises(SystemExit) as ending:
            main([str(argument) for argument in arguments])
        assert ending.value.code == 2
        *progress, line = capsys.readouterr().err.splitlines()
        assert all(
            ": done in" in each or each.startswith(("note:", "waiting")) for each in progress
        )
        assert line.startswith("error: ")
        return line

    return run
