"""The protocols' limits, each at its stated value and one step beyond."""

import pytest

from envproto import Peer, Settings
from envproto.dtu import Packets
from envproto.modbus.points import Point
from envproto.modbus.register_map import ExceptionResponse, RegisterMap, ServedReading
from envproto.sl651 import Frame
from envproto.sl651.centre.records import make_records
from tests.hj212.support import MN, NOW, air, centre, h2017, hear, pack, record
from tests.hj212.test_commands import reply, start

DATA = "DataTime=20160801085857;w01018-Rtd=1"


def part(total, size=0):
    return h2017("2061", DATA.ljust(size, "0"), 7, more=f"PNUM={total};PNO=1;")


def quoting(count):
    return h2017("3020", f"DataTime=20160801085857;i11001-Info=//{'##0010QN=1 ' * count}//")


# The stated limit, what makes a segment of that size, and the reason for which one more is refused.
HJ212 = {
    "MN": (64, lambda n: h2017("2011", DATA).replace(MN, "M" * n), "bad-header"),
    "QN": (64, lambda n: h2017("2011", DATA, qn="1" * n), "bad-header"),
    "PW": (64, lambda n: h2017("2011", DATA).replace("PW=123456", "PW=" + "1" * n), "bad-header"),
    "parts of a file": (9999, lambda n: air("IC29", "FileContent=YWJj", 15, more=f"PNUM={n};PNO=1;"), "bad-part"),
    "16 MiB in 4,096 parts": (4096, lambda n: part(4096, n), "too-large"),
    "file": (80 * 2**20, lambda n: air("IC29", f"FileName=a,FileLen={n},FileContent=YWJj"), "too-large"),
    "frames in a log": (16, quoting, "bad-length"),
}


@pytest.mark.parametrize("limit", HJ212)
def test_an_hj212_frame(limit):
    most, make, reason = HJ212[limit]
    assert not hasattr(hear(make(most)), "reason")
    reader = centre()
    refusal, *_, following = reader.feed(pack(make(most + 1)) + pack(h2017("2011", DATA)), NOW)
    assert (refusal.reason, len(following.records)) == (reason, 1)


def test_a_message_of_9999_parts():
    assert hear(part(9999)).part.total == 9999
    assert record(part(10_000)).warnings == ["bad-part-number"]


def test_a_segment_of_9999_bytes():
    def segment(size):
        return h2017("2011", f"{DATA};Note=".ljust(size - len(h2017("2011")), "x"))

    assert record(segment(9999)).values["w01018"]["Rtd"] == 1
    refusal, following = centre().feed(pack(segment(10_000)) + pack(segment(9999)), NOW)
    assert (refusal.reason, len(following.records)) == ("bad-length", 1)


@pytest.mark.parametrize(("length", "is_reading"), [(80, True), (81, False)])
def test_a_key_of_80_characters(length, is_reading):
    key = "-Rtd".rjust(length, "x")
    found = record(h2017("2011", f"{DATA};{key}=2"))
    assert (key[:-4] in found.values, key in (found.fields or {})) == (is_reading, not is_reading)


@pytest.mark.parametrize(("size", "given_up"), [(32 * 1024 - 1, []), (32 * 1024, [32 * 1024])])
def test_a_frame_with_no_end_is_held_up_to_32_kib(size, given_up):
    assert [len(event.raw) for event in centre().feed(b"##9999".ljust(size, b"x"), NOW)] == given_up


@pytest.mark.parametrize(("sent", "truncated"), [(100, None), (101, True)])
def test_100_frames_in_the_result_of_raw(sent, truncated):
    _, take, _ = start("raw", {"code": "3099"})
    take(reply("9011", "QnRtn=1"))
    *_, last = (take(h2017("3099", f"N={number}", 4)) for number in range(sent))
    assert (len(last.result["frames"]), last.result.get("truncated")) == (100, truncated)


def test_10000_samples_in_an_sl651_message():
    def records(samples):
        head = "0001 260301120000 F1F1 0011223344 48 F0F0 2501010000 0418 000005 3923"
        body = bytes.fromhex(head + "00010490" * samples)
        return make_records(Peer(Settings(id="0011223344")), Frame("0011223344", 0x38, body), 1772337600)

    assert [each.values["Z"]["Rtd"] for each in records(10_000)] == [10.49] * 10_000
    assert ["10,000 samples" in each.fields["problem"] for each in records(10_001)] == [True]


@pytest.mark.parametrize(
    ("within", "beyond", "found"),
    [
        (b"heartbeat".ljust(80, b"-"), b"heartbeat".ljust(81, b"-"), ("heartbeat", 1)),
        (b"\xfe" * 16, b"\xfe" * 17, ("heartbeat", 16)),
    ],
    ids=["80 bytes", "16 copies"],
)
def test_a_dtus_packet(within, beyond, found):
    assert [Packets().recognise(raw, True) for raw in (within, beyond)] == [found, None]


def test_a_plc_reads_125_registers():
    served = RegisterMap(ServedReading(station="A", code="cod", register=number) for number in (40001, 40201))
    assert served.parse(bytes([3, 0, 0, 0, 125])).count == 125
    with pytest.raises(ExceptionResponse) as raised:
        served.parse(bytes([3, 0, 0, 0, 126]))
    assert raised.value.code == 3


def test_a_power_of_ten_up_to_18():
    point = Point(code="x", register=40001, type="uint16", scale_register=40002)
    assert [point.decode([1], power) for power in (-19, -18, 18, 19)] == [None, 1e-18, 1e18, None]


@pytest.mark.parametrize(("size", "pieces"), [(4096, [4096]), (4097, [4096, 1])])
def test_junk_is_reported_each_4_kib(size, pieces):
    *junk, following = centre().feed(b"x" * size + pack(h2017("2011", DATA)), NOW)
    assert ([len(each.raw) for each in junk], len(following.records)) == (pieces, 1)
