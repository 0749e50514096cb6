"""The HTTP client of the commands that talk to a running bridge."""

from pathlib import Path

import httpx

from envbridge.config import ConfigError
from envbridge.config.types import ClientTls


def http_client(url: str, ca: Path | None, timeout: httpx.Timeout) -> httpx.Client:
    """Its paths are those below `/api/v1`, whether or not `url` ends in that."""
    try:
        tls = ClientTls(ca=ca).context() if ca else True
    except ValueError as error:
        raise ConfigError(f"--ca: {error}") from None
    local = httpx.URL(url).host in ("127.0.0.1", "localhost", "::1")  # which no proxy could reach
    api = f"{url.rstrip('/').removesuffix('/api/v1')}/api/v1"
    return httpx.Client(base_url=api, verify=tls, trust_env=not local, timeout=timeout)
