// Delivery, stretch and gene traffic, with one step across for each frame, as the slider has.
"use strict";

const CHART_HEIGHT = 62;
const POOLED_PACKETS = 10; // A frame with fewer borrows from those before it.
const POOLED_UNDER_LOSS = 100;

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

const CHARTS = [
  {
    id: "delivery",
    title: "Delivery",
    meaning: "of test packets",
    value: (place) => pooled(place, "delivered", "sent"),
    best: (place) => pooled(place, "best", "sent"),
    range: () => [0, 1],
    format: (share) => `${Math.floor(share * 100 + 1e-9)}%`,
  },
  {
    id: "stretch",
    title: "Stretch",
    meaning: "hops over the fewest",
    value: (place) => pooled(place, "hops", "shortest_hops"),
    range: (most) => [1, Math.max(1.2, Math.ceil(most * 10) / 10)],
    format: (ratio) => ratio.toFixed(2),
  },
  {
    id: "genes",
    title: "Gene traffic",
    meaning: "a second, log scale",
    value: geneRate,
    range: (most) => [0, Math.max(10, most)],
    scale: (rate) => Math.log1p(rate / 100),
    format: (rate) => compact.format(Math.round(rate)),
  },
];

const isLossy = () => (model.frame.map.lossy ??= model.frame.map.links.some((l) => l.loss > 0));

function pooled(place, part, whole) {
  const enough = isLossy() ? POOLED_UNDER_LOSS : POOLED_PACKETS;
  let [above, below, sent] = [0, 0, 0];
  for (let at = place; at >= 0 && at > place - 8 && sent < enough; at--) {
    const frame = model.frames[at];
    [above, below, sent] = [above + frame[part], below + frame[whole], sent + frame.sent];
  }
  return below ? above / below : null;
}

function geneRate(place) {
  const [before, frame] = [model.frames[place - 1], model.frames[place]];
  return before && frame.at_s > before.at_s ? frame.genes / (frame.at_s - before.at_s) : null;
}

// A scenario's clock starts when the mesh has converged, so the time before is negative.
function formatTime(at) {
  const seconds = Math.round((at - (model.about.start_s ?? 0)) * 1000) / 1000;
  return `${(seconds || 0).toFixed(model.live || seconds >= 100 ? 1 : seconds < 10 ? 3 : 2)} s`;
}

function drawCharts() {
  fill(byId("charts"), CHARTS.map(drawChart));
}

function drawChart({ id, title, meaning, value, best, range, format, scale = (v) => v }) {
  const { frames, place } = model;
  const values = frames.map((_, at) => value(at));
  const [least, most] = range(Math.max(0, ...values));
  const x = (at) => tenth((1000 * at) / (frames.length - 1 || 1));
  const [bottom, top] = [least, most].map(scale);
  const y = (v) => tenth(CHART_HEIGHT * clamp((top - scale(v)) / (top - bottom), 0, 1));
  const runsOf = (series) => {
    const runs = [[]];
    series.forEach((v, at) => (v === null ? runs.push([]) : runs.at(-1).push([x(at), y(v)])));
    return runs.filter((run) => run.length);
  };
  const bests = best && isLossy() ? frames.map((_, at) => best(at)) : [];
  const drawn = runsOf(values);
  const beside = bests[place] == null ? meaning : `best paths ${format(bests[place])}, dashed`;
  const curve = (run) => `M${run.join("L")}h0`;
  const area = (run) => `${curve(run)}V${CHART_HEIGHT}H${run[0][0]}Z`;
  const times = [0, (frames.length - 1) >> 1, frames.length - 1].map((at) => frames[at].at_s);
  return html(
    "figure",
    { id },
    html(
      "figcaption",
      {},
      html("b", {}, title),
      html("span", { class: "quiet" }, beside),
      html("strong", {}, values[place] === null ? "\u2013" : format(values[place])),
    ),
    html(
      "div",
      { class: "axis up" },
      [most, least].map((v) => html("span", {}, format(v))),
    ),
    svg(
      "svg",
      {
        viewBox: `0 0 1000 ${CHART_HEIGHT}`,
        preserveAspectRatio: "none",
        "aria-hidden": "true",
        onclick: seekToPointer,
      },
      svg("path", { class: "grid", d: `M0 0H1000M0 ${CHART_HEIGHT}H1000` }),
      svg("path", { class: "area", d: drawn.map(area).join("") }),
      svg("path", { class: "curve", d: drawn.map(curve).join("") }),
      svg("path", { class: "curve best", d: runsOf(bests).map(curve).join("") }),
      svg("path", { class: "cursor", d: `M${x(place)} 0V${CHART_HEIGHT}` }),
    ),
    html(
      "div",
      { class: "axis across" },
      times.map((at) => html("span", {}, formatTime(at))),
    ),
  );
}

function seekToPointer(event) {
  const box = event.currentTarget.getBoundingClientRect();
  seek(Math.round(((event.clientX - box.left) / box.width) * (model.frames.length - 1)));
}
