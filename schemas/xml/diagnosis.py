"""Finding every fault of a document that lxml has refused. Only then is this imported, as xmlschema is slow.

xmlschema's own messages quote values, which may be keys, MPANs or MPRNs, so none of them is passed on.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cache
from xml.etree.ElementTree import Element as Copy

import xmlschema
from lxml import etree
from lxml.etree import _Element as Element
from xmlschema.validators import XsdAttributeGroup, XsdElement, XsdGroup, XsdSimpleType

from schemas.xml import expectations
from schemas.xml.excerpt import Excerpt
from schemas.xml.faults import Fault, SchemaFaults

_XS = {"xs": "http://www.w3.org/2001/XMLSchema"}
_LARGEST_ENTRY = 2000
"""The most nodes in an entry that lxml is asked to validate alone. A home has about 250."""

_turn = threading.Lock()
"""The lock around every use of xmlschema, whose schemas are not made to be shared between threads."""


class _NoLoader(xmlschema.SchemaLoader):
    """A schema loader that fetches nothing. The usual one fetches any well-known namespace that a document uses."""

    def load_namespace(self, namespace: str, build: bool = True) -> bool:
        return namespace in self.maps.namespaces


@cache
def _schema(xsd: bytes) -> xmlschema.XMLSchema:
    return xmlschema.XMLSchema(xsd.decode(), loader_class=_NoLoader, use_fallback=False, allow="none")


@cache
def _known_tags(xsd: bytes) -> frozenset[str]:
    declared = etree.fromstring(xsd)
    names = (each.get("name") for each in declared.iterfind(".//xs:element[@name]", _XS))
    return frozenset(f"{{{declared.get('targetNamespace')}}}{name}" for name in names)


def diagnose(root: Element, xsd: bytes, first_line: int | None) -> SchemaFaults:
    """Return the faults of a document that is not valid. `first_line` is where lxml saw the first, if it says."""
    excerpt = Excerpt(root, _known_tags(xsd), _judge_of_entries(root, xsd))
    with _turn:
        found = list(dict.fromkeys(_Examination(_schema(xsd), excerpt).faults()))
    if not found:  # The fault lies beyond the excerpt, or is one of the few that xmlschema lets pass.
        path, line = excerpt.places[excerpt.root]
        found = [Fault(path=path, line=first_line or line, expected="only what the schema allows")]
    found.sort(key=lambda each: each.line)
    return SchemaFaults(tuple(found), excerpt.stopped_at)


def _judge_of_entries(root: Element, xsd: bytes) -> Callable[[Element], bool]:
    """Return a function that says whether one home's entry in this file is valid.

    It uses lxml, which can pass a file's sound homes one by one a hundred times as fast as xmlschema can.
    """
    declared = etree.fromstring(xsd)
    for file in declared.findall("xs:element", _XS):
        if file.get("name") == etree.QName(root).localname:
            for entry in file.findall("./*/*/xs:element[@maxOccurs='unbounded'][@type]", _XS):
                etree.SubElement(declared, entry.tag, name=entry.attrib["name"], type=entry.attrib["type"])
    schema = etree.XMLSchema(declared)
    count_nodes = etree.XPath("count(.//node())")

    def is_sound(entry: Element) -> bool:
        has_stray_text = bool((entry.tail or "").strip())
        return not has_stray_text and count_nodes(entry) <= _LARGEST_ENTRY and schema.validate(entry)

    return is_sound


class _Examination:
    """One run of xmlschema over an excerpt."""

    def __init__(self, schema: xmlschema.XMLSchema, excerpt: Excerpt) -> None:
        self._schema, self._excerpt = schema, excerpt
        self._declarations: dict[Copy, XsdElement] = {}

    def faults(self) -> Iterator[Fault]:
        root = self._excerpt.root
        if root.tag not in self._schema.maps.elements:
            yield self._fault(root, f"a root element that the schema has for {self._schema.target_namespace}")
            return
        # A few misuses of xsi:type make xmlschema raise. The document is refused all the same.
        with suppress(xmlschema.XMLSchemaException):
            for error in self._schema.iter_errors(root, use_location_hints=False, validation_hook=self._note):
                if fault := self._reword(error):
                    yield fault

    def _note(self, element: Copy, declaration: XsdElement) -> bool:
        self._declarations[element] = declaration
        return False

    def _reword(self, error: xmlschema.XMLSchemaValidationError) -> Fault | None:
        element = error.elem
        if element is None or element not in self._declarations:
            return None
        declaration = self._declarations[element]
        if isinstance(error, xmlschema.XMLSchemaChildrenValidationError):
            return self._in_children(element, error)
        if isinstance(error.validator, XsdAttributeGroup):
            return self._fault(element, expectations.attributes_of(declaration.attributes))
        if isinstance(error.validator, XsdGroup):
            return self._fault(element, "only elements, with no text between them")
        for name, attribute in declaration.attributes.items():
            if attribute.type and (error.reason or "").startswith(f"attribute {name}="):
                return self._fault(element, expectations.value_of(attribute.type), f"/@{name}")
        if not isinstance(declaration.type, XsdSimpleType):
            return self._fault(element, "only what the schema allows")
        value = expectations.value_of(declaration.type)
        return self._fault(element, f"{value}, with no element inside" if len(element) else value)

    def _in_children(self, parent: Copy, error: xmlschema.XMLSchemaChildrenValidationError) -> Fault | None:
        wanted = expectations.one_of(error.expected or ())
        child = error.invalid_child
        if child is None:
            if parent in self._excerpt.cut_short:
                return None
            return self._fault(parent, f"{wanted or expectations.content_of(error.particle)} before its end")
        if not wanted:
            return self._fault(child, "no such element here")
        if not child.tag.startswith(f"{{{self._schema.target_namespace}}}"):
            return self._fault(child, f"{wanted} here, not an element of another namespace")
        return self._fault(child, f"{wanted} here")

    def _fault(self, element: Copy, expected: str, attribute: str = "") -> Fault:
        path, line = self._excerpt.places[element]
        return Fault(path=path + attribute, line=line, expected=expected)
