"""Reading XML that others wrote: parse it safely, and validate it against one of our XSDs."""

import re
import threading
from importlib.resources import files
from typing import Self, cast

from lxml import etree
from pydantic import ConfigDict, ValidationError
from pydantic_xml import BaseXmlModel

from domain.model import explain
from schemas.limits import LARGEST_XML, MOST_XML_PARTS

Element = etree._Element

DS = "http://www.w3.org/2000/09/xmldsig#"

_per_thread = threading.local()


class XmlError(Exception):
    """The document is not well formed, has a DTD, or is not valid."""


class XmlModel(BaseXmlModel, search_mode="ordered", skip_empty=True):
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
    """libxml2 itself refuses nesting deeper than 256."""
    if len(content) > LARGEST_XML or content.count(b"<") + content.count(b"=") > MOST_XML_PARTS:
        raise XmlError(f"it is over the limit of {LARGEST_XML // 2**20} MB or {MOST_XML_PARTS:,} tags and attributes")
    parser = etree.XMLParser(resolve_entities=False, load_dtd=False, no_network=True, remove_comments=True)
    try:
        root = etree.fromstring(content, parser)
    except etree.XMLSyntaxError as error:
        raise XmlError(f"not well-formed XML: {error.msg}") from error
    if root.getroottree().docinfo.doctype:
        raise XmlError("it has a DTD, and DTDs and entities are refused")
    return root


def validate(root: Element, xsd: str) -> None:
    # A compiled schema keeps its error log, so threads cannot share one.
    schemas: dict[str, etree.XMLSchema] = _per_thread.__dict__.setdefault("schemas", {})
    if xsd not in schemas:
        schemas[xsd] = etree.XMLSchema(etree.fromstring((files("schemas") / "xsd" / xsd).read_bytes()))
    if not schemas[xsd].validate(root):
        first = next(iter(schemas[xsd].error_log))
        cause = first.message.replace(f"{{{etree.QName(root).namespace}}}", "")
        cause = re.sub(r"'[^']*\d{6}[^']*' ", "", cause)  # It quotes the value, which may be an MPAN or an MPRN.
        raise XmlError(f"line {first.line} is not valid against the schema: {cause}")


def serialise(root: Element) -> bytes:
    return etree.tostring(root, xml_declaration=True, encoding="UTF-8")
