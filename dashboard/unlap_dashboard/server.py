"""Serves the live page and the routes on one port."""

import asyncio
import logging
import threading
from pathlib import Path
from typing import Any

import panel as pn
from tornado.ioloop import IOLoop

from unlap.bus.client import Bus
from unlap.history.reader import HistoryReader
from unlap_dashboard.access import Gate
from unlap_dashboard.address import Address, is_loopback, password
from unlap_dashboard.feed import Feed
from unlap_dashboard.live import LivePage
from unlap_dashboard.routes import routes

_MAX_REQUEST_BYTES = 2**16


def serve(bus: Bus, folder: Path, address: Address, stop: threading.Event) -> None:
    address.listen().close()
    history = HistoryReader(folder)
    feed = Feed(bus, history)
    threading.Thread(target=feed.follow, args=(stop,), daemon=True).start()
    logging.getLogger("tornado.access").setLevel(logging.CRITICAL)
    logging.getLogger("bokeh.server.util").setLevel(logging.ERROR)  # it warns of "*", which the gate narrows
    pn.extension(disconnect_notification="The connection is lost, so this page no longer updates. Reload it.")

    def page() -> Any:
        return LivePage(feed).layout

    async def run() -> None:
        server: Any = pn.serve(
            {"/": page},
            port=address.port,
            address=address.host,
            websocket_origin="*",
            loop=IOLoop.current(),
            title="unlap",
            start=False,
            show=False,
            verbose=False,
            use_index=False,
            extra_patterns=routes(bus, history),
            http_server_kwargs={"max_body_size": _MAX_REQUEST_BYTES},
        )
        server._tornado.add_handlers(".*", [Gate(password(), is_loopback(address.host), address.port).rule()])
        server.start()
        await asyncio.to_thread(stop.wait)

    asyncio.run(run())
