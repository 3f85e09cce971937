"""Patterns: the hashes by which nodes, groups and prefixes are found (section 3.1, point 7)."""

from genroutd.core.base.identity import digest


def pattern(kind: bytes, name: bytes) -> int:
    """Hash what can be looked for. `kind` is one byte, and keeps the sorts of name apart."""
    return int.from_bytes(digest(kind + name))


def node_pattern(node_id: int) -> int:
    return pattern(b"n", node_id.to_bytes(8))
