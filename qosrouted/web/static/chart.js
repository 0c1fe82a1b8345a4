// An all-hops table as a step chart: the best that a path can get, by the number of hops that it may take.

import { svg } from "./dom.js";
import { METRICS, counted, path } from "./units.js";

const [WIDTH, HEIGHT, LEFT, TOP, BASE] = [436, 132, 30, 22, 98];

/** `entries` are one destination's, by rising hops. */
export function stepChart(entries) {
  const { key, write } = "delay_us" in entries[0] ? METRICS.delay : METRICS.bandwidth;
  const [fewest, most] = [Math.max(1, entries[0].hops - 1), entries.at(-1).hops + 1];
  const highest = Math.max(1, ...entries.map((entry) => entry[key]));
  const x = (hops) => LEFT + ((WIDTH - 2 * LEFT) * (hops - fewest)) / (most - fewest);
  const y = (entry) => BASE - ((BASE - TOP) * entry[key]) / highest;

  const treads = entries.map((entry) => `H${x(entry.hops)} V${y(entry)}`);
  const steps = `M${x(entries[0].hops)},${y(entries[0])} ${treads.join(" ")} H${x(most)}`;
  const stride = Math.ceil((most - fewest) / 14);
  const ticks = Array.from({ length: Math.floor((most - fewest) / stride) + 1 }, (_, at) => fewest + at * stride);
  const told = entries.map((entry) => `${write(entry[key])} in ${counted(entry.hops, "hop")}`);

  let labelledAt = -Infinity;
  const marks = entries.flatMap((entry, at) => {
    const title = svg("title", {}, `${told[at]}: ${path(entry.path)}`);
    const dot = svg("circle", { cx: x(entry.hops), cy: y(entry), r: 4 }, title);
    if (x(entry.hops) - labelledAt < 50) return [dot];
    labelledAt = x(entry.hops);
    return [dot, svg("text", { class: "value", x: labelledAt, y: y(entry) - 9 }, write(entry[key]))];
  });
  return svg(
    "svg",
    { class: "chart", viewBox: `0 0 ${WIDTH} ${HEIGHT}`, role: "img", "aria-label": told.join(", ") },
    svg("path", { class: "area", d: `${steps} V${BASE} H${x(entries[0].hops)} Z` }),
    svg("path", { class: "axis", d: `M${LEFT},${BASE} H${x(most)}` }),
    svg("path", { class: "steps", d: steps }),
    ...ticks.map((hops) => svg("text", { x: x(hops), y: BASE + 14 }, hops)),
    svg("text", { x: WIDTH / 2, y: HEIGHT - 4 }, "hops allowed"),
    ...marks,
  );
}
