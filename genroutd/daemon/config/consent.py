"""What a daemon does only if its operator has said so: admit anyone, or send in the clear."""

from genroutd.daemon.config.options import Config

_PRIVATE_MESH = """\
To make a private mesh:
  genroutd members init mesh           once, on any machine
  genroutd members invite mesh NAME    for each node; it prints a LINE
  genroutd run {links} --join LINE
Or `genroutd members add` writes a file for --member-file."""


def missing_consent(config: Config) -> str | None:
    """Say why `config` is not safe to run, and what to do about it."""
    has_peers = bool(config.peers or config.accept_peers)
    needed, dangers = [], []
    if not (config.membership or config.key_file or config.open):
        needed.append("open")
        dangers.append("with no member_file or key_file, anyone on a link could join the mesh")
    is_private = config.membership and not config.settings.transitional
    if has_peers and not (is_private or config.clear_peers):
        needed.append("clear_peers")
        mode = "while `transitional` is set" if config.membership else "outside a private mesh"
        dangers.append(f"{mode}, payloads would cross the network to peers in the clear")
    if not needed:
        return None
    flags = " ".join("--" + key.replace("_", "-") for key in needed)
    keys = " and ".join(f"`{key} = true`" for key in needed)
    lines = [f"{', and '.join(dangers)}."]
    if not config.membership:
        links = "IFACE" if config.interfaces or not has_peers else "--peer HOST"
        lines.append(_PRIVATE_MESH.format(links=links))
    return "\n".join([*lines, f"To accept that risk, add {flags}, or {keys} in the config."])
