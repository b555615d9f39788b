"""Which tables each party has."""

from collections.abc import Mapping

from sqlalchemy import MetaData

from domain.parties import Party, party_of
from storage.database import Database
from storage.state_folder import StateFolder
from storage.tables import (
    brakes,
    commissioning_party,
    control_centre,
    cos_party,
    dco,
    dsp,
    mail,
    s1sp,
    smets2,
    validator,
)

_MAIL = mail.Base.metadata
TABLES: Mapping[Party, tuple[MetaData, ...]] = {
    Party.REQUESTING_PARTY: (_MAIL, brakes.Base.metadata),
    Party.VALIDATOR: (_MAIL, validator.Base.metadata),
    Party.S1SP: (_MAIL, s1sp.Base.metadata),
    Party.DCO: (_MAIL, dco.Base.metadata),
    Party.COMMISSIONING_PARTY: (_MAIL, commissioning_party.Base.metadata),
    Party.DSP: (dsp.Base.metadata, smets2.Base.metadata),
    Party.CONTROL_CENTRE: (control_centre.Base.metadata,),
    Party.COS_PARTY: (cos_party.Base.metadata,),
}


def open_database(home: StateFolder, party: str) -> Database:
    return Database(home.database(party), party, TABLES[party_of(party)], home.settings.database_of(party))
