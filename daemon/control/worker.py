"""The process in which the daemon adapts. It ends when its input does."""

import os
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO

from threadpoolctl import threadpool_limits

from spikeloop.core.errors import describe
from spikeloop.decoders.adaptation.adapter import Adapter
from spikeloop.decoders.adaptation.windows import BinBatch
from spikeloop.decoders.pipeline.model import read_model
from .worker_link import read_messages, write_message

_NICENESS = 5  # the recorder and the task come first
_OOM_SCORE_ADJUST = 1000  # when memory runs out, the kernel ends this before anything else


def serve(requests: IO[bytes], replies: IO[bytes]) -> None:
    """Each course begins with a model and a method, and goes on with bins."""
    for request in read_messages(requests):
        if "model" in request:
            course = request["course"]
            model = read_model(request["model"], "the model")
            adapter = Adapter(model.adapted(request["learned"]), request["method"])
            continue
        refused = adapter.refused
        updated = adapter.observe(BinBatch(*request["bins"]), request["failed"])
        learned = adapter.learned() if updated else None
        news = {
            "learned": learned,
            "state": adapter.state,
            "problem": adapter.problem,
            "refused": adapter.refused - refused,
        }
        write_message(replies, {"course": course, **news})


if __name__ == "__main__":
    os.nice(_NICENESS)
    with suppress(OSError):  # a sandbox may forbid it
        Path("/proc/self/oom_score_adj").write_text(str(_OOM_SCORE_ADJUST))
    with suppress(BrokenPipeError), os.fdopen(os.dup(1), "wb") as pipe, threadpool_limits(1):
        os.dup2(2, 1)  # a plugin may print
        try:
            serve(sys.stdin.buffer, pipe)
        except Exception as error:
            write_message(pipe, {"error": describe(error)})
