"""The requests about a meter's balance, payment mode and emergency credit. DUIS gives money in millipence.

A top-up with a UTRN is not here, but in `activities/s1sp/duis/top_up.py`.
"""

import math
from typing import Self

from pydantic import model_validator
from pydantic_xml import element

from activities.duis.request_checks import require
from activities.duis.requests.definition import METERS_AND_GPF, Content, CriticalRequest, DeviceCall, DeviceRequest
from devices.drivers import metering, operations
from devices.drivers.dlms import DlmsSession
from devices.drivers.metering import NO_ARGUMENT, money
from devices.protocols import objects
from devices.protocols.objects import PaymentMode
from domain.device_events import DeviceEvent
from domain.inventory import METERS
from schemas.duis.parts import Empty, Int32, Part
from schemas.duis.requests import FutureDated
from schemas.duis.responses import ra


class ReadPrepayValues(DeviceRequest, FutureDated, tag="ReadInstantaneousPrepayValues"):
    """The request to read a meter's balance and its emergency credit."""

    variant, targets, reads_the_meter = "4.3", METERS_AND_GPF, True

    def carry_out(self, call: DeviceCall) -> Content:
        meter = call.open()
        yield ra("EmergencyCreditBalance", operations.read_number(meter, objects.EMERGENCY_CREDIT))
        yield ra("MeterBalance", operations.read_number(meter, objects.BALANCE))


class BalanceChange(Part):
    """A change to a balance: either an adjustment by some amount, or a reset."""

    adjust: Int32 | None = element("AdjustMeterBalance", default=None)
    reset: Empty | None = element("ResetMeterBalance", default=None)

    @model_validator(mode="after")
    def _is_a_choice(self) -> Self:
        return self.with_one_of("adjust", "reset")


class UpdateMeterBalance(CriticalRequest, tag="UpdateMeterBalance"):
    """The request to adjust or reset a meter's balance. A meter has one balance, whichever mode the request names."""

    variant, targets = "1.5", METERS

    prepayment: BalanceChange | None = element("PrepaymentMode", default=None)
    credit: BalanceChange | None = element("CreditMode", default=None)

    @model_validator(mode="after")
    def _is_a_choice(self) -> Self:
        return self.with_one_of("prepayment", "credit")

    @property
    def adjustment(self) -> int | None:
        """The millipence to add to the balance, or None for a reset."""
        change = self.prepayment or self.credit
        return change.adjust if change else None

    @property
    def pence(self) -> int:
        return math.ceil(abs(self.adjustment or 0) / 1000)

    def carry_out(self, call: DeviceCall) -> None:
        method = objects.SET_BALANCE if self.adjustment is None else objects.ADJUST_BALANCE
        call.once(DeviceEvent.BALANCE_CHANGED, lambda meter: meter.action(method, money(self.adjustment or 0)))


class Prepayment(Part):
    """The terms on which a meter runs in prepayment mode."""

    suspend_debt_when_disabled: bool = element("SuspendDebtDisabled")
    suspend_debt_in_emergency: bool = element("SuspendDebtEmergency")
    disablement_threshold: Int32 = element("DisablementThreshold")


class UpdatePaymentMode(CriticalRequest, FutureDated, tag="UpdatePaymentMode"):
    """The request to put a meter in credit mode or prepayment mode."""

    variant, targets = "1.6", METERS

    credit: Empty | None = element("Credit", default=None)
    prepayment: Prepayment | None = element("Prepayment", default=None)

    @model_validator(mode="after")
    def _is_a_choice(self) -> Self:
        return self.with_one_of("credit", "prepayment")

    def carry_out(self, call: DeviceCall) -> None:
        require(self.credit or call.can_make_utrns, "S1NK1")  # Or its customer could never top up.
        call.once(DeviceEvent.PAYMENT_MODE_SET, self._change_mode)

    def _change_mode(self, meter: DlmsSession) -> None:
        if terms := self.prepayment:
            meter.set(objects.DEBT_SUSPENSION, (terms.suspend_debt_when_disabled, terms.suspend_debt_in_emergency))
            meter.set(objects.DISABLEMENT_THRESHOLD, money(terms.disablement_threshold))
        metering.set_payment_mode(meter, PaymentMode.PREPAYMENT if terms else PaymentMode.CREDIT)


class ActivateEmergencyCredit(CriticalRequest, tag="ActivateEmergencyCredit"):
    """The request to make a meter's emergency credit available."""

    variant, targets = "2.5", METERS

    def carry_out(self, call: DeviceCall) -> None:
        proof = DeviceEvent.EMERGENCY_CREDIT_ACTIVATED
        call.once(proof, lambda meter: meter.action(objects.INVOKE_EMERGENCY_CREDIT, NO_ARGUMENT))
