"""The Cerebus wire protocol: little-endian packets, many to a UDP datagram."""

import numpy as np

TICKS_PER_S = 30_000
MAX_PACKET_BYTES = 1024
MAX_IN_GROUP = 504  # channels, so that a sample of each fits a packet
BANK_CHANNELS = 32
RAW_GROUP = 6
MAX_DATAGRAM_BYTES = 58_080

# Header layouts. `words` counts the payload in fours of bytes. 4.2 kept the header of 4.1.
UNKNOWN, V3_11, V4_0, V4_1 = range(4)
LAYOUTS = {"3.11": V3_11, "4.0": V4_0, "4.1": V4_1, "4.2": V4_1}
HEADERS = {
    V3_11: np.dtype([("time", "<u4"), ("id", "<u2"), ("type", "u1"), ("words", "u1")]),
    V4_0: np.dtype([("time", "<u8"), ("id", "<u2"), ("type", "u1"), ("words", "<u2"), ("", "V3")]),
    V4_1: np.dtype([("time", "<u8"), ("id", "<u2"), ("type", "<u2"), ("words", "<u2"), ("", "V2")]),
}

# Ids between these two are channels, and a packet's type is then its unit.
CONTINUOUS = 0
SYSTEM = 0x8000
NOISE_UNIT = 255
SPIKE_WORDS = 4  # before the waveform; a digital event is shorter

# After the banks of electrodes come 16 analogue inputs, 6 outputs, and the two ports: ids 151 and
# 152 with 128 electrodes, and 279 and 280 with 256. A port's event begins with the value read.
DIGITAL_AFTER_BANKS = 23
SERIAL_AFTER_BANKS = 24
DIGITAL_MASK = 0xFFFF
SERIAL_MASK = 0xFF

# Types of system packet.
HEARTBEAT = 0x00
MONITOR = 0x01
SYSTEM_INFO = 0x10
RUN_LEVEL = 0x12
PROCESSOR_INFO = 0x21
CHANNEL_INFO = 0x40
CLOCK_PROBE = 0x5C
LAST_CHANNEL_REPLY = 0x4F  # those from CHANNEL_INFO on each describe a channel in full
GROUP_INFO = 0x30  # processor, group, label, period, length, and the ids of its channels
REQUEST = 0x80  # set in the type of what a host sends
SEND_CONFIGURATION = 0x08

ANALOG_INPUT = 0x100  # among a channel's capabilities
DIGITAL_INPUT = 0x400  # likewise; the serial port has it too
BAUD_RATES = 0xFF  # among its capabilities as a digital input: only the serial port has any
RAW_STREAM = 0x40  # among its input options: it is in the raw group

DIGITAL_CAPABILITIES_AT = 24  # in bytes, in a channel's description

# Byte offsets in a channel's description, from protocol 4.1 on.
INPUT_OPTIONS_AT = 284
SAMPLE_GROUP_AT = 296
SPIKE_OPTIONS_AT = 320
EARLIER_BEFORE_4_1 = 3  # bytes by which these offsets are smaller in older protocols
