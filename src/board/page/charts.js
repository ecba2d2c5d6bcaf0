// The charts on an agent's row: its memory use, and its states over the last 24 hours.

const DAY_MS = 24 * 3600 * 1000;
// The width of the timeline, at one unit for each minute.
const DAY_WIDTH = 1440;
// The least width of a bar, so that a problem that lasted only a minute is still visible.
const NARROWEST = 4;
// The states that each colour of the timeline stands for. Any other state is shown as "problem".
const SHADES = {
  working: ["working", "running"],
  idle: ["idle", "draft", "starting"],
  waiting: ["rate_limited", "over_budget", "api_error", "context_full", "unknown"],
  stopped: ["stopped"],
};
const shadeOf = (state) => Object.keys(SHADES).find((shade) => SHADES[shade].includes(state)) ?? "problem";

function timeline({ spans, crashes }, now) {
  const end = Math.ceil(now / 60000) * 60000;
  const place = (time) => Math.max(0, DAY_WIDTH - ((end - time) / DAY_MS) * DAY_WIDTH);
  const bar = (shade, since, until, label) => {
    const width = Math.max(NARROWEST, place(until) - place(since));
    const x = Math.min(place(since), DAY_WIDTH - width);
    return h("rect", { class: shade, x: x.toFixed(1), width: width.toFixed(1), height: 10 }, h("title", {}, label));
  };
  const bars = spans.map(([state, since, until]) => bar(shadeOf(state), since, until, `${state}, ${clock(since)} to ${clock(until)}`));
  const marks = crashes.map((time) => bar("crash", time, time, `crashed at ${clock(time)}`));
  const drawing = { class: "timeline", viewBox: `0 0 ${DAY_WIDTH} 10`, preserveAspectRatio: "none", role: "img" };
  return [
    h("svg", { ...drawing, "aria-label": "Its states over the last 24 hours" }, bars, marks),
    h("div", { class: "axis" }, [24, 18, 12, 6].map((hours) => h("span", {}, clock(end - hours * 3600000))), h("span", {}, "now")),
  ];
}

const legend = () =>
  h("p", { class: "legend" }, [...Object.keys(SHADES), "problem", "crash"].map((shade) => h("span", { class: shade }, shade)));

function memoryCurve(samples) {
  if (!samples.length) return null;
  const [first] = samples[0];
  const [last, latest] = samples.at(-1);
  const peak = Math.max(1, ...samples.map(([, used]) => used));
  const height = (used) => (23 - (used / peak) * 21).toFixed(1);
  const points = samples.map(([time, used]) => `${(((time - first) / (last - first || 1)) * 100).toFixed(1)},${height(used)}`);
  const line = [...points, `100,${height(latest)}`].join(" ");
  const label = `Memory over the last ${span(last - first)}, at most ${bytes(peak)}`;
  return h(
    "span",
    { class: "memory" },
    h(
      "svg",
      { viewBox: "0 0 100 24", preserveAspectRatio: "none", role: "img" },
      h("title", {}, label),
      h("polygon", { points: `0,24 ${line} 100,24` }),
      h("polyline", { points: line }),
    ),
    bytes(latest),
  );
}

