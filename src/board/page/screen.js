// An agent's screen, in its own colours on a dark ground.

const NAMED_COLOURS = [
  [40, 44, 52], [240, 98, 98], [110, 200, 120], [229, 192, 100], [100, 160, 245], [205, 130, 225], [86, 190, 200], [208, 212, 220],
  [128, 136, 150], [255, 130, 130], [140, 225, 150], [245, 215, 130], [135, 185, 255], [225, 160, 245], [120, 215, 225], [255, 255, 255],
];
const SCREEN_TEXT = [216, 221, 229];
const SCREEN_GROUND = [16, 19, 24];
// The least difference in brightness, out of 255, between text and its ground.
const LEAST_CONTRAST = 70;

// Converts an index into the terminal's palette of 256 colours to red, green and blue. Anything else stays as it is.
function toRgb(colour) {
  if (typeof colour !== "number") return colour;
  if (colour < 16) return NAMED_COLOURS[colour];
  if (colour >= 232) return Array(3).fill(8 + (colour - 232) * 10);
  return [36, 6, 1].map((place) => Math.floor((colour - 16) / place) % 6).map((level) => level && 55 + level * 40);
}

const brightness = ([red, green, blue]) => 0.3 * red + 0.59 * green + 0.11 * blue;

// Returns `colour`, or a lighter or darker shade of it if it could not be read on `ground`. A CLI's light theme needs this.
function readableOn(ground, colour) {
  if (Math.abs(brightness(colour) - brightness(ground)) >= LEAST_CONTRAST) return colour;
  const far = brightness(ground) < 128 ? 255 : 0;
  return colour.map((part) => Math.round(part * 0.35 + far * 0.65));
}

function screenRun([text, colour, background, effects]) {
  if (colour === null && background === null && !effects) return text;
  const pair = [toRgb(colour) ?? SCREEN_TEXT, toRgb(background) ?? SCREEN_GROUND];
  const [ink, ground] = effects.includes("inverse") ? pair.reverse() : pair;
  return h("span", { class: effects, style: `color: rgb(${readableOn(ground, ink)}); background: rgb(${ground})` }, text);
}

const screenView = (runs, whenEmpty) => h("div", { class: "screen", tabindex: 0 }, h("pre", {}, runs?.length ? runs.map(screenRun) : whenEmpty));

