"""Kernels are compiled once, and stored code is used exactly while it belongs to the source."""

import importlib
import itertools
import logging
import os
import subprocess
import sys

import numba
import numpy as np
import pytest
from numba.core.cpu import CPUTargetOptions

from unlap import precompile
from unlap.model.arrays import kernel
from unlap.model.kernels import dispatch, store
from unlap.model.kernels.dispatch import PRIVATE_OPTIONS

CALLEE = """
from unlap.model.arrays import kernel
FACTOR = 2.0

@kernel
def scaled(value):
    return FACTOR * value
"""
CALLER = """
from typing import NamedTuple
from unlap.model.arrays import kernel
from callee import scaled

class Pair(NamedTuple):
    left: float
    right: float

@kernel
def total(pair):
    return scaled(pair.left) + pair.right
"""
RUN = """
import logging, sys
logging.basicConfig(stream=sys.stdout, format="%(message)s")
logging.getLogger("unlap").setLevel(logging.DEBUG)
from caller import Pair, total
print("result", total(Pair(3.0, 1.0)), "scipy.linalg" in sys.modules)
"""


@pytest.fixture
def run(tmp_path, monkeypatch, caplog):
    """Import the two modules afresh from a new folder, and give the result and what had to be compiled."""
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(store, "INSTALLED", tmp_path / "installed")
    caplog.set_level(logging.DEBUG, "unlap.kernels")
    store.cache_folder.cache_clear()
    numbers = itertools.count()

    def run(callee=CALLEE, caller=CALLER):
        (folder := tmp_path / f"source{next(numbers)}").mkdir()
        for name, text in {"callee": callee, "caller": caller}.items():
            (folder / f"{name}.py").write_text(text)
            sys.modules.pop(name, None)
        monkeypatch.syspath_prepend(folder)
        caplog.clear()
        module = importlib.import_module("caller")
        value = module.total(module.Pair(3.0, 1.0))
        said = [record for record in caplog.records if record.msg.startswith("compiling %s")]
        return value, [record.args[0].partition("-")[0] for record in said]

    yield run
    store.cache_folder.cache_clear()
    del sys.modules["callee"], sys.modules["caller"]


def test_stored_code_follows_what_the_source_means_and_not_where_it_is(run):
    assert run() == (7, ["total", "scaled"])
    assert run("# moved and dated anew\n" + CALLEE) == (7, [])
    assert run(CALLEE.replace("2.0", "5.0")) == (16, ["total", "scaled"])
    assert run(CALLEE.replace("FACTOR *", "FACTOR +")) == (6, ["total", "scaled"])
    swapped = CALLER.replace("left: float\n    right: float", "right: float\n    left: float")
    assert run(caller=swapped) == (5, ["total"])
    assert run() == (7, [])


def test_a_new_caller_links_a_callee_that_was_loaded(run):
    run()
    run()
    scaled = sys.modules["callee"].scaled
    assert scaled(4.0) == 8
    assert kernel(lambda value: scaled(value) + 1)(4.0) == 9


def test_a_damaged_file_is_replaced(run):
    run()
    (path,) = store.cache_folder().glob("total-*")
    whole = path.read_bytes()
    for damaged in (b"", whole[:100], whole[:-9] + bytes(9)):
        path.write_bytes(damaged)
        assert run() == (7, ["total"])
    store.write(path.parent, path.name, b"what this numba cannot load")
    assert run() == (7, ["total"])
    assert run() == (7, [])


def test_installed_code_needs_no_folder_to_write_to(run, tmp_path, monkeypatch):
    run()
    precompile.install(set(store.names("")) - set(store.names(".")), store.INSTALLED)
    (blocked := tmp_path / "a file").touch()
    for name in ("NUMBA_CACHE_DIR", "HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    store.cache_folder.cache_clear()
    private = store.cache_folder()
    assert private.parent == tmp_path
    private.chmod(0o777)  # so others could have put code there
    store.cache_folder.cache_clear()
    assert store.cache_folder() is None
    assert run() == (7, [])
    assert run(CALLEE.replace("2.0", "5.0")) == (16, ["total", "scaled"])


def test_processes_share_one_compilation_and_another_processor_needs_none(run, tmp_path):
    def start(**environment):
        command, folder = [sys.executable, "-c", RUN], tmp_path / "source0"
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "shared")} | environment
        return subprocess.Popen(command, cwd=folder, env=environment, stdout=subprocess.PIPE, text=True)

    run()
    said = "".join(process.communicate()[0] for process in [start(), start()])
    assert (said.count("compiling total"), said.count("compiling numerical code")) == (1, 1)
    assert said.count("result 7.0") == 2
    if os.uname().machine == "x86_64":
        assert start(NUMBA_CPU_NAME="generic").communicate()[0] == "result 7.0 False\n"
        assert len(list(tmp_path.glob("shared/*/total-*"))) == 2


@pytest.mark.parametrize("name", PRIVATE_OPTIONS)
def test_a_private_option_is_used_exactly_if_numba_compiles_with_it(name):
    try:
        compiles = numba.njit(**{name: PRIVATE_OPTIONS[name]})(lambda: True)()
    except Exception:
        compiles = False
    assert (name in kernel(lambda: None).targetoptions) == compiles


def test_kernels_work_when_numba_refuses_the_private_options(run, monkeypatch):
    run()
    for name in PRIVATE_OPTIONS:
        monkeypatch.setattr(CPUTargetOptions, name, None)  # numba now refuses it, as any unknown option
    monkeypatch.setattr(dispatch, "_options", dispatch._options.__wrapped__)
    assert run() == (7, ["total", "scaled"])
    assert run() == (7, [])
    assert not PRIVATE_OPTIONS.keys() & sys.modules["caller"].total.targetoptions.keys()
    assert kernel(lambda values: values[1:].sum())(np.arange(4.0)) == 6


def test_compiling_ahead_reaches_every_kernel():
    for method in precompile.METHODS.values():
        method()
    stored = {name.rsplit("-", 2)[0] + "-" for name in store.names("")}
    kernels = [one for one in precompile.imported_kernels() if one.options.get("inline") != "always"]
    assert len(kernels) > 50
    missed = [one.__name__ for one in kernels if dispatch.file_prefix(one) not in stored]
    assert not missed, "add a case that calls these to unlap/precompile.py"
