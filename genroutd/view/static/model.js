// All that the page knows, and what is picked. Nodes are numbers: places in the map's names.
"use strict";

const isRunning = (state) => state !== "stopped" && state !== "absent";

const model = {
  about: null,
  live: false,
  frames: [],
  probes: [], // Each has the number of its `frame`.
  shown: -1, // A frame's number.
  playing: false,
  node: null,
  hovered: null,
  link: null, // [a, b]
  source: null,
  target: null,
  byScore: false,
  problem: null, // Why the frames have stopped.
  refusal: null, // Why the last action failed.

  get place() {
    return clamp(this.shown - this.frames[0].number, 0, this.frames.length - 1);
  },
  get frame() {
    return this.frames[this.place];
  },
  get atEnd() {
    return this.place === this.frames.length - 1;
  },
  get bySimilarity() {
    return this.about.scheme === "drift";
  },
  get scores() {
    return this.frame.addresses.scores[this.target] ?? null;
  },

  get isMeasured() {
    return this.about.start_s === undefined && !this.about.is_testbed;
  },
  // The nodes that have joined so far.
  get present() {
    const { states } = this.frame;
    return [...states.keys()].filter((node) => states[node] !== "absent");
  },

  runs(node) {
    return isRunning(this.frame.states[node] ?? "absent");
  },

  // What the server calls a node. Its name is for people.
  id(node) {
    return this.frames.at(-1).map.ids[node];
  },

  name(node) {
    return this.frame.map.names[node] ?? this.frames.at(-1).map.names[node];
  },

  frameOf(probe) {
    return this.frames[probe.frame - this.frames[0].number];
  },

  // The bit/s on a link each way, and the share of its rate that the busier way takes.
  loadOf(link) {
    const [, ...ways] = this.frame.loads.get(link) ?? [];
    const most = Math.max(0, ...ways);
    return { ways, most, use: link.rate ? most / link.rate : 0 };
  },

  linksOf(node) {
    return this.frame.map.links.filter((link) => link.a === node || link.b === node);
  },

  pickedLink() {
    const [a, b] = this.link ?? [];
    return this.linksOf(a).find((link) => link.a === b || link.b === b);
  },

  // The probes toward the destination that met the addresses and links now shown.
  currentProbes() {
    const { addresses } = this.frame;
    const toward = this.probes.filter((probe) => probe.target === this.target);
    return toward.filter((probe) => this.frameOf(probe)?.addresses === addresses);
  },

  // Of those from the source, the last so far, or else the first to come.
  realProbe() {
    const own = this.currentProbes().filter((probe) => probe.source === this.source);
    const soFar = own.findLast((probe) => probe.frame <= this.shown);
    if (soFar || !this.live) return soFar ?? own[0];
    // A live probe is a moment behind the frames, and its way should not blink.
    const last = this.probes.findLast((probe) => probe.frame <= this.shown);
    const ours = last?.source === this.source && last.target === this.target;
    return ours && last.frame >= this.shown - 3 ? last : own[0];
  },

  probe() {
    if (this.source === null || this.target === null) return null;
    return this.realProbe() ?? (this.live && this.atEnd ? null : foreseeWay());
  },

  take({ frames, parts, oldest }) {
    const last = this.frames.at(-1);
    const held = last
      ? { [last.map.number]: last.map, [last.addresses.number]: last.addresses }
      : {};
    for (const [number, part] of Object.entries(parts)) {
      part.allLinks = part.links?.map(([a, b, state, rate, delay, ...losses]) => {
        return { a, b, state, rate, delay, losses, loss: Math.max(...losses) };
      });
      part.links = part.allLinks?.filter((link) => link.state !== "absent");
      held[number] ??= Object.assign(part, { number });
    }
    for (const frame of frames) {
      const map = held[frame.map];
      const loads = new Map(frame.loads.map((load) => [map.allLinks[load[0]], load]));
      this.frames.push({ ...frame, map, loads, addresses: held[frame.addresses] });
    }
    this.frames = this.frames.filter((frame) => frame.number >= oldest);
    this.probes = this.probes.filter((probe) => probe.frame >= oldest);
  },
};

let drawPending = false;

// Change the model, and draw once before the next paint.
function update(changes = {}) {
  Object.assign(model, changes);
  if (drawPending) return;
  drawPending = true;
  requestAnimationFrame(() => {
    drawPending = false;
    draw();
  });
}
