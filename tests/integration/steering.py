"""Seeing which nodes carry real traffic."""

from tests.integration.mesh import eventually

PINGS = 20


async def carriers(mesh, source, target):
    """Return the nodes that forward a run of pings, or their answers."""

    async def forwarded():
        statuses = {name: await mesh.ask(name, "status") for name in mesh.nodes}
        return {name: s["counters"].get("packets_forwarded", 0) for name, s in statuses.items()}

    before = await forwarded()
    await mesh.run(source, "ping", "-q", f"-c{PINGS}", "-i0.002", "-w10", mesh.ip(target))
    after = await forwarded()
    return {name for name in before if after[name] > before[name]}


async def comes_to_cross(mesh, source, target, expected):
    async def crosses():
        return await carriers(mesh, source, target) == set(expected)

    await eventually(crosses)


async def policy(mesh, name, *flags):
    return await mesh.json(name, "genroutd", "policy", "--json", *flags)
