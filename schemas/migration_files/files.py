"""The six migration files, and their names (TMAD clause 10)."""

import re
from collections import Counter
from collections.abc import Iterable
from copy import deepcopy
from typing import ClassVar, NamedTuple, Self

from lxml import etree
from pydantic_xml import attr, element, wrapped

from domain.checks import FailedCheck, SupportingData
from domain.groups import GroupId
from domain.identifiers import Eui64, MigrationHeader
from domain.parties import FileType
from schemas.migration_files.credentials import EncryptedEntry, EncryptedMasterKey, GroupEntry
from schemas.migration_files.installation import ENTRY, NAMESPACE, CertificateIdElement, Node, Smets1Installation
from schemas.xml.parsing import Element, XmlError


class SupportingDataElement(Node):
    """The XML form of `SupportingData`, which says what a failed check was about."""

    device_id: str | None = element("DeviceID", default=None)
    association: str | None = element("ApplicationAssociation", default=None)
    sub_step: int | None = element("SubStep", default=None)
    certificate: CertificateIdElement | None = element("CertificateID", default=None)
    pair: tuple[CertificateIdElement, ...] = wrapped("CertificatePair", element("CertificateID", default=()))
    master_key: EncryptedMasterKey | None = element("EncryptedMasterKey", default=None)


class FailedCheckElement(Node):
    """The XML form of a `FailedCheck`."""

    step: str = element("FailedStepNumber")
    data: SupportingDataElement = element("SupportingData", default=SupportingDataElement(pair=()))

    @classmethod
    def of(cls, failed: FailedCheck) -> Self:
        data = failed.data
        certificates = tuple(map(CertificateIdElement.of, data.certificates))
        return cls(
            step=failed.step,
            data=SupportingDataElement(
                device_id=data.device_id,
                association=data.association,
                sub_step=data.sub_step,
                certificate=certificates[0] if len(certificates) == 1 else None,
                pair=certificates if len(certificates) == 2 else (),
                master_key=EncryptedMasterKey(device_ids=data.master_key_of) if data.master_key_of else None,
            ),
        )

    @property
    def check(self) -> FailedCheck:
        data = self.data
        return FailedCheck(
            step=self.step,
            data=SupportingData(
                device_id=data.device_id,
                association=data.association,
                sub_step=data.sub_step,
                certificates=tuple(each.id for each in (data.certificate, *data.pair) if each),
                master_key_of=data.master_key.device_ids if data.master_key else (),
            ),
        )


class ReportEntry(Node, tag=ENTRY):
    """One Installation in an MVF, SCF or COF."""

    prepay: bool | None = attr("PrepayFlag", default=None)
    chf: Eui64 = wrapped("CHF", element("DeviceID"))
    failed: tuple[FailedCheckElement, ...] = element("FailedCheck", default=())

    @classmethod
    def of(cls, chf: str, failed: Iterable[FailedCheck], prepay: bool | None = None) -> Self:
        return cls(chf=chf, failed=tuple(map(FailedCheckElement.of, failed)), prepay=prepay)


class MigrationFile(Node):
    """The base of the six files, with the Migration Header and the group that each has."""

    file_type: ClassVar[FileType]

    requesting_party: Eui64 = element("RequestingPartyID")
    mcf_counter: int = element("MCFCounter")
    group: GroupId = element("GroupID")

    @property
    def header(self) -> MigrationHeader:
        return MigrationHeader(requesting_party=self.requesting_party, mcf_counter=self.mcf_counter)

    @property
    def creator(self) -> str:
        """Return the ID of the party that makes the file.

        The signing certificate must hold it as its Entity Identifier (Table 10.1).
        """
        return self.requesting_party

    @property
    def own_counter(self) -> int:
        """Return the counter of this type of file, which for an MCF is the MCF Counter."""
        counter: int = getattr(self, "counter", self.mcf_counter)
        return counter

    def name(self, supplier_signifier: str | None = None) -> str:
        """Return the file's name, as Table 10.2 gives it.

        An SCF or a COF always has a Supplier Signifier, if an empty one. An MCF has one only when it is for a supplier.
        """
        requester = self.creator if supplier_signifier is None else f"{supplier_signifier}_{self.creator}"
        return f"{self.file_type}_{requester}_{self.mcf_counter}_{getattr(self, 'counter', 0)}.xml"

    def to_element(self) -> Element:
        root = etree.fromstring(self.to_xml())
        etree.indent(root)
        return root


class CommonFile(MigrationFile, tag="MigrationCommon"):
    """The Migration Common File (MCF), which describes the devices of each home in a file set."""

    file_type = FileType.MCF
    commissioned_by_dcc: bool = element("ToBeCommissionedByDCC")
    installations: tuple[Smets1Installation, ...] = element(ENTRY)

    @property
    def by_chf(self) -> dict[str, Smets1Installation]:
        return {site.chf.id: site for site in self.installations}


class GroupFile(MigrationFile, tag="MigrationGroup"):
    """The Migration Group File (MGF), which says how to reach each home's hub."""

    file_type = FileType.MGF
    counter: int = element("MGFCounter")
    installations: tuple[GroupEntry, ...] = element(ENTRY)


class EncryptedFile(MigrationFile, tag="MigrationGroupEncrypted"):
    """The Migration Group Encrypted File (MEF), which has each home's keys."""

    file_type = FileType.MEF
    counter: int = element("MEFCounter")
    installations: tuple[EncryptedEntry, ...] = element(ENTRY)


class ReportFile(MigrationFile):
    """The base of the three files in which a party reports on homes: the MVF, the SCF and the COF."""

    reporting_party: Eui64 = element("ReportingPartyID")

    @property
    def creator(self) -> str:
        return self.reporting_party


class ValidationFile(ReportFile, tag="MigrationValidation"):
    """The MVF, which has the checks of Table 5.10 that each home failed."""

    file_type = FileType.MVF
    counter: int = element("MVFCounter")
    installations: tuple[ReportEntry, ...] = element(ENTRY)

    @property
    def passed(self) -> set[str]:
        """Return the CHF IDs of the homes that failed no check."""
        return {entry.chf for entry in self.installations if not entry.failed}


class S1spCommissioningFile(ReportFile, tag="S1SPOutcomes"):
    """The SCF, in which the S1SP reports whether it has installed each home."""

    file_type = FileType.SCF
    counter: int = element("SCFCounter")
    installations: tuple[ReportEntry, ...] = element(ENTRY)


class OutcomeFile(ReportFile, tag="CommissioningOutcomes"):
    """The COF, in which the Commissioning Party reports how each home's commissioning went."""

    file_type = FileType.COF
    counter: int = element("COFCounter")
    installations: tuple[ReportEntry, ...] = element(ENTRY)


AnyFile = CommonFile | ValidationFile | GroupFile | EncryptedFile | S1spCommissioningFile | OutcomeFile

_BY_ROOT: dict[object, type[AnyFile]] = {
    f"{{{NAMESPACE}}}{kind.__xml_tag__}": kind
    for kind in (CommonFile, ValidationFile, GroupFile, EncryptedFile, S1spCommissioningFile, OutcomeFile)
}


def is_migration_file(root: Element) -> bool:
    return root.tag in _BY_ROOT


def read_file(root: Element) -> AnyFile:
    """Read a file whose structure has been validated."""
    file = _read_by_homes(root)
    if isinstance(file, CommonFile):
        identifiers = [device.id for site in file.installations for device in site.devices.values()]
    else:
        identifiers = [entry.chf for entry in file.installations]
    [(commonest, count)] = Counter(identifiers).most_common(1)
    if count > 1:
        raise XmlError(f"device {commonest} is in the file {count} times")
    return file


def _read_by_homes(root: Element) -> AnyFile:
    """Read a file into its model one home at a time.

    pydantic-xml copies what it reads, and a copy of a whole large file has the garbage collector stop every thread.
    """
    first, *others = root.iterchildren(f"{{{NAMESPACE}}}{ENTRY}")
    opening = etree.Element(root.tag)
    opening.extend(map(deepcopy, root[: root.index(first) + 1]))
    file = _BY_ROOT[root.tag].read(opening)
    entries: list[Node] = [*file.installations]
    for place, each in enumerate(others, start=2):
        try:
            entries.append(entries[0].read(each))
        except XmlError as error:
            raise XmlError(f"installations.{place}.{error}") from error
    return file.model_copy(update={"installations": tuple(entries)})


class FileName(NamedTuple):
    """The type and the counters that a file's name claims. They order and label deliveries, and are never trusted."""

    file_type: FileType
    mcf_counter: int
    counter: int

    @classmethod
    def parse(cls, name: str) -> Self | None:
        match = re.fullmatch(rf"({'|'.join(FileType)})_.+_(\d{{1,18}})_(\d{{1,18}})\.xml", name)
        return cls(FileType(match[1]), int(match[2]), int(match[3])) if match else None
