"""The request that asks whether the WAN reaches an address (SRPD 18.1(d)(ii))."""

from typing import Self

from pydantic import model_validator
from pydantic_xml import element

from activities.duis.request_checks import Rejected, RequestCase
from activities.duis.requests.definition import SUPPLIER_OR_NETWORK, Answer, DspRecords, NonDeviceRequest
from domain.duis_codes import SUCCESS
from schemas.duis.parts import Part
from schemas.duis.responses import optional, sr
from storage import wan_matrix


class PartialAddress(Part):
    """A postcode, and what tells one address in it from the others."""

    postcode: str = element("PostCode", min_length=6, max_length=8)
    address: str = element("AddressIdentifier", default="", max_length=30)


class RequestWanMatrix(NonDeviceRequest, tag="RequestWANMatrix"):
    """The request for the WAN's coverage at a UPRN or an address."""

    variant, senders = "12.1", SUPPLIER_OR_NETWORK

    uprn: int | None = element("UPRN", default=None, ge=1, lt=10**12)
    place: PartialAddress | None = element("PartialAddress", default=None)

    @model_validator(mode="after")
    def _is_a_choice(self) -> Self:
        return self.with_one_of("uprn", "place")

    def answer(self, case: RequestCase, records: DspRecords) -> Answer:
        if self.place:
            found = wan_matrix.at_address(case.reference.database, self.place.postcode, self.place.address)
        else:
            found = wan_matrix.at_uprn(case.reference.database, self.uprn or 0)
        if found is None:
            raise Rejected("E120101")
        coverage = sr(
            "DSPWANMatrixResponse",
            sr("CSPRegion", found.region),
            sr("CSPRegionResponseCode", SUCCESS),
            sr("CoverageAvailability", str(found.coverage).lower()),
            optional("AnticipatedCoverageDate", found.expected),
            sr("WANTechnology", found.technology),
            sr("ConnectivityLikelihood", found.likelihood),
        )
        return Answer(sr("DSPWANMatrix", sr("Request", *self.to_element()), coverage))
