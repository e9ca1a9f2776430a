"""Writers for the formats that no Python library writes, made from their specifications."""

import itertools
import struct
from datetime import UTC, datetime

import h5py
import numpy as np
from scipy import sparse

_NUMBERS = itertools.count()
_DATE = struct.pack("<8H", 2024, 3, 2, 5, 14, 30, 0, 0)


def nev_bytes(
    stamps, ids, units=0, values=None, *, version=(2, 3), clock_hz=30_000, electrodes=16, size=104
):
    """A digital event has id 0, its reason as the unit (1, or 129 if serial), and a value."""
    magic = b"BREVENTS" if version[0] == 3 else b"NEURALEV"
    head = magic + struct.pack(
        "<BBHIIII", *version, 1, 336 + 32 * electrodes, size, clock_hz, 30000
    )
    head += _DATE + bytes(288) + struct.pack("<I", electrodes)
    for electrode in range(1, electrodes + 1):
        fields = struct.pack("<HBBHHhhBBH", electrode, 1, 1, 250, 0, 0, -100, 0, 2, 48)
        head += (b"NEUEVWAV" + fields).ljust(32, b"\0")
    time = "<u8" if version[0] == 3 else "<u4"
    rest = size - np.dtype(time).itemsize - 3
    packets = np.zeros(len(stamps), [("t", time), ("id", "<u2"), ("unit", "u1"), ("_", "u1", rest)])
    packets["t"], packets["id"], packets["unit"] = stamps, ids, units
    if values is not None:
        packets["_"][:, 1:3] = np.array(values, "<u2")[:, None].view("u1")
    return head + packets.tobytes()


def nsx_bytes(packets, labels, *, version=(2, 3), clock_hz=30_000, period=30, ids=None):
    """`packets` are (stamp, samples × channels). Four steps make a mV, or on an `elec` a µV."""
    ids = np.array(ids or [n + (1 if "elec" in x else 129) for n, x in enumerate(labels)], "<u4")
    if version == (2, 1):
        head = b"NEURALSG" + bytes(16) + struct.pack("<II", period, len(labels)) + ids.tobytes()
        return head + packets[0][1].astype("<i2").tobytes()
    data = b"BRSMPGRP" if version[0] == 3 else b"NEURALCD"
    data += struct.pack("<BBI272xII", *version, 314 + 66 * len(labels), period, clock_hz)
    data += _DATE + struct.pack("<I", len(labels))
    for index, label in enumerate(labels):
        ranges, unit = (-20000, 20000, -5000, 5000), b"uV" if "elec" in label else b"mV"
        data += struct.pack("<2sH16s2x4h16s20x", b"CC", ids[index], label.encode(), *ranges, unit)
    head = struct.Struct("<BQI" if version[0] == 3 else "<BII")
    return data + b"".join(head.pack(1, t, len(x)) + x.astype("<i2").tobytes() for t, x in packets)


def xdf_bytes(*streams, offsets=None):
    """Each stream is (name, type, rate, times, samples × channels), saved 100 samples at a time.

    Texts are an array of objects. `offsets` maps a stream's name to its measured clock offsets,
    each a time and a value.
    """

    def chunk(tag, body):
        return struct.pack("<BQH", 8, len(body) + 2, tag) + body

    def packed(row):
        if row.dtype != object:
            return row.tobytes()
        return b"".join(struct.pack("<BI", 4, len(text.encode())) + text.encode() for text in row)

    data = b"XDF:" + chunk(1, b"<info><version>1.0</version></info>")
    for number, (name, kind, rate, times, values) in enumerate(streams, 1):
        form = {"int16": "int16", "float64": "double64", "object": "string"}[values.dtype.name]
        fields = {"name": name, "type": kind, "channel_count": values.shape[1]}
        fields |= {"nominal_srate": rate, "channel_format": form}
        xml = "".join(f"<{field}>{value}</{field}>" for field, value in fields.items())
        stream = struct.pack("<I", number)
        data += chunk(2, stream + f"<info>{xml}</info>".encode())
        rows = [
            struct.pack("<Bd", 8, t) + packed(row) for t, row in zip(times, values, strict=True)
        ]
        for some in (rows[first : first + 100] for first in range(0, len(rows), 100)):
            data += chunk(3, stream + struct.pack("<BI", 4, len(some)) + b"".join(some))
        for offset in (offsets or {}).get(name, [(time, 0) for time in times[:1]]):
            data += chunk(4, stream + struct.pack("<dd", *offset))
    return data


def save_mat73(path, variables):
    """A dict is a struct, a list of dicts a struct array, and any other list a cell array."""
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, name, value)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _put(group, name, value):
    kind = "double"
    if isinstance(value, dict):
        node, kind = group.create_group(name), "struct"
        for field, inner in value.items():
            _put(node, field, inner)
    elif isinstance(value, list) and isinstance(value[0], dict):
        node, kind = group.create_group(name), "struct"
        for field in value[0]:
            _references(node, field, [item[field] for item in value])
    elif isinstance(value, list):
        node, kind = _references(group, name, value), "cell"
    elif isinstance(value, np.ndarray) and value.dtype == object:
        node, kind = _references(group, name, value.T.ravel(), value.T.shape), "cell"
    elif isinstance(value, np.ndarray) and not value.size:
        node = group.create_dataset(name, data=np.zeros(2, "u8"))
        node.attrs["MATLAB_empty"] = np.uint8(1)
    elif sparse.issparse(value):
        node, value = group.create_group(name), value.tocsc()
        node["data"], node["ir"] = value.data.astype(float), value.indices.astype("u8")
        node["jc"], node.attrs["MATLAB_sparse"] = value.indptr.astype("u8"), value.shape[0]
    elif isinstance(value, str):
        codes = np.frombuffer(value.encode("utf-16-le"), "<u2")
        node, kind = group.create_dataset(name, data=codes[:, None]), "char"
    else:
        node = group.create_dataset(name, data=np.atleast_2d(value).T.astype(float))
    node.attrs["MATLAB_class"] = np.bytes_(kind)
    return node


def _references(group, name, items, shape=(-1, 1)):
    store = group.file.require_group("#refs#")
    references = [[_put(store, f"r{next(_NUMBERS)}", item).ref] for item in items]
    return group.create_dataset(name, data=np.reshape(references, shape), dtype=h5py.ref_dtype)


def save_nwb(path, trains=(), series=(), trials=(), replaced=None):
    """`series` are containers or their keywords. `replaced` swaps datasets, as lax writers do."""
    import pynwb

    nwb = pynwb.NWBFile("a", "a", datetime(2025, 1, 1, tzinfo=UTC))
    for train in trains:
        nwb.add_unit(spike_times=train)
    for start_s, stop_s in trials:
        nwb.add_trial(start_s, stop_s)
    for each in series:
        nwb.add_acquisition(pynwb.TimeSeries(**each) if isinstance(each, dict) else each)
    with pynwb.NWBHDF5IO(path, "w") as io:
        io.write(nwb)
    with h5py.File(path, "r+") as file:
        for name, data in (replaced or {}).items():
            attributes = dict(file[name].attrs)
            del file[name]
            file.create_dataset(name, data=data).attrs.update(attributes)
    return path
