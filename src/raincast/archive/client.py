"""The one client for HTTP and S3, and its policy for retries."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import cache
from typing import Any, TypeVar
from urllib.parse import urlsplit

from tenacity import Retrying, retry_if_exception, wait_exponential

from raincast import __version__
from raincast.errors import (
    ConfigError,
    RaincastError,
    UnreachableError,
    require_extra,
    without_credentials,
)

Result = TypeVar("Result")
USER_AGENT = f"raincast/{__version__}"
TRIES, PAUSE_S, TIMEOUT_S = 5, 0.5, 60.0
# A server that says when to come back has not failed. It is waited for up to so long in all.
LONGEST_WAIT_S = 3600


def is_url(source: object) -> bool:
    """Say whether `source` is an HTTP or S3 address."""
    return isinstance(source, str) and re.match(r"(https?|s3)://", source) is not None


def shown(url: object) -> str:
    """Return an address as messages show it: without a password or a signed query."""
    if not is_url(url):
        return str(url)
    parts = urlsplit(str(url))
    return f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}{parts.path}"


@dataclass
class Client:
    """Reaches the server of one `url`, and retries with growing pauses or as the server asks.

    Attributes:
        url: The address, which chooses the protocol and is named in errors.
        tries: How often a request is made before it counts as failed.
        pause_s: The first pause between tries. Each further one is about twice as long.
        timeout_s: How long a silent connection is waited for.
    """

    url: str
    tries: int = TRIES
    pause_s: float = field(default_factory=lambda: PAUSE_S)
    timeout_s: float = TIMEOUT_S

    @property
    def options(self) -> dict[str, Any]:
        """The arguments of the protocol's fsspec file system."""
        if self.url.startswith("s3"):
            require_extra("An s3:// source", "s3", "s3fs")
            settings = sorted(x for x in os.environ.items() if x[0].startswith(("AWS_", "HOME")))
            signs = "FSSPEC_S3_ANON" in os.environ or _has_login(tuple(settings))
            options: dict[str, Any] = {"config_kwargs": {"user_agent_extra": USER_AGENT}}
            return options if signs else {**options, "anon": True}
        import aiohttp

        limits = aiohttp.ClientTimeout(None, sock_connect=self.timeout_s, sock_read=self.timeout_s)
        headers = {"User-Agent": USER_AGENT}
        return {"client_kwargs": {"timeout": limits, "trust_env": True, "headers": headers}}

    @property
    def files(self) -> Any:
        """The fsspec file system. Call it only inside `retried`."""
        import fsspec

        scheme = urlsplit(self.url).scheme
        return fsspec.filesystem(scheme, use_listings_cache=False, **self.options)

    def retried(self, request: Callable[[], Result]) -> Result:
        """Make `request` until it succeeds.

        Raises:
            FileNotFoundError: The server has answered that there is no such file.
            UnreachableError: Every try has failed.
        """
        return Retrying(**self.policy())(request)

    def optional(self, url: str) -> bytes | None:
        """Return the content of a file that may well not exist, or None."""

        def content() -> bytes | None:
            try:
                return self.files.cat_file(url)
            except Exception as error:
                if _is_absent(error) or is_forbidden(error):
                    return None
                raise

        return self.retried(content)

    def policy(self) -> dict[str, Any]:
        """Return the arguments of tenacity's `Retrying`: growing pauses, or as the server asks."""
        growing = wait_exponential(self.pause_s)

        def asked_s(state: Any) -> float | None:
            return _retry_after_s(_reason(state.outcome.exception()))

        def stop(state: Any) -> bool:
            if asked_s(state) is None:
                return state.attempt_number >= self.tries
            return state.idle_for + state.upcoming_sleep > LONGEST_WAIT_S

        def give_up(state: Any) -> None:
            reason = _reason(state.outcome.exception())
            text = without_credentials(str(reason))[:300] or type(reason).__name__
            raise UnreachableError(
                f"Could not get {shown(self.url)} in {state.attempt_number} tries: {text}. Check "
                "the address and the connection, then run again; what has arrived is kept."
            ) from None

        return {
            "retry": retry_if_exception(_may_pass),
            "wait": lambda state: asked_s(state) or growing(state),
            "stop": stop,
            "retry_error_callback": give_up,
        }


def _may_pass(error: BaseException) -> bool:
    """Say whether another try could succeed. Each protocol has errors of its own."""
    is_final = isinstance(error, RaincastError) or _is_absent(error)
    return isinstance(error, Exception) and not is_final


def _reason(error: BaseException) -> BaseException | None:
    return error.__cause__ if isinstance(error, FileNotFoundError) else error


@cache
def _has_login(environment: object) -> bool:
    """Say whether botocore finds a login, with these variables in the `environment`."""
    import botocore.exceptions
    import botocore.session

    try:
        return botocore.session.get_session().get_credentials() is not None
    except botocore.exceptions.BotoCoreError as error:
        raise ConfigError(f"Your AWS login cannot be used: {error}") from error


def is_forbidden(error: BaseException) -> bool:
    """Say whether a server has answered 403. One that allows no listing says so for "not found"."""
    statuses = (getattr(each, "status", None) for each in (error, error.__cause__))
    return isinstance(error, PermissionError) or 403 in statuses


def _is_absent(error: BaseException) -> bool:
    """Say whether the file really is not there. fsspec calls any failed look "not found"."""
    cause = error.__cause__
    failed = type(cause).__module__.startswith("aiohttp") or isinstance(cause, TimeoutError)
    gone = not failed or getattr(cause, "status", None) in (404, 410)
    return isinstance(error, FileNotFoundError) and gone


def _retry_after_s(error: object) -> float | None:
    """Return the wait that an answer's Retry-After header asks for, in seconds or as a date."""
    text = str((getattr(error, "headers", None) or {}).get("Retry-After", "")).strip()
    if text.isdigit():
        return max(int(text), 1)
    try:
        moment = parsedate_to_datetime(text)
    except ValueError:
        return None
    return max((moment.replace(tzinfo=moment.tzinfo or UTC) - datetime.now(UTC)).total_seconds(), 1)
