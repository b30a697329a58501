"""The receiver's end of a serial port and of a TCP connection."""

import os
import socket
import tty

from tests.bench import PATIENCE_S


class SerialLink:
    """A pseudo-terminal behind a link, as udev names a port that may be plugged in again."""

    def __init__(self, path):
        self.source, self._ends = path, ()

    def plug(self):
        self._ends = os.openpty()
        tty.setraw(self._ends[1])
        self.source.unlink(missing_ok=True)
        self.source.symlink_to(os.ttyname(self._ends[1]))

    def write(self, data):
        with open(self._ends[0], "wb", closefd=False) as port:
            port.write(data)

    def unplug(self):
        self.source.unlink(missing_ok=True)
        self.source.symlink_to(self.source.with_suffix(".gone"))  # its old number may go to another terminal
        for end in self._ends:
            os.close(end)
        self._ends = ()

    close = unplug


class TcpLink:
    def __init__(self):
        self._server, self._connection = socket.socket(), None
        self._server.bind(("127.0.0.1", 0))
        self._server.settimeout(PATIENCE_S)
        self.source = f"tcp://127.0.0.1:{self._server.getsockname()[1]}"

    def plug(self):
        self._server.listen()

    def write(self, data):
        self._connection = self._connection or self._server.accept()[0]
        self._connection.sendall(data)

    def unplug(self):
        if self._connection:
            self._connection.close()
        self._connection = None

    def close(self):
        self.unplug()
        self._server.close()
