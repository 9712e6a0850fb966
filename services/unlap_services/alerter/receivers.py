"""The places that --notify names, through Apprise. A URL holds secrets, so no part of one is ever shown.

Apprise is imported only for a URL, since its hundred services take time and memory.
"""

import hashlib
import logging
import re
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING
from urllib.parse import unquote

from unlap.alerts.notice import Notice
from unlap.model.errors import InputError

if TYPE_CHECKING:
    from apprise import NotifyBase

_PATIENCE_S = 30.0
"""With Apprise's own 4 s, a slow receiver's success would pass for a failure, and be repeated."""

_MENTION = re.compile(r"@(?=everyone|here|channel|all\b|room\b)|<(?=[@!])")

# Its messages quote URLs, with the secrets hidden only where it guesses them.
logging.getLogger("apprise").propagate = False
logging.getLogger("apprise").addHandler(logging.NullHandler())


class Receiver:
    def __init__(self, label: str, url: str, plugin: "NotifyBase", recipient: str = "") -> None:
        from apprise import Apprise

        self.label, self._url, self._recipient = label, url, recipient
        self._apprise = Apprise(plugin, asset=plugin.asset)

    @cached_property
    def id(self) -> str:
        """Its name on the bus: a slow hash, since a password may be short."""
        text = f"{self._url} {self._recipient}".encode(errors="surrogateescape")
        return hashlib.pbkdf2_hmac("sha256", text, b"unlap receiver", 200_000, 12).hex()

    def send(self, notice: Notice) -> str | None:
        """None if it was delivered, and otherwise why not."""
        title, body = (_MENTION.sub("\\g<0>\u200b", text) for text in (notice.title, notice.body))
        kind = "warning" if notice.firing else "success"
        with self._apprise.notify(body, title, kind, body_format="text") as result:
            if result:
                return None
            reason = next((entry.message for entry in result.logs()), "it gave no reason")
        return self._scrubbed(" ".join(reason.split()))[:200].rstrip(".")

    def _scrubbed(self, text: str) -> str:
        rest = self._url.partition("://")[2]
        parts = {part for form in (rest, unquote(rest)) for part in re.split(r"[\s/:@?&=,;#]+", form) if part}
        parts |= {unquote(part) for part in parts}
        for part in sorted(parts, key=len, reverse=True):
            whole = re.escape(part) if len(part) > 5 else rf"(?<!\w){re.escape(part)}(?!\w)"
            text = re.sub(whole, "...", text, flags=re.IGNORECASE)
        return text


def open_receivers(urls: Sequence[str]) -> list[Receiver]:
    """Each address of a mail is a receiver, so that a wrong one neither holds up nor floods the others."""
    receivers = []
    for number, url in enumerate(dict.fromkeys(url.strip() for url in urls), 1):
        plugin = _plugin(number, url)
        from apprise.plugins.email import NotifyEmail

        label = f"receiver {number} ({plugin.service_name})"
        if not isinstance(plugin, NotifyEmail):
            receivers.append(Receiver(label, url, plugin))
            continue
        if not plugin.targets:
            raise InputError(f"--notify URL {number} names no valid address to mail to; add ?to=ADDRESS")
        for count, target in enumerate(plugin.targets, 1):
            own = _plugin(number, url)
            own.targets = [target]  # type: ignore[attr-defined]
            place = f", address {count}" if len(plugin.targets) > 1 else ""
            receivers.append(Receiver(label + place, url, own, target[1]))
    return receivers


def check_urls(urls: Sequence[str]) -> None:
    """Sends nothing."""
    open_receivers(urls)


def _plugin(number: int, url: str) -> "NotifyBase":
    from apprise import Apprise, AppriseAsset

    # With a service_timeout, Apprise would leave a send running in a pool, to arrive beside our retry.
    asset = AppriseAsset(
        app_id="unlap",
        app_desc="unlap",
        app_url="",
        image_url_mask="",
        image_url_logo="",
        async_mode=False,
        service_timeout=0,
    )
    try:
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # it imports imghdr
            plugin = Apprise.instantiate(url, asset)
    except Exception:  # a parser's own error may quote the URL
        plugin = None
    if plugin is None:
        scheme = re.match(r"[a-zA-Z][a-zA-Z0-9]{1,15}://", url)
        hint = " A plain webhook is json:// or jsons://." if url.lower().startswith("http") else ""
        raise InputError(
            f"--notify URL {number}{f' ({scheme[0]}...)' if scheme else ''} is not one that Apprise can use: "
            f"its scheme is unknown, a part is missing, or its service needs another package.{hint}"
        )
    if not re.search(r"[?&]rto=", url):
        plugin.socket_read_timeout = max(plugin.socket_read_timeout, _PATIENCE_S)
    return plugin
