"""`unlap compile` compiles the numerical code ahead of its first use."""

from unlap_services.cli.support import options as opt
from unlap_services.cli.support.output import plain, print_json


def compile(*, json: opt.Json = False) -> None:
    """Compile the numerical code for this machine now, so that no later command has to wait for it.

    Installing unlap does this. It is worth doing again after an upgrade of numba.

    Example: unlap compile
    """
    from unlap.model.kernels import store
    from unlap.precompile import compile_all, install

    if not json:
        print("Compiling the numerical code, which takes up to a minute.", flush=True)
    names = compile_all(lambda method: None if json else print(f"  ready: {method}", flush=True))
    try:
        install(names, store.INSTALLED)
        folder = str(store.INSTALLED)
    except OSError:  # a read-only installation
        folder = str(store.cache_folder())
    if json:
        print_json({"folder": folder, "files": len(names)})
    else:
        print(f"The code is in {plain(folder)}.")
