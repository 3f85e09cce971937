import io

from genroutd.daemon.reports.log import BURST, INTERVAL, Logger


def test_a_flood_on_one_topic_is_limited_and_counted_and_spares_the_others():
    stream, now = io.StringIO(), 0.0
    log = Logger(stream, lambda: now)
    for _ in range(BURST + 500):
        log.warning("refused", "flood")
    log.info("interface", "news")
    now += INTERVAL
    log.warning("refused", "flood")
    lines = stream.getvalue().splitlines()
    assert len(lines) == BURST + 2
    assert lines[-2].endswith("news")
    assert lines[-1].endswith("warning: flood (500 more on refused withheld)")


def test_the_journal_gets_priorities_no_times_and_no_forged_lines(tmp_path, monkeypatch):
    path = tmp_path / "journal"
    with path.open("w") as stream:
        monkeypatch.setenv("JOURNAL_STREAM", f"{path.stat().st_dev}:{path.stat().st_ino}")
        log = Logger(stream)
        log.info("neighbour", "name\n<0>\x1b[2J")
        log.warning("key", "none")
    assert path.read_text() == "<6>name\\n<0>\\x1b[2J\n<4>none\n"


def test_a_full_disk_under_the_log_stops_nothing():
    class Full(io.StringIO):
        def flush(self):
            raise OSError(28, "No space left on device")

    log = Logger(stream := Full())
    log.info("a", "first")
    log.info("a", "second")
    assert "second" in stream.getvalue()
