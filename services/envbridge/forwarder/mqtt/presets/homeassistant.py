"""The `homeassistant` preset."""

from envbridge.app.context import Context
from envbridge.config.brokers import Broker
from envbridge.forwarder.mqtt.messages import Inbound, Message, Refresh, message
from envbridge.forwarder.mqtt.presets.native import Native
from envbridge.forwarder.mqtt.presets.properties import Property, identifier, properties
from envbridge.store import Stored
from envbridge.store.log.history import decode
from envbridge.store.state.presence import CONNECTIONLESS, Presence
from envproto.record import READING_KINDS

STATUS = "homeassistant/status"
MAX_STATE = 255

_CLASSES = {"°C": "temperature", "kPa": "pressure", "hPa": "pressure", "V": "voltage", "A": "current", "kW": "power"}


class HomeAssistant(Native):
    """MQTT discovery. A sensor has no time of its own, so it gets the newest values and no backlog."""

    announces = True
    takes = ("escape_dots",)

    def __init__(self, broker: Broker, context: Context) -> None:
        super().__init__(broker, context)
        self.batch = 1
        self._kinds = frozenset(broker.kinds or READING_KINDS)
        self._newest: dict[str, dict[str, Property]] = {}
        self._known: dict[str, set[str]] = {}
        """The sensors that each station has announced."""
        self._availability: dict[str, str] = {}
        """For each station that keeps a connection, the process that has it."""

    async def select(self, records: list[Stored]) -> list[Stored]:
        """Keeps one record for each station. `pack` sends the station's newest values in its place."""
        last = {record.station: record for record in await super().select(records)}
        for station in last:
            await self._look_up(station)
        return list(last.values())

    def pack(self, records: list[Stored]) -> Message:
        station = records[0].station
        if station not in self._newest:  # it was read for an earlier connection
            self._newest[station] = {each.key: each for each in properties(decode(records[0]))}
        values = self._values(station)
        values.records = records[:1]
        return values

    def announce(self, station: str) -> list[Message]:
        known = self._known.setdefault(station, set())
        new = [each for key, each in self._newest.get(station, {}).items() if key not in known]
        known.update(each.key for each in new)
        return [self._sensor(station, each) for each in new]

    def forget(self, station: str) -> None:
        self._known.pop(station, None)

    async def states(self, states: list[Presence]) -> list[Message]:
        messages = await super().states(states)
        for state in states:
            await self._look_up(state.station)
        for state in states:  # after the last await, so that no newer value can be sent ahead of these
            if self._newest[state.station]:
                messages += [*self.announce(state.station), self._values(state.station)]
        return messages

    def subscriptions(self) -> list[str]:
        return [STATUS]

    def parse(self, topic: str, payload: bytes, retained: bool) -> Inbound:
        if (topic, payload, retained) != (STATUS, b"online", False):
            return None
        self._known.clear()
        return Refresh()

    async def _look_up(self, station: str) -> None:
        store = self.context.store
        latest = sorted(await store.history.latest(station), key=lambda record: (record.time, record.seq))
        records = [decode(record) for record in latest if record.kind in self._kinds]
        self._newest[station] = {each.key: each for record in records for each in properties(record)}
        presence = await store.presence.get(station)
        node = presence.node if presence and presence.protocol not in CONNECTIONLESS and self.broker.states else ""
        if self._availability.get(station) != node:
            self._availability[station] = node
            self.forget(station)

    def _values(self, station: str) -> Message:
        newest = self._newest[station].values()
        values = {each.key: each.value[:MAX_STATE] if isinstance(each.value, str) else each.value for each in newest}
        return message(f"envbridge/latest/{self.level(station)}", values, retain=True)

    def _sensor(self, station: str, sensor: Property) -> Message:
        known, device = self.context.registry.stations.get(station), f"envbridge_{identifier(station)}"
        config: dict[str, object] = {
            "name": sensor.label,
            "unique_id": f"{device}-{sensor.key}",
            "state_topic": f"envbridge/latest/{self.level(station)}",
            "value_template": f"{{{{ value_json.get('{sensor.key}') }}}}",
            "device": {"identifiers": [device], "name": (known and known.name) or station},
        }
        if isinstance(sensor.value, str | bool):
            config["entity_category"] = "diagnostic"
        else:
            about = {"unit_of_measurement": sensor.unit, "device_class": _CLASSES.get(sensor.unit or "")}
            config |= {"state_class": "measurement"} | {name: text for name, text in about.items() if text}
        if node := self._availability.get(station):
            template = "{{ 'online' if value_json is defined and value_json.online else 'offline' }}"
            topics = f"envbridge/bridge/{self.level(node)}", f"envbridge/state/{self.level(station)}"
            config["availability"] = [{"topic": topic, "value_template": template} for topic in topics]
            config["availability_mode"] = "all"
        return message(f"homeassistant/sensor/{device}/{sensor.key}/config", config, retain=True)
