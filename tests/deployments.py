"""Reads the files of deploy/ as their engines would, and runs their commands as plain processes.

Only places change: folders move under a temporary one, and ports become free ones on loopback.
"""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from dataclasses import dataclass, field
from pathlib import Path

import yaml

from helpers import skip_unless

ROOT = Path(__file__).parent.parent
DEPLOY = ROOT / "deploy"
SECRETS = {"BUS_PASSWORD": "5ec2e7b05", "UNLAP_PASSWORD": "open sesame"}


@dataclass
class Program:
    """`mounts` gives a volume's name, or a folder of ours, for each path that the program may write to."""

    name: str
    command: list[str]
    environment: dict[str, str]
    mounts: dict[str, str | Path] = field(default_factory=dict)


def output(program, *arguments, environment=None, **options):
    """Of a program that must succeed. It may be one that `make tools` installed."""
    environment = os.environ | (environment or {})
    environment.pop("PYTHONPATH", None)
    environment["PATH"] += f"{os.pathsep}{Path(sys.prefix, 'tools/bin')}"
    found = shutil.which(program, path=environment["PATH"])
    skip_unless(found, f"{program} is not installed: see `make tools` in docs/developers/developing.md")
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    done = subprocess.run([found, *arguments], env=environment, text=True, timeout=900, **options)
    assert done.returncode == 0, f"{done.stdout}{done.stderr}"
    return done.stdout


def moved(text, places):
    paths = "|".join(map(re.escape, places))
    return (
        re.sub(rf"(?<![\w/.])({paths})(?![\w.])", lambda path: str(places[path[1]]), text) if places else text
    )


def dockerfile():
    """Each stage, as a list of (instruction, rest of the line)."""
    stages = []
    for line in (DEPLOY / "Dockerfile").read_text().replace("\\\n", " ").splitlines():
        if line.startswith("FROM"):
            stages.append([])
        elif line and not line.startswith("#"):
            stages[-1].append(tuple(line.split(" ", 1)))
    return stages


def in_image(name, image, arguments, environment, mounts):
    if image != "unlap":
        return Program(name, arguments, environment, mounts)
    settings = dict(dockerfile()[-1])
    own = dict(pair.split("=", 1) for pair in shlex.split(settings["ENV"]) if not pair.startswith("PATH="))
    command = json.loads(settings["ENTRYPOINT"]) + (arguments or json.loads(settings["CMD"]))
    return Program(name, command, own | environment, mounts)


def compose(*more):
    """Compose itself checks the file, and fills in its variables. `more` are files that add to it."""
    files = [word for name in ("compose.yaml", *more) for word in ("--file", DEPLOY / name)]
    options = [*files, "--env-file", os.devnull, "config", "--format", "json"]
    for name, service in json.loads(output("docker-compose", *options, environment=SECRETS))[
        "services"
    ].items():
        mounts = {one["target"]: one["source"] for one in service.get("volumes", [])}
        for _ in range(service.get("deploy", {}).get("replicas", 1)):
            yield in_image(name, service["image"], service["command"], service.get("environment", {}), mounts)


def manifests():
    folder = DEPLOY / "kubernetes"
    names = yaml.safe_load((folder / "kustomization.yaml").read_text())["resources"]
    return [one for name in names for one in yaml.safe_load_all((folder / name).read_text())]


def built(folder):
    return list(yaml.safe_load_all(output("kustomize", "build", DEPLOY / folder)))


def kubernetes(workloads=None):
    for workload in workloads or manifests():
        for container in workload["spec"].get("template", {}).get("spec", {}).get("containers", []):
            environment = {}
            for one in container["env"]:
                if "value" in one:
                    environment[one["name"]] = _expanded(one["value"], environment)
                elif one["valueFrom"].get("fieldRef") == {"fieldPath": "status.podIP"}:
                    environment[one["name"]] = "127.0.0.1"
                elif (secret := one["valueFrom"]["secretKeyRef"])["key"] in SECRETS or not secret.get(
                    "optional"
                ):
                    environment[one["name"]] = SECRETS[secret["key"]]
            pod = workload["metadata"]["name"]
            mounts = {one["mountPath"]: f"{pod}-{one['name']}" for one in container.get("volumeMounts", [])}
            mounts.pop("/tmp", None)
            arguments = [_expanded(one, environment) for one in container["args"]]
            yield in_image(container["name"], container["image"], arguments, environment, mounts)


def _expanded(text, environment):
    return re.sub(r"\$\((\w+)\)", lambda name: environment[name[1]], text)


def systemd(unit, instance="", **settings):
    """`settings` are what the user would write into the environment file."""
    lines = [
        line.split("=", 1) for line in (DEPLOY / "systemd" / unit).read_text().splitlines() if "=" in line
    ]
    environment = dict(
        pair.split("=", 1) for key, pairs in lines if key == "Environment" for pair in pairs.split()
    )
    keys = dict(lines)
    start = re.sub(
        r"\$\{(\w+)\}", lambda name: environment[name[1]], keys["ExecStart"].replace("%i", instance)
    )
    mounts = {f"/var/lib/{keys['StateDirectory']}": "state", f"/var/cache/{keys['CacheDirectory']}": "cache"}
    command = shlex.split(start.removeprefix("/opt/unlap/bin/"))
    return Program(unit, command, environment | settings, mounts | {"/etc/unlap": DEPLOY / "lab"})
