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

_DEFAULTS = {"cto": _PATIENCE_S, "rto": _PATIENCE_S, "overflow": "split", "redirect": False}
"""A URL may set them otherwise. Apprise's own would send a long text whole, to be refused for ever, and
would take the page at the end of a redirect, such as a hotspot's log-in, for a receipt."""

# Apprise gives the cause of a failure only for debugging, along with the URL. These parts hold no secret.
_CAUSE = re.compile(
    r"(?<=\d\] )[A-Z][a-z]+(?: [a-z]+)+|timed out|(?<=\[SSL: )[A-Z_]+|(?<=\()[45]\d\d(?=, b['\"])"
    r"|STARTTLS extension not supported|AUTH extension not supported|closed connection|unexpectedly closed"
)
_MENTION = re.compile(r"@(?=everyone|here|channel|all\b|room\b)|<(?=[@!])")

# Their messages quote URLs, with the secrets hidden at best where they are guessed.
for _library in map(logging.getLogger, ("apprise", "urllib3")):
    _library.propagate = False
    _library.addHandler(logging.NullHandler())
logging.getLogger("apprise").setLevel(logging.DEBUG)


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
        with self._apprise.notify(body, title, kind, body_format="text", log_level=logging.DEBUG) as result:
            if result:
                return None
            entries = list(result.logs())
        warned = (one.message for one in entries if one.level in ("WARNING", "ERROR"))
        reason = self._scrubbed(" ".join(next(warned, "it gave no reason").split()))[:200].rstrip(".")
        details = " ".join(one.message for one in entries if one.message.startswith("Socket Exception"))
        if cause := _CAUSE.search(details):
            return f"{reason} ({'SMTP status ' * cause[0].isdigit()}{cause[0]})"
        if re.search(r"error=30\d", reason):
            return f"{reason}; give the address that it redirects to, or add ?redirect=yes"
        return reason

    def _scrubbed(self, text: str) -> str:
        rest = re.sub(r"[?&][a-z]{1,8}=", "&", self._url.partition("://")[2])  # keys such as "to" are words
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
    from apprise import Apprise, AppriseAsset, NotifyBase
    from apprise.plugins import url_to_dict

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
            parts = url_to_dict(url)  # type: ignore[no-untyped-call]
            # An optional service would report a failure as a success.
            plugin = parts and Apprise.instantiate(_DEFAULTS | parts | {"optional": False}, asset)
    except Exception:  # a parser's own error may quote the URL
        plugin = None
    if not isinstance(plugin, NotifyBase):
        scheme = re.match(r"[a-zA-Z][a-zA-Z0-9]{1,15}://", url)
        hint = " A plain webhook is json:// or jsons://." if url.lower().startswith("http") else ""
        raise InputError(
            f"--notify URL {number}{f' ({scheme[0]}...)' if scheme else ''} is not one that Apprise can use: "
            f"its scheme is unknown, a part is missing, or its service needs another package.{hint}"
        )
    return plugin
