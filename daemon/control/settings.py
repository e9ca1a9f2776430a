"""The settings that can change while the daemon runs, and where each one's value comes from.

They are the keys of the config's [output] and [channels], and `adapt` for the method. What a
client has set outranks the config, and the config outranks the default.
"""

from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

from pydantic import ValidationError

from spikeloop.core.errors import InputError, first_problem, suggest
from spikeloop.core.log import log
from spikeloop.decoders.adaptation.choice import method_name
from spikeloop.decoders.pipeline.inputs import ChannelSettings
from spikeloop.decoders.pipeline.output import OutputSettings, are_crossed
from spikeloop.protocol.names import AUTO
from ..config import Config
from ..network.peers import Peer
from .leases import Leases

_NAMES = [*OutputSettings.model_fields, *ChannelSettings.model_fields, "adapt"]


class Tables(NamedTuple):
    output: OutputSettings
    channels: ChannelSettings
    adapt: str


def stated_in(config: Config) -> dict[str, Any]:
    """The settings that the config's file gives, without any default."""
    stated = config.output.model_dump(exclude_unset=True)
    stated |= config.channels.model_dump(exclude_unset=True)
    if "method" in config.adapt.model_fields_set:
        stated["adapt"] = config.adapt.method
    return stated


class Settings:
    def __init__(self, configured: Mapping[str, Any]) -> None:
        self.configured = dict(configured)
        self.tables = _validated(self.configured)
        self._leases = Leases()

    @property
    def chosen(self) -> dict[str, Any]:
        """What an operator has set, for the next run. Assist belongs to one calibration."""
        return {name: value for name, value in self._leases.lasting().items() if name != "assist"}

    def set(self, values: Mapping[str, Any], holder: Peer | None = None) -> None:
        """Take all of these or none. If the `holder` is a task, they end with it."""
        values = {name.lower(): value for name, value in values.items()}
        self.tables = _validated(self.configured | self._leases.in_force() | values)
        output, channels, adapt = self.tables
        taken = output.model_dump() | channels.model_dump() | {"adapt": adapt}
        for name in values:
            self._leases.take(name, taken[name], holder)

    def restore(self, chosen: Mapping[str, Any], configured_then: Mapping[str, Any]) -> None:
        """Take up what was chosen in the last run, but for the keys that the config has edited."""
        edited = self._edited_since(configured_then)
        if outranked := sorted(edited & chosen.keys()):
            log.warning("these were edited in the config, which now sets them", keys=outranked)
        values = {name: value for name, value in chosen.items() if name not in edited}
        for name, value in values.items():
            _validated({name: value})
        for name, value in values.items():
            self._leases.take(name, value)
        self._combine()

    def configure(self, configured: Mapping[str, Any]) -> None:
        """Take a new config. Each edited key outranks what a client had set it to."""
        before = self.configured
        self.configured = dict(configured)
        self._leases.drop(*self._edited_since(before))
        self._combine()

    def expire(self, tasks: Collection[Peer]) -> bool:
        """Undo what tasks that have gone had set. Returns whether there was any such."""
        if not self._leases.expire(tasks):
            return False
        self._combine()
        return True

    def _edited_since(self, before: Mapping[str, Any]) -> frozenset[str]:
        return frozenset(name for name in _NAMES if before.get(name) != self.configured.get(name))

    def _combine(self) -> None:
        values = self.configured | self._leases.in_force()
        if are_crossed(values.get("low"), values.get("high")):
            log.warning("`low` would exceed `high`, so both are the config's again")
            self._leases.drop("low", "high")
        self.tables = _validated(self.configured | self._leases.in_force())


def _validated(values: Mapping[str, Any]) -> Tables:
    for name in values:
        if name not in _NAMES:
            raise InputError(f"there is no setting {name!r}; {suggest(name, _NAMES)}")
    output = {name: values[name] for name in OutputSettings.model_fields if name in values}
    channels = {name: values[name] for name in ChannelSettings.model_fields if name in values}
    try:
        return Tables(
            OutputSettings.model_validate(output),
            ChannelSettings.model_validate(channels),
            method_name(str(values.get("adapt") or AUTO)),
        )
    except ValidationError as error:
        raise InputError(f"{first_problem(error)}; see docs/reference/config.md") from None
