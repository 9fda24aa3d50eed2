"""A short YAML file can nest, or repeat its own parts, until no reader gets to its end."""

import yaml

_MOST_DEPTH = 30
_MOST_REPEATED = 10_000  # values that aliases may add


def bounded_yaml(text: str) -> str:
    """The same text. Raises YAMLError if it is beyond those limits, or is no YAML."""
    opened: list[tuple[str | None, int]] = []  # each open list or mapping, and the count before it
    sizes: dict[str | None, int] = {}
    count = repeated = 0
    for event in yaml.parse(text, yaml.BaseLoader):
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, count))
            sizes[event.anchor] = _MOST_REPEATED + 1  # for an alias inside of itself
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            sizes[anchor] = count - before
        elif isinstance(event, yaml.AliasEvent):
            count += (size := sizes.get(event.anchor, 1))
            repeated += size
        count += 1
        if len(opened) > _MOST_DEPTH:
            raise yaml.YAMLError(f"it is nested more than {_MOST_DEPTH} deep")
        if repeated > _MOST_REPEATED:
            raise yaml.YAMLError(f"its aliases repeat over {_MOST_REPEATED:,} values")
    return text
