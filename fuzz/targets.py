"""Each target takes any bytes, and raises only if the parser is at fault. Its seeds show the way in."""

from collections.abc import Callable

from fuzz import bridge, destinations, exports, modbus, stations, store, users

TARGETS: dict[str, tuple[Callable[[bytes], None], list[bytes]]] = {
    "hj212": (stations.fuzz_hj212, stations.HJ212_SEEDS),
    "szy206": (stations.fuzz_szy206, stations.SZY206_SEEDS),
    "sl651": (stations.fuzz_sl651, stations.SL651_SEEDS),
    "dtu": (stations.fuzz_dtu, stations.DTU_SEEDS),
    "modbus": (modbus.fuzz_modbus, modbus.MODBUS_SEEDS),
    "profile": (modbus.fuzz_profile, modbus.PROFILE_SEEDS),
    "people": (users.fuzz_people, users.PEOPLE_SEEDS),
    "files": (users.fuzz_files, users.FILE_SEEDS),
    "cells": (users.fuzz_cells, users.CELL_SEEDS),
    "exports": (exports.fuzz_exports, exports.EXPORT_SEEDS),
    "rows": (exports.fuzz_rows, exports.ROW_SEEDS),
    "mqtt": (destinations.fuzz_mqtt, destinations.MQTT_SEEDS),
    "mirror": (destinations.fuzz_mirror, destinations.MIRROR_SEEDS),
    "webhook": (destinations.fuzz_webhook, destinations.WEBHOOK_SEEDS),
    "codec": (store.fuzz_codec, store.CODEC_SEEDS),
    "transports": (bridge.fuzz_transports, bridge.TRANSPORT_SEEDS),
    "queries": (bridge.fuzz_queries, bridge.QUERY_SEEDS),
}
