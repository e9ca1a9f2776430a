"""Keeps a subject who rests from typing by dwell.

A resting cursor stays on a key, or drifts across keys as fast as a careful subject moves. So no
speed tells rest from typing. Reaching two places in turn does, for a drift does not turn round.
"""

from spikeloop.core.limits import MS, SECOND

_PLACES = (-6 - 2j, 6 + 2j)  # in cm
_HOLD_NS = 450 * MS
_BETWEEN_PLACES_NS = 6 * SECOND
_UNUSED_NS = 10 * SECOND
_OFF_THE_KEYS_NS = 2 * SECOND


class KeyLock:
    """Locked at first, and again once the keys go unused or the cursor is parked beside them."""

    def __init__(self, key_cm: float) -> None:
        self.dwelt = 0.0  # the share of the hold that has passed at `opens_at`
        self._half_key_cm = key_cm / 2
        self._reached = 0  # of the places
        self._used_ns = self._on_keys_ns = self._away_ns = 0
        self._t_ns, self._cursor = 0, 0j
        self._used_at: complex | None = None  # until the cursor has moved on from there

    @property
    def opens_at(self) -> complex | None:
        """Where to hold the cursor next, while it is locked."""
        return _PLACES[self._reached] if self._reached < len(_PLACES) else None

    @property
    def lets_type(self) -> bool:
        return self.opens_at is None and self._used_at is None

    def update(self, t_ns: int, cursor: complex, is_on_keys: bool) -> None:
        self._t_ns, self._cursor = t_ns, cursor
        if is_on_keys:
            self._on_keys_ns = t_ns
        if self._used_at is not None and abs(cursor - self._used_at) >= self._half_key_cm:
            self._used_at = None
        limit_ns = _UNUSED_NS if self.opens_at is None else _BETWEEN_PLACES_NS
        if t_ns - self._used_ns >= limit_ns or t_ns - self._on_keys_ns >= _OFF_THE_KEYS_NS:
            self._reached = 0
        if not self._is_at(self.opens_at):
            self._away_ns = t_ns
        self.dwelt = (t_ns - self._away_ns) / _HOLD_NS
        if self.dwelt >= 1:
            self._reached += 1
            self._away_ns, self.dwelt = t_ns, 0.0
            self.note_use()

    def note_use(self) -> None:
        """A cursor that stays where it typed must not type again."""
        self._used_ns, self._used_at = self._t_ns, self._cursor

    def _is_at(self, place: complex | None) -> bool:
        if place is None:
            return False
        offset = self._cursor - place
        return max(abs(offset.real), abs(offset.imag)) <= self._half_key_cm
