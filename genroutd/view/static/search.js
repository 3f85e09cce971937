// Finding a node by what is typed.
"use strict";

const fingersOnly = matchMedia("(hover: none)");
const folded = (text) => text.normalize("NFKD").replace(/\p{M}/gu, "").trim().toLowerCase();

// The first of the nodes that match best, in any letter case and with or without accents.
function findNode(text) {
  const { names, ids, ips } = model.frames.at(-1).map;
  const wanted = folded(text);
  const tests = [
    (node) => names[node] === text,
    (node) => ids[node] === text,
    (node) => [names[node], ids[node], ips[node] ?? ""].map(folded).includes(wanted),
    (node) => folded(names[node]).startsWith(`${wanted} (`),
  ];
  const partly = [(name) => name.startsWith(wanted), (name) => name.includes(wanted)];
  const where = (test) => [...names.keys()].filter(test);
  const whole = tests.map(where).find((found) => found.length);
  const part = partly.map((test) => where((n) => test(folded(names[n])))).find((f) => f.length);
  return whole?.[0] ?? (wanted && part?.length === 1 ? part[0] : null);
}

function listenToSearch(input, pick, otherEnd) {
  input.onchange = () => {
    const node = findNode(input.value);
    const unknown = node === null && input.value.trim() !== "";
    input.setCustomValidity(unknown ? "No node, or more than one, has such a name." : "");
    if (unknown) return void input.reportValidity();
    pick(node);
    if (node === null) return;
    input.value = model.name(node);
    pickNode(node);
    camera.closeInOn(node, model[otherEnd]);
    if (fingersOnly.matches) input.blur(); // Its keyboard would hide the map.
  };
  // The keys that zoom are the map's.
  input.onkeyup = (event) => {
    if (event.key === "Enter" && input.value && input.validity.valid) byId("map").focus();
  };
}

function startSearch() {
  listenToSearch(byId("source"), pickSource, "target");
  listenToSearch(byId("target"), pickTarget, "source");
}

function drawSearch() {
  const { names } = model.frames.at(-1).map;
  if (byId("choices").children.length !== names.length) {
    const order = names.toSorted(new Intl.Collator("en", { numeric: true }).compare);
    byId("choices").replaceChildren(...order.map((value) => html("option", { value })));
  }
  for (const id of ["source", "target"]) {
    const input = byId(id);
    // Setting it anew would undo what is half typed.
    if (input.dataset.node === String(model[id])) continue;
    input.dataset.node = model[id];
    input.value = names[model[id]] ?? "";
    input.setCustomValidity("");
  }
}
