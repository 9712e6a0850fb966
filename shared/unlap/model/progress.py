"""Long work says how far it has come in the log "unlap.progress", at the level DEBUG."""

import logging
from functools import cache

LOG = logging.getLogger("unlap.progress")
KERNEL_LOG = logging.getLogger("unlap.kernels")


def report_step(step: str) -> None:
    """Name the step that begins now."""
    LOG.debug("%s", step)


@cache
def report_compiling() -> None:
    """Say, once in a process and at the level INFO, why it is about to be slow."""
    KERNEL_LOG.info(
        "compiling numerical code for this machine, which can take half a minute; "
        "`unlap compile` does all of it ahead of time"
    )
