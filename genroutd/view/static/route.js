// The panel that tells what the colours mean, and explains a probe's way hop by hop.
"use strict";

const MOST_OFFERED = 12;
const MOST_OPTIONS_SHOWN = 4;

const named = (node) => html("b", {}, model.name(node));
const paragraph = (...words) => html("p", {}, words);
const aside = (...words) => html("p", { class: "quiet" }, words);

function drawRoute(probe) {
  let content = introduction;
  if (model.target !== null) content = model.source === null ? aboutScores : aboutWay;
  fill(byId("route"), content(probe));
}

function introduction() {
  const how = model.bySimilarity
    ? "Each node starts with random digits. Neighbours trade genes, a few digits at a time, " +
      "until near nodes have similar addresses."
    : "A few founders send out chromosomes. Each node takes its best neighbour's and adds a " +
      "step, so near nodes have similar addresses.";
  return [
    html("h2", {}, "An address says where a node is"),
    paragraph(how),
    paragraph(
      "No node has a routing table. It hands each packet to the neighbour whose address is " +
        "most like the destination's.",
    ),
    html("p", { class: "prompt" }, "Click a node to make it the destination."),
  ];
}

function aboutScores() {
  const stuck = model.frame.addresses.dead_ends[model.target]?.length ?? 0;
  const rescue = model.bySimilarity ? "follows a guide chromosome" : "searches for a way round";
  return [
    html("h2", {}, "Scores toward ", model.name(model.target)),
    paragraph(
      model.bySimilarity
        ? "A node's score is how similar its digits are to the destination's. Packets climb."
        : "A score is the distance along the best chromosome, in good hops. Packets descend.",
    ),
    paragraph(
      stuck
        ? [
            html("b", {}, count(stuck, "dead end")),
            `: with no better neighbour, a packet ${rescue}.`,
          ]
        : "There is no dead end: each node with a score has a better neighbour.",
    ),
    html("p", { class: "prompt" }, "Click another node to send from it."),
  ];
}

// Where a real packet went between the two, it is worth a look.
function aboutForeseen() {
  const own = model.probes.filter((p) => p.source === model.source && p.target === model.target);
  const first = model.frames[0].number;
  const places = [...new Set(own.map((probe) => probe.frame - first))].slice(-MOST_OFFERED);
  const jump = (at) => button(`go to ${formatTime(model.frames[at].at_s)}`, () => seek(at));
  return [
    aside("No packet went between these two with these addresses. The map's scores give this way."),
    html("div", { class: "buttons" }, places.map(jump)),
  ];
}

function aboutWay(probe) {
  if (!probe) return aside("Sending a probe\u2026");
  const hops = probe.hops.length - 1;
  const fewest = shortestBeside(probe).length - 1;
  return [
    probe.error
      ? html("p", { class: "warning" }, `Not delivered: ${probe.error}.`)
      : html(
          "div",
          { class: "figures" },
          figure(hops, hops === 1 ? "hop" : "hops"),
          fewest > 0 && [figure(fewest, "shortest"), figure((hops / fewest).toFixed(2), "stretch")],
          probe.rtt_ms != null && figure(tenth(probe.rtt_ms), "ms round trip"),
        ),
    html(
      "ol",
      { class: "hops" },
      probe.hops.map((_, place) => describeHop(probe, place)),
    ),
    probe.foreseen
      ? aboutForeseen()
      : !model.bySimilarity &&
        aside("These scores use the few chromosomes that the packet carries. The map's use all."),
  ];
}

function describeHop(probe, place) {
  const hop = probe.hops[place];
  const option = ([node, score], i) =>
    html("span", { class: i ? "option" : "option chosen" }, shorten(model.name(node)), ": ", [
      html("b", {}, score ?? "?"),
    ]);
  const more = hop.options.length - MOST_OPTIONS_SHOWN;
  return html(
    "li",
    { class: hop.step },
    button(model.name(hop.node), () => pickNode(hop.node), { class: "plain" }),
    hop.score !== null && html("span", { class: "quiet" }, ` ${measureOf(hop)} ${hop.score}`),
    paragraph(reason(probe, place)),
    html(
      "div",
      { class: "options" },
      hop.options.slice(0, MOST_OPTIONS_SHOWN).map(option),
      more > 0 && html("span", { class: "option" }, "\u2026"),
    ),
  );
}

function measureOf(hop) {
  if (hop.guided) return "guide distance";
  return model.bySimilarity ? "similarity" : "distance";
}

function reason(probe, place) {
  const [before, hop, next] = [-1, 0, 1].map((step) => probe.hops[place + step]);
  if (!next) return probe.error ? "Last seen here." : "Delivered.";
  const begins = before?.step !== hop.step;
  if (hop.step === "recovery") {
    const back = probe.hops.slice(0, place).some((h) => h.node === next.node);
    const why = begins ? "No working neighbour is nearer, so a search begins. " : "";
    return [why, back ? "It goes back to " : "It tries ", named(next.node), "."];
  }
  if (hop.step === "pinned") return ["On to ", named(next.node), ", along a path that has room."];
  const stuck = hop.step === "guide" && begins;
  const why = stuck ? "Dead end: no neighbour is more similar, so a guide takes over. " : "";
  if (next.node === probe.target) return [why, "The destination is a neighbour."];
  if (hop.options[0]?.[1] == null)
    return [why, "On to ", named(next.node), ". The scores have changed since."];
  return [why, choice(hop)];
}

function choice(hop) {
  const climbs = model.bySimilarity && !hop.guided;
  const [[chosen, score], [rival, theirs] = []] = hop.options;
  const best = climbs ? "most similar" : "nearest";
  if (theirs == null || (climbs ? theirs < score : theirs > score)) {
    return ["On to ", named(chosen), `, the ${best} neighbour.`];
  }
  if (theirs === score) return ["On to ", named(chosen), ", which ties with ", named(rival), "."];
  const but = " scores better, but its link costs more or cannot be used.";
  return ["On to ", named(chosen), ": ", named(rival), but];
}
