"""Which rules apply to a station: its `limits`, and the `[[alarms]]` that select it."""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

from envbridge.config.alarms import AlarmRule
from envbridge.stations.registry import Registry
from envbridge.store.state.tables import key
from envproto.alarms.limits import Limit
from envproto.alarms.rules import Rule

OVERDUE = "overdue"


class Watch(NamedTuple):
    """A rule on one code, or on all."""

    key: str
    """Of its tracks. It stays the same when a bound or a count changes, so a raised alarm lasts through that."""
    rule: Rule
    code: str | None


class Watches:
    """The watches of each station, for one configuration."""

    def __init__(self, rules: Sequence[AlarmRule], registry: Registry) -> None:
        self.rules = rules
        self._registry = registry
        self._selected = [
            (registry.selector(rule.stations), [_watch(rule, code) for code in dict.fromkeys(rule.codes or [None])])
            for rule in rules
        ]
        self._cache: dict[str, dict[str, list[Watch]]] = {}
        self._with_limits: set[str] = set()
        self.settings_changed(registry.stations)

    def __bool__(self) -> bool:
        return bool(self.rules or self._with_limits)

    def settings_changed(self, stations: Iterable[str]) -> None:
        for station in stations:
            self._cache.pop(station, None)
            self._with_limits.discard(station)
            if (known := self._registry.stations.get(station)) and known.limits:
                self._with_limits.add(station)

    def of(self, station: str) -> dict[str, list[Watch]]:
        """By the kind of record that they judge, or under OVERDUE."""
        if (by_kind := self._cache.get(station)) is None:
            known = self._registry.stations.get(station)
            watches = [_of_limit(code, limit) for code, limit in known.limits.items()] if known else []
            watches += [each for selector, own in self._selected if selector.matches(station) for each in own]
            by_kind = self._cache[station] = {}
            for watch in watches:
                by_kind.setdefault(_group(watch.rule), []).append(watch)
        return by_kind


def _group(rule: Rule) -> str:
    return OVERDUE if rule.rule == OVERDUE else rule.watched_kind


def _watch(rule: Rule, code: str | None) -> Watch:
    return Watch(key(rule.name or "", rule.rule, _group(rule), code or ""), rule, code)


@lru_cache(4096)  # most permits are alike
def _of_limit(code: str, limit: Limit) -> Watch:
    return _watch(Rule.of_limit(code, limit), code)
