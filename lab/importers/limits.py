"""The limits on imported files, and turning a library's failure into a refusal."""

from collections.abc import Iterator
from contextlib import contextmanager

from spikeloop.core.errors import InputError
from spikeloop.core.limits import MAX_CHANNELS, SECOND

MAX_HOURS = 72
_MAX_ARRAY_BYTES = 256 << 30
_MAX_INFLATION = 800  # deflate reaches 1000 on constant data; counts as float64 stay near 200
_HARMLESS_BYTES = 128 << 20  # an array this small may inflate by any factor


def check_channels(channels: int, remedy: str) -> None:
    if channels > MAX_CHANNELS:
        raise InputError(f"it has {channels} channels, past the limit of {MAX_CHANNELS}; {remedy}")


def check_duration(duration_ns: float, remedy: str = "check --time-unit, or split it") -> None:
    hours = duration_ns / SECOND / 3600
    if hours > MAX_HOURS:
        raise InputError(f"it spans {hours:.4g} hours, past the limit of {MAX_HOURS}; {remedy}")


def check_inflation(name: str, size: int, stored: int) -> None:
    if size > min(_MAX_ARRAY_BYTES, max(_HARMLESS_BYTES, stored * _MAX_INFLATION)):
        raise InputError(
            f"{name} inflates from {stored:,} to {size:,} bytes, past the limit of "
            f"{_MAX_INFLATION} times or {_MAX_ARRAY_BYTES >> 30} GiB; if it is real data, "
            "save it uncompressed or in parts"
        )


@contextmanager
def refusing_damage(kind: str) -> Iterator[None]:
    """Refuse the file if a library fails on it."""
    try:
        yield
    except (InputError, ImportError):
        raise
    except Exception as error:  # on a damaged file, libraries raise almost anything
        cause = (str(error).strip() or type(error).__name__).splitlines()[0][:120]
        raise InputError(f"it is not a readable {kind} ({cause}); copy or save it again") from None


@contextmanager
def about(subject: object) -> Iterator[None]:
    """Put a file's name in front of any refusal."""
    try:
        yield
    except InputError as error:
        error.args = (f"{subject}: {error}",)
        raise
