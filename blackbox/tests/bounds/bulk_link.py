"""A link to Redis on loopback that can be slowed, cut and listened to."""

import io
import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

HOST = "127.0.0.1"
PACKET = 16 << 10


@dataclass
class Request:
    command: str
    words: int
    size: int


class Link:
    """Its connections take turns at `rate` bytes a second in each direction. Use it in a `with`."""

    def __init__(self, port, records=False):
        self.rate = None
        self.latency = 0
        """Seconds for which Redis's short replies are held back."""
        self.carried = 0
        self.cuts = []
        """The values of `carried` at which every connection is yet to be cut."""
        self._target, self._records = port, records
        self._lock = threading.Lock()
        self._free_at = {"up": 0.0, "down": 0.0}
        self._sockets, self._transcripts = [], []
        self._listener = socket.create_server((HOST, 0))
        self.port = self._listener.getsockname()[1]
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        close(self._listener, *self._sockets)

    def requests(self):
        """All that Redis has been sent whole."""
        for transcript in list(self._transcripts):
            stream = io.BytesIO(bytes(transcript))
            with suppress(ValueError):
                while True:
                    start, count = stream.tell(), int(stream.readline()[1:])
                    words = [stream.read(int(stream.readline()[1:]) + 2) for _ in range(count)]
                    yield Request(words[0].decode().strip().upper(), count, stream.tell() - start)

    def _accept(self):
        with suppress(OSError):
            while True:
                client, _ = self._listener.accept()
                redis = socket.create_connection((HOST, self._target))
                for end in (client, redis):
                    end.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    # Bytes wait at their sender, as they do behind a slow network.
                    end.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 128 << 10)
                with self._lock:
                    self._sockets += [client, redis]
                for way in [(client, redis, "up"), (redis, client, "down")]:
                    threading.Thread(target=self._pump, args=way, daemon=True).start()

    def _pump(self, source, sink, direction):
        transcript = bytearray()
        self._transcripts.append(transcript)
        with suppress(OSError):
            while packet := source.recv(PACKET):
                if self._records and direction == "up":
                    transcript += packet
                if direction == "down" and len(packet) < PACKET // 4:
                    time.sleep(self.latency)
                self._await_turn(direction, len(packet))
                sink.sendall(packet)
        close(source, sink)

    def _await_turn(self, direction, size):
        with self._lock:
            self.carried += size
            if self.cuts and self.carried >= self.cuts[0]:
                self.cuts.pop(0)
                close(*self._sockets)
            if not (rate := self.rate):
                return
            # A little credit makes up for sleeps that overrun.
            turn = self._free_at[direction] = (
                max(self._free_at[direction], time.monotonic() - 0.02) + size / rate
            )
        time.sleep(max(0, turn - time.monotonic()))


def close(*sockets):
    for it in sockets:
        with suppress(OSError):
            it.shutdown(socket.SHUT_RDWR)
        it.close()
