"""`unlap run` runs one service."""

import os
from contextlib import ExitStack, closing
from importlib import import_module
from typing import Annotated, Literal

from cyclopts import Parameter

from unlap.model.errors import InputError
from unlap_services.cli.support import options as opt


def run(
    role: Annotated[
        Literal["bridge", "decoder", "assigner", "validator", "recorder", "alerter", "dashboard"],
        Parameter(help="The service to run."),
    ],
    /,
    *,
    redis: opt.Redis,
    instrument: Annotated[
        str | None,
        Parameter(help="The instrument file, which only the bridge takes.", env_var="UNLAP_INSTRUMENT"),
    ] = None,
    data: opt.Data = opt.DATA,
    notify: opt.Notify = None,
    port: opt.Port = opt.PORT,
    host: opt.Host = opt.HOST,
    no_password: opt.NoPassword = False,
    log_format: opt.Logs = "text",
) -> None:
    """Run one service. It waits for a bus that is away.

    Example: unlap run decoder --redis redis://localhost:6379
    """
    from unlap_services.cli.support.process import (
        DEMO,
        GUIDED,
        SUPERVISED,
        become_service,
        collect_garbage_seldom,
    )
    from unlap_services.folders import writable_folder

    stop = become_service(role, log_format)
    from unlap.live.bus.client import Bus
    from unlap_services.heartbeat import heartbeat

    if role == "bridge" and instrument is None:
        raise InputError("the bridge needs --instrument")
    with closing(Bus.connect(redis)) as bus, ExitStack() as stack:
        if role == "dashboard":
            from unlap_dashboard.server.address import Address
            from unlap_dashboard.server.app import serve

            stack.enter_context(heartbeat(bus, role, stop))
            serve(
                bus,
                data,
                Address(host, port, no_password),
                stop,
                guided=GUIDED in os.environ,
                launched=SUPERVISED in os.environ,
            )
            return
        # Imported before the first heartbeat, so that a service which is alive is also ready.
        module = import_module(f"unlap_services.{'bridge.reloading' if role == 'bridge' else role}")
        collect_garbage_seldom()
        service = stack.enter_context(heartbeat(bus, role, stop))
        if role == "bridge":
            module.run(bus, stop, str(instrument), data, resumes=SUPERVISED in os.environ)
        elif role == "recorder":
            if DEMO in os.environ:
                from unlap_services.launcher.demo_history import open_with_history

                open_with_history(writable_folder(data), os.environ[DEMO], stop)
            module.run(bus, service, stop, writable_folder(data))
        elif role == "alerter":
            module.run(bus, service, stop, notify or (), data=data)
        else:
            module.run(bus, service, stop)
