// What became of nodes and links from one frame to the next, in words.
"use strict";

const LINK_STATES = { up: "up", down: "cut", silent: "cut silently" };

function changesAt(place) {
  const [before, frame] = [model.frames[place - 1], model.frames[place]];
  if (!before) return [];
  return (frame.changes ??= [...nodeChanges(before, frame), ...linkChanges(before.map, frame.map)]);
}

const summarise = ([first, ...more]) => (more.length ? `${first}, and ${more.length} more` : first);

function nodeChanges(before, frame) {
  return frame.states.flatMap((state, node) => {
    const was = before.states[node] ?? "absent";
    if (isRunning(was) === isRunning(state)) return [];
    const what = was === "absent" ? "joined" : isRunning(state) ? "started" : "stopped";
    return `${shorten(frame.map.names[node])} ${what}`;
  });
}

function linkChanges(before, map) {
  if (before === map) return [];
  const ends = ({ a, b }) => `${a} ${b}`;
  const [old, now] = [before, map].map(({ links }) => new Map(links.map((l) => [ends(l), l])));
  return [...new Map([...old, ...now])].flatMap(([key, { a, b }]) => {
    const what = linkChange(...[old, now].map((all) => all.get(key) ?? { state: "down" }));
    return what ? `${shorten(map.names[a])} \u2013 ${shorten(map.names[b])} ${what}` : [];
  });
}

function linkChange(was, is) {
  if (was.state !== is.state) return LINK_STATES[is.state];
  // A real link's figures are measured, and so never the same for long.
  if (is.state !== "up" || model.isMeasured) return null;
  if (was.loss !== is.loss) return `loses ${percent(is.loss)}`;
  return (was.rate !== is.rate || was.delay !== is.delay) && "reshaped";
}
