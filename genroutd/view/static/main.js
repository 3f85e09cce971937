// Start the page, and draw it.
"use strict";

let drawnPicture = null;

function showText(id, text) {
  setText(byId(id), text ?? "");
  byId(id).hidden = !text;
}

function drawHeader() {
  const { map, states, note } = model.frame;
  const facts = [count(map.names.length, "node"), count(map.links.length, "link")];
  setText(byId("facts"), [...facts, model.about.scheme].join(" \u00b7 "));
  const busy = states.filter((state) => state === "converging" || state === "silent").length;
  setText(byId("state"), busy ? `${count(busy, "node")} converging` : "converged");
  setAttributes(byId("state"), { class: `pill ${busy ? "converging" : "converged"}` });
  showText("note", note);
}

function draw() {
  showText("problem", model.problem ?? model.refusal);
  if (!model.frames.length) return;
  const probe = model.source === null ? null : model.probe();
  // Most live frames bring only new counters.
  const { map, addresses, states } = model.frame;
  const picks = [model.node, model.link, model.source, model.target, model.hovered, model.byScore];
  const seen = [camera.zoom, camera.pan, byId("stage").clientWidth, byId("stage").clientHeight];
  const way = [probe?.hops.map((hop) => hop.node), probe?.shortest, probe?.error];
  const repair = lastRepair();
  const moved = repair?.nodes ?? [];
  const picture = JSON.stringify([map.number, addresses.number, states, picks, seen, way, moved]);
  if (picture !== drawnPicture) drawMap(probe, moved);
  drawnPicture = picture;
  sparks.show(model.frame, probe);
  drawHeader();
  drawPicks();
  drawRoute(probe);
  drawRepair(repair);
  drawDetails();
  drawTimeline();
  drawCharts();
}

async function start() {
  const { about, history, probes } = await readDocument();
  Object.assign(model, { about, live: !history, playing: !history || !calm.matches });
  document.title = `${about.title} \u00b7 genroutd`;
  setText(byId("title"), about.title);
  if (history) {
    model.take(history);
    Object.assign(model, { probes, shown: model.playing ? 0 : model.frames.length - 1 });
  } else {
    await fetchFrames();
    followTestbed();
    keepProbing();
    byId("afresh").hidden = false;
    byId("afresh").onclick = () => {
      update({ byScore: false });
      act("afresh");
    };
  }
  startPicking();
  startTimeline();
  new ResizeObserver(() => update()).observe(byId("stage"));
}

start().catch((error) => showText("problem", `This page cannot start: ${error.message}`));
