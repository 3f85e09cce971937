"""A private mesh's files as release 0.3 has them. Never edit them. Their keys guard nothing."""

import shutil
from pathlib import Path

from genroutd.daemon.config.options import load_config
from genroutd.daemon.members.authority_folder import AuthorityFolder
from genroutd.daemon.members.authority_secret import recovery_key
from genroutd.daemon.members.invitation import read_line

STORED = Path(__file__).parent / "3"


def test_an_invitation_and_the_member_file_that_was_made_of_it():
    config = load_config(None, {"member_file": STORED / "member.toml"})
    invitation = read_line((STORED / "invitation.txt").read_text())
    assert config.peers == invitation.hubs == ("hub.example.org:443",)
    assert (config.name, config.settings.ipv4) == ("mill", "10.44.0.7/16")
    assert config.membership.certificate.handle == invitation.certificate.handle


def test_a_locked_folder_with_every_kind_of_statement_and_its_recovery_key(tmp_path):
    copy = shutil.copytree(STORED / "authority", tmp_path / "copy")
    with AuthorityFolder.open(copy, lambda: "stored passphrase") as folder:
        folder.rotate()
        folder.rotate(recovery_key(STORED / "recovery.toml"), recovers=True)
        assert [(m.name, m.groups, bool(m.key), folder.is_revoked(m)) for m in folder.members] == [
            ("barn", ("admins",), True, False),
            ("lost", (), True, True),
            ("mill", ("farm",), True, False),
        ]
