"""From Matplotlib's SVG file to an element of a page."""

from xml.etree import ElementTree

MOVED = "moved-"  # starts the gid of each artist that page.js changes


def inline(file: bytes, name: str, description: str) -> str:
    """Its ids start with `name`, since charts that share one would clip each other wrongly."""
    root = ElementTree.fromstring(file)
    for element in root.iter():
        element.tag = _local(element.tag)
        attributes = {_local(key): value for key, value in element.attrib.items()}
        own_id = attributes.pop("id", "")
        if own_id.startswith(MOVED):
            attributes["data-moved"] = own_id.removeprefix(MOVED)
        elif own_id and element.tag != "g":
            attributes["id"] = f"{name}-{own_id}"
        for key in attributes.keys() & {"href", "clip-path"}:
            attributes[key] = attributes[key].replace("#", f"#{name}-")
        element.attrib, element.tail = attributes, None
    root.attrib |= {"role": "img", "aria-label": description}
    return ElementTree.tostring(root, encoding="unicode")


def _local(name: str) -> str:
    return name.rpartition("}")[2]
