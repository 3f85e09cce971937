"""One line of three nodes, 1 to 2 to 3, in each format that is only read."""

import json

OLSR_LINKS = [
    {"lastHopIP": "1", "destinationIP": "22", "linkQuality": 0.8, "neighborLinkQuality": 0.5},
    {"lastHopIP": "2", "destinationIP": "1", "linkQuality": 0.5, "neighborLinkQuality": 0.8},
    {"lastHopIP": "3", "destinationIP": "2", "linkQuality": 1, "neighborLinkQuality": 1},
]
VIS = [
    {"primary": "1", "neighbors": [{"router": "1", "neighbor": "22", "metric": "2.000"}]},
    {"primary": "2", "secondary": ["22"], "neighbors": [{"neighbor": "1", "metric": "1.250"}]},
    {"primary": "3", "neighbors": [{"neighbor": "2", "metric": "1.000"}], "clients": ["9"]},
]
VIS_LINES = [
    {"primary": "1"},
    {"router": "1", "neighbor": "22", "label": "2.000"},
    {"primary": "2"},
    {"secondary": "22", "of": "2"},
    {"router": "22", "neighbor": "1", "label": "1.250"},
    {"primary": "3"},
    {"router": "3", "neighbor": "2", "label": "1.000"},
    {"router": "3", "gateway": "9", "label": "TT"},
]
FFMAP_LINKS = [(0, 1, 2), (1, 0, 1.25), (2, 1, 1)]

SAME_MAP = {
    "cch": "1 @Tromso,+Norway + bb\t(1) &1 -> <2>  =one.example! r0\n"
    "2 @?  \t(2) -> <1> <3> \t=192.0.2.2 r1\n3 @T  \t(1) -> <2> =(null) r1\n",
    "brite": "Topology: ( 3 Nodes, 2 Edges )\nModel (1 - RTWaxman):  3 1000 100 1 1\n\n"
    "Nodes: ( 3 )\n1\t3\t4\t1\t1\t-1\tRT_NODE\n2\t0\t0\t2\t2\t-1\tRT_NODE\n"
    "3\t9\t9\t1\t1\t-1\tRT_NODE\n\n\nEdges: ( 2 ):\n0\t1\t2\t5.0\t1.5\t10.0\t-1\t-1\tE_RT\tU\n"
    "1\t2\t3\t12.7\t-1.00\t0.5\t-1\t-1\tE_RT\tU\n",
    "containerlab": """name: line
slow: &slow {rate: 10mbit, delay: 9ms}
topology:
  nodes:
    1: {kind: linux}
    2:
    3:
  links:
    - endpoints: ["1:eth1", "2:eth1"]
      vars: {<<: *slow, delay: 1.5ms}
    - type: veth
      endpoints: [{node: 2, interface: eth2}, {node: 3, interface: eth1}]
    - endpoints: ["3:eth2", "host:out"]
    - {type: dummy, endpoint: {node: 3, interface: eth3}}
""",
    "olsr": json.dumps(
        {
            "links": [{"localIP": "1", "remoteIP": "2"}],
            "topology": OLSR_LINKS,
            "mid": [{"main": {"ipAddress": "2"}, "aliases": [{"ipAddress": "22"}]}],
        }
    ),
    "batadv-vis": json.dumps({"algorithm": 4, "vis": VIS}),
    "batadv-vis-lines": "".join(json.dumps(line) + "\n" for line in VIS_LINES),
    "ffmap": json.dumps(
        {
            "batadv": {
                "directed": True,
                "nodes": [{"id": name} for name in "123"],
                "links": [{"source": a, "target": b, "tq": tq} for a, b, tq in FFMAP_LINKS],
            }
        }
    ),
}
