// The way that a frame's scores give, for a pair between which no packet went.
"use strict";

const HOP_COST = 10;

const foreseen = { key: null, way: null };

function foreseeWay() {
  const key = `${model.frame.number} ${model.source} ${model.target}`;
  if (key !== foreseen.key) Object.assign(foreseen, { key, way: followScores() });
  return foreseen.way;
}

function workingNeighbours() {
  const around = model.frame.states.map(() => []);
  for (const { a, b, state, loss } of model.frame.map.links) {
    if (state !== "up" || loss >= 1 || !model.runs(a) || !model.runs(b)) continue;
    around[a].push(b);
    around[b].push(a);
  }
  return around;
}

function fewestHops(around, source, target) {
  const next = new Map([[target, null]]);
  for (const node of next.keys()) {
    for (const other of around[node] ?? []) if (!next.has(other)) next.set(other, node);
  }
  if (!next.has(source)) return null;
  const way = [source];
  while (way.at(-1) !== target) way.push(next.get(way.at(-1)));
  return way;
}

// In steps, along the nearer of drift's guide chromosomes.
function guideDistance(node) {
  const [ours, theirs] = [node, model.target].map((n) => model.frame.addresses.spelled[n]);
  const along = (steps, index) => {
    const other = theirs?.chromosomes[index];
    return steps && other ? steps.length + other.length - 2 * sharedSteps(steps, other) : Infinity;
  };
  const distance = Math.min(...(ours?.chromosomes.map(along) ?? []));
  return Number.isFinite(distance) ? distance : null;
}

function sharedSteps(steps, other) {
  const fork = steps.findIndex((step, at) => step !== other[at]);
  return fork < 0 ? steps.length : fork;
}

function hopFrom(node, around, guided) {
  const climbs = model.bySimilarity && !guided;
  const score = guided ? guideDistance : (other) => model.scores?.[other] ?? null;
  const far = (other) => (score(other) === null ? Infinity : score(other) * (climbs ? -1 : 1));
  const cost = (other) => model.frame.neighbours[node]?.find(([n]) => n === other)?.[1] ?? HOP_COST;
  const total = (other) => far(other) + (climbs ? 0 : cost(other) / HOP_COST);
  const nearer = around[node].filter((other) => other === model.target || far(other) < far(node));
  nearer.sort((a, b) => total(a) - total(b));
  const options = node === model.target ? [] : nearer.map((other) => [other, score(other)]);
  return { node, step: guided ? "guide" : "greedy", guided, score: score(node), options };
}

function followScores() {
  const { source, target } = model;
  const around = workingNeighbours();
  const shortest = fewestHops(around, source, target);
  const way = { source, target, shortest, hops: [], foreseen: true };
  if (!shortest) return { ...way, error: "no working link leads there" };
  for (let node = source, guided = false; ; ) {
    const hop = hopFrom(node, around, guided);
    const stuck = node !== target && !hop.options.length;
    if (stuck && model.bySimilarity && !guided) {
      guided = true;
      continue;
    }
    way.hops.push(hop);
    if (stuck) return { ...way, error: "the scores end here, so a packet would search or wait" };
    if (node === target) return way;
    [node] = hop.options[0];
  }
}
