from pathlib import Path
from typing import Annotated, Literal

import typer

from spikeloop.core.errors import InputError
from .common import Adapt, Force, Json, Parts, check_seconds, progress_bars, show


def replay(
    recording: Parts,
    model: Annotated[
        Path | None, typer.Option(help="Decode with this model instead of the session's own.")
    ] = None,
    speed: Annotated[
        str | None, typer.Option(help="1 or max. Default: 1 with --publish, otherwise max.")
    ] = None,
    publish: Annotated[str | None, typer.Option(help="Send commands on this endpoint.")] = None,
    keys: Annotated[
        Path | None, typer.Option(help="Publish only to holders of a key from this directory.")
    ] = None,
    allow: Annotated[
        list[str] | None, typer.Option(help="Publish to this address or network; may be repeated.")
    ] = None,
    wait_s: Annotated[float, typer.Option(help="How long to wait for a first subscriber.")] = 10,
    verify: Annotated[
        bool, typer.Option("--verify", help="Compare with the recorded commands, bit for bit.")
    ] = False,
    from_s: Annotated[float, typer.Option(help="Start here, or at the last state before.")] = 0,
    adapt: Adapt = "off",
    purpose: Annotated[
        Literal["offline", "control"],
        typer.Option("--for", help="control: use the decoder of --model that steers."),
    ] = "offline",
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Write the output to .npz or .mat.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a recording through the real-time loop."""
    check_seconds(wait_s, "--wait-s")
    check_seconds(from_s, "--from-s", 10**9)
    if speed not in (None, "1", "1.0", "max"):
        raise InputError(f"--speed is {speed!r}; use 1 or max")
    if verify and model:
        raise InputError("--verify uses the models stored in the session; drop --model")
    if (keys or allow) and not publish:
        raise InputError("--keys and --allow say who may subscribe; add --publish")
    from spikeloop.daemon.network.access import access_from
    from spikeloop.decoders.adaptation.choice import parse_methods
    from spikeloop.decoders.pipeline.model import load_model
    from spikeloop.lab.analysis.replaying import replay_recording
    from spikeloop.lab.formats.exporters import check_array_output, write_arrays
    from spikeloop.lab.formats.importers import open_recording

    if parse_methods(adapt) and not model:
        raise InputError("a session replays with the adaptation that it recorded; add --model")
    access = access_from(keys, allow or [])
    if output:
        check_array_output(output, force, *recording, model)
    with progress_bars() as progress:
        result, arrays = replay_recording(
            open_recording(recording, progress=progress),
            load_model(model) if model else None,
            real_time=speed != "max" if speed else publish is not None,
            publish=publish,
            access=access,
            wait_s=wait_s,
            verify=verify,
            from_s=from_s,
            adapt=adapt,
            purpose=purpose,
            keep=output is not None,
            progress=progress,
        )
        if output:
            write_arrays(output, arrays, force, progress)
    show(result, as_json)
    if verify and not result["verified"]:
        raise typer.Exit(1)
