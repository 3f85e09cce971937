// Colours for scores: a ramp whose lightness only rises, so it reads the same without hue.
"use strict";

const RAMP = ["#3b1c6b", "#3d4c94", "#27808e", "#2fb07c", "#9fd943", "#fdea45"];
const NO_COLOUR = "#8089a0";

function channels(colour) {
  const packed = parseInt(colour.slice(1), 16);
  return [packed >> 16, (packed >> 8) & 255, packed & 255];
}

function blend(first, second, share) {
  const to = channels(second);
  const [red, green, blue] = channels(first).map((value, i) => value + (to[i] - value) * share);
  return "#" + ((1 << 24) | (red << 16) | (green << 8) | blue).toString(16).slice(1);
}

function ramp(share) {
  const at = clamp(share, 0, 1) * (RAMP.length - 1);
  const stop = Math.min(Math.floor(at), RAMP.length - 2);
  return blend(RAMP[stop], RAMP[stop + 1], at - stop);
}

function inkOn(colour) {
  const [red, green, blue] = channels(colour);
  return 0.3 * red + 0.6 * green + 0.1 * blue > 120 ? "#0b1020" : "#ffffff";
}

// Shade by rank, since similarity falls to chance within a few hops.
function shadeScores(scores, higherIsNearer) {
  const levels = [...new Set(scores)].filter((score) => score !== null);
  levels.sort((a, b) => (higherIsNearer ? a - b : b - a));
  const shades = new Map(levels.map((level, i) => [level, ramp(i / (levels.length - 1 || 1))]));
  return {
    colours: scores.map((score) => shades.get(score) ?? null),
    farthest: levels[0],
    nearest: levels.at(-1),
  };
}
