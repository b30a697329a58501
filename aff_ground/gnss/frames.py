"""The frames of u-blox's UBX protocol, found among other bytes."""

from itertools import accumulate

SYNC = b"\xb5\x62"
RAW, SFRB, SFRBX, RAWX = b"\x02\x10", b"\x02\x11", b"\x02\x13", b"\x02\x15"  # by class and id
_LONGEST = 16 + 32 * 255  # a payload; a false start that claims more is not waited for


def framed(kind: bytes, payload: bytes) -> bytes:
    body = kind + len(payload).to_bytes(2, "little") + payload
    return SYNC + body + _checksum(body)


def _checksum(body: bytes) -> bytes:
    return bytes((sum(body) & 0xFF, sum(accumulate(body)) & 0xFF))


class Framer:
    def __init__(self) -> None:
        self._buffer = b""
        self.whole = self.damaged = 0

    @property
    def is_mid_frame(self) -> bool:
        return self._buffer.startswith(SYNC)

    def feed(self, data: bytes) -> list[bytes]:
        """The frames that these bytes complete."""
        buffer, at, frames = self._buffer + data, 0, []
        while (start := buffer.find(SYNC, at)) >= 0:
            length = int.from_bytes(buffer[start + 4 : start + 6], "little")
            end = start + length + 8
            if length <= _LONGEST and end > len(buffer):
                break
            if length <= _LONGEST and _checksum(buffer[start + 2 : end - 2]) == buffer[end - 2 : end]:
                frames.append(buffer[start:end])
                at = end
            else:
                self.damaged += buffer[start + 2 : start + 4] in (RAW, RAWX, SFRB, SFRBX)
                at = start + 2
        self._buffer = buffer[start:] if start >= 0 else buffer[max(at, len(buffer) - 1) :]
        self.whole += len(frames)
        return frames
