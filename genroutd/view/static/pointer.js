// The mouse and fingers on the map: a tap picks, a drag pans, and a wheel or a pinch zooms.
"use strict";

const between = ([a, b]) => a.map((at, axis) => (at + b[axis]) / 2);
const apart = ([a, b]) => Math.hypot(a[0] - b[0], a[1] - b[1]);

function listenToPointer(map) {
  const pressed = new Map(); // Where each pointer is, by its id.
  let moved = false; // Since the first of them came down.

  const where = (event) => {
    const box = map.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  const hover = (hovered, link) => {
    map.classList.toggle("over", hovered !== null || link !== null);
    if (hovered !== model.hovered) update({ hovered });
  };
  const drag = (id, at) => {
    const before = [...pressed.values()];
    if (!moved && apart([at, pressed.get(id)]) < REACH) return;
    moved = true;
    const after = [...pressed.set(id, at).values()];
    const [from, to] = [before, after].map((all) => (all.length > 1 ? between(all) : all[0]));
    camera.panBy(to[0] - from[0], to[1] - from[1]);
    if (after.length > 1 && apart(before) > 0) camera.zoomBy(apart(after) / apart(before), to);
  };
  const tap = (event) => {
    const reach = event.pointerType === "touch" ? FINGER_REACH : REACH / 2;
    const [node, link] = [nodeAt(where(event), camera.radius + reach), linkAt(where(event))];
    if (node !== null) pickInTurn(node);
    else if (link) pickLink(link.a, link.b);
  };
  const onWheel = (event) => {
    event.preventDefault();
    camera.zoomBy(Math.exp(-clamp(event.deltaY, -200, 200) / 400), where(event));
  };

  map.onpointerleave = () => hover(null, null);
  map.onpointerdown = (event) => {
    if (event.button !== 0) return;
    moved = pressed.size > 0;
    pressed.set(event.pointerId, where(event));
    map.setPointerCapture(event.pointerId);
  };
  map.onpointermove = (event) => {
    if (pressed.has(event.pointerId)) drag(event.pointerId, where(event));
    else hover(nodeAt(where(event)), linkAt(where(event)));
  };
  map.onpointercancel = (event) => pressed.delete(event.pointerId);
  map.onpointerup = (event) => {
    if (pressed.delete(event.pointerId) && !moved) tap(event);
  };
  map.addEventListener("wheel", onWheel, { passive: false });
}
