"""What a daemon tells people and their tools: the log, counters, NetJSON and decoded captures."""
