"""The DSP, as a list of its classes of activities and of the calls that it answers."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from activities.dsp import commissioning
from activities.dsp.context import DspContext
from activities.dsp.delivery import DeliveryActivities
from activities.dsp.device_alerts import DeviceAlertActivities
from activities.dsp.firmware import FirmwareActivities
from activities.dsp.scheduling import ScheduleActivities
from activities.dsp.service_requests import ServiceRequestActivities
from activities.dsp.smets1.inventory_calls import add_hub, in_inventory
from activities.dsp.smets2.hubs import AwaitedAlertActivities, hear_from_hub, supply_hub
from activities.dsp.smets2.post_commissioning import PostCommissioningActivities
from activities.dsp.smets2.retirement import DeviceRetirementActivities, statuses
from activities.dsp.upkeep import UpkeepActivities
from schemas.rpc import calls, smets2_calls
from security.channel import Handler


class Dsp(DspContext):
    """The party that keeps the inventory, takes Users' requests through to devices, and delivers what comes back."""

    @property
    def activity_groups(self) -> Sequence[object]:
        """The classes of activities, each of which is given this party as its context."""
        return [
            # Users' requests, and what comes back.
            ServiceRequestActivities(self),
            ScheduleActivities(self),
            FirmwareActivities(self),
            DeviceAlertActivities(self),
            DeliveryActivities(self),
            # SMETS2+ devices, and the SMETS1 devices that they replace.
            AwaitedAlertActivities(self),
            PostCommissioningActivities(self),
            DeviceRetirementActivities(self),
            # Every hour.
            UpkeepActivities(self),
        ]

    @property
    def handlers(self) -> list[Handler[Any, Any]]:
        """The calls from other parties that the DSP answers. Users' requests come through `gateway.py` instead."""
        return [
            Handler(calls.IN_INVENTORY, partial(in_inventory, self)),
            Handler(calls.ADD_HUB, partial(add_hub, self)),
            Handler(calls.DUIS, partial(commissioning.take, self)),
            Handler(smets2_calls.SUPPLY_HUB, partial(supply_hub, self)),
            Handler(smets2_calls.HUB_CALLS, partial(hear_from_hub, self)),
            Handler(smets2_calls.STATUSES, partial(statuses, self)),
        ]
