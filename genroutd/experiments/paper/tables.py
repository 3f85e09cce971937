"""Tables 1 and 2 of "A Heuristic Routing Mechanism Using a New Addressing Scheme"."""

from typing import NamedTuple


class PaperRow(NamedTuple):
    nodes: int
    density: str  # "wired" in Table 1; "sparse" or "dense" in Table 2.
    width: float  # The mean diameter of the row's networks, in hops.
    gene_length: int
    base: int
    address_length: int
    gene_count: float
    convergence_ms: int
    efficiency: float | None = None
    overhead: int | None = None  # Bytes a second on a link, while converging.


TABLE_1 = (
    PaperRow(10, "wired", 3.2, 1, 16, 50, 2.5, 8, efficiency=1.350),
    PaperRow(10, "wired", 3.2, 1, 16, 50, 3, 10, efficiency=1.000),
    PaperRow(10, "wired", 3.2, 1, 16, 50, 3.5, 11, efficiency=1.000),
    PaperRow(20, "wired", 6.2, 10, 32, 50, 7, 650, efficiency=1.005),
    PaperRow(20, "wired", 6.2, 8, 32, 50, 7, 420, efficiency=1.002),
    PaperRow(20, "wired", 6.2, 8, 32, 50, 6.2, 369, efficiency=1.010),
    PaperRow(20, "wired", 6.2, 7, 32, 50, 6.2, 295, efficiency=1.014),
    PaperRow(20, "wired", 6.2, 7, 32, 50, 5.0, 260, efficiency=1.092),
    PaperRow(50, "wired", 6.8, 7, 32, 100, 6.0, 429, efficiency=1.000),
    PaperRow(50, "wired", 6.8, 7, 32, 100, 5.28, 360, efficiency=1.046),
    PaperRow(50, "wired", 6.8, 6, 32, 100, 5.28, 300, efficiency=1.000),
    PaperRow(50, "wired", 8, 10, 32, 100, 32, 2812, efficiency=1.022),
    PaperRow(50, "wired", 8, 5, 32, 100, 43, 1474, efficiency=1.105),
    PaperRow(50, "wired", 8, 4, 32, 100, 46, 1211, efficiency=1.037),
)

TABLE_2 = (
    PaperRow(10, "sparse", 4.3, 1, 16, 50, 5, 12, overhead=277),
    PaperRow(10, "sparse", 4.3, 1, 16, 50, 2, 4, overhead=333),
    PaperRow(10, "sparse", 4.3, 1, 16, 50, 4, 9, overhead=296),
    PaperRow(10, "sparse", 4.3, 1, 16, 50, 6, 13, overhead=307),
    PaperRow(10, "sparse", 4.6, 1, 16, 50, 5, 10, overhead=357),
    PaperRow(10, "sparse", 4.6, 1, 16, 50, 3, 9, overhead=238),
    PaperRow(10, "sparse", 4.6, 1, 16, 50, 4, 9, overhead=317),
    PaperRow(20, "sparse", 7.0, 2, 32, 50, 10, 52, overhead=720),
    PaperRow(20, "sparse", 7.0, 3, 32, 50, 5, 49, overhead=942),
    PaperRow(20, "dense", 6.4, 1, 32, 50, 5, 11, overhead=275),
    PaperRow(20, "dense", 6.4, 1, 32, 50, 10, 23, overhead=263),
    PaperRow(50, "sparse", 17.0, 4, 32, 100, 50, 771, overhead=970),
    PaperRow(50, "dense", 8.0, 3, 32, 100, 50, 540, overhead=439),
    PaperRow(50, "dense", 8.0, 3, 32, 100, 20, 215, overhead=444),
    PaperRow(50, "dense", 8, 4, 32, 100, 30, 545, overhead=503),
)
