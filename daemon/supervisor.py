"""Running the service, and making it anew for each subject, so that nothing of the last remains."""

import time

from spikeloop.drivers.base import OpenRecording
from spikeloop.protocol.status import Status
from .config import Config
from .control.roster import Roster
from .service import Service


class Supervisor:
    def __init__(self, config: Config, open_recording: OpenRecording) -> None:
        self._open_recording = open_recording
        self._roster = Roster(config)
        self._stopping = False
        self._service = Service(config, open_recording, self._roster)

    def run(self, seconds: float | None = None) -> Status:
        """Serve until `request_stop` or the time is up. Returns the final status."""
        started = time.monotonic()
        status = self._service.run(seconds)
        while self._service.is_switching and not self._stopping:
            config = self._service.next_config()
            self._service = Service(config, self._open_recording, self._roster)
            if self._stopping:
                self._service.request_stop()
            left = None if seconds is None else max(started + seconds - time.monotonic(), 0.1)
            status = self._service.run(left)
        return status

    def request_stop(self) -> None:
        """Safe in a signal handler, as is `request_reload`."""
        self._stopping = True
        self._service.request_stop()

    def request_reload(self) -> None:
        self._service.request_reload()
