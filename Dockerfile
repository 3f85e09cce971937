# The integration tests: `scripts/test --container` builds this and runs it with --privileged.
FROM debian:bookworm-slim
ENV LANG=C.UTF-8 CI=true
WORKDIR /genroutd

# Dependencies first, so that a change to the source does not install them again.
COPY pyproject.toml README.md LICENSE ./
COPY genroutd/__init__.py genroutd/
COPY topologies topologies
COPY scripts/setup scripts/
RUN scripts/setup test

# With .git, from which the test of upgrades takes an earlier release.
COPY . .
CMD ["scripts/test", "tests/integration"]
