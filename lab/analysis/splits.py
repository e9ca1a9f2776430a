"""Splitting a recording, and whether the parts are enough to fit on and fair to test on."""

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.log import log
from spikeloop.decoders.data import Binned, known_rows

_ENOUGH_S = 30.0
_SECTORS, _FAST_SHARE = 8, 0.5
_MUCH, _LITTLE = 0.2, 0.02  # of the movements


def split_at(data: Binned, split: float) -> int:
    """The first bin of the test part. Missing time before the first input counts for nothing."""
    check_split(split)
    begin = int(data.valid.argmax()) if len(data) and split else 0
    return begin + int((len(data) - begin) * split)


def check_split(split: float) -> None:
    if not 0 <= split <= 1:
        raise InputError(f"--split is {split:g}; give a share from 0 to 1, such as 0.8")


def warn_if_short(seconds: float) -> None:
    if seconds < _ENOUGH_S:
        log.warning(
            f"only {seconds:.3g} s of data to fit on, so the model will probably be useless; "
            "give a few minutes"
        )


def warn_of_unseen_directions(data: Binned, first: int, name: str) -> None:
    """As when trials are sorted by their direction. The test part begins at bin `first`."""
    if not 0 < first < len(data) or (data.position() is None and "velocity" not in data.signals):
        return
    velocity = data.velocity()[:, :2]
    speed = np.where(known_rows(velocity), np.linalg.norm(velocity, axis=1), 0)
    fast = np.flatnonzero(speed > _FAST_SHARE * np.quantile(speed, 0.9))
    angles = np.arctan2(velocity[fast, -1] * (velocity.shape[1] > 1), velocity[fast, 0])
    for turn in (0, 0.5):  # a direction may lie on the edge between two sectors
        sectors = np.floor(angles / (2 * np.pi) * _SECTORS + turn).astype(int) % _SECTORS
        fitted, tested = (
            np.bincount(part, minlength=_SECTORS) / max(len(part), 1)
            for part in np.split(sectors, [np.searchsorted(fast, first)])
        )
        if (unseen := tested[fitted < _LITTLE].sum()) > _MUCH and fitted.any():
            log.warning(
                f"the split holds out whole directions: {unseen:.0%} of the later movements go "
                "where the earlier ones never do; shuffle the trials before splitting them",
                recording=name,
            )
            return
