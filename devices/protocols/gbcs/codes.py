"""The numbers of the GBCS: use cases, alerts and kinds of device."""

from enum import IntEnum

from domain.devices import DeviceType


class UseCase(IntEnum):
    """A GBCS use case, whose value is its Message Code."""

    CCS01 = 0x0001
    CCS02 = 0x0002
    CCS03 = 0x0003
    CS02A = 0x0008
    CS02C = 0x000A
    CS02D = 0x000B
    CS03A1 = 0x000D
    CS03B = 0x000E
    CS04AC = 0x000F
    CS04B = 0x0010
    CS14 = 0x0018
    ECS17B = 0x0027
    ECS39A = 0x004C
    ECS70 = 0x0062
    GCS28 = 0x007F
    GCS41 = 0x0087
    GCS59 = 0x008C
    CS03A2 = 0x00AB
    CS03C = 0x00AF
    GCS62 = 0x00B2
    CS02B_ALERT = 0x00CB
    CS02B_SUPPLIER = 0x0102
    CS02B_NETWORK = 0x0103
    CS02B_BROKER = 0x0104
    CS02B_COS = 0x0107
    CRITICAL_ALERT = 0x1000


CREDENTIAL_UPDATES = (UseCase.CS02B_SUPPLIER, UseCase.CS02B_NETWORK, UseCase.CS02B_BROKER, UseCase.CS02B_COS)
CRITICAL = frozenset(
    {
        *CREDENTIAL_UPDATES,
        *(UseCase.CS02C, UseCase.CS02D, UseCase.ECS70, UseCase.GCS28),
        *(UseCase.CS03A1, UseCase.CS03A2, UseCase.CS03C, UseCase.CS04AC),
    }
)
"""The critical use cases, whose Commands and Responses are signed."""
READS = frozenset({UseCase.CS02A, UseCase.ECS17B})
"""The use cases that change nothing, and so need no protection against replay."""


class AlertCode(IntEnum):
    """The code that says what an alert reports."""

    GPF_LOG_BACKUP = 0x8071
    HAN_LOG_CHANGED = 0x8F12
    INTEGRITY_FAILURE = 0x8F1E
    NO_AUTHORITY = 0x8F30
    NOT_AUTHENTIC = 0x8F3D
    DONE_ON_ITS_DATE = 0x8F66
    FAILED_ON_ITS_DATE = 0x8F67
    ON_THE_WAN = 0x8F69


REFUSALS = (AlertCode.INTEGRITY_FAILURE, AlertCode.NO_AUTHORITY, AlertCode.NOT_AUTHENTIC)
"""The alerts that a device raises in place of a Response when it refuses a Command."""


class DeviceKind(IntEnum):
    """A type of device, as the GBCS numbers it."""

    GSME = 0
    ESME = 1
    CHF = 2
    GPF = 3
    HCALCS = 4
    PPMID = 5
    TYPE_2 = 6

    @classmethod
    def of(cls, device_type: DeviceType) -> "DeviceKind":
        return cls.__members__.get(device_type, cls.TYPE_2)
