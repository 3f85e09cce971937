"""A certificate as plain data, for `status` and `members`."""

from datetime import date, timedelta
from ipaddress import ip_address
from typing import Any

from genroutd.core.members.certificate import Certificate


def describe_member(member: Certificate) -> dict[str, Any]:
    last_day = date(1970, 1, 1) + timedelta(seconds=member.expires)
    return {
        "name": member.name,
        "ipv4": member.ipv4 or None,
        "announce": list(map(str, member.prefixes)),
        "anycast": [str(ip_address(prefix.address)) for prefix in member.anycast],
        "groups": list(member.groups),
        "expires": str(last_day) if member.expires else None,
    }
