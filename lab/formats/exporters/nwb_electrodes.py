"""The electrodes table of an NWB file: a row for each channel, placed by any map."""

import re
from typing import Any

from spikeloop.core.errors import valid_text
from spikeloop.protocol.array_map import stored_maps
from spikeloop.protocol.recording import RecordingInfo

_UNKNOWN = "unknown"


def add_electrodes(file: Any, info: RecordingInfo) -> None:
    device = file.create_device(name="source", description="What the channels were recorded by.")

    def new_group(name: str, description: str) -> Any:
        return file.create_electrode_group(name, description, _UNKNOWN, device)

    sites: dict[int, Any] = {}
    for number, array in enumerate(stored_maps(info.origin, info.channels), 1):
        group = new_group(f"array{number}", f"The array {_printable(array.name)}.")
        sites |= {site.channel: (group, site) for site in array.sites}
    rest = (
        new_group("channels", "Channels that no map places.")
        if len(sites) < info.channels
        else None
    )
    for name, meaning in (
        {
            "label": "The electrode's label in its map.",
            "column": "Its place in the array, from the left.",
            "row": "Its place in the array, from the bottom.",
        }.items()
        if sites
        else ()
    ):
        file.add_electrode_column(f"map_{name}", meaning)
    for channel in range(info.channels):
        group, site = sites.get(channel, (rest, None))
        place = (_printable(site.label), site.column, site.row) if site else ("", -1, -1)
        mapped = dict(zip(("map_label", "map_column", "map_row"), place, strict=True))
        file.add_electrode(
            group=group,
            location=_UNKNOWN,
            id=channel,
            enforce_unique_id=False,
            **mapped if sites else {},
        )


def _printable(text: str) -> str:
    return re.sub(r"\0", "", valid_text(text))
