"""Keeps a processor in one process at a time."""

import time

from envbridge.store import Store


class Lease:
    """A lease in the store. Asking is cheap, as it is renewed only after a third of its time."""

    def __init__(self, store: Store, name: str, seconds: float) -> None:
        self._store = store
        self._name = name
        self._seconds = seconds
        self._renew_at = 0.0

    async def hold(self) -> bool:
        """Takes or keeps it, unless another process has it."""
        if (now := time.monotonic()) >= self._renew_at:
            if not await self._store.leads(self._name, self._seconds):
                return False
            self._renew_at = now + self._seconds / 3
        return True

    async def release(self) -> None:
        await self._store.leads(self._name, 0)
