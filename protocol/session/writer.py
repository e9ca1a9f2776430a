"""Writing a session: an MCAP file that is sound after every chunk."""

import io
import os
from typing import Any

import msgpack
from mcap.writer import IndexType, Writer

from ..recording import Block, RecordingInfo
from . import payloads as layout


class _Pending(io.BytesIO):
    """Bytes on their way to the file. MCAP's footer needs positions in the file, not in here."""

    on_disk = 0

    def tell(self) -> int:
        return self.on_disk + super().tell()


class SessionWriter:
    """Appends to an empty, open file. A write that fails leaves no trace, so a later one may work.

    With `sync`, each chunk reaches the disk before the call returns.
    """

    def __init__(self, descriptor: int, info: RecordingInfo, sync: bool = False) -> None:
        self._descriptor = descriptor
        self._sync = sync
        self._pending = _Pending()
        self._mcap = self._new_writer()
        self._mcap.start(profile=layout.PROFILE)
        for topic in layout.TOPICS:
            self._mcap.register_channel(topic, "msgpack", schema_id=0)
        header = msgpack.packb({"version": layout.SESSION_VERSION, **info.model_dump(mode="json")})
        # Twice, in separate chunks: nothing else can be read without it.
        self._append(layout.INFO, 0, header, self._mcap)
        self._append(layout.INFO, 0, header)

    def add_block(self, block: Block) -> None:
        self._append(layout.BLOCK, block.start_ns, layout.pack_block(block))

    def add_model(self, model_id: str, model_file: bytes) -> None:
        self._append(layout.MODEL, 0, msgpack.packb({"id": model_id, "file": model_file}))

    def finish(self, end_ns: int, summary: dict[str, Any]) -> None:
        self._append(layout.SUMMARY, end_ns, msgpack.packb({"end_ns": end_ns, **summary}))
        self._mcap.finish()  # type: ignore[no-untyped-call]
        self._commit()

    def _new_writer(self) -> Writer:
        # No index or statistics: they would describe chunks that a full disk refused.
        return Writer(
            self._pending,
            chunk_size=layout.MAX_CHUNK_BYTES,
            index_types=IndexType.NONE,
            use_statistics=False,
            use_summary_offsets=False,
        )

    def _append(self, topic: int, t_ns: int, payload: bytes, writer: Writer | None = None) -> None:
        writer = writer or self._new_writer()  # a writer remembers every chunk, and so would grow
        writer.add_message(topic, log_time=t_ns, data=payload, publish_time=t_ns)
        writer.flush()  # type: ignore[no-untyped-call]
        self._commit()

    def _commit(self) -> None:
        data = self._pending.getvalue()
        self._pending.seek(0)
        self._pending.truncate()
        written = 0
        try:
            while written < len(data):
                written += os.pwrite(
                    self._descriptor, data[written:], self._pending.on_disk + written
                )
            if self._sync:
                os.fdatasync(self._descriptor)
        except OSError:
            os.ftruncate(self._descriptor, self._pending.on_disk)
            raise
        self._pending.on_disk += written
