"""Frames built field by field from the standard's tables, with nothing of the product's."""

import struct


def checksum(data):
    crc = 0xFFFF
    for byte in data:
        crc ^= byte << 8
        for _ in range(8):
            crc = (crc << 1 ^ 0x1021 * (crc >> 15)) & 0xFFFF
    return crc


def frame(kind, body, second=1_700_000_000, fraction=0, quality=0):
    head = struct.pack(
        ">BBHHII", 0xAA, kind << 4 | 2, len(body) + 16, 1, second, quality << 24 | fraction
    )
    return head + body + struct.pack(">H", checksum(head + body))


def configuration(forms, kind=3, unit=915_527, rate=50, phasors=1):
    """Each PMU has voltage phasors and one analog value, at 50 Hz. Kind 5 is the third form."""
    body = struct.pack(">IH", 1_000_000, len(forms))
    for k, form in enumerate(forms):
        names = [f"BUS {k + 1}", *(f"V{j + 1}" for j in range(phasors)), "P"]
        counts = struct.pack(">4H", form, phasors, 1, 0)
        if kind == 5:
            station, *names = (bytes([len(name)]) + name.encode() for name in names)
            body += station + bytes(18) + counts + b"".join(names)
            body += struct.pack(">4xff", 2.0, 0.25) * phasors + struct.pack(">ff21x", 3.0, 1.0)
        else:
            station, *names = (name.encode().ljust(16) for name in names)
            body += station + bytes(2) + counts + b"".join(names)
            body += struct.pack(">I", unit) * phasors + bytes(4)
        body += struct.pack(">HH", 1, 0)
    return frame(kind, bytes(2 * (kind == 5)) + body + struct.pack(">h", rate))


def data(forms, number, pair=(14635, 100), status=0, quality=0, rate=50, phasors=1):
    """The analog value is the frame's number, and only the first PMU has the `status`."""
    body = b""
    for k, form in enumerate(forms):
        body += struct.pack(">H", status * (k == 0))
        body += struct.pack(">ff" if form & 2 else ">Hh" if form & 1 else ">hh", *pair) * phasors
        body += struct.pack(">ff", 50.25, -0.5) if form & 8 else struct.pack(">hh", 250, -50)
        body += struct.pack(">f" if form & 4 else ">h", number)
    second, part = divmod(number, rate)
    return frame(0, body, 1_700_000_000 + second, round(part * 1e6 / rate), quality)
