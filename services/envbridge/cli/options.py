"""Options that several commands take."""

from pathlib import Path
from typing import Annotated, TypeAlias

import typer

ConfigFile: TypeAlias = Annotated[
    Path | None, typer.Option("--config", "-c", envvar="ENVBRIDGE_CONFIG", help="The TOML configuration file.")
]

BridgeUrl: TypeAlias = Annotated[str, typer.Option(envvar="ENVBRIDGE_URL", help="The bridge.")]
BridgeToken: TypeAlias = Annotated[str | None, typer.Option(envvar="ENVBRIDGE_TOKEN", help="One of api.tokens.")]
BridgeCa: TypeAlias = Annotated[
    Path | None, typer.Option(help="PEM file of the authority behind the bridge's certificate.")
]
LOCAL_BRIDGE = "http://127.0.0.1:8080"
