"""Decoding with adaptation, away from the daemon. An update takes effect at the next bin."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from ..data import LAST_SELECTION, Binned
from ..pipeline.adjustment import Adjustment
from ..pipeline.model import Model
from ..pipeline.offline import Decoded, Decoding
from .adapter import Adapter
from .choice import adapts
from .windows import Stretch


class Adapting:
    """A `Decoding` of this model that learns from what it decodes, unless `method` is off."""

    def __init__(self, decoding: Decoding, model: Model | None, method: str) -> None:
        self._decoding, self._model = decoding, model
        self.adapter = Adapter(model, method) if model and adapts(model, method) else None

    def run(self, data: Binned) -> Decoded:
        """Decode a recording's bins, starting again after each break."""
        return self.steps(recorded(data, self._decoding.dims), data.after_breaks())

    def steps(self, bins: Stretch, fresh: NDArray[np.bool_] | None = None) -> Decoded:
        """As `Decoding.steps`. `bins.usable` says where there was input."""
        decoding, adapter = self._decoding, self.adapter
        if not adapter:
            return decoding.steps(bins.counts, bins.usable, fresh)
        outputs, first = [], 0
        while first < len(bins.counts):
            rows = slice(first, first + adapter.bins_to_tick)
            first = rows.stop
            some = bins.take(rows)
            output = decoding.steps(
                some.counts, some.usable, None if fresh is None else fresh[rows]
            )
            outputs.append(output)
            seen = some._replace(
                counts=decoding.heard(some.counts),
                usable=some.usable & (output.verdicts == 0),
                selected=some.selected | output.buttons["clicked"],
            )
            if adapter.observe(seen):
                decoding.adjust(adapter.adjustment)
        return Decoded.join(outputs)

    def model(self) -> Model | None:
        """With all that has been learned."""
        learned = self.adapter and self.adapter.learned()
        return self._model.adapted(learned) if self._model and learned else self._model


def updates(model: Model, data: Binned, method: str) -> Iterator[tuple[int, Adjustment]]:
    """Each adjustment that a recording leads to, with the bin from which it applies."""
    adapting, bins = Adapting(Decoding.of(model), model, method), recorded(data, model.meta.dims)
    first, last, fresh = 0, model.adjustment, data.after_breaks()
    while (adapter := adapting.adapter) and first < len(data):
        rows = slice(first, first := first + adapter.bins_to_tick)
        adapting.steps(bins.take(rows), fresh[rows])
        if adapter.adjustment and adapter.adjustment is not last:
            yield first, (last := adapter.adjustment)


def recorded(data: Binned, dims: int) -> Stretch:
    """A recording's bins. Nobody steered by what is decoded from them now."""
    bins = Stretch.unprompted(data.counts, data.valid, dims)
    cursor, target = data.signals.get("cursor", data.position()), data.signals.get("target")
    if cursor is not None and cursor.shape == bins.cursor.shape:
        bins = bins._replace(cursor=cursor)
    if target is not None and target.shape == bins.target.shape:
        bins = bins._replace(target=target)
    last = np.nan_to_num(data.signals.get(LAST_SELECTION, np.zeros((len(data), 1)))[:, 0], nan=-1)
    return bins._replace(selected=np.diff(last, prepend=last[:1]) != 0)
