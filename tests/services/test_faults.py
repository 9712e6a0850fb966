"""Real services and real servers, with kills, a cut link, a full bus and a full disk."""

import json
import os
import secrets
import shutil
import subprocess
from contextlib import ExitStack, contextmanager

import pytest

from failovers import Cluster
from helpers import EXAMPLE, System, run_unlap, skip_unless, small_disk
from rig import UNLAP, WORKERS, Lab, Server, Services, free_port, wait_for
from unlap.live.bus.keys import Stream
from unlap.simulate.scenes import scene_file

REPLAY = ("replay", EXAMPLE, "--instrument", "infitof")


@pytest.fixture
def redis():
    """The tests are shared out between redis-server and Valkey. The benchmark of faults runs on both."""
    skip_unless(shutil.which("redis-server"), "redis-server is not installed")
    return "redis"


def test_killing_each_service_and_then_the_bus_changes_no_result(tmp_path):
    lab = Lab(tmp_path)
    with Server("valkey", tmp_path) as server, Services(tmp_path, server.url) as services:
        services.start("bridge", "--instrument", lab.file)
        services.start_all(*reversed(WORKERS))

        def all_recorded():
            wait_for(lambda: services.count() == lab.cycles, f"{lab.cycles} cycles")

        def in_mid_stream():
            before = services.count()
            lab.acquire(25)
            wait_for(lambda: services.count() > before, "the stream to flow")

        lab.acquire(lab.PERIOD)
        all_recorded()
        for name in ("bridge", *WORKERS):
            in_mid_stream()
            services.kill(name)
            services.start(name)
            wait_for(lambda name=name: services.is_alive(name, server.bus), f"the new {name}")
        for wipe in (False, True):
            in_mid_stream()
            server.kill(wipe=wipe)
            server.start()
        all_recorded()
        wait_for(lambda: not list(services.data.glob("bridge/*.spool/0*")), "an empty spool")
        assert (lab.faults(cycles := services.cycles()), services.losses("infitof")) == ([], [])
        assert len({json.dumps(result["ions"]) for *_, result in cycles[: lab.PERIOD]}) == lab.PERIOD
        assert sum(ion["status"] == "validated" for ion in cycles[0][3]["ions"]) >= 3
        assert server.bus.backlog("infitof")[Stream.DEAD] == 0
    assert "Traceback" not in services.log.read_text()


def ip(*arguments):
    subprocess.run(["ip", *arguments], check=True)


@contextmanager
def hosts():
    """Three hosts that reach only each other, by the links `to-bridge` and `to-decoder` of the bus's."""
    skip_unless(shutil.which("ip") and os.geteuid() == 0, "network namespaces need iproute2 and root")
    names = {role: f"unlap-{role}-{secrets.token_hex(3)}" for role in ("bus", "bridge", "decoder")}
    with ExitStack() as stack:
        for name in names.values():
            ip("netns", "add", name)
            stack.callback(ip, "netns", "delete", name)
            ip("-n", name, "link", "set", "lo", "up")
        for net, role in enumerate(("bridge", "decoder"), 1):
            ip(*f"-n {names['bus']} link add to-{role} type veth peer to-bus netns {names[role]}".split())
            for host, (name, link) in enumerate([(names["bus"], f"to-{role}"), (names[role], "to-bus")], 1):
                ip("-n", name, "address", "add", f"10.77.{net}.{host}/24", "dev", link)
                ip("-n", name, "link", "set", link, "up")
        yield {role: ("ip", "netns", "exec", name) for role, name in names.items()}


def test_a_cut_link_between_hosts_loses_nothing(tmp_path, redis):
    with (
        hosts() as on,
        Server(redis, tmp_path, "bind 0.0.0.0", prefix=on["bus"]) as server,
        Services(tmp_path, server.url) as services,
    ):

        def link(role, state):
            subprocess.run([*on["bus"], "ip", "link", "set", f"to-{role}", state], check=True)

        def spooled():
            return len(list(services.data.glob("bridge/*.spool/*.waiting")))

        far = [server.url.replace("127.0.0.1", f"10.77.{net}.1") + "?socket_timeout=1" for net in (1, 2)]
        services.start("bridge", "--instrument", scene_file("mrtof"), prefix=on["bridge"], url=far[0])
        services.start_all("decoder1", "decoder2", prefix=on["decoder"], url=far[1])
        services.start_all(*WORKERS[1:], prefix=on["bus"])
        wait_for(lambda: services.count() >= 2, "the first cycles")
        link("decoder", "down")
        link("bridge", "down")
        wait_for(lambda: spooled() >= 4 and services.log.read_text().count("cannot reach") >= 3, "a spool")
        taken = services.count() + spooled()
        link("bridge", "up")
        wait_for(lambda: not spooled(), "the spool to be sent")
        link("decoder", "up")
        wait_for(lambda: services.count() > taken, "the cycles of the cut, and a later one")
        assert services.stop("bridge") == 0
        unsettled = [int(path.name.split("-")[1]) for path in services.data.glob("bridge/*.spool/*.sent")]
        count = max([*unsettled, services.cycles()[-1][1]]) + 1
        wait_for(lambda: services.count() == count, "all that was sent")
    assert [one[1:3] for one in services.cycles()] == [(number, True) for number in range(count)]
    assert services.losses("mrtof") == []


def test_a_replay_waits_for_a_small_bus_and_outlives_its_loss(tmp_path, redis):
    with (
        Server(redis, tmp_path, "maxmemory 3mb", persist=False) as server,
        Services(tmp_path, server.url) as services,
    ):
        (lab := Lab(tmp_path)).acquire(1)
        files = sorted(tmp_path.glob("spectra/*"))
        command = [
            *UNLAP,
            "replay",
            *files,
            "--instrument",
            lab.file,
            "--cycles",
            "150",
            "--redis",
            server.url,
        ]
        with services.log.open("a") as log, subprocess.Popen(command, stderr=log, stdout=log) as replay:
            try:
                wait_for(
                    lambda: any(words in services.log.read_text() for words in ("cycles wait", "maxmemory")),
                    "a full bus",
                )
                server.kill()
                server.start()
                services.start_all(*WORKERS)
                assert replay.wait(120) == 0
            finally:
                replay.kill()
        wait_for(lambda: services.count() == 150, "all cycles")
        assert all(complete for _, _, complete, _ in services.cycles())


def test_a_full_disk_under_up_is_named_stops_no_bus_and_costs_no_cycle(tmp_path, cli):
    lab, services = Lab(tmp_path), Services(tmp_path, "")
    services.data = tmp_path / "data dir"
    with small_disk(services.data), System(tmp_path, "up", lab.file) as system:

        def status():
            return cli("status", "--data", system.data, "--json").json

        def troubles():
            return {one["role"]: one["trouble"] for one in status()["services"] if one["trouble"]}

        def firing():
            return {alert["kind"] for alert in system.get("/api/alerts")[1] if alert["state"] == "firing"}

        lab.acquire(lab.PERIOD)
        wait_for(lambda: services.count() == lab.cycles, "the first cycles")
        assert [store["kind"] for store in status()["disks"][0]["stores"]] == ["history", "spool"]
        with pytest.raises(OSError, match="No space"):
            (system.data / "filler").write_bytes(bytes(9 * 2**20))
        lab.acquire(20)
        (tmp_path / "spectra/broken a.csv").write_text("no spectrum")
        wait_for(lambda: firing() >= {"disk", "files"}, "the alerts")
        wait_for(lambda: troubles().keys() == {"bridge", "recorder"}, "the troubles to show")
        assert "disk is full" in troubles()["recorder"]
        text = cli("status", "--data", system.data).out
        assert all(words in text for words in ("No space left", " is full. Free some", "broken a.csv"))
        assert (system.get("/healthz")[0], "unlap_disk_free_bytes{" in system.get("/metrics")[1]) == (
            200,
            True,
        )
        (system.data / "filler").unlink()
        lab.acquire(1)
        wait_for(lambda: services.count() == lab.cycles and not troubles(), "the rest")
        wait_for(lambda: not status()["warnings"], "the bus to be saved again")
        assert lab.faults(services.cycles()) == []
    assert "Traceback" not in system.log.read_text()


def test_up_starts_although_a_power_cut_damaged_the_bus(tmp_path):
    (tmp_path / "data dir").mkdir()
    with Server("valkey", tmp_path / "data dir") as server:
        server.bus.client.set("some", "thing")
    (journal,) = (tmp_path / "data dir/bus/appendonlydir").glob("*.incr.aof")
    journal.write_bytes(journal.read_bytes() + bytes(300) + b"\r\n")
    with System(tmp_path, "up", "infitof", "--log-format", "json") as system:
        system.replay(*REPLAY[1:])
        wait_for(lambda: system.cycles("infitof"), "a cycle")
    lines = [json.loads(line) for line in system.log.read_text().splitlines() if line.startswith("{")]
    assert [line["level"] for line in lines if "damaged" in line["message"]] == ["warning"]


def test_tls_with_a_password_that_no_log_shows(tmp_path):
    skip_unless(
        shutil.which("openssl") and shutil.which("redis-server"), "openssl or redis-server is missing"
    )
    cert, key, port = tmp_path / "cert.pem", tmp_path / "key.pem", free_port()
    request = (
        "openssl req -x509 -newkey rsa:2048 -nodes -days 1 -subj /CN=bus -addext subjectAltName=IP:127.0.0.1"
    )
    subprocess.run([*request.split(), "-keyout", key, "-out", cert], check=True, capture_output=True)
    tls = f"tls-port {port}\ntls-cert-file {cert}\ntls-key-file {key}\ntls-auth-clients no"
    with Server("redis", tmp_path, tls) as server:
        password = server.url.split(":")[2].partition("@")[0]
        unchecked = f"rediss://:{password}@127.0.0.1:{port}"
        url = f"{unchecked}?ssl_ca_certs={cert}"
        outputs = [run_unlap(*REPLAY, "--redis", one) for one in (url, unchecked, f"{url}&tiemout=1")]
        outputs.append(run_unlap("status", f"--reddis={url}", url))
        with Services(tmp_path, url) as services:
            services.start("decoder")
            wait_for(lambda: server.bus.backlog("infitof")[Stream.SPECTRA] == 4, "the decoder's work")
            server.kill()
            wait_for(lambda: "cannot reach" in services.log.read_text(), "a line in the log")
    assert [one.returncode for one in outputs] == [0, 2, 2, 2]
    assert "certificate" in outputs[1].stderr
    assert password not in services.log.read_text() + "".join(one.stdout + one.stderr for one in outputs)


def test_the_services_and_commands_work_on_a_cluster_that_one_node_names(tmp_path, cli):
    with (
        Cluster("valkey", tmp_path, replicated=False) as cluster,
        Services(tmp_path, cluster.url) as services,
    ):
        services.start_all(*WORKERS, "alerter")
        other = tmp_path / "other.toml"
        other.write_text(Lab(tmp_path).file.read_text().replace('"infitof"', '"other {1}"'))
        assert cluster.primary("infitof") != cluster.primary("other {1}")
        for instrument in ("infitof", other):
            assert run_unlap(*REPLAY[:3], instrument, "--cycles", 3, "--redis", cluster.url).returncode == 0
        wait_for(lambda: services.count() == 6, "both instruments' cycles")
        bus, which = ("--redis", cluster.spare.url), ("--instrument", "infitof")
        assert [one["name"] for one in cli("status", "--json", *bus).json["instruments"]] == [
            "infitof",
            "other {1}",
        ]
        for command in (
            ["dead", "list"],
            ["alerts", "list"],
            ["note", "moved", *which],
            ["mark", "end", *which],
        ):
            assert cli(*command, *bus).status == 0
    assert "the bus" not in services.log.read_text()
