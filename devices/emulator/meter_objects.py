"""The COSEM objects of a working meter."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime
from itertools import pairwise

from devices.emulator.consumption import DAY, HALF_HOUR
from devices.emulator.meter import Meter
from devices.protocols import objects, selection, times
from devices.protocols.axdr import Data, Enumerated, Type, Typed, expect, fields
from devices.protocols.objects import PaymentMode
from devices.protocols.octets import ProtocolError
from devices.protocols.xdlms import Member, Service
from domain.device_events import DeviceEvent

_MONEY = range(-(2**31), 2**31)


class NotDone(Exception):
    """The device understands the request, and will not do it."""


def _time(moment: int) -> bytes:
    return times.encode(datetime.fromtimestamp(moment, UTC))


def _seconds(data: Data) -> int:
    return int(times.required(data).timestamp())


def _money(amount: int) -> Data:
    return Typed(Type.DOUBLE_LONG, max(_MONEY[0], min(amount, _MONEY[-1])))


def _scaled(meter: Meter, energy: int) -> int:
    return int(energy * 10**meter.device.extra_digits)


def _marks(meter: Meter, descriptor: Data, period: int, kept: int) -> range:
    """Return the times of the log entries that the descriptor asks for."""
    newest = meter.now // period * period
    first, last = newest - (kept - 1) * period, newest
    if descriptor is not None:
        start, end = map(_seconds, selection.bounds_of(descriptor))
        first, last = max(first, start + -start % period), min(last, end)
    return range(first, last + 1, period)


def _load_profile(meter: Meter, descriptor: Data) -> Data:
    """Return the load profile: what was used in the half hour up to each mark.

    As the standard allows, only the first entry has its time.
    """
    marks = _marks(meter, descriptor, HALF_HOUR, objects.HALF_HOURS_KEPT)
    registers = map(meter.register_at, [marks.start - HALF_HOUR, *marks])
    used = (_scaled(meter, after - before) for before, after in pairwise(registers))
    return [(None if place else _time(marks.start), each) for place, each in enumerate(used)]


def _daily_reads(meter: Meter, descriptor: Data) -> Data:
    marks = _marks(meter, descriptor, DAY, objects.DAILY_READS_KEPT)
    return [(_time(mark), _scaled(meter, meter.register_at(mark))) for mark in marks]


def _set_clock(meter: Meter, time: Data) -> None:
    if not meter.set_clock(_seconds(time)):
        raise NotDone


def _adjust_balance(meter: Meter, given: Data) -> None:
    amount = expect(given, int)
    if meter.balance + amount not in _MONEY:
        raise NotDone
    meter.state.credit += amount
    meter.log(DeviceEvent.BALANCE_CHANGED)
    meter.has_been_credited(amount)


def _set_balance(meter: Meter, given: Data) -> None:
    _adjust_balance(meter, expect(given, int) - meter.balance)


def _activate_emergency_credit(meter: Meter, _: Data) -> None:
    is_spent = meter.state.has_emergency_credit and not meter.emergency_credit_left
    if is_spent or not meter.device.prepayment:
        raise NotDone
    meter.state.has_emergency_credit = True
    meter.log(DeviceEvent.EMERGENCY_CREDIT_ACTIVATED)


def _set_payment_mode(meter: Meter, mode_and_status: Data) -> None:
    mode = fields(mode_and_status, 2)[0]
    if mode not in tuple(PaymentMode):
        raise ProtocolError("there is no such payment mode")
    meter.device.prepayment = mode == PaymentMode.PREPAYMENT
    meter.state.has_emergency_credit &= meter.device.prepayment
    meter.log(DeviceEvent.PAYMENT_MODE_SET)


def _set_threshold(meter: Meter, amount: Data) -> None:
    meter.state.disablement_threshold = expect(amount, int)


def _set_debt_suspension(meter: Meter, flags: Data) -> None:
    when_disabled, in_emergency = fields(flags, 2)
    meter.state.suspends_debt = expect(when_disabled, bool), expect(in_emergency, bool)


def _set_mpxns(meter: Meter, mpxns: Data) -> None:
    meter.state.displayed_mpxns = [expect(each, bytes).decode(errors="replace") for each in expect(mpxns, list)]


def _disconnect(meter: Meter, _: Data) -> None:
    meter.state.is_locked = True
    meter.log(DeviceEvent.TOLD_TO_DISABLE_SUPPLY)


def _reconnect(meter: Meter, _: Data) -> None:
    meter.state.is_locked = False
    meter.log(DeviceEvent.TOLD_TO_ARM_SUPPLY)


METER_OBJECTS: Mapping[tuple[Service, Member], Callable[[Meter, Data], Data]] = {
    (Service.GET, objects.ENERGY_IMPORTED): lambda meter, _: _scaled(meter, meter.device.energy),
    (Service.GET, objects.LOAD_PROFILE): _load_profile,
    (Service.GET, objects.DAILY_READS): _daily_reads,
    (Service.GET, objects.CLOCK): lambda meter, _: _time(meter.clock),
    (Service.SET, objects.CLOCK): _set_clock,
    (Service.GET, objects.BALANCE): lambda meter, _: _money(meter.balance),
    (Service.ACTION, objects.ADJUST_BALANCE): _adjust_balance,
    (Service.ACTION, objects.SET_BALANCE): _set_balance,
    (Service.GET, objects.EMERGENCY_CREDIT): lambda meter, _: _money(meter.emergency_credit_left),
    (Service.ACTION, objects.INVOKE_EMERGENCY_CREDIT): _activate_emergency_credit,
    (Service.SET, objects.ACCOUNT_MODE): _set_payment_mode,
    (Service.GET, objects.DISABLEMENT_THRESHOLD): lambda meter, _: _money(meter.state.disablement_threshold),
    (Service.SET, objects.DISABLEMENT_THRESHOLD): _set_threshold,
    (Service.GET, objects.DEBT_SUSPENSION): lambda meter, _: meter.state.suspends_debt,
    (Service.SET, objects.DEBT_SUSPENSION): _set_debt_suspension,
    (Service.GET, objects.DISPLAYED_MPXNS): lambda meter, _: [each.encode() for each in meter.state.displayed_mpxns],
    (Service.SET, objects.DISPLAYED_MPXNS): _set_mpxns,
    (Service.GET, objects.SUPPLY_STATE): lambda meter, _: Enumerated(meter.state.supply),
    (Service.ACTION, objects.DISCONNECT): _disconnect,
    (Service.ACTION, objects.RECONNECT): _reconnect,
}
