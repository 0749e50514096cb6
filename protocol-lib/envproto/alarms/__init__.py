"""Alarm rules as pure functions: records and the time go in, and alarms come out."""
