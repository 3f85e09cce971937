"""A private testbed's authority, which gives each node all that its own arguments ask for."""

import argparse
import random
import secrets
from collections.abc import Sequence
from pathlib import Path

from genroutd.core.base.identity import new_id
from genroutd.core.members.authority import MemberKeys
from genroutd.core.members.certificate import KEY_SIZE, Certificate
from genroutd.daemon.config.options import Config, load_config
from genroutd.daemon.members.authority_folder import AuthorityFolder
from genroutd.daemon.members.member_file import read_member_file
from genroutd.errors import InputError
from genroutd.lab.record import Node
from genroutd.tomlfile import parse_assignments


def admit(directory: Path, nodes: Sequence[tuple[Node, list[str]]], keep_state: bool) -> None:
    """Write a member file for each node that needs one. Each comes with its arguments."""
    configs = [(node, _config_of(arguments)) for node, arguments in nodes]
    if not directory.exists() and configs:
        AuthorityFolder.create(directory, configs[0][1].settings.prefix)
    with AuthorityFolder.open(directory) as folder:
        for node, config in configs:
            if node.member_file.exists() and not keep_state:
                folder.revoke(read_member_file(node.member_file).certificate)
                node.member_file.unlink()
            # A node with credentials of its own stands for an outsider.
            if not (node.member_file.exists() or config.key_file or config.membership):
                _add(folder, node, config)


def _config_of(arguments: list[str]) -> Config:
    parser = argparse.ArgumentParser(add_help=False, exit_on_error=False)
    for flag in "--config", "--key-file", "--member-file":
        parser.add_argument(flag, type=Path)
    for flag in "--set", "--announce", "--anycast":
        parser.add_argument(flag, action="append", default=[])
    for flag in "--ipv4", "--join":
        parser.add_argument(flag)
    try:
        given = {key: v for key, v in vars(parser.parse_known_args(arguments)[0]).items() if v}
    except argparse.ArgumentError as error:
        raise InputError(str(error)) from None
    path, assignments = given.pop("config", None), given.pop("set", [])
    return load_config(path, parse_assignments(assignments) | given, will_join=True)


def _add(folder: AuthorityFolder, node: Node, config: Config) -> None:
    name, secret = config.name, secrets.token_bytes(KEY_SIZE)
    if (namesake := folder.find(name)) and not folder.is_revoked(namesake):
        name = f"node{node.index}"  # Names on a map may differ only in case, or far into them.
    member = Certificate(*MemberKeys(secret).public, new_id(random.SystemRandom()), name)
    folder.add(member.granting(config.settings), secret, node.member_file)
