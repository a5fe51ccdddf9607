"""One session of a UDP or serial link: which frames are fresh, and from the other end.

Each sync begins an epoch, and a packet's checksum covers its epoch and its whole number. So a
packet is read once at most, and only by a controller that has had its sync.
"""

from lqglink_common.errors import ProtocolError
from lqglink_common.packets import WINDOW, Layout, header_span, read_header
from lqglink_common.protocol import frames
from lqglink_common.protocol.frames import Checksum, ControlFrame, Kind
from lqglink_common.protocol.link import ECHO_NUMBERS, Echo, NumberedPacket

NO_EPOCH = 0

_MOST_OVERTAKEN = WINDOW // 2  # packets


class Duplicate(Exception):
    """The frame is the other end's, but it has been read before."""


class Session:
    def __init__(self, checksum: Checksum, own: int, layout: Layout) -> None:
        """`own` is SENSOR or CONTROLLER."""
        self.epoch = NO_EPOCH
        self.first = 0  # the packet number that began the epoch
        self._checksum, self._own, self._other, self._layout = checksum, own, 1 - own, layout
        self._span = header_span(layout)
        self._next = 0  # one above the highest packet number so far
        self._unread: set[int] = set()  # the numbers just below it that have yet to come
        self._controls_sent = self._controls_heard = 0

    def begin_epoch(self, first: int, epoch: int | None = None) -> None:
        self.epoch = self.epoch % 255 + 1 if epoch is None else epoch
        self.first = self._next = first
        self._unread.clear()

    def packet_frame(self, packet: bytes) -> bytes:
        number = self._number_ahead(packet)
        self._next = number + 1
        return self._checksum.append(packet, self._own, self.epoch, number)

    def control_frame(self, kind: int, value: int = 0, content: bytes = b"") -> bytes:
        # Past the last counter its frames are taken for duplicates, and so a new session follows.
        self._controls_sent = min(self._controls_sent + 1, frames.MOST_CONTROL_FRAMES)
        control = ControlFrame(kind, self._controls_sent, self.epoch, value, content)
        return self._checksum.append(frames.pack_control(control), self._own)

    def echo_frame(self, echo: Echo) -> bytes:
        """It has no counter, so that it takes just as long as the shortest packet."""
        return self._checksum.append(bytes([Kind.ECHO, echo.number % ECHO_NUMBERS]), self._own)

    def read(self, frame: bytes) -> NumberedPacket | ControlFrame | Echo:
        """Raises ProtocolError or Duplicate."""
        if frames.is_data(frame):
            return self._read_packet(frame)
        body = self._checksum.verify(frame, self._other) or b""
        if len(body) == 2 and body[0] == Kind.ECHO:
            return Echo(body[1])
        if not (body and frames.is_control(body)):
            raise ProtocolError("not a frame of this session")
        control = frames.unpack_control(body)
        if control.counter <= self._controls_heard:
            raise Duplicate
        self._controls_heard = control.counter
        return control

    def has_sent(self, frame: bytes) -> bool:
        """Whether this control frame or echo is our own."""
        return self._checksum.verify(frame, self._own) is not None

    def _read_packet(self, frame: bytes) -> NumberedPacket:
        if self.epoch == NO_EPOCH or len(frame) <= self._layout.header_bytes:
            raise ProtocolError("not a packet of this session")
        number = self._number_ahead(frame)
        if body := self._checksum.verify(frame, self._other, self.epoch, number):
            if number > self._next or self._unread:
                oldest = number + 1 - _MOST_OVERTAKEN
                self._unread = {each for each in self._unread if each >= oldest}
                self._unread.update(range(max(self._next, oldest), number))
            self._next = number + 1
        else:
            number -= self._span
            if number >= max(self.first, self._next - _MOST_OVERTAKEN):
                body = self._checksum.verify(frame, self._other, self.epoch, number)
            if not body:
                raise ProtocolError("not a packet of this epoch")
            if number not in self._unread:
                raise Duplicate
            self._unread.remove(number)
        packet = NumberedPacket(body)
        packet.number = number
        return packet

    def _number_ahead(self, packet: bytes) -> int:
        """The first number from the next one on that has this header."""
        return read_header(self._layout, packet, self._next + self._span // 2)
