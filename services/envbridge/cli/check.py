"""`envbridge check`"""

from envbridge.cli.options import ConfigFile
from envbridge.config import ConfigError, load


def command(config: ConfigFile = None) -> None:
    """Validate a configuration without starting. A fault gives exit status 2."""
    from envbridge.forwarder.mqtt.presets import check_brokers  # a slow import
    from envbridge.forwarder.outputs import check_outputs

    if config is None:
        raise ConfigError("name the file with --config, or in ENVBRIDGE_CONFIG")
    settings = load(config)
    check_brokers(settings.brokers)
    check_outputs(settings.outputs)
    if settings.store.url is None:  # on Redis, the file may be for processes that serve no API
        settings.api.require_protection()
    sections = ["listeners", "stations", "devices", "sources", "brokers", "centres"]
    if settings.outputs:
        sections.append("outputs")
    counts = ", ".join(f"{name}: {len(getattr(settings, name))}" for name in sections)
    print(f"{config} is valid ({counts})")
