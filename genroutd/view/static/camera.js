// From the map's coordinates to pixels, with zoom and pan.
"use strict";

const PARTING_ROUNDS = 12;
const ZOOM_STEP = 1.4;
const NAMED_SPACING = 75; // With more room than this, every node shows its name.
const MARGIN = { side: 56, top: 68, bottom: 84 };

const camera = {
  width: 0,
  height: 0,
  zoom: 1,
  pan: [0, 0],
  points: [], // Of the frame that is shown.
  spacing: 0, // The room that a node has.
  usualGap: null, // In the map's units, as first seen, so that moving nodes keep their size.
  radius: 0,
  placed: null, // The points before the pan, and what they were worked out from.

  aim(map) {
    [this.width, this.height] = [byId("stage").clientWidth, byId("stage").clientHeight];
    const [left, right] = extent(0);
    const [low, high] = extent(1);
    const room = [this.width - 2 * MARGIN.side, this.height - MARGIN.top - MARGIN.bottom];
    const fit = Math.min(room[0] / (right - left), room[1] / (high - low));
    const scale = (Number.isFinite(fit) ? Math.abs(fit) : 1) * this.zoom;
    const [across, down, nodes] = [(right - left) * scale, (high - low) * scale, map.names.length];
    const even = Math.max(Math.sqrt((across * down) / nodes), Math.max(across, down) / nodes) || 99;
    this.usualGap ??= usualGap(map.positions);
    this.spacing = clamp(2.2 * this.usualGap * scale, even / 2, even);
    this.radius = clamp(this.spacing * 0.23 * this.zoom ** -0.3, 2.5, 17);
    const view = String([left, right, low, high, scale, this.width, this.height]);
    if (map.positions !== this.placed?.positions || view !== this.placed.view) {
      const centred = ([x, y]) => [
        (x - (left + right) / 2) * scale,
        ((low + high) / 2 - y) * scale,
      ];
      const points = parted(map.positions.map(centred), 2 * this.radius + 3);
      this.placed = { positions: map.positions, view, points };
    }
    const [shiftX, shiftY] = this.middle().map((at, axis) => at + this.pan[axis]);
    this.points = this.placed.points.map(([x, y]) => [x + shiftX, y + shiftY]);
  },

  middle() {
    return [this.width / 2, (this.height + MARGIN.top - MARGIN.bottom) / 2];
  },

  zoomBy(factor, around = this.middle()) {
    const zoom = clamp(this.zoom * factor, 0.5, 500);
    const held = around.map((at, axis) => at - this.middle()[axis]);
    this.pan = this.pan.map((at, axis) => held[axis] + ((at - held[axis]) * zoom) / this.zoom);
    this.zoom = zoom;
    update();
  },

  // A picked node that is in view comes to the middle.
  step(direction) {
    const [x, y] = this.points[model.node] ?? [-1, -1];
    this.zoomBy(ZOOM_STEP ** direction);
    if (x >= 0 && x <= this.width && y >= 0 && y <= this.height) this.centreOn(model.node);
  },

  centreOn(node) {
    this.aim(model.frame.map);
    this.panBy(...this.middle().map((at, axis) => at - this.points[node][axis]));
  },

  // Zoom in until names show, but keep `other` in view. A map that shows all names stays put.
  closeInOn(node, other) {
    if (!this.points[node]) return;
    const room = [this.width / 2 - MARGIN.side, (this.height - MARGIN.top - MARGIN.bottom) / 2];
    const [here, there = here] = [this.points[node], this.points[other]];
    const factors = room.map((most, axis) => most / Math.abs(there[axis] - here[axis]));
    if (this.zoom <= 1 && this.spacing > NAMED_SPACING) return this.reveal(node);
    const factor = Math.min(Math.max((1.1 * NAMED_SPACING) / this.spacing, 1), ...factors);
    this.zoomBy(factor);
    this.centreOn(node);
  },

  panBy(dx, dy) {
    this.pan = [this.pan[0] + dx, this.pan[1] + dy];
    update();
  },

  reveal(node) {
    const [x, y] = this.points[node];
    const inX = clamp(x, MARGIN.side, this.width - MARGIN.side);
    this.panBy(inX - x, clamp(y, MARGIN.top, this.height - MARGIN.bottom) - y);
  },

  fit() {
    [this.zoom, this.pan] = [1, [0, 0]];
    update();
  },
};

// The median distance from a node to the next.
function usualGap(positions) {
  const gap = ([x, y], i) =>
    Math.min(...positions.map((to, j) => (i === j ? Infinity : Math.hypot(to[0] - x, to[1] - y))));
  return positions.map(gap).sort((a, b) => a - b)[positions.length >> 1];
}

// Nudge nodes that would hide one another, as those on one roof do.
function parted(points, gap) {
  for (let round = 0, moved = true; round < PARTING_ROUNDS && moved; round++) {
    moved = false;
    points.forEach((point, i) => {
      for (let j = 0; j < i; j++) {
        const [dx, dy] = [point[0] - points[j][0], point[1] - points[j][1]];
        if (dx * dx + dy * dy > gap * gap * 0.9) continue;
        const angle = dx || dy ? Math.atan2(dy, dx) : i + j;
        const push = (gap - Math.hypot(dx, dy)) / 2;
        [Math.cos(angle), Math.sin(angle)].forEach((share, axis) => {
          point[axis] += share * push;
          points[j][axis] -= share * push;
        });
        moved = true;
      }
    });
  }
  return points;
}

// Over all frames, so that the picture holds still while nodes move.
function extent(axis) {
  let [least, most] = [Infinity, -Infinity];
  for (const map of new Set(model.frames.map((frame) => frame.map))) {
    for (const position of map.positions) {
      [least, most] = [Math.min(least, position[axis]), Math.max(most, position[axis])];
    }
  }
  return [least, most];
}
