// Start the page, and draw it.
"use strict";

let drawnPicture = null;

function showText(id, text) {
  setText(byId(id), text ?? "");
  byId(id).hidden = !text;
}

function drawHeader() {
  const { map, states, note } = model.frame;
  const facts = [count(model.present.length, "node"), count(map.links.length, "link")];
  setText(byId("facts"), [...facts, model.about.scheme].join(" \u00b7 "));
  const state = ["converging", "silent"].find((one) => states.includes(one));
  const nodes = count(states.filter((one) => one === state).length, "node");
  setText(byId("state"), state ? `${nodes} ${state}` : "converged");
  setAttributes(byId("state"), { class: `pill ${state ?? "converged"}` });
  showText("note", note);
}

function draw() {
  showText("problem", model.problem ?? model.refusal);
  if (!model.frames.length) return;
  const probe = model.probe();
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
  drawModes();
  drawSearch();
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
    byId("past").hidden = model.isMeasured;
    setText(byId("inputs"), JSON.stringify(about.made_by, null, 1));
    byId("made-by").hidden = false;
  } else {
    await fetchFrames();
    followMesh();
    keepProbing();
    byId("afresh").hidden = !about.is_testbed;
    byId("afresh").onclick = () => {
      update({ byScore: false });
      act("afresh");
    };
  }
  startPicking();
  startSearch();
  startTimeline();
  new ResizeObserver(() => update()).observe(byId("stage"));
}

start().catch((error) => showText("problem", `This page cannot start: ${error.message}`));
