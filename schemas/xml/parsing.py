"""Reading XML that others wrote: parse it safely, and validate it against one of our XSDs."""

import threading
from functools import cache
from importlib.resources import files
from typing import Any, Self, cast

from lxml import etree
from pydantic import ConfigDict, ValidationError
from pydantic_xml import BaseXmlModel

from domain.model import explain
from domain.pieces import pieces
from schemas.tabular.limits import LARGEST_DUIS_REQUEST, LARGEST_FIRMWARE_REQUEST, LARGEST_XML, MOST_XML_PARTS
from schemas.xml.faults import SchemaFaults

Element = etree._Element

DS = "http://www.w3.org/2000/09/xmldsig#"

_per_thread = threading.local()
_MOST_NODES_FOR_A_TREE = 20_000
_count_nodes = etree.XPath("count(//node()) + count(//@*)", regexp=False)
_CHUNK = 2**16
_LONGEST_TEXT = 10_000_000
_SYNTAX_ERRORS = {code: name for name, code in vars(etree.ErrorTypes).items() if isinstance(code, int)}

# libxml2 sets up its built-in types at the first schema, and spoils them for good if two threads come at once.
etree.XMLSchema(etree.XML('<schema xmlns="http://www.w3.org/2001/XMLSchema"/>'))


class XmlError(Exception):
    """The document is not well formed, has a DTD, or is not valid."""


class SchemaError(XmlError):
    """The document is not valid. The message is short enough for a history, and quotes nothing."""

    def __init__(self, faults: SchemaFaults) -> None:
        super().__init__(f"it is not valid against the schema: {faults.brief()}")
        self.faults = faults


class XmlModel(BaseXmlModel, search_mode="ordered", skip_empty=True):
    """The base of the frozen models that are read from XML elements and written to them."""

    model_config = ConfigDict(frozen=True, str_strip_whitespace=True)

    @classmethod
    def read(cls, element: Element) -> Self:
        try:
            return cls.from_xml_tree(element)  # type: ignore[arg-type]  # It is typed for the standard library's trees.
        except ValidationError as error:
            raise XmlError(explain(error)) from error

    def to_element(self) -> Element:
        return cast(Element, self.to_xml_tree())


def parse(content: bytes) -> Element:
    """Parse untrusted XML, or raise XmlError if it is too large, is not well formed or has a DTD.

    libxml2 itself refuses nesting deeper than 256.
    """
    if len(content) > LARGEST_XML or content.count(b"<") + content.count(b"=") > MOST_XML_PARTS:
        raise XmlError(f"it is over the limit of {LARGEST_XML // 2**20} MB or {MOST_XML_PARTS:,} tags and attributes")
    try:
        root = etree.fromstring(content, _parser(is_for_image=_may_hold_a_large_image(content)))
    except etree.XMLSyntaxError as error:
        raise XmlError(f"not well-formed XML: {_describe(error)}") from None
    if root.getroottree().docinfo.doctype:
        raise XmlError("it has a DTD, and DTDs and entities are refused")
    return root


def _parser(*, is_for_image: bool) -> etree.XMLParser:
    """Return this thread's parser, as threads cannot share one."""
    parsers: dict[bool, etree.XMLParser] = _per_thread.__dict__.setdefault("parsers", {})
    if is_for_image not in parsers:
        parsers[is_for_image] = etree.XMLParser(
            resolve_entities=False,
            load_dtd=False,
            no_network=True,
            remove_comments=True,
            huge_tree=is_for_image,
            encoding="UTF-8" if is_for_image else None,  # So that no DTD can be hidden in another encoding.
        )
    return parsers[is_for_image]


def _may_hold_a_large_image(content: bytes) -> bool:
    """Return whether the document may be a firmware request whose image is over libxml2's limit on a text.

    libxml2 takes so long a text only with its other limits raised too, so that is done for nothing else.
    """
    return (
        _LONGEST_TEXT < len(content) <= LARGEST_FIRMWARE_REQUEST
        and b"FirmwareImage" in content[:LARGEST_DUIS_REQUEST]
        and b"<!DOCTYPE" not in content
    )


def own_parser() -> etree.XMLParser:
    """Return a parser with raised size limits, for reading again what `parse` has taken or what we have made."""
    return etree.XMLParser(resolve_entities=False, huge_tree=True)


def _describe(error: etree.XMLSyntaxError) -> str:
    """Describe a syntax error by its code's name and its position, as libxml2's message quotes the document."""
    name = _SYNTAX_ERRORS.get(error.code, "ERR_UNKNOWN")
    cause = name.rpartition("ERR_")[2].replace("_", " ").lower()
    if cause == "resource limit":
        cause = "its depth, a name or an entity is over the parser's limit"
    line, column = error.position
    return f"{cause}, at line {line}, column {column}"


def validate(root: Element, xsd: str) -> None:
    """Validate a document against the XSD of this name, and raise SchemaError if it is not valid."""
    schema = _compiled(xsd)
    if _count_nodes(root) > _MOST_NODES_FOR_A_TREE:
        is_valid, first_line = _is_valid_as_a_stream(root, schema), None
    else:
        is_valid = schema.validate(root)
        first_line = next((each.line for each in schema.error_log), None)
    if not is_valid:
        from schemas.xml.diagnosis import diagnose

        raise SchemaError(diagnose(root, _source(xsd), first_line))


@cache
def _source(xsd: str) -> bytes:
    return (files("schemas") / "xsd" / xsd).read_bytes()


def _compiled(xsd: str) -> etree.XMLSchema:
    """Return this thread's compiled copy of a schema. Each keeps its error log, so threads cannot share one."""
    schemas: dict[str, etree.XMLSchema] = _per_thread.__dict__.setdefault("schemas", {})
    if xsd not in schemas:
        schemas[xsd] = etree.XMLSchema(etree.fromstring(_source(xsd)))
    return schemas[xsd]


class _NoTree:
    """A parser's target that builds nothing."""

    def close(self) -> None:
        return None


def _is_valid_as_a_stream(root: Element, schema: etree.XMLSchema) -> bool:
    """Return whether a document is valid, by parsing it again as a stream that stops at a fault.

    In a tree, lxml counts an element's siblings for each fault, which takes hours if a large file has many.
    """
    content = etree.tostring(root, encoding="UTF-8", with_tail=False)
    parser = etree.XMLParser(schema=schema, target=cast(Any, _NoTree()))
    for chunk in pieces(content, _CHUNK):
        parser.feed(chunk)
        if parser.feed_error_log.filter_from_errors():
            break
    try:
        parser.close()
    except etree.XMLSyntaxError:
        return False
    return not parser.feed_error_log.filter_from_errors()


def serialise(root: Element) -> bytes:
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8")
