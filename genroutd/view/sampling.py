"""Samples of a simulated network. Taking one changes nothing in it."""

import math

from genroutd.core.addresses.address import Address
from genroutd.core.addresses.scheme import Scheme
from genroutd.core.convergence.epochs.epochs import Epochs
from genroutd.core.convergence.epochs.reports import Phase
from genroutd.core.convergence.epochs.wave import Wave
from genroutd.core.convergence.views import Label
from genroutd.sim.network import Network
from genroutd.sim.node import Node
from genroutd.view.sample import LinkSample, NeighbourSample, NodeSample, Sample


def sample_network(network: Network, *, drafts: bool = False) -> Sample:
    """With `drafts`, give addresses as they grow, and not the sealed ones that packets use."""
    names = {node.link_address: name for name, node in network.nodes.items()}
    nodes = tuple(_node(node, names, drafts) for node in network.nodes.values())
    places = {name: place for place, name in enumerate(network.nodes)}
    sent = {
        (places[name], places[peer]): link.sent
        for name, node in network.nodes.items()
        for peer, link in node.links.items()
    }
    return Sample(network.now, nodes, _links(network, places), sent)


def _node(node: Node, names: dict[str, str], drafts: bool) -> NodeSample:
    router = node.router
    if router is None or node.leaving:
        return NodeSample(node.name, "stopped", str(node.ip))
    wave = router.upkeep.wave if isinstance(router.upkeep, Epochs) else None
    label, address = wave.label if wave else Label(0, 0), None
    if drafts and wave:
        address = _draft(wave, router.scheme)
    elif view := router.views.current:
        label, address = view.label, view.own
    return NodeSample(
        node.name,
        "converged" if router.converged else "converging",
        str(node.ip),
        epoch=label.number,
        epoch_tag=label.tag,
        address=address,
        counters=dict(router.counters),
        neighbours=tuple(
            NeighbourSample(names[link.address], link.ours.cost, link.suspect)
            for link in router.links.ready
        ),
    )


def _draft(wave: Wave, scheme: Scheme) -> Address | None:
    chromosomes = scheme.unknown.chromosomes
    if wave.growth and wave.phase >= Phase.BUILD:
        chromosomes = tuple(offer.chromosome if offer else None for offer in wave.growth.offers)
    address = Address(scheme.draft(), chromosomes)
    return None if address == scheme.unknown else address


def _links(network: Network, places: dict[str, int]) -> tuple[LinkSample, ...]:
    links = []
    for name, node in network.nodes.items():
        for peer, link in node.links.items():
            if places[name] < places[peer]:
                back, spec = link.receiver.links[name], link.spec
                state = "up"
                if link.cut or back.cut:
                    state = "silent" if link.carrier else "down"
                if state != "up" and network.radio:
                    continue  # Radios out of range have no link to draw.
                rate = 0 if math.isinf(spec.rate_bps) else spec.rate_bps
                shape = (rate, round(spec.delay_s * 1000, 3), spec.loss, back.spec.loss)
                links.append(LinkSample(places[name], places[peer], state, *shape))
    return tuple(links)
