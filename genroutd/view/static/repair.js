// What the last change to the map did: which nodes took new addresses, and what that cost.
"use strict";

const CALM_S = 3; // With no new address for this long, a repair is over.
const MOST_READDRESSED_NAMED = 12;

const repairs = { key: null, last: null };

function lastRepair() {
  const key = `${model.frames[0].number} ${model.frame.number}`;
  if (key !== repairs.key) Object.assign(repairs, { key, last: findRepair() });
  return repairs.last;
}

function findRepair() {
  const { frames, place } = model;
  let start = place;
  while (start > 0 && !changesAt(start).length) start--;
  if (start === 0) return null;
  // A live frame is polled node by node, so the one before may already hold part of the repair.
  const early = model.live && start > 1 && !changesAt(start - 1).length;
  const before = frames[start - (early ? 2 : 1)];
  let end = null;
  for (let at = start - early; at <= place; at++) {
    if (end && frames[at].at_s > end.at_s + CALM_S) break;
    if (readdressed(frames[at - 1], frames[at]).length) end = frames[at];
  }
  const grown = (...names) => names.reduce((sum, name) => sum + growth(before, end, name), 0);
  return {
    changes: changesAt(start),
    nodes: end ? readdressed(before, end) : [],
    seconds: end && end.at_s - before.at_s,
    genes: end && grown("genes_sent", "chromosomes_sent"),
    bytes: end && grown("control_sent_bytes"),
  };
}

function readdressed(before, after) {
  if (before.addresses === after.addresses) return [];
  const [old, now] = [before, after].map(
    ({ addresses }) => (addresses.texts ??= addresses.spelled.map((a) => a && JSON.stringify(a))),
  );
  return [...now.keys()].filter((node) => now[node] && old[node] && now[node] !== old[node]);
}

// A node that restarted counts from nothing, and one that did not answer is left out.
function growth(before, after, name) {
  const [was, is] = [before, after].map((frame) => {
    const column = frame.counter_names.indexOf(name);
    return frame.counters.map((row) => row[column] ?? 0);
  });
  const grown = (value, node) => (value >= was[node] ? value - was[node] : value);
  const known = (value, node) => (before.states[node] === "silent" ? 0 : grown(value, node));
  return is.reduce((sum, value, node) => sum + known(value, node), 0);
}

function drawRepair(repair) {
  byId("repair").hidden = !repair;
  if (!repair) return;
  const { changes, nodes, seconds, genes, bytes } = repair;
  const size = bytes < 1e6 ? `${Math.ceil(bytes / 1e3)} kB` : `${tenth(bytes / 1e6)} MB`;
  const pick = (node) => button(shorten(model.name(node)), () => pickNode(node));
  fill(
    byId("repair"),
    html("h3", {}, "Last change"),
    paragraph(summarise(changes)),
    nodes.length === 0
      ? aside("No node has taken a new address.")
      : [
          html(
            "div",
            { class: "figures" },
            figure(nodes.length, `of ${model.present.length} readdressed`),
            figure(compact.format(genes), "genes"),
            figure(size, `of control in ${seconds.toFixed(2)} s`),
          ),
          nodes.length <= MOST_READDRESSED_NAMED &&
            html("div", { class: "buttons" }, nodes.map(pick)),
        ],
  );
}
