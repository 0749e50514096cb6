"""The parameters of the HJ 212 commands. Their ranges are those of the standards."""

from datetime import datetime
from datetime import time as time_of_day
from typing import Annotated, Literal

from msgspec import Meta, field

from envproto.commands import Params

_WORD = r"^[A-Za-z0-9_.]{1,32}$"
_VALUE = r"^[^;,=&#\x00-\x1f]*$"

Code = Annotated[str, Meta(pattern=_WORD, description="The instrument, by its pollutant code (PolId)")]
Device = Annotated[str, Meta(pattern=_WORD, description="The instrument, by its own MN (DevMN)")]
DeviceType = Annotated[str, Meta(pattern=_WORD, description="The class of instrument (DevType)")]
Pollutant = Annotated[str, Meta(pattern=_WORD, description="A pollutant code")]
Info = Annotated[str, Meta(pattern=_WORD, description="An information code, such as i13004")]
Value = Annotated[str, Meta(pattern=_VALUE, max_length=255, description="The value, as it is to be sent")]
Moment = Annotated[datetime, Meta(description="By default the moment of sending")]
Start = Annotated[datetime, Meta(description="The first time stamp, as the station stamps its data")]
End = Annotated[datetime, Meta(description="The last time stamp, inclusive")]
Amount = Annotated[float, Meta(ge=0, le=1e9)]
Decibels = Annotated[float, Meta(ge=0, le=200)]
Figure = Annotated[float, Meta(ge=-1e14, le=1e14)]
Check = Literal["2062", "2063", "2064", "2065", "2066"]
Series = Literal["DM01", "DE01", "DM02", "DM03", "DM05", "DE05", "SP01", "SP03", "SP05"]


class Instrument(Params, frozen=True):
    code: Code


class AnyInstrument(Params, frozen=True):
    """Without `code`, the logger's own clock is read."""

    code: Code | None = None


class AnyDevice(Params, frozen=True):
    code: Device | None = None


class Time(Params, frozen=True):
    time: Moment | None = None


class InstrumentTime(Time, frozen=True):
    """Without `code`, the logger's own clock is set."""

    code: Code | None = None


class DeviceTime(Time, frozen=True):
    code: Device | None = None


class Timeout(Params, frozen=True):
    seconds: Annotated[int, Meta(ge=1, le=99, description="How long the station waits for a reply")]
    retries: Annotated[int, Meta(ge=1, le=99, description="How often it then sends again")]


class Timeout2005(Params, frozen=True):
    seconds: Annotated[int, Meta(ge=1, le=86400, description="How long the station waits for a reply")]
    retries: Annotated[int, Meta(ge=0, le=99, description="How often it then sends again")]


class Communication(Timeout, frozen=True):
    mode: Annotated[int, Meta(ge=0, le=3, description="1: asynchronous replies, 2: several connections")]


class RealtimeInterval(Params, frozen=True):
    seconds: Annotated[int, Meta(ge=30, le=3600, description="Between realtime reports")]


class AnyRealtimeInterval(Params, frozen=True):
    seconds: Annotated[int, Meta(ge=1, le=9999, description="Between realtime reports")]


class RealtimeMinutes(Params, frozen=True):
    seconds: Annotated[int, Meta(ge=60, le=86400, multiple_of=60, description="Between realtime reports")]


class MinuteInterval(Params, frozen=True):
    minutes: Annotated[Literal[1, 2, 3, 4, 5, 6, 10, 12, 15, 20, 30], Meta(description="That a minute record covers")]


class Password(Params, frozen=True):
    password: Annotated[str, Meta(pattern=r"^[!\"$%'-+\--:<>-~]{1,64}$", description="The new password")]


class Key(Params, frozen=True):
    key: Annotated[str, Meta(pattern=r"^[A-Za-z0-9]{16}$", description="The new SM4 key: 16 characters")]


class Identity(Params, frozen=True):
    mn: Annotated[str, Meta(pattern=r"^[A-Za-z0-9_.\-]{1,64}$", description="The new MN")]
    serial: Annotated[str, Meta(pattern=_WORD, description="The logger's hardware identifier (i23005)")]


class Range(Params, frozen=True, kw_only=True):
    start: Start = field(name="from")
    end: End = field(name="to")


class History2005(Range, frozen=True, kw_only=True):
    kind: Literal["minute", "hour", "day", "runtime", "alarm"]


class LogRange(Range, frozen=True, kw_only=True):
    code: Annotated[Code, Meta(description="For a log: the instrument; by default the logger")] | None = None
    info: Annotated[Info, Meta(description="For a log: i11001 of an instrument, else i21001")] | None = None


class History2017(LogRange, frozen=True, kw_only=True):
    kind: Literal["minute", "hour", "day", "runtime", "log"]


class History2025(LogRange, frozen=True, kw_only=True):
    kind: Literal["realtime", "minute", "hour", "day", "runtime", "log", "qc", "other"]


class RiverHistory(LogRange, frozen=True, kw_only=True):
    kind: Literal["realtime", "hour", "qc", "log"]
    cn: Annotated[Check, Meta(description="Which check; else 2062")] | None = None


class AirHistory(Range, frozen=True, kw_only=True):
    kind: Literal["realtime", "minute", "hour", "day", "status", "log", "alarm"]
    cn: Annotated[Series, Meta(description="Which series of that kind; else DM01, DM03, DM05 or SP05")] | None = None
    code: Pollutant | None = None
    device: Device | None = None
    info: Info | None = None


class Reports(Params, frozen=True):
    kind: Literal["realtime", "minute", "hour", "day", "status", "log", "alarm"]
    cn: Annotated[Series, Meta(description="Which series of that kind; else DM01, DM03, DM05 or SP05")] | None = None


class GetInfo(Params, frozen=True):
    info: Info
    code: Code | None = None


class SetInfo(Params, frozen=True):
    info: Info
    value: Value | int | Figure
    code: Code | None = None


class InstrumentInfo(Instrument, frozen=True):
    info: Info
    value: Value | int | Figure


class SetInfoList(Params, frozen=True):
    settings: Annotated[list[InstrumentInfo], Meta(min_length=1, max_length=50)]


class SamplingPeriod(Instrument, frozen=True):
    hours: Annotated[int, Meta(ge=1, le=24, description="Between samples")]
    start: Annotated[time_of_day, Meta(description="The first sample of a day")] = time_of_day(0)


class SamplingHours(Instrument, frozen=True):
    hours: Annotated[
        list[Annotated[int, Meta(ge=0, le=24)]],
        Meta(min_length=1, max_length=24, description="The hours of the day at which to sample"),
    ]


class Calibration(Instrument, frozen=True):
    type: Annotated[int, Meta(ge=0, le=9, description="CalibrationType, as the station numbers it")] | None = None


class AlarmDelay(Params, frozen=True):
    seconds: Annotated[int, Meta(ge=0, le=99999, description="How long a limit is passed before an alarm")]


class Pollutants(Params, frozen=True):
    codes: Annotated[list[Pollutant], Meta(min_length=1, max_length=100)] | None = None


class Limit(Params, frozen=True):
    code: Pollutant
    low: Figure
    high: Figure


class Limits(Params, frozen=True):
    """Give at least one of `limits`, `noise_day` and `noise_night`."""

    limits: Annotated[list[Limit], Meta(min_length=1, max_length=100)] | None = None
    noise_day: Decibels | None = None
    noise_night: Decibels | None = None

    def __post_init__(self) -> None:
        if self.limits is None and self.noise_day is None and self.noise_night is None:
            raise ValueError("give `limits`, `noise_day` or `noise_night`")


class Address(Params, frozen=True):
    address: Annotated[str, Meta(pattern=_VALUE, min_length=1, max_length=64, description="Of the centre")]
    key: Annotated[Literal["AlarmTarget", "ReportTarget"], Meta(description="ReportTarget for a Shanxi station")] = (
        "AlarmTarget"
    )


class ReportTime(Params, frozen=True):
    time: Annotated[time_of_day, Meta(description="Of the daily report, to the minute")]


class RunMode(Params, frozen=True):
    mode: Annotated[int, Meta(ge=0, le=3, description="0 maintenance, 1 routine, 2 emergency, 3 quality control")]


class StandardCheck(Instrument, frozen=True):
    standard_value: Annotated[Amount, Meta(description="The standard's concentration")]


class Spike(Instrument, frozen=True):
    volume: Annotated[Amount, Meta(description="Millilitres to add; 0 lets the instrument choose")]


class BlindSample(Instrument, frozen=True):
    volume: Annotated[Amount, Meta(description="Of the standard")]


class FileName(Params, frozen=True):
    name: Annotated[str, Meta(pattern=_VALUE, min_length=1, max_length=255, description="Of the file")]


class Setting(Params, frozen=True):
    info: Info
    value: Value | int | Figure


class Settings(Params, frozen=True):
    settings: Annotated[list[Setting], Meta(min_length=1, max_length=100)]
    code: Device | None = None
    device_type: DeviceType | None = None


class Extra(Params, frozen=True):
    name: Value
    value: Value | int | Figure


class Control(Setting, frozen=True):
    code: Device | None = None
    device_type: DeviceType | None = None
    extras: Annotated[list[Extra], Meta(max_length=100, description="Agreed with the vendor")] | None = None


class Raw(Params, frozen=True):
    """Any request. The bridge adds the header and the CRC."""

    code: Annotated[str, Meta(pattern=r"^[A-Za-z0-9]{4}$", description="The CN")]
    data: Annotated[str, Meta(max_length=65536, description="What goes between CP=&& and &&")] = ""
