"""Real servers on loopback that can lose a primary: a cluster, Sentinels, and a pair behind one address."""

import select
import signal
import socket
import subprocess
import threading
from contextlib import ExitStack, closing, suppress

import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS as SLOTS
from redis.crc import key_slot

from rig import Server, free_port, wait_for
from unlap.live.bus.keys import key

PASSWORD = "correcthorse"
_NEVER_S = 600


class Member(Server):
    """A server with the common password. `ask` goes straight to it."""

    def __init__(self, kind, folder, settings=""):
        self.port = free_port()
        folder.mkdir()
        (folder / "bus.url").write_text(f"redis://:{PASSWORD}@127.0.0.1:{self.port}")
        super().__init__(
            kind, folder, f"masterauth {PASSWORD}\nrepl-diskless-sync-delay 0\n{settings}", persist=False
        )
        self.direct = redis.Redis.from_url(self.url, protocol=2)
        self.ask = self.direct.execute_command

    def __exit__(self, *_):
        self.direct.close()
        self.kill()

    def is_primary(self):
        return self.direct.info("replication")["role"] == "master"

    def catch_up(self, primary):
        written = primary.direct.info("replication")["master_repl_offset"]

        def has_all():
            info = self.direct.info("replication")
            return info.get("master_link_status") == "up" and info["slave_repl_offset"] >= written

        wait_for(has_all, "the replica to catch up")

    def fall_behind(self, primary):
        """From now on this replica gets none of its primary's writes."""
        self.catch_up(primary)
        self.ask("CONFIG SET", "masterauth", "wrong")
        self.ask("CLIENT", "KILL", "TYPE", "master")

    def hang(self):
        self.process.send_signal(signal.SIGSTOP)

    def resume(self):
        self.process.send_signal(signal.SIGCONT)


def fail_over(bus, primary, how):
    """Have the replica take over from a primary that is killed, hangs, is demoted, or is merely forgotten."""
    {"killed": primary.kill, "hangs": primary.hang}.get(how, lambda: None)()
    bus.take_over(primary)
    if how == "demoted":
        bus.demote()


class Cluster(ExitStack):
    """Three primaries with a replica each, if `replicated`, and a `spare` primary that has no slot yet.

    The nodes take a primary for dead after `timeout_s`. With none they never do, and a failover is ordered.
    """

    def __init__(self, kind, folder, *, replicated=True, timeout_s=None):
        super().__init__()
        self._is_ordered = timeout_s is None
        common = f"cluster-enabled yes\ncluster-node-timeout {1000 * (timeout_s or _NEVER_S)}\n"
        common += "cluster-ping-interval 100\n" if kind == "valkey" and self._is_ordered else ""
        common += "cluster-replica-validity-factor 0\ncluster-allow-replica-migration no\n"
        with ExitStack() as stack:
            ports = [free_port() for _ in range(7 if replicated else 4)]
            self.members = [
                stack.enter_context(Member(kind, folder / f"node{n}", f"{common}cluster-port {port}"))
                for n, port in enumerate(ports)
            ]
            primaries, self.spare, replicas = self.members[:3], self.members[3], self.members[4:]
            self.url, self.replicas = primaries[0].url, dict(zip(primaries, replicas, strict=False))
            for n, member in enumerate(self.members):
                member.id = member.ask("CLUSTER", "MYID")
                member.ask("CLUSTER", "SET-CONFIG-EPOCH", n + 1)
                if member in primaries:
                    member.ask("CLUSTER", "ADDSLOTSRANGE", n * SLOTS // 3, (n + 1) * SLOTS // 3 - 1)
            for n, member in enumerate(self.members):
                for other, port in zip(self.members[:n], ports, strict=False):
                    member.ask("CLUSTER", "MEET", "127.0.0.1", other.port, port)
            wait_for(lambda: self._agree(b"master", len(ports)), "the nodes to meet")
            for primary, replica in self.replicas.items():
                replica.ask("CLUSTER", "REPLICATE", primary.id)
                replica.catch_up(primary)
            wait_for(lambda: self._agree(b"slave", len(replicas)), "the replicas to be known")
            self.push(stack.pop_all())

    def _agree(self, role, count):
        return all(
            member.ask("CLUSTER", "NODES").count(role) == count
            and b"cluster_state:ok" in member.ask("CLUSTER", "INFO")
            for member in self.members
        )

    def primary(self, instrument):
        slot, asked = self.slot(instrument), next(iter(self._living()))
        (port,) = [row[2][1] for row in asked.ask("CLUSTER", "SLOTS") if row[0] <= slot <= row[1]]
        return next(member for member in self.members if member.port == port)

    def replica(self, instrument):
        return self.replicas[self.primary(instrument)]

    def take_over(self, primary):
        if self._is_ordered:
            self.replicas[primary].ask("CLUSTER", "FAILOVER", "TAKEOVER")
        wait_for(self.replicas[primary].is_primary, "the election")

    @staticmethod
    def slot(instrument):
        return key_slot(key(instrument, "raw").encode())

    def move(self, instrument, target, at_once=1):
        """Move an instrument's slot as `redis-cli --cluster reshard` does, and yield each step's keys."""
        slot, source = self.slot(instrument), self.primary(instrument)
        target.ask("CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
        source.ask("CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)
        while names := source.ask("CLUSTER", "GETKEYSINSLOT", slot, at_once):
            source.ask("MIGRATE", "127.0.0.1", target.port, "", 0, 5000, "AUTH", PASSWORD, "KEYS", *names)
            yield names
        for member in (target, source, *filter(Member.is_primary, self._living())):
            member.ask("CLUSTER", "SETSLOT", slot, "NODE", target.id)

    def _living(self):
        return [member for member in self.members if member.process.poll() is None]


class _Pair(ExitStack):
    def __init__(self, kind, folder):
        super().__init__()
        self.old = self.enter_context(Member(kind, folder / "old"))
        following = f"replicaof 127.0.0.1 {self.old.port}"
        self.new = self.enter_context(Member(kind, folder / "new", following))
        self.new.catch_up(self.old)

    def primary(self, instrument):
        return self.old

    def replica(self, instrument):
        return self.new


class Sentinels(_Pair):
    """A primary and its replica, watched as `lab` by Sentinels that have a password of their own.

    `timeout_s` is as for a cluster. With none, one Sentinel is enough.
    """

    def __init__(self, kind, folder, *, timeout_s=None):
        super().__init__(kind, folder)
        self._is_ordered, count = timeout_s is None, 3 if timeout_s else 1
        self.ports = [free_port() for _ in range(count)]
        for port in self.ports:
            (file := folder / f"sentinel{port}.conf").write_text(
                f"bind 127.0.0.1\nport {port}\nrequirepass watchword\n"
                f"sentinel monitor lab 127.0.0.1 {self.old.port} {count // 2 + 1}\n"
                f"sentinel auth-pass lab {PASSWORD}\n"
                f"sentinel failover-timeout lab {10_000 if timeout_s else 1000 * _NEVER_S}\n"
                f"sentinel down-after-milliseconds lab {1000 * (timeout_s or _NEVER_S)}\n"
            )
            command = [self.old.command[0], file, "--sentinel"]
            self.callback(self.enter_context(subprocess.Popen(command, stdout=subprocess.DEVNULL)).kill)
        for port in self.ports:
            wait_for(lambda port=port: self._is_ready(port), "the Sentinels to meet")
        hosts = ",".join(f"127.0.0.1:{port}" for port in self.ports)
        self.url = f"redis+sentinel://:{PASSWORD}@{hosts}/lab?sentinel_password=watchword"

    def _ask(self, port, *command):
        url = f"redis://:watchword@127.0.0.1:{port}"
        with suppress(redis.RedisError), closing(redis.Redis.from_url(url, protocol=2)) as sentinel:
            return sentinel.execute_command(*command)
        return None

    def _is_ready(self, port):
        state = self._ask(port, "SENTINEL MASTER", "lab")
        return state and state["num-slaves"] and state["num-other-sentinels"] == len(self.ports) - 1

    def take_over(self, primary):
        if self._is_ordered:
            wait_for(lambda: self._ask(self.ports[0], "SENTINEL", "FAILOVER", "lab"), "the order to be taken")
        wait_for(self.new.is_primary, "the Sentinels' choice")


class OneAddress(_Pair):
    """A forwarder that leads each new connection to the primary, and leaves the old ones where they are."""

    def __init__(self, kind, folder):
        super().__init__(kind, folder)
        self._target, self._done = self.old, threading.Event()
        self.edit = lambda data: data  # of what passes
        listener = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        self.url = f"redis://:{PASSWORD}@127.0.0.1:{listener.getsockname()[1]}"
        self._threads = []
        self.callback(lambda: (self._done.set(), [thread.join(5) for thread in self._threads]))
        self._start(self._accept, listener)

    def take_over(self, primary):
        self.new.ask("REPLICAOF", "NO", "ONE")
        self._target = self.new

    def demote(self):
        self.old.ask("REPLICAOF", "127.0.0.1", self.new.port)

    def _start(self, work, end):
        self._threads.append(thread := threading.Thread(target=work, args=[end], daemon=True))
        thread.start()

    def _accept(self, listener):
        while not self._done.is_set():
            if select.select([listener], [], [], 0.1)[0]:
                self._start(self._forward, listener.accept()[0])

    def _forward(self, near):
        with near, suppress(OSError), socket.create_connection(("127.0.0.1", self._target.port)) as far:
            for end in (near, far):
                end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while not self._done.is_set():
                for end in select.select([near, far], [], [], 0.1)[0]:
                    if not (data := end.recv(2**16)):
                        return
                    (far if end is near else near).sendall(self.edit(data))
