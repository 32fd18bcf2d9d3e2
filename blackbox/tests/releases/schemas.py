"""Compares JSON Schemas by what they admit."""

import math


def resolve(root, node):
    while isinstance(node, dict) and "$ref" in node:
        target = root
        for step in node["$ref"].split("/")[1:]:
            target = target[step]
        node = target | {key: value for key, value in node.items() if key != "$ref"}
    return node


def walk(root, node=None, path=""):
    """Each part of a schema that describes a value, with that value's path."""
    node = resolve(root, root if node is None else node)
    if not isinstance(node, dict):
        yield path, {}
        return
    yield path, node
    children = {f"{path}.{key}": child for key, child in node.get("properties", {}).items()}
    children |= {f"{path}.*": node.get("additionalProperties"), f"{path}[]": node.get("items")}
    branches = [it for keyword in ["anyOf", "oneOf", "allOf"] for it in node.get(keyword, [])]
    branches += [node.get("then"), node.get("else")]
    for place, child in [*children.items(), *((path, it) for it in branches)]:
        if child not in (None, False):
            yield from walk(root, child, place)


def admitted(schema):
    """Every key, and each type, choice and default that it has."""
    found = set()
    for path, node in walk(schema):
        types = node.get("type", [])
        found.add(f"{path} is a key")
        found |= {f"{path} takes the type {it}" for it in ([types] if isinstance(types, str) else types)}
        found |= {f"{path} takes {it!r}" for it in node.get("enum", [])}
        found |= {f"{path} is {node[it]!r} by default" for it in node.keys() & {"default"}}
    return found


def narrowed(old, new):
    """Where the new schema demands a further key, or has a smaller range."""

    def demands(schema):
        ranges, required = {}, set()
        for path, node in walk(schema):
            ranges.setdefault(path, None)
            if node.get("type") in ("integer", "number"):
                ranges[path] = node.get("minimum", -math.inf), node.get("maximum", math.inf)
            required |= {(path, key) for key in node.get("required", [])}
        return ranges, required

    (old_ranges, old_required), (new_ranges, new_required) = demands(old), demands(new)
    found = [
        f"{path} needs {key}"
        for path, key in new_required - old_required
        # Where there is a choice of keys, a further one widens it.
        if path in old_ranges and not offers_choice(new, path, key)
    ]
    for path, was in old_ranges.items():
        if was and (now := new_ranges.get(path)) and (now[0] > was[0] or now[1] < was[1]):
            found.append(f"{path} went from {was} to {now}")
    return found


def offers_choice(schema, path, key):
    nodes = [node for place, node in walk(schema) if place == path]
    branches = [it for node in nodes for keyword in ["anyOf", "oneOf"] for it in node.get(keyword, [])]
    return any(key in it.get("required", []) for it in branches)
