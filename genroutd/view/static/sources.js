// Where frames come from: the page's own document in a replay, and the server for a live mesh.
"use strict";

const POLL_MS = 250;
const PROBE_MS = 600;
const MOST_LIVE_PROBES = 2000;
const REFUSAL_MS = 6000;

const pause = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

async function readDocument() {
  const text = atob(byId("document").textContent);
  const bytes = new Uint8Array(text.length);
  for (let at = 0; at < text.length; at++) bytes[at] = text.charCodeAt(at);
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  return new Response(stream).json();
}

async function ask(path, fields) {
  const token = new URLSearchParams(location.search).get("token");
  const headers = { Authorization: `Bearer ${token}` };
  const post = fields && { method: "POST", body: JSON.stringify(fields) };
  const response = await fetch(path, { headers, ...post }).catch(() => {
    throw new Error("genroutd does not answer. Is it still running?");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

async function followMesh() {
  for (;;) {
    if (!document.hidden || !model.frames.length) await fetchFrames();
    await pause(POLL_MS);
  }
}

async function fetchFrames() {
  const query = new URLSearchParams({ after: model.frames.at(-1)?.number ?? -1 });
  if (model.node !== null) query.set("node", model.id(model.node));
  try {
    const news = await ask(`/frames?${query}`);
    if (!news.frames.length && !model.problem) return;
    const following = !model.frames.length || (model.playing && model.atEnd);
    model.take(news);
    update({ problem: null, shown: following ? model.frames.at(-1).number : model.shown });
  } catch (error) {
    update({ problem: error.message });
  }
}

async function keepProbing() {
  for (;;) {
    const { source, target } = model;
    const wanted = source !== null && target !== null && model.atEnd && !document.hidden;
    if (wanted) await sendProbe(source, target);
    await pause(wanted ? PROBE_MS : 50);
  }
}

async function sendProbe(source, target) {
  const frame = model.frame.number;
  const names = { source: model.id(source), target: model.id(target) };
  const failed = (error) => ({ source, target, hops: [], error: error.message });
  const probe = await ask("/probe", names).catch(failed);
  update({ probes: [...model.probes.slice(-MOST_LIVE_PROBES), { ...probe, frame }] });
}

// Change the testbed, and go to the present to see what comes of it.
async function act(action, fields = {}) {
  update({ refusal: null, playing: true, shown: model.frames.at(-1).number });
  try {
    await ask(`/${action}`, fields);
  } catch (error) {
    update({ refusal: error.message });
    await pause(REFUSAL_MS);
    if (model.refusal === error.message) update({ refusal: null });
  }
}
