import json
import os
import shutil
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import settings

from helpers import skip_unless
from public_files import DOWNLOADS, manifest
from rig import Server
from unlap.live.bus.client import Bus
from unlap.live.bus.layout import Layout
from unlap_services.cli.main import main

REFERENCE = Path(__file__).resolve().parents[2] / "shared"

settings.register_profile("seeded", derandomize=True, max_examples=150, deadline=None, database=None)
settings.load_profile("seeded")

for name in [name for name in os.environ if name.startswith("UNLAP_")]:
    del os.environ[name]


@pytest.fixture
def small_blocks(monkeypatch):
    """Have the history pack its cycles eight at a time."""
    monkeypatch.setattr("unlap.live.history.packer.CYCLES_PER_BLOCK", 8)
    monkeypatch.setattr("unlap.live.history.packer.NEWEST_KEPT_LOOSE", 2)


@pytest.fixture(scope="session")
def reference():
    """Return the folder of the reference cases, which are not public."""
    skip_unless((REFERENCE / "cases").is_dir(), "the reference cases are not in ../shared")
    return REFERENCE


@pytest.fixture(scope="session")
def public_file():
    """Return a function that finds a file of the manifest: in ../shared, or else among the downloads."""
    names = {file.name for file in manifest()}

    def find(name):
        assert name in names, f"{name} is not in tests/public_files.toml"
        found = [folder / name for folder in (REFERENCE / "files", DOWNLOADS) if (folder / name).is_file()]
        skip_unless(found, "a public measured file is missing: run `make test-files`")
        return found[0]

    return find


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capsys):
    """Return a function that runs the command in this process."""

    def run(*arguments):
        try:
            main([str(argument) for argument in arguments])
            status = 0
        except SystemExit as stop:
            status = stop.code
        return Outcome(status, *capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def valkey_url(tmp_path_factory):
    with Server("valkey", tmp_path_factory.mktemp('a "folder" é'), persist=False) as server:
        yield server.url


@pytest.fixture(scope="session")
def redis_url(tmp_path_factory):
    """Start a Redis server with no password."""
    skip_unless(shutil.which("redis-server"), "redis-server is not installed")
    with Server("redis", tmp_path_factory.mktemp("redis"), persist=False) as server:
        server.bus.client.config_set("requirepass", "")
        yield f"redis://{server.url.partition('@')[2]}"


@pytest.fixture
def valkey(valkey_url):
    with closing(Bus.connect(valkey_url)) as bus:
        bus.client.flushall()
        yield bus


@pytest.fixture
def fake_bus():
    import fakeredis

    class Fake(fakeredis.FakeRedis):
        """One server, with what unlap's router adds to a client."""

        breaks = 0

        def eval(self, script, *arguments):
            return super().eval(script.replace("#!lua", "--"), *arguments)  # it knows no script flags

        def pipeline(self, transaction):
            batch = super().pipeline(transaction)
            batch.eval = lambda script, *rest: batch.execute_command(
                "EVAL", script.replace("#!lua", "--"), *rest
            )
            return batch

        def layout(self):
            return Layout([("fake", 0)])

        def infos(self, name, *sections):
            return [self.info(*sections)]

        def connection_for(self, name):
            return self.connection_pool.make_connection()

    return Bus(Fake(server=fakeredis.FakeServer(), version=7, protocol=2))


@pytest.fixture(params=["fake", "valkey", "redis"])
def bus(request):
    """The contract suite runs on each of these."""
    if request.param == "fake":
        yield request.getfixturevalue("fake_bus")
        return
    with closing(Bus.connect(request.getfixturevalue(f"{request.param}_url"))) as real:
        real.client.flushall()
        yield real


@pytest.fixture(scope="session")
def browser():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        names = ("chromium", "chromium-browser", "google-chrome")
        path = next(filter(None, map(shutil.which, names)), playwright.chromium.executable_path)
        skip_unless(Path(path).exists(), "Chromium is not installed")
        quiet = [
            "--disable-background-networking",
            "--disable-component-update",
            "--disable-sync",
            "--disable-quic",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ]
        with closing(playwright.chromium.launch(executable_path=path, args=quiet)) as chromium:
            yield chromium


@pytest.fixture
def page(browser):
    """A tab that fails its test on any script error or request to another host."""
    problems = []

    def check(request):
        if not request.url.startswith(("http://127.0.0.1:", "file:", "data:", "blob:")):
            problems.append(f"outside request: {request.url}")

    def note(message):
        if message.type == "error" and "401" not in message.text:
            problems.append(message.text)

    with closing(browser.new_context(viewport={"width": 1440, "height": 900})) as context:
        tab = context.new_page()
        tab.set_default_timeout(60_000)
        tab.on("request", check)  # to intercept requests would turn the browser's cache off
        tab.on("pageerror", lambda error: problems.append(str(error)))
        tab.on("console", note)
        yield tab
    assert not problems
