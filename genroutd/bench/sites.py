"""Encrypted TCP from site to site, behind two NATs that keep their ports."""

import asyncio
import contextlib
import json
import os
import tempfile
from collections.abc import AsyncIterator
from pathlib import Path

from genroutd.bench.probes import output_of, running
from genroutd.bench.routers import NEBULA, PRIVATE, ROUTERS, WIREGUARD_GO
from genroutd.bench.speed import received
from genroutd.bench.trial import Trial
from genroutd.lab import Lab, LabOptions
from genroutd.lab.sites import HUB, HUB_ADDRESS, public_address, up_sites
from genroutd.lab.waiting import until_none

SITES = {"a": "keeps", "b": "keeps"}
INSIDE = {HUB: "10.99.0.1", "a": "10.99.0.2", "b": "10.99.0.3"}  # In the other overlays.
PORT = 4242
WARMING_S = 2  # For a direct link, and its MTU, to be found.


async def sites(trial: Trial) -> None:
    options = LabOptions(name=trial.lab_name, environment=ROUTERS[trial.router].environment)
    ours = trial.router == PRIVATE
    async with contextlib.AsyncExitStack() as stack:
        lab = await stack.enter_async_context(await up_sites(SITES, options, Lab, start=ours))
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        if not ours:
            overlay = {NEBULA: _nebula, WIREGUARD_GO: _wireguard_go}[trial.router]
            await stack.enter_async_context(overlay(lab, folder))
        address = lab.ip("b") if ours else INSIDE["b"]
        trial.note("sites_mbit_per_s", await _tcp(trial, lab, address))
    if ours:
        relayed = LabOptions(name=trial.lab_name, settings={"direct_links": False})
        async with await up_sites(SITES, relayed, Lab) as lab:
            trial.note("sites_by_hub_mbit_per_s", await _tcp(trial, lab, lab.ip("b")))
        async with await up_sites({"a": "blocked", "b": "keeps"}, options, Lab) as lab:
            trial.note("sites_by_tls_mbit_per_s", await _tcp(trial, lab, lab.ip("b")))


async def _tcp(trial: Trial, lab: Lab, address: str) -> float:
    async def obstacle() -> str | None:
        answer = await output_of(lab, "a", "ping", "-n", "-c1", "-W1", address)
        return None if "bytes from" in answer else "the sites do not answer each other"

    await until_none(obstacle, 30)
    await asyncio.sleep(trial.pick(WARMING_S, 0))
    report = await received(lab, "a", "b", address, f"-t{trial.pick(4, 1)}")
    return float(report["bits_per_second"] / 1e6)


@contextlib.asynccontextmanager
async def _nebula(lab: Lab, folder: Path) -> AsyncIterator[None]:
    """The hub is its lighthouse. All else is at its defaults."""
    authority = f"{folder}/ca.crt", f"{folder}/ca.key"
    make = "ca", "-name", "bench", "-out-crt", authority[0], "-out-key", authority[1]
    await output_of(lab, HUB, "nebula-cert", *make)
    anything = [{"port": "any", "proto": "any", "host": "any"}]
    async with contextlib.AsyncExitStack() as stack:
        for name, address in INSIDE.items():
            own = {"cert": f"{folder}/{name}.crt", "key": f"{folder}/{name}.key"}
            signer = "-ca-crt", authority[0], "-ca-key", authority[1]
            files = "-out-crt", own["cert"], "-out-key", own["key"]
            sign = "sign", "-name", name, "-ip", f"{address}/24", *signer, *files
            await output_of(lab, HUB, "nebula-cert", *sign)
            config = {
                "pki": {"ca": authority[0], **own},
                "static_host_map": {INSIDE[HUB]: [f"{HUB_ADDRESS}:{PORT}"]},
                "lighthouse": {
                    "am_lighthouse": name == HUB,
                    "hosts": [INSIDE[HUB]] * (name != HUB),
                },
                "listen": {"host": "0.0.0.0", "port": PORT},
                "punchy": {"punch": True, "respond": True},
                "logging": {"level": "fatal"},
                "firewall": {"outbound": anything, "inbound": anything},
            }
            (file := folder / f"{name}.yml").write_text(json.dumps(config))
            await stack.enter_async_context(running(lab, name, "nebula", "-config", str(file)))
        yield


@contextlib.asynccontextmanager
async def _wireguard_go(lab: Lab, folder: Path) -> AsyncIterator[None]:
    """Each site is told the other's public endpoint, as Tailscale's server would tell it."""
    public, devices = {}, {name: f"wg{os.getpid()}{name}" for name in SITES}
    for name in SITES:
        make = f"wg genkey | tee {folder}/{name} | wg pubkey"
        public[name] = (await output_of(lab, name, "sh", "-c", make)).strip()
    async with contextlib.AsyncExitStack() as stack:
        for name, other in "ab", "ba":
            device, control = devices[name], Path(f"/run/wireguard/{devices[name]}.sock")
            stack.callback(control.unlink, missing_ok=True)
            await stack.enter_async_context(running(lab, name, "wireguard-go", "-f", device))

            async def obstacle(control: Path = control) -> str | None:
                return None if control.exists() else "wireguard-go has not started"

            await until_none(obstacle, 10)
            script = (
                f"wg set {device} listen-port {PORT} private-key {folder}/{name}"
                f" peer {public[other]} endpoint {public_address(SITES, other)}:{PORT}"
                f" allowed-ips {INSIDE[other]} persistent-keepalive 1;"
                f" ip address add {INSIDE[name]}/24 dev {device}; ip link set {device} up"
            )
            await output_of(lab, name, "sh", "-ec", script)
        yield
