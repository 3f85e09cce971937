// Playing, pausing and scrubbing through the frames.
"use strict";

const FRAME_MS = 140;
const MOST_MARKS = 40;

function seek(place) {
  const last = model.frames.length - 1;
  const shown = model.frames[clamp(place, 0, last)].number;
  update({ shown, playing: model.live && place >= last });
}

function togglePlaying() {
  const rewinds = !model.live && !model.playing && model.atEnd;
  update({ playing: !model.playing, shown: rewinds ? model.frames[0].number : model.shown });
}

function stepIfPlaying() {
  if (!model.playing || !model.frames.length || drawPending) return;
  if (!model.atEnd) update({ shown: model.frame.number + 1 });
  else if (!model.live) update({ playing: false });
}

function startTimeline() {
  byId("play").onclick = togglePlaying;
  byId("scrub").oninput = (event) => seek(event.target.valueAsNumber);
  setInterval(stepIfPlaying, FRAME_MS);
}

// Moving radios change links in every frame, and marks would then say nothing.
function drawMarks() {
  const places = [...model.frames.keys()].filter((place) => changesAt(place).length);
  const marks = pool(byId("marks"), places.length > MOST_MARKS ? 0 : places.length, () => button());
  marks.forEach((mark, index) => {
    const place = places[index];
    const words = `${formatTime(model.frames[place].at_s)}: ${summarise(changesAt(place))}`;
    mark.style.left = `${(100 * place) / (model.frames.length - 1)}%`;
    setAttributes(mark, { title: words, "aria-label": words, onclick: () => seek(place) });
  });
}

function drawTimeline() {
  const { live, playing, atEnd, frames, frame, place } = model;
  const time = formatTime(frame.at_s);
  setText(byId("play"), playing ? "Pause" : atEnd && !live ? "Replay" : "Play");
  setAttributes(byId("scrub"), { max: frames.length - 1, "aria-valuetext": time });
  byId("scrub").value = place;
  drawMarks();
  const present = live && playing && atEnd && !model.problem;
  setText(byId("clock"), present ? "live" : time);
  setAttributes(byId("clock"), { class: present && "present" });
}
