"""The two notifications about Dormant Meters (MAM 7.3, 7.4), and a supplier's reply to the second."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from datetime import date

from domain.devices import DeviceType
from domain.errors import InputError
from domain.identifiers import Eui64, eui64
from domain.model import Value
from schemas.rpc.calls import SmsoHome
from schemas.tabular import cells
from schemas.tabular.tables import read_lines
from schemas.tabular.workbooks import write_workbook
from schemas.user_files.authorisation_checks import Breach, missing_issuers
from schemas.user_files.reference import PartyId
from schemas.user_files.row_reader import (
    CERTIFICATE_COLUMNS,
    Certificates,
    Problem,
    RowReader,
    Slot,
    certificate_cells,
    plain,
)

_HEADERS = ("Name", "SEC Party Signifier", "Market Participant ID", "SMSO")
_UPGRADED = {"CH": DeviceType.CHF, "ESME": DeviceType.ESME, "GSME": DeviceType.GSME, "PPMID": DeviceType.PPMID}
_IDENTIFIED = tuple(map(DeviceType, ("CHF", "GPF", "ESME", "GSME", "IHD", "PPMID", "CAD")))
_NUMBERED = {
    **{name: _UPGRADED[name] for name in ("CH", "ESME", "GSME")},
    "IHD": DeviceType.IHD,
    "PPMID": DeviceType.PPMID,
}
_UPGRADE_PARTS = ("Serial Number", "Manufacturer", "Model", "Existing FW", "Target FW")

UPGRADE_COLUMNS = (
    "MPAN",
    "MPRN",
    "Not Before",
    "Not After",
    *(f"{name} {part}" for name in _UPGRADED for part in _UPGRADE_PARTS),
    *(f"{kind} Device ID" for kind in _IDENTIFIED),  # TMAD 4.31(c) asks for these, and Table 7.3.2 leaves them out.
)
SCHEDULE_COLUMNS = (
    *("MPAN", "MPRN", "Not before", "Not after"),
    *(f"{kind} Device ID" for kind in _IDENTIFIED),
    *(f"{name} Serial Number" for name in _NUMBERED),
    "Priority",
    *CERTIFICATE_COLUMNS,
)
_CHF, _PRIORITY = SCHEDULE_COLUMNS.index("CHF Device ID"), SCHEDULE_COLUMNS.index("Priority")


@dataclass(frozen=True)
class DormantNotice:
    """One home, as one of its Responsible Suppliers may see it (TMAD 9.3)."""

    home: SmsoHome
    electricity: bool
    gas: bool
    not_before: date
    not_after: date

    def start(self, date_format: str) -> list[str | None]:
        """Return the first four cells of the home's row: the supplier's own supply points, and the two dates."""
        mpan, mprn = self.home.mpan if self.electricity else None, self.home.mprn if self.gas else None
        return [
            mpan,
            mprn and mprn.lstrip("0"),
            *(each.strftime(date_format) for each in (self.not_before, self.not_after)),
        ]

    def shows(self, kind: DeviceType) -> bool:
        """Return whether the home has this type of device and the supplier may see it."""
        own = {DeviceType.ESME: self.electricity, DeviceType.GSME: self.gas}.get(kind, True)
        return own and kind in self.home.devices

    def device_ids(self) -> list[str | None]:
        return [self.home.devices[kind].id if self.shows(kind) else None for kind in _IDENTIFIED]


def _head(supplier: PartyId, smso: str, columns: Sequence[str]) -> list[Sequence[object]]:
    values = (supplier.name, supplier.signifier, supplier.participant_ids, smso)
    return [*zip(_HEADERS, values, strict=True), columns]


def write_upgrade_notification(supplier: PartyId, smso: str, notices: Iterable[DormantNotice]) -> bytes:
    """Return the workbook that tells a supplier of its Dormant Meters' firmware upgrades (MAM 7.3)."""
    rows = _head(supplier, smso, UPGRADE_COLUMNS)
    for notice in notices:
        rows.append(row := notice.start("%d%m%Y"))
        for kind in _UPGRADED.values():
            if notice.shows(kind):
                device = notice.home.devices[kind]
                model = device.model
                row += [
                    device.serial,
                    model.manufacturer,
                    model.model,
                    model.firmware,
                    device.target_firmware or model.firmware,
                ]
            else:
                row += [None] * len(_UPGRADE_PARTS)
        row += notice.device_ids()
    return write_workbook(rows)


def write_schedule_notification(supplier: PartyId, smso: str, notices: Iterable[DormantNotice]) -> bytes:
    """Return the workbook that tells a supplier when its Dormant Meters will migrate (MAM 7.4).

    The supplier replies by filling in its yellow cells.
    """
    rows = _head(supplier, smso, SCHEDULE_COLUMNS)
    for notice in notices:
        devices = notice.home.devices
        ids = notice.device_ids()
        serials = (devices[kind].serial if notice.shows(kind) else None for kind in _NUMBERED.values())
        rows.append([*notice.start("%d/%m/%Y"), *ids, *serials, *[None] * (1 + len(CERTIFICATE_COLUMNS))])
    return write_workbook(rows, to_fill_in=range(_PRIORITY, len(SCHEDULE_COLUMNS)), below=len(_HEADERS) + 1)


class ReplyRow(Value):
    """One home in a supplier's reply: whether it has priority, and its certificates."""

    line: int
    chf: Eui64
    priority: bool
    certificates: Certificates


@dataclass(frozen=True)
class DormantReplyFile:
    """A supplier's reply to a schedule notification, with the problems that were found in it."""

    signifier: str
    rows: list[ReplyRow]
    problems: list[Problem]


def write_reply(supplier: PartyId, smso: str, replies: Iterable[ReplyRow]) -> bytes:
    rows = _head(supplier, smso, SCHEDULE_COLUMNS)
    for each in replies:
        rows.append(row := [""] * _PRIORITY + ["Y" * each.priority, *certificate_cells(each.certificates)])
        row[_CHF] = each.chf
    return write_workbook(rows)


def parse_reply(content: bytes, source: str) -> DormantReplyFile:
    """Read a supplier's reply to a schedule notification.

    Only the hub's ID, the priority and the certificates are read. The rest of a row is the DCC's own.
    """
    lines, reader = read_lines(content, source), RowReader(SCHEDULE_COLUMNS)
    head = {plain(line.cells[0]): (place, line.cells[1:]) for place, line in enumerate(lines[:10])}
    signifiers, smso = head.get(plain(_HEADERS[1])), head.get(plain(_HEADERS[3]))
    if not (signifiers and signifiers[1] and smso):
        raise InputError(f"{source}: it lacks the lines {_HEADERS[1]} and {_HEADERS[3]}. Start from the notification.")
    rows: dict[str, ReplyRow] = {}
    for line in lines[smso[0] + 1 :]:
        if reader.names_columns(line) or not reader.fits(line):
            continue
        chf, certificates = reader.cell(line, _CHF, eui64), reader.certificates(line)
        priority = bool(reader.cell(line, _PRIORITY, cells.read_priority))
        reader.problems += (
            Problem(line=line.number, field=each.field, reason_code=each.code, message=each.message)
            for each in (*missing_issuers(certificates), *_half_pairs(certificates))
        )
        if chf in rows:
            reader.note(line, SCHEDULE_COLUMNS[_CHF], f"line {rows[chf].line} has it too. Keep one row for each home")
        elif chf:
            rows[chf] = ReplyRow(line=line.number, chf=chf, priority=priority, certificates=certificates)
        elif not any(line.cells[_CHF : _CHF + 1]):
            reader.note(line, SCHEDULE_COLUMNS[_CHF], "it is empty. Copy it from the notification")
    return DormantReplyFile(signifiers[1][0].split(",")[0].strip().upper(), list(rows.values()), reader.problems)


def _half_pairs(certificates: Certificates) -> Iterator[Breach]:
    """Yield a breach for each missing supplier certificate of a meter that has some. It needs all or none."""
    for is_gas, code in ((False, "MA010"), (True, "MA011")):
        slots = [slot for slot in Slot if slot.is_supplier and slot.is_gas == is_gas]
        if any(slot in certificates for slot in slots):
            message = "It is empty, and the meter's other supplier certificates are given. Add it."
            yield from (Breach(code, slot.serial_column, message) for slot in slots if slot not in certificates)
