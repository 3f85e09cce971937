"""The kernel's settings. Here the daemon changes none but its own device's."""

from pathlib import Path

FORWARDING = {16: "net.ipv6.conf.all.forwarding", 4: "net.ipv4.ip_forward"}  # By address size.


def _read(*words: str) -> str | None:
    try:
        return Path("/proc/sys", *words).read_text().strip()
    except OSError:
        return None


def forwards(address_size: int) -> bool:
    return _read(*FORWARDING[address_size].split(".")) != "0"


def checks_sources_without_mark(interface: str) -> bool:
    """Whether IPv4's reverse path filter is on there, and takes no notice of marks."""

    def is_on(key: str) -> bool:
        return any(
            _read("net/ipv4/conf", one, key) not in ("0", None) for one in ("all", interface)
        )

    return is_on("rp_filter") and not is_on("src_valid_mark")


def ipv6_is_disabled(interface: str) -> bool:
    return _read("net/ipv6/conf", interface, "disable_ipv6") == "1"


def enable_ipv6(interface: str) -> bool:
    try:
        Path("/proc/sys/net/ipv6/conf", interface, "disable_ipv6").write_text("0")
    except OSError:  # A service may have them read-only.
        return False
    return True
