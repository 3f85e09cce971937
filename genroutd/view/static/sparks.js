// Packets, as dots that run along the ways that they really took.
"use strict";

const HOP_MS = 220;
const MOST_SPARKS = 24;

const sparks = {
  running: [],
  way: [], // The picked probe's, which repeats.
  frame: null,
  moving: false,

  show(frame, probe) {
    this.way = probe && !probe.error ? probe.hops.map((hop) => hop.node) : [];
    if (frame !== this.frame && model.playing && !this.way.length) {
      const born = (path) => ({ path, start: performance.now() + Math.random() * 500 });
      this.running.push(...frame.paths.slice(0, MOST_SPARKS - this.running.length).map(born));
    }
    if (frame.map !== this.frame?.map) {
      const up = frame.map.links.filter((link) => link.state === "up");
      const steps = new Set(up.flatMap(({ a, b }) => [`${a} ${b}`, `${b} ${a}`]));
      const stands = ({ path }) => path.every((to, i) => !i || steps.has(`${path[i - 1]} ${to}`));
      this.running = this.running.filter(stands);
    }
    this.frame = frame;
    if (!this.moving && !calm.matches) this.move(performance.now());
  },

  move(now) {
    const canvas = byId("sparks");
    const size = [camera.width, camera.height].map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== size[0] || canvas.height !== size[1]) [canvas.width, canvas.height] = size;
    const context = canvas.getContext("2d");
    context.reset();
    context.scale(devicePixelRatio, devicePixelRatio);
    [context.fillStyle, context.strokeStyle, context.lineWidth] = ["#ffffff", "#0b1020", 1.2];
    const hops = ({ start }) => (now - start) / HOP_MS;
    this.running = this.running.filter((spark) => hops(spark) < spark.path.length - 1);
    for (const spark of this.running) drawSpark(context, spark.path, hops(spark), 2.8);
    const length = this.way.length - 1;
    if (length > 0) drawSpark(context, this.way, (now / HOP_MS / 1.6) % length, 5);
    this.moving = length > 0 || this.running.length > 0;
    if (this.moving) requestAnimationFrame((later) => this.move(later));
  },
};

function drawSpark(context, path, hops, radius) {
  const [from, to] = [0, 1].map((step) => camera.points[path[Math.floor(hops) + step]]);
  if (!from || !to) return;
  const [x, y] = from.map((at, axis) => at + (to[axis] - at) * (hops % 1));
  context.beginPath();
  context.arc(x, y, radius, 0, 2 * Math.PI);
  context.fill();
  context.stroke();
}
