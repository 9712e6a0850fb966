"""Finds out why a message did not arrive, and says so without any part of the receiver's URL.

Apprise's result tells only whether a send worked, since its plugins swallow status codes and exceptions. So
we watch the send: for the status of each HTTP response, and for the exception that a plugin is handling
whenever it logs. The words of Apprise's warning are shown to the user, and decide nothing.
"""

import json
import logging
import os
import re
import smtplib
import socket
import ssl
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cache
from http.client import RemoteDisconnected
from typing import Any
from urllib.parse import unquote

_BUSY_STATUSES = {408, 425, 429, 502, 503, 504}  # HTTP's timeouts, rate limits and gateway errors
_MAX_CHARACTERS = 200  # of Apprise's warning
_CAUSES = {
    TimeoutError: "timed out",
    RemoteDisconnected: "closed connection",
    smtplib.SMTPServerDisconnected: "unexpectedly closed",
    smtplib.SMTPNotSupportedError: "STARTTLS, AUTH or another extension not supported",
}
"""Our own words, since an exception's text may quote the URL."""


@dataclass(frozen=True, slots=True)
class Failure:
    """A send that failed. A `transient` one is due to the link or a busy receiver, and not to the message."""

    reason: str
    transient: bool


@dataclass(slots=True)
class SendTrace:
    """What happened during one send: the first warning and connection error, and the last HTTP status."""

    warning: str = ""
    error: OSError | None = None
    http_status: int = 0

    def failure(self, url: str) -> Failure:
        warning = " ".join(self.warning.split()).rstrip(".") or "it gave no reason"
        reason = _scrubbed(url, warning)[:_MAX_CHARACTERS]
        if code := _smtp_status(self.error):
            return Failure(f"{reason} (SMTP status {code})", code // 100 == 4)
        if cause := _cause(self.error):
            reason += f" ({cause})"
        elif self.http_status // 100 == 3:
            reason += "; give the address that it redirects to, or add ?redirect=yes"
        return Failure(reason, self.error is not None or self.http_status in _BUSY_STATUSES)


_current: ContextVar[SendTrace | None] = ContextVar("send", default=None)  # each thread has its own


@contextmanager
def traced_send() -> Iterator[SendTrace]:
    """Watch what Apprise does in this thread."""
    _install_hooks()
    token = _current.set(trace := SendTrace())
    try:
        yield trace
    finally:
        _current.reset(token)


class _TraceHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if (trace := _current.get()) is None:
            return
        if record.levelno >= logging.WARNING:
            trace.warning = trace.warning or record.getMessage()
        # The errors of requests and of smtplib are all OSErrors. A reply that is not JSON is still a reply.
        if isinstance(error := sys.exception(), OSError) and not isinstance(error, json.JSONDecodeError):
            trace.error = trace.error or error


@cache
def _install_hooks() -> None:
    """Apprise's plugins make their own sessions, so requests' transport is the one place to see them all.

    It is also made to trust the system's authorities, as mail does. Its own list would lack a lab's.
    """
    from requests.adapters import HTTPAdapter

    send = HTTPAdapter.send

    def send_and_trace(*arguments: Any, **keywords: Any) -> Any:
        if _current.get() and keywords.get("verify") is True:
            keywords["verify"] = ssl.get_default_verify_paths().cafile or True
        response = send(*arguments, **keywords)
        if trace := _current.get():
            trace.http_status = response.status_code
        return response

    HTTPAdapter.send = send_and_trace  # type: ignore[method-assign]
    logging.getLogger("apprise").addHandler(_TraceHandler())


def _smtp_status(error: OSError | None) -> int | None:
    if isinstance(error, smtplib.SMTPRecipientsRefused):
        return next((code for code, _ in error.recipients.values()), None)
    return (
        error.smtp_code if isinstance(error, smtplib.SMTPResponseException) and error.smtp_code > 0 else None
    )


def _cause(error: BaseException | None) -> str:
    """Name the innermost known cause in a chain of exceptions."""
    if error is None:
        return ""
    if inner := _cause(error.__cause__ or error.__context__):
        return inner
    if isinstance(error, ssl.SSLCertVerificationError):  # after a comma, it would name the host
        cause = str(getattr(error, "verify_message", "")).partition(",")[0]
        return f"its certificate is not trusted: {cause}; SSL_CERT_FILE names the authorities to trust"
    if isinstance(error, ssl.SSLError):
        return getattr(error, "reason", None) or "TLS error"
    if isinstance(error, socket.gaierror) or getattr(error, "winerror", None):  # the system's own words
        return str(getattr(error, "strerror", ""))
    if isinstance(error, OSError) and isinstance(error.errno, int):
        return os.strerror(error.errno)
    return next((words for kind, words in _CAUSES.items() if isinstance(error, kind)), "")


def _scrubbed(url: str, text: str) -> str:
    """Replace each part of the URL in a text by dots. A short part counts only as a whole word."""
    rest = re.sub(r"[?&][a-z]{1,8}=", "&", url.partition("://")[2])  # keys such as "to" are words
    parts = {part for form in (rest, unquote(rest)) for part in re.split(r"[\s/:@?&=,;#]+", form) if part}
    parts |= {unquote(part) for part in parts}
    for part in sorted(parts, key=len, reverse=True):
        whole = re.escape(part) if len(part) > 5 else rf"(?<!\w){re.escape(part)}(?!\w)"
        text = re.sub(whole, "...", text, flags=re.IGNORECASE)
    return text
