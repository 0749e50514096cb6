"""The platforms that a broker entry can speak to, by the name of its `preset`."""

from collections.abc import Iterable
from pkgutil import resolve_name

from envbridge.config import ConfigError
from envbridge.config.brokers import Broker
from envbridge.forwarder.mqtt.presets.base import Preset

PRESETS = {
    "envbridge": "native:Native",
    "thingsboard": "thingsboard:ThingsBoard",
    "alibaba": "alibaba:Alibaba",
    "huawei": "huawei:Huawei",
    "aws": "aws:Aws",
    "homeassistant": "homeassistant:HomeAssistant",
}
"""A module is imported only when an entry needs it."""


def preset_class(name: str) -> type[Preset]:
    found: type[Preset] = resolve_name(f"{__name__}.{PRESETS[name]}")
    return found


def check_brokers(brokers: Iterable[Broker]) -> None:
    """Raises ConfigError if an entry names no preset, or breaks its preset's rules."""
    for index, broker in enumerate(brokers):
        if broker.preset not in PRESETS:
            choices = ", ".join(f'"{name}"' for name in sorted(PRESETS))
            raise ConfigError(f"brokers[{index}].preset: {broker.preset!r} is not a choice; use one of {choices}")
        try:
            preset_class(broker.preset).check(broker)
        except ValueError as error:
            raise ConfigError(f"brokers[{index}]: {error}") from None
