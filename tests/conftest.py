import os
from pathlib import Path

import fsspec
import pytest
from hypothesis import HealthCheck, settings
from toy import Toy

import daskmem
from daskmem.command.cli import main

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

_LONGEST = (
    "keys",
    "errors_are_right",
    "cluster",
    "local_errors",
    "real_sky",
    "polarised_spectra",
    "right_code",
    "joint",
    "from_files",
    "tensors",
    "bandpowers",
    "docs",
    "resume",
    "agreement",
    "remote_stores",
    "car",
)


def pytest_collection_modifyitems(items):
    """The longest files go first, so that both processes end together."""
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _LONGEST)


@pytest.fixture(scope="session")
def data():
    """The folder of public files, which are not part of the repository."""
    folder = Path(os.environ.get("DASKMEM_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not (folder / "real_sky").is_dir():
        (pytest.fail if os.environ.get("CI") else pytest.skip)(
            f"no public data in {folder}; set DASKMEM_DATA"
        )
    return folder


@pytest.fixture(scope="session")
def toy():
    return Toy()


@pytest.fixture(scope="session")
def reference(toy):
    """The toy sky, separated from arrays."""
    return daskmem.separate(toy.run())


@pytest.fixture
def command(capsys):
    """Run the command in this process. Returns its exit status, output and errors."""

    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main([str(argument) for argument in arguments])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture(scope="session")
def s3():
    """A server on loopback. This process and its children find it, and dummy keys, in the environment."""
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {
        "AWS_ACCESS_KEY_ID": "dummy",
        "AWS_SECRET_ACCESS_KEY": "dummy",
        "AWS_DEFAULT_REGION": "us-east-1",
    }
    settings |= {
        "AWS_ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}",
        "AWS_EC2_METADATA_DISABLED": "true",
    }
    with pytest.MonkeyPatch.context() as patch:
        for name, value in settings.items():
            patch.setenv(name, value)
        (fs := fsspec.filesystem("s3", use_listings_cache=False)).mkdir("bucket")
        yield fs
    server.stop()
