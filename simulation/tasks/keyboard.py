"""The grid with letters on its keys. It types real text.

A lock keeps a subject who rests from typing by dwell. A resting cursor stays on a key, or drifts
across keys as fast as a careful subject moves. So no speed tells rest from typing. Reaching two
places in turn does, for a drift does not turn round.
"""

import itertools
import math
from collections.abc import Iterator

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MS, SECOND
from spikeloop.protocol.names import CLICK, DWELL, KEY_EVENT, SELECT, Select
from .cursor import NOWHERE, WINDOW_CM, Grid
from .metrics import Scores

_PLACES = (-6 - 2j, 6 + 2j)  # in cm: holding the cursor on each in turn unlocks the keys
_HOLD_NS = 450 * MS  # on each of those places
_BETWEEN_PLACES_NS = 6 * SECOND  # unlocking starts again if the next place takes longer
_UNUSED_NS = 10 * SECOND  # the keys lock after this long without a selection
_OFF_THE_KEYS_NS = 2 * SECOND  # the keys lock once the cursor has been off them for this long

DELETE = "\b"
# From the top left. The most used keys lie in the middle.
LAYOUT = ("qjvbxz", "kwhrdp", "'ste m", "-iaonc", f"?flug{DELETE}", "!,y.:;")
KEY_NAMES = {DELETE: "delete", " ": "space"}  # in events; any other key goes by its letter

_SENTENCES = ("hello, i can type.", "please open the window.", "the quick brown fox jumps over it.")
_LIMIT_NS = 10 * SECOND  # a prompted letter times out after this long
_LONGEST_TEXT = 1000


class KeyLock:
    """Locks the keys at first, and again once they go unused or the cursor parks beside them."""

    def __init__(self, key_cm: float) -> None:
        self.dwelt = 0.0  # the share of the hold that has passed at `opens_at`
        self._half_key_cm = key_cm / 2
        self._reached = 0  # of the places
        self._used_ns = self._on_keys_ns = self._away_ns = 0
        self._t_ns = 0
        self._cursor = 0j
        self._used_at: complex | None = None  # until the cursor has moved on from there

    @property
    def opens_at(self) -> complex | None:
        """Where to hold the cursor next, while it is locked."""
        return _PLACES[self._reached] if self._reached < len(_PLACES) else None

    @property
    def lets_type(self) -> bool:
        return self.opens_at is None and self._used_at is None

    def update(self, t_ns: int, cursor: complex, is_on_keys: bool) -> None:
        self._t_ns = t_ns
        self._cursor = cursor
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
            self._away_ns = t_ns
            self.dwelt = 0.0
            self.note_use()

    def note_use(self) -> None:
        """Note a selection, so that a cursor that stays where it typed does not type again."""
        self._used_ns = self._t_ns
        self._used_at = self._cursor

    def _is_at(self, place: complex | None) -> bool:
        if place is None:
            return False
        offset = self._cursor - place
        return max(abs(offset.real), abs(offset.imag)) <= self._half_key_cm


class Keyboard(Grid):
    """The subject copies `text`, and must delete each mistake. With an empty one it types freely.

    `typed` is the line in hand, and `lines` are those that were copied whole.
    """

    name = "keyboard"
    labels = LAYOUT

    def __init__(
        self,
        seed: int = 0,
        by_hand: bool = False,
        select: Select = DWELL,
        dwell_ms: float = 0,
        text: str | None = None,
    ) -> None:
        self._places = {letter: place for place, letter in self.keys.items()}
        typeable = set(self._places) - {DELETE}
        if lacking := sorted(set((text or "").lower()) - typeable):
            raise InputError(
                f"the keyboard has no {lacking[0]!r}; write --text with a to z, space and .,?!:;'-"
            )
        if len(text or "") > _LONGEST_TEXT:
            raise InputError(
                f"--text is too long for the screen; give {_LONGEST_TEXT} letters at most"
            )
        prompts = _SENTENCES if text is None else (text.lower(),)
        self._prompts: Iterator[str] = itertools.cycle(prompts)
        self.prompt = next(self._prompts)
        self.typed = ""
        self.lines = list[str]()
        super().__init__(seed, by_hand, select, dwell_ms)
        self._lock = KeyLock(WINDOW_CM) if not self.prompt and select != CLICK else None

    @property
    def limit_ns(self) -> float:
        return _LIMIT_NS if self.prompt else math.inf

    @property
    def opens_at(self) -> complex | None:
        """Where to hold the cursor, while the keys are locked. Only free typing by dwell locks."""
        return self._lock.opens_at if self._lock else None

    def update(self, t_ns: int, cursor: complex, clicked: bool = False) -> list[str]:
        if self._lock:
            self._lock.update(t_ns, cursor, super()._selectable_at(cursor) is not None)
        events = super().update(t_ns, cursor, clicked)
        if self._lock and self.opens_at is not None:
            self.dwelt = self._lock.dwelt
        return events

    def text(self) -> str:
        """All that has been typed."""
        in_hand = [self.typed] if self.typed and not self._is_copied() else []
        return " ".join(self.lines + in_hand)

    def _selectable_at(self, cursor: complex) -> complex | None:
        return None if self._lock and not self._lock.lets_type else super()._selectable_at(cursor)

    def _choose(self, under: complex) -> list[str]:
        if self._lock:
            self._lock.note_use()
        letter = self.keys[under]
        self.typed = self.typed[:-1] if letter == DELETE else self.typed + letter
        if self._is_copied():
            self.lines.append(self.typed)
        name = KEY_NAMES.get(letter, letter)
        return [KEY_EVENT + name, *(super()._choose(under) if self.prompt else [SELECT])]

    def _is_copied(self) -> bool:
        return bool(self.prompt) and self.typed == self.prompt

    def _is_time_to_rest(self) -> bool:
        return self._is_copied()

    def _next_target(self) -> complex:
        if not self.prompt:
            return NOWHERE
        if self._is_copied():
            self.prompt = next(self._prompts)
            self.typed = ""
        right_so_far = self.prompt.startswith(self.typed)
        return self._places[self.prompt[len(self.typed)] if right_so_far else DELETE]

    def scores(self) -> Scores:
        scores = super().scores()
        if not self.prompt:  # nobody knows what was meant
            scores |= dict.fromkeys(("success_rate", "bits_per_s", "wrong_selections"))
        letters = sum(map(len, self.lines))
        if not self._is_copied():
            wanted = self.prompt or self.typed
            letters += next(
                n for n in range(len(self.typed), -1, -1) if wanted.startswith(self.typed[:n])
            )
        seconds = scores["duration_s"]
        return scores | {"characters_per_minute": 60 * letters / seconds if seconds else None}
