"""Whose packets each source address brings, so that the host's firewall can admit groups.

The host hears of an address before it gets the first packet from there. A member's own addresses
and its LANs count as that member, but not the Internet behind an exit. An address that several
members send from counts only for what they all have.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

from genroutd.core.base.access_rules import EVERYONE, access_rules
from genroutd.core.base.bounded import Cache
from genroutd.core.base.outputs import SourceChanged
from genroutd.core.base.prefixes import Prefix
from genroutd.core.services.questions import Question, Questions, Reply, Topic
from genroutd.core.services.service import Parts, Service

if TYPE_CHECKING:
    from genroutd.core.members.certificate import Certificate

MAX_SOURCES = 16_384
MAX_TOLD = 16  # Rules, to a member that asks.


class Source(NamedTuple):
    counts_as: frozenset[str]  # Those of the groups and names that the rules have.
    senders: frozenset["Certificate"]


class Access(Service):
    dormant = True

    def __init__(self, parts: Parts, questions: Questions) -> None:
        self._parts, self._node = parts, parts.node
        self._allow: tuple[str, ...] = ()
        self.rules = access_rules(())
        self.sources: Cache[bytes, Source] = Cache(MAX_SOURCES + 1)
        questions.answer(Topic.ACCESS, self._describe)

    def reconfigured(self) -> None:
        if self._allow != self._node.settings.allow:
            self._allow = self._node.settings.allow
            self.rules = access_rules(self._allow)
            self._parts.wake(self)
            self._forget(lambda _: True)

    def members_changed(self) -> None:
        roster = self._parts.roster
        if roster:
            self._forget(lambda one: roster.certificate_of(one.node) != one)

    def source_admitted(self, sender: "Certificate", address: bytes) -> None:
        known = self.sources.get(address)
        if not self.rules or (known and sender in known.senders):
            return
        is_own = sender.has_address(address, Prefix(self._node.prefix + bytes(8), 64))
        is_its = is_own or any(
            grant.holds(address) and not grant.is_default
            for grant in (*sender.prefixes, *sender.anycast)
        )
        its = self._names_of(sender) if is_its else frozenset()
        if known:
            self._put(address, Source(known.counts_as & its, known.senders | {sender}))
        elif its:
            self._put(address, Source(its, frozenset([sender])))
            if not is_own:
                self._parts.admission.forget()  # Another member may be sending from there too.

    def _names_of(self, member: "Certificate") -> frozenset[str]:
        its = EVERYONE, member.name.casefold(), *member.groups
        return frozenset(rule.who for rule in self.rules if rule.who in its)

    def _put(self, address: bytes, source: Source) -> None:
        self.sources.put(address, source)
        self._node.outputs.append(SourceChanged(address))
        if len(self.sources) > MAX_SOURCES:
            self._node.outputs.append(SourceChanged(self.sources.popitem(last=False)[0]))
            self._parts.admission.forget()

    def _forget(self, is_outdated: Callable[["Certificate"], bool]) -> None:
        """The next packet from such an address is judged anew, before it is delivered."""
        for address in [a for a, s in self.sources.items() if any(map(is_outdated, s.senders))]:
            del self.sources[address]
            self._node.outputs.append(SourceChanged(address))
        self._parts.admission.forget()

    def _describe(self, question: Question, reply: Reply) -> None:
        """A member is told only of its own rules."""
        names = self._names_of(question.member) if question.member else frozenset()
        its = dict.fromkeys(rule.what for rule in self.rules if rule.who in names)
        reply((bool(self.rules), list(its)[:MAX_TOLD]))
