"""Starts services by forking a process that has their modules and kernels loaded, in a hundredth of the time.

Each is still a process of its own that runs `unlap run ROLE`, with nothing of an earlier service in it.
"""

import multiprocessing
import os
from importlib import import_module
from pathlib import Path

import numpy as np

import unlap
from rig import Services
from unlap.laps.assign import warm_up
from unlap.simulate.scenes import scene_file, simulate_cycle
from unlap_services.cli.main import main

_MODULES = ("bridge.reloading", "decoder", "assigner", "validator", "recorder", "alerter")
_WARMING = "UNLAP_BENCHMARK_FORKS"  # tells the process that forks from the one that asks it to


class ForkedServices(Services):
    def __init__(self, folder: Path, url: str) -> None:
        super().__init__(folder, url)
        paths = filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
        os.environ.update({_WARMING: "1", "PYTHONPATH": os.pathsep.join(paths), "OPENBLAS_NUM_THREADS": "1"})
        self._context = multiprocessing.get_context("forkserver")
        self._context.set_forkserver_preload([__name__])

    def start(self, name: str, *arguments: object) -> None:
        """With no arguments, as the last time."""
        own = self._commands[name] = arguments or self._commands.get(name, ())
        command = ["run", name.rstrip("0123456789"), "--data", self.data, "--redis", self.url, *own]
        self.processes[name] = self._context.Process(target=_serve, args=([*map(str, command)], self.log))
        self.processes[name].start()

    def kill(self, name: str) -> None:
        process = self.processes.pop(name)
        assert process.is_alive(), f"the {name} has ended by itself: {self.log.read_text()[-2000:]}"
        process.kill()
        process.join()
        process.close()


def _serve(command: list[str], log: Path) -> None:
    os.dup2(os.open(log, os.O_WRONLY | os.O_APPEND | os.O_CREAT), 2)
    main(command)


if _WARMING in os.environ:
    for module in _MODULES:
        import_module(f"unlap_services.{module}")
    warm_up()
    _instrument = unlap.load_instrument(scene_file("direct"))
    unlap.assign(simulate_cycle("direct", _instrument, 0, np.random.default_rng(1)), _instrument)
