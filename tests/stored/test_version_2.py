"""Files as version 2 of their format has them. Never edit them: every release must open them."""

from pathlib import Path

from genroutd.daemon.config.options import load_config
from genroutd.daemon.members.revocation_list import read_register

STORED = Path(__file__).parent


def test_a_member_file_with_revocations():
    """Its keys were made for this test, and guard nothing."""
    config = load_config(None, {"member_file": STORED / "2" / "member.toml"})
    revoked = read_register(STORED / "1" / "private" / "authority" / "revocations.toml").revocations
    assert (config.name, len(revoked)) == ("barn", 1)
    assert [*config.membership.revocations] == [*revoked.values()]
