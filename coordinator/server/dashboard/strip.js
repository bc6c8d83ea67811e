// The last minutes: how far the routes in use lay above the optimum, and the steps that were played.

import { byId, svg } from "./dom.js";

const MIN_SPAN_S = 30;
const [TOP, BOTTOM, LEFT, RIGHT] = [20, 18, 44, 8]; // margins, in pixels
const LETTER = 6.5; // about as wide as one, in pixels
const share = new Intl.NumberFormat("en", { style: "percent", maximumSignificantDigits: 2 }).format;

export function showStrip(testbed) {
  byId("history").hidden = !testbed;
  if (!testbed) return;
  const { now, samples, events } = testbed;
  const { width, height } = byId("strip").getBoundingClientRect();
  const known = now - (samples[0]?.[0] ?? now);
  const span = Math.min(testbed.window, Math.max(MIN_SPAN_S, Math.ceil(known)));
  const stretches = samples
    .map(([from, gap, routed], i) => ({ from, to: samples[i + 1]?.[0] ?? now, gap, routed }))
    .filter(({ to }) => to > now - span);
  const highest = Math.max(0.05, ...stretches.map(({ gap }) => gap ?? 0));
  const x = (t) => LEFT + (width - LEFT - RIGHT) * Math.max(0, 1 - (now - t) / span);
  const y = (gap) => TOP + (height - TOP - BOTTOM) * (1 - gap / highest);

  const lost = stretches.filter(({ routed }) => routed < 1);
  const band = ({ from, to }) => `M${x(from)},${TOP}H${x(to)}V${y(0)}H${x(from)}z`;
  const line = stretches.map(({ from, to, gap }, i) => {
    const joined = i > 0 && stretches[i - 1].gap !== null;
    return gap === null ? "" : `${joined ? "L" : "M"}${x(from)},${y(gap)}H${x(to)}`;
  });
  const label = (text, left, top, anchor) => svg("text", { x: left, y: top, "text-anchor": anchor }, text);
  byId("strip").replaceChildren(
    svg("path", { class: "axis", d: `M${LEFT},${TOP}H${x(now)}M${LEFT},${y(0)}H${x(now)}` }),
    svg("path", { class: "lost", d: lost.map(band).join("") }),
    svg("path", { class: "gap", d: line.join("") }),
    ...marks(events.filter(({ t }) => t > now - span), x, y(0)),
    label(share(highest), LEFT - 6, TOP + 4, "end"),
    label("0%", LEFT - 6, y(0) + 4, "end"),
    label(`${span} s ago`, LEFT, height - 3, "start"),
    label("now", x(now), height - 3, "end"),
  );
  byId("gap").textContent = summary(stretches.at(-1));
}

// Newest first, each named to its left, unless a newer name is in the way.
function marks(events, x, bottom) {
  let free = Infinity;
  return events.toReversed().map(({ t, text }) => {
    const mark = svg("g", { class: "event" }, svg("title", {}, text));
    mark.append(svg("path", { d: `M${x(t)},${x(t) <= free ? 4 : TOP}V${bottom}` }));
    if (x(t) <= free) {
      const name = text.slice(0, 40);
      mark.append(svg("text", { x: x(t) - 4, y: 13, "text-anchor": "end" }, name));
      free = x(t) - LETTER * name.length - 8;
    }
    return mark;
  });
}

function summary(latest) {
  if (!latest) return "";
  if (latest.routed < 1) return `${share(1 - latest.routed)} of the units have no route`;
  return latest.gap ? `${share(latest.gap)} above the optimum` : "at the optimum";
}
