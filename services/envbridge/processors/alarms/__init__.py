"""Raises and clears alarms: `processor` follows the log and stores, `judge` decides, `watches` picks the rules."""

from envbridge.processors.alarms.processor import running

__all__ = ["running"]
