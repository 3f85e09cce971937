// The map: nodes, links, a probe's way, and the legend.
"use strict";

const GLOW_SHRINK = 8; // The glow is drawn small, and the browser's scaling blurs it.
const LOSS_COLOUR = "#d9381e";
const FULL = 0.9; // Of a link's rate.
const DASH = 9; // Pixels.
const LONGEST_LABEL = 22;
const LETTER = { width: 7, height: 14 };

const drawnLinks = { placed: null, pan: null };

const tenth = (value) => Math.round(value * 10) / 10;
const isShaped = (link) => link.rate > 0 || link.delay > 1;

function drawMap(probe, moved) {
  const { frame, scores } = model;
  camera.aim(frame.map);
  const shading = model.byScore && scores && shadeScores(scores, model.bySimilarity);
  const colours = shading ? shading.colours : frame.addresses.colours;
  const deadEnds = new Set(shading ? frame.addresses.dead_ends[model.target] : []);
  const way = probe?.hops.map((hop) => hop.node) ?? [];
  drawGlow(colours);
  drawLinks(colours);
  drawNodes(colours, shading && scores, deadEnds, new Set(way));
  const width = clamp(camera.radius * 0.45, 3.5, 6);
  setAttributes(byId("way-halo"), { d: line(way), "stroke-width": width + 4 });
  setAttributes(byId("way"), { d: line(way), "stroke-width": width });
  setAttributes(byId("shortest"), { d: line(shortestBeside(probe)) });
  const halos = moved.map((node) => `${line([node])}h0`).join("");
  setAttributes(byId("readdressed"), { d: halos, "stroke-width": tenth(2.6 * camera.radius + 2) });
  drawLegend(shading, deadEnds, probe, moved);
}

// Of several shortest ways, the probe's own is the one to show.
function shortestBeside(probe) {
  if (!probe?.shortest) return [];
  const asShort = !probe.error && probe.hops.length <= probe.shortest.length;
  return asShort ? probe.hops.map((hop) => hop.node) : probe.shortest;
}

function line(nodes) {
  const points = nodes.map((node) => camera.points[node]).filter(Boolean);
  return points.map(([x, y], i) => `${i ? "L" : "M"}${tenth(x)} ${tenth(y)}`).join("");
}

function drawGlow(colours) {
  const canvas = byId("glow");
  [canvas.width, canvas.height] = [camera.width / GLOW_SHRINK, camera.height / GLOW_SHRINK];
  const context = canvas.getContext("2d");
  const reach = Math.min(camera.spacing * 1.5, 170) / GLOW_SHRINK;
  camera.points.forEach((point, node) => {
    if (!colours[node]) return;
    const [x, y] = point.map((at) => at / GLOW_SHRINK);
    const fade = context.createRadialGradient(x, y, 0, x, y, reach);
    ["b0", "90", "48", "14", "00"].forEach((alpha, i) => {
      fade.addColorStop(i / 4, colours[node] + alpha);
    });
    context.fillStyle = fade;
    context.fillRect(x - reach, y - reach, 2 * reach, 2 * reach);
  });
}

function drawLinks(colours) {
  const { map, states } = model.frame;
  const picked = model.pickedLink();
  // Where the map gives most links a shape, marking them all would say nothing.
  const marksShapes = map.links.filter(isShaped).length <= map.links.length / 2;
  const moved = drawnLinks.placed !== camera.placed || drawnLinks.pan !== camera.pan;
  Object.assign(drawnLinks, { placed: camera.placed, pan: camera.pan });
  const heaviest = map.links.reduce((most, link) => Math.max(most, model.loadOf(link).most), 1);
  const elements = pool(byId("links"), map.links.length, () => svg("path"));
  map.links.forEach((link, i) => {
    const [first, second] = [link.a, link.b].map((end) => colours[end] ?? NO_COLOUR);
    const own = blend(blend(first, second, 0.5), NO_COLOUR, 0.35);
    const idle = states[link.a] === "stopped" || states[link.b] === "stopped";
    const shaped = marksShapes && isShaped(link);
    const lossy = link.loss > 0 && link.state === "up";
    const classes = [link.state, idle && "idle", shaped && "shaped", link === picked && "picked"];
    const { most, use } = model.loadOf(link);
    classes.push(lossy && "lossy", most > 0 && "loaded", use >= FULL && "full");
    elements[i].style.setProperty("--load", tenth(Math.sqrt(most / heaviest)));
    if (moved) elements[i].setAttribute("d", line([link.a, link.b]));
    setAttributes(elements[i], {
      class: classes.filter(Boolean).join(" "),
      stroke: lossy ? blend(own, LOSS_COLOUR, Math.sqrt(link.loss)) : own,
      // The gaps are the share that is lost, the worse way.
      "stroke-dasharray": lossy && [1.1 - link.loss, link.loss].map((n) => tenth(n * DASH)).join(),
    });
  });
  setAttributes(byId("links"), { "stroke-width": tenth(clamp(camera.radius / 7, 0.8, 2.2)) });
}

function makeNode() {
  const parts = [svg("circle", { class: "ring" }), svg("path", { class: "body" })];
  return svg("g", {}, parts, svg("text", { class: "score" }));
}

function outline(r, isDeadEnd) {
  const far = tenth(r * 1.35);
  if (isDeadEnd) return `M0 ${-far}L${far} 0L0 ${far}L${-far} 0Z`;
  return `M${-r} 0a${r} ${r} 0 1 0 ${2 * r} 0a${r} ${r} 0 1 0 ${-2 * r} 0Z`;
}

function drawNodes(colours, scores, deadEnds, onWay) {
  const { map, states } = model.frame;
  const labels = [];
  pool(byId("nodes"), map.names.length, makeNode).forEach((group, node) => {
    const [ring, body, score] = group.children;
    const role = node === model.target ? "target" : node === model.source ? "source" : null;
    const picked = node === model.node;
    const r = tenth(role ? Math.max(camera.radius * 1.15, 11) : camera.radius);
    const classes = [states[node], role, picked && "picked", deadEnds.has(node) && "dead-end"];
    classes.push(onWay.has(node) && "on-way", !colours[node] && "blank");
    setAttributes(group, {
      class: classes.filter(Boolean).join(" "),
      transform: `translate(${camera.points[node].map(tenth)})`,
    });
    setAttributes(ring, { r: role || picked ? r + 5 : 0 });
    setAttributes(body, { d: outline(r, deadEnds.has(node)), fill: colours[node] ?? "none" });
    const value = scores && r >= 7 && scores[node] !== null ? String(tenth(scores[node])) : "";
    setText(score, states[node] === "stopped" ? "\u00d7" : value);
    setAttributes(score, {
      fill: colours[node] ? inkOn(colours[node]) : NO_COLOUR,
      "font-size": tenth(Math.min(13, r * (value.length > 2 ? 0.85 : 1.1))),
    });
    const stressed = role || picked || node === model.hovered;
    if (states[node] === "absent") return;
    if (stressed || camera.spacing > (onWay.has(node) ? 55 : NAMED_SPACING)) {
      const [x, y] = camera.points[node].map(tenth);
      const below = y + r + (role || picked ? 20 : 16);
      labels.push({ x, y: below, stressed, text: shorten(map.names[node]) });
    }
  });
  drawNames(labels);
  setAttributes(byId("map"), { "data-way": onWay.size > 1 && "shown" });
}

// A name that would run into another is left out, unless its node is picked.
function drawNames(labels) {
  const kept = new Set(labels.filter((label) => label.stressed));
  const meet = (a, b) =>
    Math.abs(a.y - b.y) < LETTER.height &&
    Math.abs(a.x - b.x) < (LETTER.width * (a.text.length + b.text.length)) / 2;
  for (const label of labels) {
    const inView = label.x === clamp(label.x, -NAMED_SPACING, camera.width + NAMED_SPACING);
    if (inView && ![...kept].some((other) => meet(label, other))) kept.add(label);
  }
  const name = ({ x, y, stressed, text }) =>
    svg("text", { x, y, class: stressed && "stressed" }, text);
  fill(byId("names"), labels.filter((label) => kept.has(label)).map(name));
}

function shorten(name) {
  const letters = [...name];
  if (letters.length <= LONGEST_LABEL) return name;
  return letters.slice(0, LONGEST_LABEL - 1).join("") + "\u2026";
}

function drawLegend(shading, deadEnds, probe, moved) {
  const key = (kind, ...words) => html("span", {}, html("i", { class: `key ${kind}` }), words);
  const { map, states } = model.frame;
  const traveller = model.live ? "probe" : "packet";
  const measure = model.bySimilarity ? "similarity" : "distance";
  fill(
    byId("legend"),
    shading
      ? html(
          "span",
          {},
          html("b", {}, measure),
          shading.farthest,
          html("i", { class: "key ramp" }),
          shading.nearest,
        )
      : key("plane", "alike addresses have alike colours"),
    deadEnds.size > 0 && key("dead-end", count(deadEnds.size, "dead end")),
    probe?.hops.length > 1 && key("way", probe.foreseen ? "by the scores" : traveller),
    probe?.shortest && key("shortest", "shortest"),
    map.links.some((link) => link.state !== "up") && key("cut", "cut"),
    moved.length > 0 && key("readdressed", "readdressed"),
    byId("links").querySelector(".loaded") && key("loaded", "wider, more load"),
    byId("links").querySelector(".full") && key("full", "full"),
    byId("links").querySelector(".lossy") && key("lossy", "wider gaps, more loss"),
    byId("links").querySelector(".shaped") && key("shaped", "shaped"),
    states.includes("stopped") && html("span", {}, "\u00d7 stopped"),
  );
}
