"""A replay from start to end: publishing, checking and collecting the output."""

import time
from collections import defaultdict
from collections.abc import Iterable
from contextlib import ExitStack, closing
from typing import Any

from spikeloop.core.errors import InputError
from spikeloop.core.limits import SECOND
from spikeloop.core.log import log
from spikeloop.core.native import Records
from spikeloop.core.progress import Progress, no_progress
from spikeloop.daemon.network.sockets import Publisher, access_from
from spikeloop.daemon.recording.playback import RecordedScript, run_replay, script_with_model
from spikeloop.decoders.adaptation.offline import updates
from spikeloop.decoders.adaptation.settings import adapts
from spikeloop.decoders.pipeline.adjustment import Adjustment
from spikeloop.decoders.pipeline.model import Model
from spikeloop.protocol.recording import Recording, report_progress
from spikeloop.protocol.session.writer import differences
from ..formats.binning import bin_for_model
from ..formats.exporters import Column
from ..options import ReplayOptions

_LINGER_S = 30.0  # for a slow subscriber to take the last commands
_DEFAULTS = ReplayOptions()


def replay_recording(
    recording: Recording,
    model: Model | None,
    options: ReplayOptions = _DEFAULTS,
    *,
    keep: bool = False,
    progress: Progress = no_progress,
) -> tuple[dict[str, Any], dict[str, Column]]:
    """Replay, and return a summary and, with `keep`, the output. No `model` means the session's.

    Position and velocity are bins × dims, in the model's units and those per second. The other
    columns have a value for each bin.
    """
    if model:
        model.check_output()
    from_ns = round(options.from_s * SECOND)
    model = model and model.for_purpose(options.purpose)
    learned = _adaptation_updates(recording, model, from_ns, options.adapt) if model else ()
    script = (
        script_with_model(recording, model, from_ns, learned)
        if model
        else RecordedScript(recording, from_ns)
    )
    kept: dict[str, Column] = defaultdict(lambda: Column(fill=0))
    bins = end_ns = 0
    real_time = options.real_time
    with ExitStack() as cleanup:
        publisher = None
        if options.publish:
            access = access_from(options.keys, options.allow or [])
            # At full speed the slowest subscriber sets the pace; in real time none may.
            publisher = Publisher(
                options.publish, "--publish", access, lossless=not real_time, watched=True
            )
            cleanup.callback(publisher.close)
            log.info("waiting for a subscriber", commands=publisher.endpoint)
            if not publisher.wait_for_subscriber(options.wait_s):
                log.info("nobody has subscribed; starting anyway")
        socket = publisher.socket.underlying if publisher else 0
        started = time.monotonic()
        with closing(run_replay(iter(script), recording.info, real_time, socket)) as batches:
            for commands in filter(len, batches):
                bins += len(commands)
                end_ns = int(commands["end_ns"][-1])
                if options.verify and isinstance(script, RecordedScript):
                    script.check(commands)
                if keep:
                    _keep(kept, commands)
                report_progress(progress, "replay", recording, end_ns)
        elapsed_s = time.monotonic() - started
        if publisher:
            publisher.close(0.2 if real_time else _LINGER_S)
    start_ns = script.start_ns if isinstance(script, RecordedScript) else from_ns
    if from_ns and start_ns + end_ns <= from_ns:
        raise InputError(f"{recording.name} ends before {options.from_s:g} s; lower --from-s")
    if not bins:
        raise InputError(f"{recording.name} is empty; give a recording with at least one bin")
    result: dict[str, Any] = {
        "bins": bins,
        "duration_s": end_ns / SECOND,
        "times_real_time": round(end_ns / SECOND / elapsed_s, 1),
        "simulated": recording.info.simulated,
    }
    if from_ns:
        result["from_s"] = start_ns / SECOND
    if options.verify and isinstance(script, RecordedScript):
        result |= _verification(script, recording)
    return result, dict(kept)


def _adaptation_updates(
    recording: Recording, model: Model, from_ns: int, adapt: str
) -> Iterable[tuple[int, Adjustment]]:
    if not adapts(model, adapt):
        return ()
    data = bin_for_model(model, recording)
    return updates(model, data.take(slice(from_ns // data.bin_ns, None)), adapt)


def _verification(script: RecordedScript, recording: Recording) -> dict[str, Any]:
    if script.unverified:
        log.warning("bins between a gap and the next stored state were not compared")
    return {
        "verified": script.compared > 0 and not script.mismatches,
        "mismatches": script.mismatches,
        "first_mismatch": script.first_mismatch,
        "unverified_bins": script.unverified,
        "other_software": differences(recording.info.software),
    }


def _keep(kept: dict[str, Column], commands: Records) -> None:
    used = slice(commands["dims"].max())
    kept["position"].append(commands["pos"][:, used])
    kept["velocity"].append(commands["vel"][:, used])
    for name in ("t_ns", "flags", "state", "p_move", "p_click", "clicks"):
        kept[name].append(commands[name])
