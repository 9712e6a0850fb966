"""Runs checks.py on a Windows Python under Wine, against a bus on this machine, for `make test-windows`.

Everything is set up in the folder `wine` of the environment, once. Arguments go to pytest.
"""

import filecmp
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from rig import Server

HERE = Path(__file__).resolve().parent
ROOT = HERE.parent.parent
HOME = Path(sys.prefix) / "wine"
DRIVE_C = HOME / "prefix/drive_c"
SITE = DRIVE_C / "unlap/Lib/site-packages"
PYTHON = r"C:\unlap\Scripts\python.exe"

FOR_TESTS = ("pytest", "openpyxl", "odfpy", "xlwt")
NEEDED = {
    "wine": "Debian's wine and wine64",
    "x86_64-w64-mingw32-gcc": "Debian's gcc-mingw-w64-x86-64-win32",
    "micromamba": "micromamba",
}
# Microsoft's own C runtime comes with the Python. Neither .NET, a browser nor a debugger is wanted.
WINE = {"WINEPREFIX": str(HOME / "prefix"), "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree=;mshtml=;winedbg.exe="}
WINE |= {"WINEDEBUG": "-all", "LC_ALL": "C.UTF-8"}
NO_KEEPALIVE_OPTIONS = "".join(
    f"import _socket; vars(_socket).pop('TCP_KEEP{name}', None)\n" for name in ("IDLE", "INTVL", "CNT")
)
"""Wine refuses these options of a socket, so they are hidden, as Python hides them on an older Windows."""


def run(*command, **options):
    subprocess.run([*map(str, command)], check=True, **options)


def wine(*command, **variables):
    """Run a Windows program. Python under Wine can use pipes as its streams, but no file or terminal."""
    ours = ("PYTHON", "UNLAP_", "NUMBA_", "PIP_")
    inherited = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(["wine", *map(str, command)], env=inherited | WINE | variables, **pipes) as process:
        while piece := process.stdout.read1():
            os.write(1, piece)
    if process.returncode:
        sys.exit(process.returncode)


def set_up_windows():
    """Make a Windows 10 with conda-forge's Python."""
    if (done := HOME / "windows.done").exists():
        return
    shutil.rmtree(HOME, ignore_errors=True)
    HOME.mkdir()
    wine("winecfg", "-v", "win10")
    (HOME / "drive_d").mkdir()  # so that the data are on another drive than the program
    (HOME / "prefix/dosdevices/d:").symlink_to(HOME / "drive_d")
    library = DRIVE_C / "windows/system32/bcryptprimitives.dll"
    if not library.exists():
        run("x86_64-w64-mingw32-gcc", "-shared", "-o", library, HERE / "process_prng.c", "-ladvapi32")
    source = ["--platform", "win-64", "--override-channels", "--channel", "conda-forge"]
    run("micromamba", "create", "--quiet", "--yes", "--prefix", DRIVE_C / "Python", *source, "python=3.11")
    shutil.rmtree(DRIVE_C / "Python/lib", ignore_errors=True)  # Linux's layout, which would hide Lib
    run(sys.executable, "-m", "pip", "install", "--quiet", "--target", HOME / "uv", "uv")
    done.touch()


def install():
    """Install unlap's wheel in a virtual environment, unless its dependencies are as they were."""
    wanted = b"".join((ROOT / name).read_bytes() for name in ("pyproject.toml", "constraints.txt"))
    if (done := HOME / "install.done").exists() and done.read_bytes() == wanted:
        return
    uv = [HOME / "uv/bin/uv", "--quiet", "--native-tls", "--directory", ROOT]
    if not done.exists():
        wine(r"C:\Python\python.exe", "-m", "venv", "--clear", r"C:\unlap")
    (SITE / "wine.pth").write_text(NO_KEEPALIVE_OPTIONS)
    target = ["--target", SITE, "--python-version", "3.11", "--python-platform", "x86_64-pc-windows-msvc"]
    packages = ["--constraint", "constraints.txt", "--requirement", "pyproject.toml", "--extra", "scpi"]
    run(*uv, "pip", "install", "--python", sys.executable, *target, *packages, *FOR_TESTS)
    shutil.rmtree(DRIVE_C / "dist", ignore_errors=True)
    build = ["build", "--python", sys.executable, "--wheel", "--out-dir", DRIVE_C / "dist"]
    run(*uv, *build, env=os.environ | {"UNLAP_COMPILE": "0"})
    options = ["--quiet", "--no-index", "--no-deps", "--no-compile", "--force-reinstall"]
    wine(PYTHON, "-m", "pip", "install", *options, "--find-links", r"C:\dist", "unlap")  # makes unlap.exe
    done.write_bytes(wanted)


def copy_changes():
    """Bring the installed source up to date."""
    for package in ("shared/unlap", "services/unlap_services", "dashboard/unlap_dashboard"):
        source, copy = ROOT / package, SITE / Path(package).name
        for name in _files(copy) - _files(source):
            (copy / name).unlink()
        for name in _files(source):
            if (copy / name).exists() and filecmp.cmp(source / name, copy / name, shallow=False):
                continue
            (copy / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source / name, copy / name)


def _files(folder):
    paths = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    return {path for path in paths if not {"__pycache__", "compiled"} & set(path.parts)}


def main():
    if missing := [package for program, package in NEEDED.items() if not shutil.which(program)]:
        sys.exit(f"This needs {', '.join(missing)}.")
    set_up_windows()
    install()
    copy_changes()
    pytest = [PYTHON, "-m", "pytest", "--noconftest", r"--basetemp=D:\checks", f"Z:{HERE / 'checks.py'}"]
    with tempfile.TemporaryDirectory() as folder, Server("valkey", Path(folder), persist=False) as server:
        try:
            wine(*pytest, *sys.argv[1:], UNLAP_TEST_REDIS=server.url)
        finally:
            subprocess.run(["wineserver", "--kill"], env=os.environ | WINE)  # what a failure left running


if __name__ == "__main__":
    main()
