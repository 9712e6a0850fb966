"""The commands of deploy/ at their own paths, as their own users, in a clean and read-only root folder.

The root has this machine's /usr, conda-forge's Python 3.13 in the place of the base image's, and what the
Dockerfile's own lines then install. As that downloads and needs root, only `make test-deploy` runs it.
"""

import os
import re
import shlex
import shutil
import subprocess
import time

import pytest

from deploy.test_running import (
    Site,
    test_compose,
    test_kubernetes_with_a_bridge_on_a_field_computer_and_the_backlog_that_keda_reads,
    test_systemd,
)
from deployments import ROOT, SECRETS, dockerfile, in_image, output, systemd
from helpers import EXAMPLE, instrument_with, skip_unless

__all__ = [
    "test_compose",
    "test_kubernetes_with_a_bridge_on_a_field_computer_and_the_backlog_that_keda_reads",
    "test_systemd",
]

PATH = "/usr/local/bin:/usr/sbin:/usr/bin"


def inside(root, command, mounts, user="0:0", folder="/"):
    """Return a command that runs another in the root. Other users can write only to `mounts` and /tmp."""
    read_only = {"/usr": "/usr", "/usr/local": root.with_name("python")}
    steps = [["mount", "--bind", root, root]]
    for path, source in ({"/dev": "/dev", "/proc": "/proc"} | read_only | mounts).items():
        (place := root / path[1:]).mkdir(parents=True, exist_ok=True)
        steps.append(["mount", "--rbind", source, place])
    steps.append(["mount", "--types", "tmpfs", "tmp", root / "tmp"])
    locked = [*read_only, *({"/etc"} & set(mounts)), *([] if user == "0:0" else ["/"])]
    steps += [["mount", "--options", "remount,bind,ro", root / path[1:]] for path in locked]
    user, group = user.split(":")
    change = ["setpriv", "--reuid", user, "--regid", group, "--clear-groups", "--no-new-privs"]
    steps.append(["exec", "chroot", root, *change, "env", "--chdir", folder, *command])
    return ["unshare", "--mount", "sh", "-ec", "; ".join(shlex.join(map(str, step)) for step in steps)]


@pytest.fixture(scope="module")
def root(tmp_path_factory):
    skip_unless(os.geteuid() == 0, "changing the user and the root folder needs root")
    root = tmp_path_factory.mktemp("image") / "root"
    for name in ("etc/systemd/system", "src", "tmp"):
        (root / name).mkdir(parents=True)
    for name in ("bin", "lib", "lib64"):
        (root / name).symlink_to(f"usr/{name}")
    python = ["--prefix", root.with_name("python"), "--override-channels", "--channel", "conda-forge"]
    output("micromamba", "create", "--quiet", "--yes", *python, "python=3.13")

    def run(line, mounts):
        output(*inside(root, [f"PATH={PATH}", "sh", "-ec", line], mounts, folder="/src"))

    for instruction, rest in (line for stage in dockerfile() for line in stage):
        if instruction == "RUN":
            run(rest, {"/etc": "/etc"})  # with this machine's way to the package index
        elif instruction == "COPY" and not rest.startswith("--from"):
            *sources, target = rest.split()
            for source in (ROOT / name for name in sources):
                (shutil.copytree if source.is_dir() else shutil.copy)(source, root / "src" / target)
    shutil.copytree(ROOT / "deploy", root / "src/deploy")
    manual = (ROOT / "docs/how-to/deploying.md").read_text()
    for line in re.findall(r"^ *((?:install -|systemd-sysusers).*)", manual, re.MULTILINE):
        run(line, {})
    shutil.rmtree(root / "src")
    yield root
    shutil.rmtree(root.parent)


class CleanSite(Site):
    """The bus is still the embedded Valkey, and the ports are still free ones."""

    patience_s = 300

    def __init__(self, folder, root):
        super().__init__(folder)
        self.root = root

    def start(self, *programs):
        for one in programs:
            if one.command[0] == "unlap":
                self._start_inside(one)
            else:
                super().start(one)

    def _start_inside(self, one):
        image = dict(dockerfile()[-1])
        user, folder, own = image["USER"], image["WORKDIR"], {"PATH": f"/opt/unlap/bin:{PATH}"}
        if one.name.endswith(".service"):
            account = re.search(r"^unlap:x:(\d+:\d+):.*:(.*):", (self.root / "etc/passwd").read_text(), re.M)
            user, folder, own = account[1], "/", {"PATH": PATH, "HOME": account[2]}
            one.command[0] = "/opt/unlap/bin/unlap"
            del one.mounts["/etc/unlap"]  # the manual's commands have filled it
        mounts = {path: self.folder / volume for path, volume in one.mounts.items()}
        for volume in mounts.values():
            if not volume.exists():  # an engine gives a new volume to the user
                volume.mkdir()
                os.chown(volume, *map(int, user.split(":")))
        variables = own | one.environment | {"UNLAP_PORT": self.port}
        words = [f"{name}={value}" for name, value in variables.items()]
        words = [word.replace("@bus:6379", f"@127.0.0.1:{self.bus_port}") for word in words]
        command = inside(self.root, ["--ignore-environment", *words, *one.command], mounts, user, folder)
        with self.log.open("a") as log:
            self.processes.append(subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=log))


@pytest.fixture
def site(tmp_path, root):
    yield (site := CleanSite(tmp_path, root))
    for one in site.processes:
        one.kill()
        one.wait()
    print(site.log.read_text())


def test_the_images_own_command_runs_as_its_user_and_compiles_nothing(site):
    site.start(in_image("demo", "unlap", [], SECRETS, {"/data": "data", "/cache": "cache"}))
    assert site.works()
    assert os.stat(f"/proc/{site.processes[0].pid}").st_uid == 10001  # noqa: PTH116
    assert site.stops_cleanly()
    assert not list(site.folder.glob("cache/unlap-kernels/[!.]*"))


def test_the_unit_takes_another_users_files_from_a_folder_that_it_cannot_write_to(site):
    (lab := site.folder / "lab").mkdir()
    instrument_with(lab, 'kind = "folder"\npath = "."\nsettle_s = 0.1\npause_s = 3600', ())
    unit = systemd("unlap.service")
    unit.command[2], unit.mounts["/srv/lab"] = "/srv/lab/lab.toml", lab
    site.start(unit)
    site.wait_for(lambda: site.get("/healthz")[0] == 200, "health")

    def cycles():  # written anew until the bridge watches, since it cannot vouch for an earlier file
        if not (lab / "1.csv").exists() or (lab / "1.csv").stat().st_mtime < time.time() - 3:
            shutil.copy(EXAMPLE, lab / "1.csv")
        return site.get("/api/assignments")[0] == 200

    site.wait_for(cycles, "a cycle")
    assert site.stops_cleanly()
