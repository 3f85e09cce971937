"""The process that builds a testbed, runs its routers and removes it, and how it is started."""
