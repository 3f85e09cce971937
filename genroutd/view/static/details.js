// The panel for the picked node or link, with the controls that change a testbed.
"use strict";

const STEPS_IN_A_COLUMN = 10;

function drawDetails() {
  const link = model.pickedLink();
  const known = model.node !== null && model.node < model.frame.states.length;
  byId("details").hidden = !link && !known;
  fill(byId("details"), link ? aboutLink(link) : known && aboutNode(model.node));
}

const short = (value, digits = 6) => Number(value.toPrecision(digits));
const pill = (state, text = state) => html("span", { class: `pill ${state}` }, text);
const row = (...cells) =>
  html(
    "tr",
    {},
    cells.map((cell) => html("td", {}, cell)),
  );

function aboutNode(node) {
  const { map, states, epochs } = model.frame;
  const run = (label, action) => button(label, () => act("node", { node: map.ids[node], action }));
  const stopped = !model.runs(node);
  const isRenamed = ![map.names[node], map.ips[node]].includes(map.ids[node]);
  const facts = [isRenamed && `id ${map.ids[node]}`, ...map.facts[node]];
  if (model.frame.addresses.spelled[node]) facts.push(`epoch ${epochs[node]}`);
  return [
    html("h2", {}, html("span", {}, map.names[node]), pill(states[node])),
    aside(html("code", {}, map.ips[node]), html("br"), facts.filter(Boolean).join(" \u00b7 ")),
    html(
      "div",
      { class: "buttons" },
      button("Send to", () => pickTarget(node)),
      button("Send from", () => pickSource(node)),
      model.about.is_testbed &&
        (stopped ? run("Start", "start") : [run("Stop", "stop"), run("Kill", "kill")]),
    ),
    aboutAddress(node),
    html("h3", {}, "Neighbours"),
    html(
      "table",
      { id: "neighbours" },
      model.linksOf(node).map((link) => neighbourRow(node, link)),
    ),
    aboutCounters(node),
  ];
}

function aboutAddress(node) {
  const { spelled } = model.frame.addresses;
  const [ours, theirs] = [spelled[node], node === model.target ? null : spelled[model.target]];
  const heading = html(
    "h3",
    {},
    "Address",
    ours && theirs && html("span", {}, "shared with ", shorten(model.name(model.target))),
  );
  if (!ours) return [heading, aside("It has none.")];
  const chromosome = (steps, index) =>
    html("li", {}, spellChromosome(steps, theirs?.chromosomes[index] ?? []));
  const long = ours.chromosomes.some((steps) => steps?.length > STEPS_IN_A_COLUMN);
  return [
    heading,
    html(
      "div",
      { id: "address", class: long && "long" },
      ours.digits.length > 0 && spellDigits(ours.digits, theirs?.digits ?? []),
      ours.digits.length > 0 && aside("Guide chromosomes"),
      html("ol", { class: "chromosomes", start: 0 }, ours.chromosomes.map(chromosome)),
    ),
  ];
}

function spellDigits(digits, theirs) {
  const cell = (digit, at) => html(digit === theirs[at] ? "mark" : "span", {}, digit);
  return html("div", { class: "digits" }, digits.map(cell));
}

function spellChromosome(steps, theirs) {
  if (!steps?.length) return html("span", { class: "quiet" }, steps ? "founder" : "none");
  const shared = sharedSteps(steps, theirs);
  return [
    shared > 0 && html("mark", {}, steps.slice(0, shared).join(".")),
    steps.slice(shared).map((step, at) => (shared + at ? `.${step}` : String(step))),
  ];
}

function neighbourRow(node, link) {
  const other = link.a === node ? link.b : link.a;
  const heard = model.frame.neighbours[node];
  const [, cost, suspect] = heard?.find(([neighbour]) => neighbour === other) ?? [];
  let standing = heard ? "not heard" : "";
  if (link.state !== "up") standing = LINK_STATES[link.state];
  else if (cost) standing = `cost ${cost}${suspect ? ", suspect" : ""}`;
  const label = `Link to ${model.name(other)}`;
  return row(
    button(model.name(other), () => pickNode(other), { class: "plain" }),
    model.scores?.[other] != null && `score ${model.scores[other]}`,
    standing,
    button("link", () => pickLink(node, other, { focus: true }), { "aria-label": label }),
  );
}

function aboutCounters(node) {
  const { counter_names: names, counters } = model.frame;
  const counted = names.map((name, i) => [name, counters[node][i]]).filter(([, value]) => value);
  return [
    counted.length > 0 && html("h3", {}, "Counters"),
    html(
      "table",
      { id: "counters" },
      counted.map(([name, value]) => row(html("code", {}, name), value.toLocaleString("en-GB"))),
    ),
  ];
}

function aboutLink(link) {
  const ends = { a: model.name(link.a), b: model.name(link.b) };
  const ids = { a: model.id(link.a), b: model.id(link.b) };
  const set = (label, state) => button(label, () => act("link", { ...ids, state }));
  const end = (node) => button(model.name(node), () => pickNode(node), { class: "plain" });
  const title = html("span", {}, end(link.a), " \u2013 ", end(link.b));
  return [
    html("h2", { tabindex: -1 }, title, pill(link.state, LINK_STATES[link.state])),
    aboutLoad(link, ends),
    link.loss > 0 &&
      aside(
        `It loses ${percent(link.losses[0])} from ${shorten(ends.a)}, `,
        `and ${percent(link.losses[1])} from ${shorten(ends.b)}.`,
      ),
    model.about.is_testbed &&
      html(
        "div",
        { class: "buttons" },
        link.state === "up"
          ? [set("Cut", "down"), set("Cut silently", "silent")]
          : set("Heal", "up"),
      ),
    shapeForm(link, ids),
  ];
}

function aboutLoad(link, ends) {
  const { ways, most, use } = model.loadOf(link);
  const [there, back] = ways.map((bps) => `${short(bps / 1e6, 3)} Mbit/s`);
  const share = use > 0 ? ` That is up to ${percent(Math.min(use, 1))} of its rate.` : "";
  const text = `It carries ${there} from ${shorten(ends.a)}, and ${back} from ${shorten(ends.b)}.`;
  return most > 0 && html("p", {}, text + share);
}

function shapeForm(link, ends) {
  const unit = link.rate >= 1e6 ? [1e6, "mbit"] : [1e3, "kbit"];
  const fields = [
    ["rate", "Rate", link.rate ? short(link.rate / unit[0]) + unit[1] : "", "no limit"],
    ["delay", "Delay, ms", short(link.delay) || "", "0"],
    ["loss", "Loss, %", short(link.loss * 100) || "", "0"],
  ];
  const readonly = !model.about.is_testbed;
  const field = ([name, label, value, placeholder]) =>
    html("label", {}, label, html("input", { name, value, placeholder, readonly }));
  // Only what was changed is sent, so that a loss that differs each way is left alone.
  const onsubmit = (event) => {
    event.preventDefault();
    const typed = [...event.target.querySelectorAll("input")];
    const changed = typed.filter((input) => input.value !== input.defaultValue);
    act("link", { ...ends, ...Object.fromEntries(changed.map((i) => [i.name, i.value])) });
  };
  return html(
    "form",
    { class: "shape", "data-key": `${link.a} ${link.b}`, autocomplete: "off", onsubmit },
    fields.map(field),
    !readonly && html("button", {}, "Shape"),
  );
}
