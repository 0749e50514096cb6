"""Times as the reports count them: Unix milliseconds, and a station's own days."""

from collections.abc import Sequence
from datetime import date, datetime, time, timedelta, tzinfo

SECOND, MINUTE, HOUR, DAY = 1000, 60_000, 3_600_000, 86_400_000


def day_edges(days: Sequence[date], here: tzinfo, hour: int = 0) -> list[int]:
    """When each of these consecutive days begins, and when the last one ends."""
    starts = (datetime.combine(day, time(hour), here) for day in (*days, days[-1] + timedelta(days=1)))
    return [int(start.timestamp()) * SECOND for start in starts]


def local_time(stamp: int, here: tzinfo) -> datetime:
    return datetime.fromtimestamp(stamp // SECOND, here)
