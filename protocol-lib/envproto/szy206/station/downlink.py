"""Tells a centre's confirmations from its requests, without acting on either."""

from envproto.events import Rejected
from envproto.station import Peer
from envproto.szy206.codec.frame import Frame, unpack
from envproto.szy206.codec.stream import Framer
from envproto.szy206.commands.table import IMAGE, LINK_TEST, REPORTS
from envproto.wire import CentreFrame


def reply_token(frame: Frame) -> str:
    return f"{frame.afn:02X}"


class Downlink:
    """What a centre sends on one SZY206 connection."""

    def __init__(self, peer: Peer) -> None:
        self._unasked = {LINK_TEST, *REPORTS[peer.settings.edition]}
        self._framer = Framer()

    def feed(self, data: bytes) -> list[CentreFrame]:
        found = self._framer.feed_eagerly(data)
        return [CentreFrame(raw.raw, "unreadable") if isinstance(raw, Rejected) else self._read(raw) for raw in found]

    def _read(self, raw: bytes) -> CentreFrame:
        frame = unpack(raw)
        confirms_piece = frame.divs is not None and not frame.body
        confirms_image = frame.afn == IMAGE and frame.fcb == 0  # a request for one starts with an FCB of 3
        if frame.afn in self._unasked or confirms_piece or confirms_image:
            return CentreFrame(raw, "acknowledgement", reply_token(frame))
        return CentreFrame(raw, "request")
