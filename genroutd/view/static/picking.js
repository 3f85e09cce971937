// Picking nodes and links, by pointer and by keyboard.
"use strict";

const REACH = 7; // Pixels by which a click may miss.
const DIRECTIONS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

function pickNode(node) {
  update({ node, link: null });
  const score = model.scores?.[node];
  const words = [model.name(node), model.frame.states[node], score != null && `score ${score}`];
  setText(byId("spoken"), words.filter(Boolean).join(", "));
}

function pickTarget(target) {
  const source = model.source === target ? null : model.source;
  update({ target, source, byScore: target !== null });
}

function pickSource(source) {
  if (source !== null && source === model.target) pickTarget(null);
  update({ source });
}

// The first node picked is the destination, and each after it is the source.
function pickInTurn(node) {
  pickNode(node);
  if (model.target === null) pickTarget(node);
  else if (node !== model.target) pickSource(node);
}

function pickLink(a, b, { focus = false } = {}) {
  update({ link: [a, b] });
  requestAnimationFrame(() => {
    byId("details").scrollIntoView({ block: "nearest" });
    if (focus) byId("details").querySelector("h2")?.focus();
  });
}

function clearPicks() {
  update({ node: null, link: null, source: null, target: null, byScore: false });
}

function least(items, measure, limit) {
  let best = null;
  for (const item of items) {
    const value = measure(item);
    if (value < limit) [best, limit] = [item, value];
  }
  return best;
}

function nodeAt([x, y], limit = camera.radius + REACH / 2) {
  const apart = (node) => Math.hypot(camera.points[node][0] - x, camera.points[node][1] - y);
  return least(camera.points.keys(), apart, limit);
}

function linkAt([x, y]) {
  const apart = (link) => {
    const [[ax, ay], [bx, by]] = [camera.points[link.a], camera.points[link.b]];
    const [dx, dy] = [bx - ax, by - ay];
    const along = clamp(((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy), 0, 1);
    return Math.hypot(ax + along * dx - x, ay + along * dy - y);
  };
  return least(model.frame.map.links, apart, REACH);
}

function moveCursor([dx, dy]) {
  const from = camera.points[model.node];
  const effort = (node) => {
    const [x, y] = camera.points[node].map((at, axis) => at - from[axis]);
    const [ahead, sideways] = [x * dx + y * dy, Math.abs(x * dy - y * dx)];
    return ahead > 0 ? ahead + 2 * sideways : Infinity;
  };
  const next = from ? least(camera.points.keys(), effort, Infinity) : nodeAt(camera.middle(), 1e9);
  if (next === null) return;
  pickNode(next);
  camera.reveal(next);
}

function onMapKey(event) {
  const withNode = (pick) => () => model.node !== null && pick(model.node);
  const actions = {
    enter: withNode(pickInTurn),
    d: withNode(pickTarget),
    s: withNode(pickSource),
    "+": () => camera.zoomBy(1.4),
    "=": () => camera.zoomBy(1.4),
    "-": () => camera.zoomBy(1 / 1.4),
    0: () => camera.fit(),
    " ": togglePlaying,
  };
  const direction = DIRECTIONS[event.key];
  const action = direction ? () => moveCursor(direction) : actions[event.key.toLowerCase()];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
}

function listenToPointer(map) {
  const where = (event) => {
    const box = map.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  };
  const hover = (hovered, link) => {
    map.classList.toggle("over", hovered !== null || link !== null);
    if (hovered !== model.hovered) update({ hovered });
  };
  let press = null;
  map.onpointerleave = () => hover(null, null);
  map.onpointerdown = (event) => {
    press = event.button === 0 ? { at: where(event), dragged: false } : null;
    if (press) map.setPointerCapture(event.pointerId);
  };
  map.onpointermove = (event) => {
    const at = where(event);
    if (!press) return hover(nodeAt(at), linkAt(at));
    const moved = at.map((value, axis) => value - press.at[axis]);
    if (!press.dragged && Math.hypot(...moved) < REACH) return;
    press = { at, dragged: true };
    camera.panBy(...moved);
  };
  map.onpointercancel = () => (press = null);
  map.onpointerup = (event) => {
    const clicked = press && !press.dragged;
    press = null;
    if (!clicked) return;
    const [node, link] = [nodeAt(where(event)), linkAt(where(event))];
    if (node !== null) pickInTurn(node);
    else if (link) pickLink(link.a, link.b);
  };
  const onWheel = (event) => {
    event.preventDefault();
    camera.zoomBy(Math.exp(-clamp(event.deltaY, -200, 200) / 400), where(event));
  };
  map.addEventListener("wheel", onWheel, { passive: false });
}

// By its name or address, in any letter case; or else the only one whose name starts so.
function findNode(text) {
  const { names, ips } = model.frames.at(-1).map;
  if (names.includes(text)) return names.indexOf(text);
  const wanted = text.trim().toLowerCase();
  const where = (test) => [...names.keys()].filter((node) => test(names[node].toLowerCase(), node));
  const same = where((name, node) => name === wanted || ips[node] === wanted);
  const found = same.length ? same : where((name) => name.startsWith(wanted));
  return wanted && found.length === 1 ? found[0] : null;
}

function startPicking() {
  const chosen = (pick) => (event) => {
    const input = event.target;
    const node = findNode(input.value);
    const unknown = node === null && input.value.trim() !== "";
    input.setCustomValidity(unknown ? "No node, or more than one, has such a name." : "");
    if (unknown) return void input.reportValidity();
    if (node !== null) {
      input.value = model.name(node);
      pickNode(node);
      camera.reveal(node);
    }
    pick(node);
  };
  listenToPointer(byId("map"));
  byId("map").onkeydown = onMapKey;
  document.onkeydown = (event) => void (event.key === "Escape" && clearPicks());
  byId("source").onchange = chosen(pickSource);
  byId("target").onchange = chosen(pickTarget);
  byId("clear").onclick = clearPicks;
  byId("by-address").onclick = () => update({ byScore: false });
  byId("by-score").onclick = () => pickTarget(model.target ?? model.node ?? 0);
  byId("zoom-in").onclick = () => camera.zoomBy(1.4);
  byId("zoom-out").onclick = () => camera.zoomBy(1 / 1.4);
  byId("zoom-fit").onclick = () => camera.fit();
}

function drawPicks() {
  const { names } = model.frames.at(-1).map;
  if (byId("choices").children.length !== names.length) {
    const order = names.toSorted(new Intl.Collator("en", { numeric: true }).compare);
    byId("choices").replaceChildren(...order.map((value) => html("option", { value })));
  }
  for (const id of ["source", "target"]) {
    const input = byId(id);
    // Setting it anew would undo what is half typed.
    if (input.dataset.node === String(model[id])) continue;
    input.dataset.node = model[id];
    input.value = names[model[id]] ?? "";
    input.setCustomValidity("");
  }
  setAttributes(byId("by-address"), { "aria-pressed": String(!model.byScore) });
  setAttributes(byId("by-score"), { "aria-pressed": String(model.byScore) });
}
