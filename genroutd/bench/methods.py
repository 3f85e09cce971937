"""How each measure is made. Every report ends with the parts that bear on it."""

METHODS = {
    "cold-start": (
        "7 by 7 grid. From the start of building the testbed until 100 sampled pairs, and then"
        " all 1,176, have each answered a ping. 16 pairs are tried at once, each every 0.25 s,"
        " from its two ends in turn. Limit 40 s."
    ),
    "links-up": (
        "The same, from when the first link is raised under routers that have run for 2 s. Limit"
        " 25 s."
    ),
    "grid49, grid100, grid200": (
        "Bytes sent on all links, with Ethernet headers, divided by the nodes. *To converge*:"
        " until 3 s after 95 of 100 sampled pairs have answered, those pings included. *Idle*: one"
        " window of 64 s, after 30 s or more of rest. It holds four of babeld's updates, and about"
        " four hellos or beacons of the others. Idle CPU is the routers' run time in the same"
        " window. *Stretch*, at 49 nodes: for 50 pairs, the links that a train of ten 1,200-byte"
        " pings crosses, there and back, divided by the fewest possible. Byte counters show the"
        " links, so this also sees through an overlay."
    ),
    "outage": (
        "4 by 4 grid, a ping every 10 ms between far corners. Byte counters show the path. One"
        " after another, a link on it goes silent, a link on it loses carrier, and a router on it"
        " is killed. *Outage* is the longest time without an answer, so never under 10 ms."
        " *Traffic lost* is 10 ms for each ping not answered within 1 s. Limit 25 s."
    ),
    "mobility": (
        "The first 60 s of the scenario `mobile50`. 50 pings a second between pairs that are"
        " connected at that moment; the share answered within 1 s."
    ),
    "lossy-map": (
        "The largest part of `--map`, by its `wifi` links alone if it has such, as Freifunk's"
        " files do. Without the flag, 60 scattered nodes with seeded link qualities. Each"
        " direction drops 1 - quality of its frames, neighbour discovery aside. Links come up"
        " under running routers, and ten pings a second go between usable pairs, the same for"
        " every router. The figure is the pings answered within 1 s over what the best paths would"
        " answer, for the first 20 s and the next 60 s. Then come the bytes in the 16 s just after"
        " the pings, and the idle bytes as on the grids. Last, one node maps the mesh."
    ),
    "twin": (
        "5 by 4 grid of 2 to 20 Mbit/s and 2 to 10 ms, with 10% loss on five links. It is mapped,"
        " and the map goes to `forecast`. Every pair is then pinged ten times: as it is, without"
        " the worst link, without the worst node, and with a new link. The errors are the worst of"
        " those four. The rate is TCP's, to all nodes behind the bottleneck at once."
    ),
    "speed": (
        "A line of five nodes. The median of 100 round trips by `ping`; 2 s of one TCP stream; 2"
        " s of UDP with 64-byte payloads at no set rate, counted at the receiver. Then TCP again"
        " with every link's offloads off, since a veth otherwise passes 64 kB as one packet."
    ),
    "sites": (
        "Two sites behind NATs that keep ports, and a hub. 4 s of one TCP stream, 2 s after the"
        " first answered ping. Each overlay has its own default MTU. Nebula's hub is its"
        " lighthouse, and wireguard-go is given the endpoints. genroutd is measured again with"
        " `direct_links` off, and with UDP blocked at one site."
    ),
    "widest": (
        "Here and in the next two, HTB shapes each link, CS6 goes first, and congestion control is"
        " the host's. A triangle of 1 Mbit/s direct and 50 Mbit/s round. One connection's goodput"
        " from its 4th second to its 8th, over what it gets where the way round is the only one."
        " Then the same with each shaper on a bridge in the link, where no node can see it."
    ),
    "spread": (
        "The goodput of 16 connections from their 8th second to their 12th, over the least cut."
        " The cut is reduced by the headers' share, as measured on one path. The maps are two"
        " arms of 20 Mbit/s; a link of 100 that forks into arms of 10 and 30; and one link of 20"
        " beside three in a row."
    ),
    "mixed-grid": (
        "5 by 5 grid, with rates drawn log-uniformly from 3 to 60 Mbit/s. Eight random pairs have"
        " one connection each, measured from the 8th second to the 16th. Each repeat has its own"
        " rates and pairs, the same for every router."
    ),
    "first-ping": (
        "A 7 by 7 grid at rest. 100 pairs that have not talked ping twice, one pair after"
        " another. The median of the first pings, and of the second."
    ),
    "memory": (
        "Resident memory of the middle router of a 7 by 7 grid, after it has pinged all the"
        " others. genroutd is started as a user starts it."
    ),
    "lone": (
        "Resident memory and CPU of one router with no neighbour. genroutd is started as a user"
        " starts it, not forked."
    ),
    "up": (
        "Time to build a 7 by 7 grid until it has converged, and the daemons' mean PSS. Then a"
        " node joins at one corner: from its daemon being ready until it answers the far corner."
    ),
    "burst": (
        "On a line of 50, 1,000 pings between new pairs, 2 ms apart. One that has no answer in 12"
        " s is never answered."
    ),
    "heal": (
        "A 5 by 10 grid is cut in halves, which converge. From raising the five links until each"
        " node of one half has reached one of the other."
    ),
    "congestion": (
        "Two arms of 10 Mbit/s. From loading the arm in use with 12 Mbit/s until `trace` shows"
        " the other; then the moves in the next 10 s."
    ),
    "lossy": (
        "A 7 by 7 grid that loses 20% of the frames on every link. Time to converge; then, for 20"
        " s, the fewest links in use and the epochs."
    ),
    "slow-link": (
        "Two nodes, and `tbf rate 1mbit burst 3028 limit 1514000` each way. One TCP upload runs"
        " for 60 s, with Reno, which fills the queue at once. The times that the link was closed,"
        " and the bytes received as a share of the rate."
    ),
    "hub": (
        "200 sites dial one hub across a router. The hub's CPU time over 40 s, after 30 s of"
        " rest. Then the router sends it a recorded hello for 25 s, as fast as one thread can; the"
        " links that any node has lost."
    ),
    "epochs": ("A 4 by 4 grid with `epoch_period = 1`. Pings lost in 10 s, at one every 10 ms."),
    "names": (
        "On a 7 by 7 grid at rest, 100 nodes each ask their own daemon by DNS for a name that"
        " they have not asked before, in turn with 100 first pings. Then five ask for a name that"
        " nobody has."
    ),
}
SET_UPS = {
    "genroutd": ("Default settings, no key."),
    "genroutd-python": ("The same without its kernel path; in `speed` only."),
    "genroutd-private": ("Default settings, as members of a private mesh."),
    "genroutd-rules": ("The same with four rules in `allow`; in `speed` only."),
    "babeld": (
        "Defaults, with an empty config file. On the radio and the lossy map it gets `-w`, since"
        " it cannot tell that the interface is wireless."
    ),
    "babeld-fast": ("The same with `-l -h 0.5 -H 0.5`."),
    "yggdrasil": (
        "0.5 or later. Defaults, without the admin socket. It finds its neighbours by multicast."
    ),
    "nebula": "Defaults, with the hub as lighthouse, and punching on; in `sites` only.",
    "wireguard-go": "With its offloads, and each site's endpoint given by hand; in `sites` only.",
}
CAVEATS = (
    (
        "The testbed loads Python once and forks each genroutd. That load is in the cold start,"
        " but separate hosts would each pay it. The peers are started by a shell, one process a"
        " node."
    ),
    (
        "Building the testbed is in every router's cold start, which pulls ratios towards 1."
        " Raising 84 links takes about 0.1 s of `links-up`. Before Linux 6.8, the kernel may hold"
        " each further 100 link ends back for a second."
    ),
    (
        "Yggdrasil's beacons slow down for two minutes, to one in 15 s, and every four minutes it"
        " announces itself afresh. Its idle window lies between the two, from 130 s after its"
        " links came up. That is its quietest: on a 3 by 3 grid, the announcements would add about"
        " 80% to its mean."
    ),
    (
        "Yggdrasil meets a neighbour at its next beacon, and then opens a TLS connection. That is"
        " in `links-up` and `mobility`. Its links are TCP, which repeats lost frames, so on the"
        " lossy map it can pass 1."
    ),
    (
        "The benchmark refuses a Yggdrasil older than 0.5, which routes by another protocol."
        " Stored results from one are labelled, and no target is judged against them."
    ),
    (
        "Few pairs are tried at once, and from both ends, so that a burst of first contacts holds"
        " no router up."
    ),
    (
        "Real Wi-Fi repeats unicast frames, so the lossy map is harsher than the air, equally for"
        " all. Its first window has 200 pings and its second 600, so chance moves their shares by"
        " about 0.04 and 0.02."
    ),
    (
        "babeld has every route before the first ping. genroutd and Yggdrasil look a destination"
        " up when it is first used, so the time for all pairs includes 1,176 look-ups on the one"
        " machine's processors."
    ),
    (
        "genroutd checks a link quickly only while it carries traffic. The outage is that of a"
        " busy flow, and the idle bytes are those of a mesh with none."
    ),
    (
        "A killed babeld leaves routes that still forward. So for every router the node's IPv6"
        " forwarding is turned off as it is killed, as if the host had crashed. genroutd's kernel"
        " path outlives its daemon by up to 250 ms, which hides most of that outage; for a crashed"
        " host, read its figure for a silent link."
    ),
    (
        "To save time, the routers' idle testbeds rest side by side, having been started in turn."
        " `babeld-fast` would load the others. So it is left out at 100 and 200 nodes, and on the"
        " lossy map its idle window is 8 s, four of its updates, within its own turn."
    ),
    (
        '"Flat" idle bytes means at most 1.2 times as many at 200 nodes as at 49. The larger'
        " grid's nodes have 1.08 times as many links."
    ),
)
