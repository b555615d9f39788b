"""What a schema expects at a place, in words. They come from the schema, and never from the document."""

from collections.abc import Iterable, Mapping

from xmlschema.validators import XsdAnyElement, XsdAttributeGroup, XsdElement, XsdGroup, XsdSimpleType

_BUILT_IN: Mapping[str, str] = {
    "base64Binary": "Base64",
    "boolean": "true or false",
    "dateTime": "a date and time, like 2027-01-11T09:00:00Z",
    "decimal": "a decimal number",
    "hexBinary": "pairs of hex digits",
    "string": "text",
    "token": "text",
}
_WILDCARDS: Mapping[str, str] = {"http://www.w3.org/2000/09/xmldsig#": "an XML Signature"}


def value_of(kind: XsdSimpleType) -> str:
    """Describe the values that a simple type allows."""
    name = kind.local_name or ""
    if name in _BUILT_IN:
        return _BUILT_IN[name]
    if kind.enumeration:
        return f"one of {', '.join(map(str, kind.enumeration))}"
    if kind.patterns:
        return f"a value of type {name}, which matches {' or '.join(kind.patterns.regexps)}"
    if kind.max_length is not None:
        return f"text of {kind.min_length or 0} to {kind.max_length} characters"
    if kind.min_length:
        return f"text of {kind.min_length} or more characters"
    if isinstance(kind.min_value, int):
        end = f"to {kind.max_value}" if isinstance(kind.max_value, int) else "up"
        return f"a whole number from {kind.min_value} {end}"
    return f"a value of type {name}"


def one_of(elements: Iterable[XsdElement | XsdAnyElement]) -> str:
    """Return the names of these elements, joined with "or"."""
    return " or ".join(dict.fromkeys(map(_name_of, elements)))


def content_of(particle: XsdElement | XsdAnyElement | XsdGroup) -> str:
    """Name the elements that this part of a content model allows."""
    return one_of(particle.iter_elements() if isinstance(particle, XsdGroup) else [particle])


def _name_of(element: XsdElement | XsdAnyElement) -> str:
    if isinstance(element, XsdElement):
        return element.local_name
    namespaces = sorted(element.namespace)
    return " or ".join(_WILDCARDS.get(each, f"an element in the namespace {each}") for each in namespaces)


def attributes_of(allowed: XsdAttributeGroup) -> str:
    """Describe the attributes that an element may have."""
    names = [name for name in allowed if name]
    required = list(allowed.iter_required())
    if not names:
        return "no attribute"
    if names == required:
        return f"the attribute {' and '.join(names)}, and no other"
    return f"no attribute but {' or '.join(names)}"
