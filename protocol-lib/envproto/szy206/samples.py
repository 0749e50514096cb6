"""A made-up terminal, for a simulator."""

from typing import Any

from envproto.description import Sample
from envproto.szy206.commands.layouts import EVENT_COUNTS

_RELAY = "auto_switch forward report_power report_switch report_fault a_healthy b_healthy forwarding"
_ANSWERS: dict[str, dict[str, Any]] = {
    "work_mode": {"work_mode": "both"},
    "report_intervals": {"minutes": {"level": 60, "flow": 60}},
    "polled_quantities": {"quantities": ["level", "flow"]},
    "balance": {"top_up": 5000, "balance": 1200},
    "balance_limit": {"limit": 100, "balance": 1200},
    "level_limits": {"points": [{"base": 3, "lower": 1, "upper": 2}]},
    "pressure_limits": {"points": [{"upper": 600, "lower": 100}]},
    "flow_limits": {"points": [20]},
    "quality_upper_limits": {"limits": {"ph": 9}},
    "quality_lower_limits": {"limits": {"ph": 6}},
    "event_counts": {field.name: 0 for field in EVENT_COUNTS.fields},
    "pump_motor": {f"{what}_{phase}": size for what, size in (("voltage", 380), ("current", 12)) for phase in "abc"},
    "relay_preamble": {"seconds": 2},
    "relayed_terminals": {"addresses": []},
    "relay_status": dict.fromkeys(_RELAY.split(), True)
    | {"on_duty": "a", "power_alarm": False, "fault_alarm": False, "switches": []},
}

SAMPLE = Sample(
    name="灌区取水口",
    prefix="53038",
    id_length=10,
    levels={"level": (3.2, 0.4), "flow": (5.9, 1.5)},
    units={"level": "m", "flow": "m3/s"},
    alarm="level_alarm",
    settings={"flow_layout": "flow", "flow_unit": "m3/s", "history_interval": 5},
    answers=_ANSWERS,
)
