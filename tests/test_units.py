import pytest

from genroutd.errors import InputError
from genroutd.units import format_rate, parse_delay_ms, parse_loss, parse_rate, parse_seconds


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (parse_rate, "10mbit", 1e7),
        (parse_rate, "10 Mbit/s", 1e7),
        (parse_rate, "10MBIT", 1e7),
        (parse_rate, "2.5 Gbps", 2.5e9),
        (parse_rate, "10KB/s", 80_000),
        (parse_rate, "1MiB/s", 8 * 2**20),
        (parse_rate, "54M", 54e6),
        (parse_rate, 9600, 9600),
        (parse_delay_ms, "5", 5),
        (parse_delay_ms, "0.25 s", 250),
        (parse_delay_ms, "500\u00b5s", 0.5),
        (parse_seconds, "2min", 120),
        (parse_seconds, 0.3, 0.3),
        (parse_loss, "30%", 0.3),
        (parse_loss, 1, 1),
    ],
)
def test_quantities(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize("parse", [parse_rate, parse_delay_ms, parse_loss])
@pytest.mark.parametrize("text", ["", "fast", "-1", "1,5", "nan", "1e999", "3 kg", True, None, []])
def test_nonsense_is_refused(parse, text):
    with pytest.raises(InputError):
        parse(text)


def test_a_loss_of_30_is_not_taken_for_a_percentage():
    with pytest.raises(InputError, match="from 0 to 1"):
        parse_loss(30)


def test_a_formatted_rate_reads_back():
    assert format_rate(2.5e9) == "2.5 Gbit/s"
    assert parse_rate(format_rate(64_000)) == 64_000
