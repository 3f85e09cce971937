// Picking nodes and links, by their places and by keyboard.
"use strict";

const REACH = 7; // Pixels by which a click may miss.
const FINGER_REACH = 14;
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
  const distance = (node) => Math.hypot(camera.points[node][0] - x, camera.points[node][1] - y);
  return least(model.present, distance, limit);
}

function linkAt([x, y]) {
  const distance = (link) => {
    const [[ax, ay], [bx, by]] = [camera.points[link.a], camera.points[link.b]];
    const [dx, dy] = [bx - ax, by - ay];
    const along = clamp(((x - ax) * dx + (y - ay) * dy) / (dx * dx + dy * dy), 0, 1);
    return Math.hypot(ax + along * dx - x, ay + along * dy - y);
  };
  return least(model.frame.map.links, distance, REACH);
}

function moveCursor([dx, dy]) {
  const from = camera.points[model.node];
  const effort = (node) => {
    const [x, y] = camera.points[node].map((at, axis) => at - from[axis]);
    const [ahead, sideways] = [x * dx + y * dy, Math.abs(x * dy - y * dx)];
    return ahead > 0 ? ahead + 2 * sideways : Infinity;
  };
  const next = from ? least(model.present, effort, Infinity) : nodeAt(camera.middle(), 1e9);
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
    "+": () => camera.step(1),
    "=": () => camera.step(1),
    "-": () => camera.step(-1),
    0: () => camera.fit(),
    " ": togglePlaying,
  };
  const direction = DIRECTIONS[event.key];
  const action = direction ? () => moveCursor(direction) : actions[event.key.toLowerCase()];
  if (!action || event.ctrlKey || event.metaKey || event.altKey) return;
  event.preventDefault();
  action();
}

function startPicking() {
  listenToPointer(byId("map"));
  byId("map").onkeydown = onMapKey;
  document.onkeydown = (event) => void (event.key === "Escape" && clearPicks());
  byId("clear").onclick = clearPicks;
  byId("by-address").onclick = () => update({ byScore: false });
  byId("by-score").onclick = () => pickTarget(model.target ?? model.node ?? 0);
  byId("zoom-in").onclick = () => camera.step(1);
  byId("zoom-out").onclick = () => camera.step(-1);
  byId("zoom-fit").onclick = () => camera.fit();
}

function drawModes() {
  setAttributes(byId("by-address"), { "aria-pressed": String(!model.byScore) });
  setAttributes(byId("by-score"), { "aria-pressed": String(model.byScore) });
}
