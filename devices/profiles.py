"""Translation between the code's names for COSEM objects and the addresses in a model's profile.

The code names an object by its constant in `protocols.objects`, wherever a model has it.
"""

from collections.abc import Iterator, Mapping
from functools import cached_property, lru_cache

from devices.protocols import axdr, objects
from devices.protocols.axdr import Data, Typed
from devices.protocols.xdlms import Member
from schemas.user_files.profiles import Profile

_FOR_EACH_CLIENT = {"invocation_counter": objects.invocation_counter, "key_transfer": objects.key_transfer}
_ENCODINGS = {kind.label: kind for kind in axdr.Type}


class Layout:
    """The address at which one profile has each object, and the type in which each is written."""

    def __init__(self, profile: Profile) -> None:
        self._profile = profile

    def member(self, wanted: Member) -> Member:
        """Return the address at which this profile has one of the constants in `objects`."""
        return self._members.get(wanted, wanted)

    def meant_by(self, member: Member) -> Member | None:
        """Return the constant that the profile has at this address, if any.

        This is the reverse of `member`, for an emulated device.
        """
        return self._meanings.get(member)

    def written(self, wanted: Member, value: Data) -> Data:
        """Return the value with the encoding that the profile gives for this object, if it gives one."""
        kind = self._encodings.get(wanted)
        return Typed(kind, value) if kind is not None and isinstance(value, int | bytes) else value

    def name_of(self, wanted: Member) -> str:
        """Return the object's key in the profile's `objects`, or else its OBIS code."""
        return next((name for name, ours, _ in self._places() if ours == wanted), wanted.obis)

    @cached_property
    def _members(self) -> Mapping[Member, Member]:
        members = {ours: theirs for _, ours, theirs in self._places()}
        scaler_and_unit = members[objects.ENERGY_IMPORTED]._replace(number=objects.ENERGY_SCALER_AND_UNIT.number)
        return members | {objects.ENERGY_SCALER_AND_UNIT: scaler_and_unit}

    @cached_property
    def _meanings(self) -> Mapping[Member, Member]:
        return {theirs: ours for ours, theirs in self._members.items()}

    @cached_property
    def _encodings(self) -> Mapping[Member, axdr.Type]:
        labels = ((ours, self._profile.objects[name].encoding) for name, ours, _ in self._places())
        return {ours: _ENCODINGS[label] for ours, label in labels if label}

    def _places(self) -> Iterator[tuple[str, Member, Member]]:
        """Yield each object's key, its constant, and where this model has it."""
        for name, place in self._profile.objects.items():
            if for_association := _FOR_EACH_CLIENT.get(name):
                for association, client in self._profile.clients.items():
                    obis = place.name_for(association, client)
                    yield name, for_association(association), Member(place.class_id, obis, place.number)
            else:
                yield name, getattr(objects, name.upper()), Member(place.class_id, place.name, place.number)


def layout_of(profile: Profile) -> Layout:
    return _layout(profile.as_json)


@lru_cache(256)
def _layout(profile: str) -> Layout:
    return Layout(Profile.model_validate_json(profile))
