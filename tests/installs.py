"""unlap installed outside the checkout, in both ways. As it downloads, only `make test-installs` runs it."""

import json
import os
import shutil

import pytest

import helpers
from deployments import ROOT, dockerfile, moved, output
from helpers import PUBLISHED_LAPS, System, skip_unless, wait_for


def interpreter(version):
    ask = f"python{version} -c 'import sys; print(sys.executable)' || true"
    found = output("sh", "-c", ask, environment={"PYENV_VERSION": version}).strip()
    skip_unless(found, f"there is no Python {version}")
    return os.path.realpath(found)


@pytest.fixture(scope="module", params=["3.11", "3.13"])
def image(request, tmp_path_factory):
    """The Dockerfile's own COPY and RUN lines, which build a wheel and install it in a new environment.

    Its slow `unlap compile` is left to the test of the wheel, since the git URL replaces what that makes.
    """
    folder = tmp_path_factory.mktemp("image")
    places = {path: folder / path.rpartition("/")[2] for path in ("/opt/unlap", "/data", "/cache")}
    for name in ("src", "bin"):
        (folder / name).mkdir()
    (folder / "bin/python").symlink_to(interpreter(request.param))
    environment = {"PATH": f"{folder / 'bin'}:{os.environ['PATH']}", "PIP_NO_COMPILE": "0"}  # 0 is "do not"
    stages = dockerfile()[: None if os.geteuid() == 0 else 1]  # the last gives folders to another user
    for instruction, rest in (line for stage in stages for line in stage):
        if instruction == "RUN":
            line = moved(rest.replace("&& /opt/unlap/bin/unlap compile", ""), places)
            output("sh", "-ec", line, cwd=folder / "src", environment=environment)
        elif instruction == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            for source in (ROOT / name for name in sources):
                assert f"!{source.name}\n" in (ROOT / "deploy/Dockerfile.dockerignore").read_text()
                (shutil.copytree if source.is_dir() else shutil.copy)(source, folder / "src" / target)
    shutil.rmtree(folder / "src")
    assert (folder / f"unlap/lib/python{request.param}").is_dir()
    yield folder
    shutil.rmtree(folder)


@pytest.mark.parametrize("way", ["wheel", "git"])
def test_assign_and_demo(way, image, page, tmp_path, monkeypatch):
    program = image / "unlap/bin/unlap"
    monkeypatch.chdir(tmp_path)
    for name in ("PYTHONPATH", "PYTHONDONTWRITEBYTECODE", "UNLAP_COMPILE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setattr(helpers, "UNLAP", [program])
    if way == "git":
        output(program.with_name("pip"), "uninstall", "--yes", "unlap")
        for left in image.glob("unlap/lib/*/site-packages/unlap"):  # by `unlap compile`
            shutil.rmtree(left)
        pins = dict.fromkeys(("PIP_CONSTRAINT", "PIP_BUILD_CONSTRAINT"), str(ROOT / "constraints.txt"))
        quick = {"PIP_NO_COMPILE": "0"}
        output(program.with_name("pip"), "install", f"git+{ROOT.as_uri()}", environment=pins | quick)
    else:
        output(program, "compile")
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(cache := tmp_path / "cache"))

    with System(tmp_path, "demo") as demo:
        wait_for(lambda: demo.cycles("soil"), "a cycle", 180)
        page.goto(demo.url)
        page.get_by_text("validated").first.wait_for()  # and `page` fails on any asset that is missing
        page.goto("about:blank")

    example = output(program, "example").strip()
    assert example.startswith(str(image))
    output(program, "init", "infitof")
    options = ["--instrument", "instrument.toml", "--targets", "CO2+", "--plot", "ions.html", "--json"]
    ions = json.loads(output(program, "assign", example, *options))["ions"]
    laps = [peak["lap"] for ion in ions if ion["formula"] for peak in ion["peaks"]]
    assert laps == PUBLISHED_LAPS["CO2+"]
    assert not list(cache.glob("*/[!.]*")), "the installation lacked these kernels"
