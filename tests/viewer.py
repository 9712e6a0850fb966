"""A tab with no browser: it speaks Bokeh's protocol as static/app.js would, and draws nothing."""

import asyncio
import json
import re
from contextlib import suppress

from tornado.httpclient import AsyncHTTPClient
from tornado.websocket import WebSocketClosedError, websocket_connect

_SCREEN = {"main": 1400, "side": 450, "touch": False, "hidden": False}


class Viewer:
    """`updates` counts what it was sent, and `cycles` those updates that named a new cycle."""

    def __init__(self, socket, channel, acknowledges):
        self._socket, self._channel, self._acknowledges = socket, channel, acknowledges
        self.updates, self.cycles, self._cycle = 0, 0, None
        self._first = asyncio.Event()

    @classmethod
    async def open(cls, url, acknowledges=True):
        html = (await AsyncHTTPClient().fetch(url)).body.decode()
        token, address = (
            re.search(r'"token":"(.*?)"', html)[1],
            url.replace("http", "ws", 1).partition("?")[0],
        )
        socket = await websocket_connect(
            f"{address}/ws", subprotocols=["bokeh", token], compression_options={}
        )
        viewer = cls(socket, re.findall(r'data-root-id="(\w+)"', html)[-1], acknowledges)
        viewer._task = asyncio.create_task(viewer._listen())
        await asyncio.wait_for(viewer._first.wait(), 60)
        return viewer

    def close(self):
        self._task.cancel()
        self._socket.close()

    async def _listen(self):
        with suppress(WebSocketClosedError):
            while (part := await self._socket.read_message()) is not None:
                if isinstance(part, bytes):
                    continue
                if '"ACK"' in part[:100]:
                    await self._write("PULL-DOC-REQ", {})
                elif '"PULL-DOC-REPLY"' in part[:100]:
                    await self._raise("document_ready", [])
                    await self._say({})
                elif r"\"blocks\"" in part:
                    await self._take(part)

    async def _take(self, update):
        self.updates += 1
        if (found := re.search(r">cycle (\d+),", update)) and found[1] != self._cycle:
            self.cycles, self._cycle = self.cycles + 1, found[1]
        self._first.set()
        if self._acknowledges:
            await self._say({"ready": True})

    async def _say(self, message):
        entries = [["model", {"id": self._channel}], ["data", json.dumps(message | {"screen": _SCREEN})]]
        await self._raise("data_event", entries)

    async def _raise(self, name, entries):
        event = {"type": "event", "name": name, "values": {"type": "map", "entries": entries}}
        await self._write(
            "PATCH-DOC", {"events": [{"kind": "MessageSent", "msg_type": "bokeh_event", "msg_data": event}]}
        )

    async def _write(self, kind, content):
        for part in ({"msgid": "1", "msgtype": kind}, {}, content):
            await self._socket.write_message(json.dumps(part))
