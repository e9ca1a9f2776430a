"""The simulated subject at a lab's own task, which it knows only by what that tells the daemon."""

import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import cast

import numpy as np

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND, nominal_metres
from spikeloop.core.native import Floats
from spikeloop.protocol.client import Client, Refused
from spikeloop.protocol.names import TARGET_RADIUS
from spikeloop.protocol.status import Status
from spikeloop.protocol.task_view import TaskView, Viewer
from ..cortex.tuning import STEP_NS
from .intent import Intent
from .reacher import ArmSubject, Cue, Subject

_ARM_DIMS = 4
_USUAL_RADIUS_CM = 2.0  # of the targets that the subject is used to
_FROZEN_NS = SECOND // 2  # a task that has sent nothing for this long shows no target
_GONE_NS = 30 * SECOND  # and after this long, the subject forgets how the cursor answered
_POLL_S = 1 / 60
_POLL_TIMEOUT_S = 1.0


class TaskPlayer:
    """Steers toward the task's target, and rests while there is none or the output is paused.

    It clicks on targets if the task sends `click`, or the model decodes one.
    """

    def __init__(self, viewer: Viewer, seed: int, cortex: str) -> None:
        self.assist = 0.0
        self.cm_per_unit = 1.0
        self._viewer = viewer
        self._seed = seed
        self._cortex = cortex
        self._subject: Subject | ArmSubject | None = None
        self._messages: int | None = None
        self._heard_ns = -_GONE_NS
        Subject(cortex=cortex).watch(0j, 0j, STEP_NS)  # compile before the first bin

    def watch(self, now_ns: int, until_ns: int) -> Intent | None:
        """Look at the task until `until_ns`, as `Subject.watch` does. None if there is no task."""
        view = self._viewer()
        if view:
            if self._messages not in (None, view.messages):
                self._heard_ns = now_ns
            self._messages = view.messages
        if not view or not view.signals.get("cursor") or now_ns - self._heard_ns >= _GONE_NS:
            self._subject = None
            return None
        self.assist = view.output["assist"]
        is_shown = now_ns - self._heard_ns < _FROZEN_NS and not view.paused
        target = view.signals.get("target") if is_shown else None
        kind = ArmSubject if len(view.signals["cursor"]) > 2 else Subject
        if not isinstance(self._subject, kind):
            if not target:
                return None
            self._subject = kind(self._seed, now_ns, self._cortex, False)
            self._seed += 1
            self.cm_per_unit = _cm_per_unit(view)
        cursor = self._in_cm(view.signals["cursor"], view)
        goal = self._in_cm(target, view).tolist() if target else None
        if isinstance(self._subject, ArmSubject):
            return self._subject.watch(cursor.tolist(), goal, until_ns)
        aim = complex(*goal[:2]) if goal else None
        return self._subject.watch(complex(*cursor[:2]), aim, until_ns, self._cue(view))

    def look_away(self) -> None:
        """Leave the task to another subject, and forget it."""
        self._subject = self._messages = None
        self._heard_ns = -_GONE_NS

    def _in_cm(self, point: Sequence[float], view: TaskView) -> Floats:
        """Measure from the middle of the bounds, since a screen's origin may be its corner."""
        bounds = zip(view.output["low"] or (), view.output["high"] or (), strict=False)
        middle = [(low + high) / 2 for low, high in bounds][: len(point)]
        return (_padded(point) - _padded(middle)) * self.cm_per_unit

    def _cue(self, view: TaskView) -> Cue | None:
        if not view.has_click and view.signals.get("click") is None:
            return None
        radius = view.signals.get(TARGET_RADIUS)
        radius_cm = radius * self.cm_per_unit if radius else _USUAL_RADIUS_CM
        return Cue(view.signals.get("trial", 0), radius_cm)


def _padded(point: Sequence[float]) -> Floats:
    return np.array([*point, *[0.0] * _ARM_DIMS][:_ARM_DIMS])


def _cm_per_unit(view: TaskView) -> float:
    """In a unit that is no length, the first target is taken to be of the usual size."""
    if metres := nominal_metres(view.units):
        return 100 * metres
    return _USUAL_RADIUS_CM / float(view.signals.get(TARGET_RADIUS) or _USUAL_RADIUS_CM)


class RemoteViewer:
    """A `Viewer` outside the daemon. It polls the status on a thread, so it never waits."""

    def __init__(self, control: str, key: Path | None) -> None:
        self._view: TaskView | None = None
        try:
            self._client = Client(None, control=control, key=key, timeout_s=_POLL_TIMEOUT_S)
            self._poll()
        except (ValueError, OSError) as error:
            raise InputError(f"{error}; check --daemon and --key") from None
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, name="viewer", daemon=True)
        self._thread.start()

    def __call__(self) -> TaskView | None:
        return self._view

    def close(self) -> None:
        self._stopping.set()
        self._thread.join()
        self._client.close()

    def _run(self) -> None:
        while not self._stopping.wait(_POLL_S):
            self._poll()

    def _poll(self) -> None:
        with suppress(TimeoutError, Refused):  # the daemon may start later, or restart
            self._view = TaskView.of(cast(Status, self._client.status()))
