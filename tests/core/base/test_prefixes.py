import ipaddress
import random

import pytest

from genroutd.core.base.prefixes import MAX_LISTED, Prefix, PrefixSet
from genroutd.core.base.settings import SettingError, Settings


def test_matches_agree_with_the_standard_library():
    rng = random.Random(1)
    addresses = [bytes(rng.choices(b"\x0a\x0b", k=size)) for size in (4, 16) * 40]
    prefixes = {Prefix.of(a, rng.randint(0, 8 * len(a))) for a in addresses * 3}
    table = PrefixSet(prefixes)
    for address in addresses:
        ip = ipaddress.ip_address(address)
        holding = [prefix for prefix in prefixes if ip in ipaddress.ip_network(str(prefix))]
        assert list(table.matches(address)) == sorted(holding, key=lambda p: -p.length)


def test_settings_keep_one_spelling():
    settings = Settings(
        announce=(" 2001:DB8:0::/32", "2001:db8::/32", "10.0.0.0/255.0.0.0", "::/0", "0.0.0.0/0"),
        anycast=("FD00::53/128", "fd67:656e:726f:7574::53"),
    )
    assert settings.announce == ("2001:db8::/32", "10.0.0.0/8", "::/0", "0.0.0.0/0")
    assert settings.anycast == ("fd00::53", "fd67:656e:726f:7574::53")


@pytest.mark.parametrize(
    ("key", "values", "complaint"),
    [
        ("announce", ["10.0.0.1/24"], "did you mean 10.0.0.0/24"),
        ("announce", ["lan"], "'lan' is not an IPv6 or IPv4"),
        ("announce", ["10.0.0.0/33"], "is not an IPv6 or IPv4"),
        ("announce", ["fd00::%eth0/64"], "is not an IPv6 or IPv4"),
        ("announce", ["fe80::/64"], "link-local"),
        ("announce", ["ff05::/16"], "multicast"),
        ("announce", ["fd67:656e:726f:7574::/64"], "the mesh's own prefix"),
        ("announce", ["10.0.0.0/8"] * (MAX_LISTED + 1), "at most 256"),
        ("anycast", ["fd00::/64"], "not an address"),
        ("anycast", ["127.0.0.1"], "loopback"),
        ("anycast", ["::"], "unspecified"),
        ("deny_prefixes", [""], "is not an IPv6 or IPv4"),
        ("accept_prefixes", ["10.1.2.3/8"], "host bits"),
    ],
)
def test_bad_settings_are_explained(key, values, complaint):
    with pytest.raises(SettingError, match=f"{key}: .*{complaint}"):
        Settings().updated({key: values})
