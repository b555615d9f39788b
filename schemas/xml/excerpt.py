"""A copy of the parts of a refused document that are worth examining, small enough to examine in a few seconds."""

from collections import Counter
from collections.abc import Callable, Container, Iterator
from typing import NamedTuple
from xml.etree.ElementTree import Element as Copy
from xml.etree.ElementTree import SubElement

from lxml import etree
from lxml.etree import _Element as Element

_MOST_PARTS = 60_000
"""The size limit of an excerpt, which is about as many elements as 800 homes have."""
_CHARACTERS_TO_A_PART = 500
_DEEPEST = 30
"""The depth at which copying stops. Only free content nests so deep, and xmlschema recurses."""


class ElementPlace(NamedTuple):
    """The XPath and the line of an element in the original document."""

    path: str
    line: int


class Excerpt:
    """A copy of a document, without the valid repeats among the root's children or anything past its size limit.

    It is a tree of the standard library's: xmlschema takes children by their number, which is slow in lxml's.
    """

    def __init__(self, root: Element, known_tags: Container[str], is_sound: Callable[[Element], bool]) -> None:
        self._known_tags = known_tags
        self._parts_left = _MOST_PARTS
        self.places: dict[Copy, ElementPlace] = {}
        """Where each element of the copy is in the document."""
        self.cut_short: set[Copy] = set()
        """The elements of the copy that the limit has left without their last children."""
        self.stopped_at: int | None = None
        self.root = Copy(str(root.tag))
        path = f"/{etree.QName(root).localname}" if root.tag in known_tags else "/*"
        self.places[self.root] = ElementPlace(path, root.sourceline or 0)
        if self._has_room_for(root):
            self._fill(self.root, root, is_sound)
        else:
            self.cut_short.add(self.root)

    def _has_room_for(self, original: Element) -> bool:
        self._parts_left -= 1 + len(original.attrib) ** 2  # lxml looks through them all to read each.
        if self._parts_left >= 0:
            texts = (original.tag, original.text, original.tail, *original.attrib, *original.values())
            self._parts_left -= sum(len(str(each or "")) for each in texts) // _CHARACTERS_TO_A_PART
        if self._parts_left < 0:
            self.stopped_at = original.sourceline or 0
        return self.stopped_at is None

    def _fill(self, copy: Copy, original: Element, is_sound: Callable[[Element], bool] | None = None) -> None:
        copy.text = original.text
        copy.attrib.update(original.items())
        if self.places[copy].path.count("/") > _DEEPEST:
            self.cut_short.add(copy)
            return
        previous_tag = None
        for child, step in self._steps(original):
            is_repeat = child.tag == previous_tag
            previous_tag = child.tag
            if is_repeat and is_sound and is_sound(child):
                continue
            if self._has_room_for(child):
                made = SubElement(copy, str(child.tag))
                made.tail = child.tail
                self.places[made] = ElementPlace(f"{self.places[copy].path}/{step}", child.sourceline or 0)
                self._fill(made, child)
            if self.stopped_at is not None:
                self.cut_short.add(copy)
                return

    def _steps(self, parent: Element) -> Iterator[tuple[Element, str]]:
        """Yield each child, with the step of an XPath that leads to it."""
        seen: Counter[object] = Counter()
        for position, child in enumerate(parent.iterchildren("*"), start=1):
            if child.tag not in self._known_tags:
                yield child, f"*[{position}]"
                continue
            seen[child.tag] += 1
            name = etree.QName(child).localname
            is_one_of_many = seen[child.tag] > 1 or next(child.itersiblings(str(child.tag)), None) is not None
            yield child, f"{name}[{seen[child.tag]}]" if is_one_of_many else name
