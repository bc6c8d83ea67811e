// The words and numbers around the drawing. Each function returns elements.

import { linkControls, nodeControls } from "./controls.js";
import { change, html, number, percent, whole } from "./dom.js";
import { heat } from "./map.js";

const LISTED = 12;
const TROUBLE = { dead: "dead", missing: "has not joined", "cut-off": "cut off" };

export function figures({ nodes, metrics, otherMetrics, cheapest }) {
  const other = cheapest ? "when balanced" : "at minimum cost";
  const compared = (title, key, format, better) => {
    if (!metrics) return card(title, "…", "", "");
    if (!otherMetrics) return card(title, format(metrics[key]), "", `… ${other}`);
    const gain = otherMetrics[key] ? metrics[key] / otherMetrics[key] - 1 : 0;
    const mark = html("span", { className: gain * better > 0 ? "better" : "" }, change(gain));
    const note = `${format(otherMetrics[key])} ${other}`;
    return card(title, format(metrics[key]), gain ? mark : "", note);
  };
  const running = [...nodes.values()].filter(({ state }) => !["dead", "missing"].includes(state));
  const offered = running.reduce((sum, node) => sum + node.rate, 0);
  return [
    compared("Maximum load", "max_load", whole, -1),
    compared("Total cost", "total_cost", number, -1),
    compared("Jain's index", "jain", (value) => value.toFixed(3), 1),
    card("Delivered", metrics ? whole(metrics.delivered) : "…", "", `of ${whole(offered)} units`),
  ];
}

export function overview(view) {
  const { nodes, loads, otherLoads, network, topLoad } = view;
  const byLoad = (sink) =>
    [...nodes.keys()]
      .filter((id) => nodes.get(id).sink === sink)
      .sort((a, b) => (loads.get(b) ?? 0) - (loads.get(a) ?? 0));
  const row = (id) => {
    const load = loads.get(id) ?? 0;
    const drawn = nodes.get(id).sink ? "" : bar(load / topLoad, heat(load / topLoad));
    const other = otherLoads.has(id) ? whole(otherLoads.get(id)) : "";
    return [link(view, id), drawn, whole(load), other];
  };
  const sentence = ({ node, text }) => (node === null ? [text] : [link(view, node), `: ${text}`]);
  const heads = ["", "", "load", view.cheapest ? "balanced" : "at min. cost"];
  return [
    ...mistakes(network.mistakes.map(sentence)),
    ...shortTable("Needs attention", [], troubles(view)),
    ...shortTable("Busiest nodes", heads, byLoad(false).slice(0, LISTED).map(row)),
    ...shortTable("Sinks", heads, byLoad(true).map(row)),
    ...facts("Network", [
      ["Nodes", whole(nodes.size)],
      ["Weight of load, w", network.w],
      ["Exponent of load, alpha", network.alpha],
      ["Objective", view.metrics && number(view.metrics.objective)],
    ]),
  ];
}

// Always what the agent itself holds, whichever routing is drawn.
export function details(view, { id, state, address, settings, penalty, links, report, mistakes: own }) {
  const close = html("button", { id: "close", ariaLabel: "Close" }, "✕");
  const role = settings.sink ? "sink" : "node";
  const closed = report && !report.accepting && "takes no units";
  const about = [role, view.nameOf(id) !== id && id, TROUBLE[state] ?? state, closed, address];
  const cheapestLoad = (view.cheapest ? view.loads : view.otherLoads).get(id);
  const price = report?.price === null ? "cannot be delivered" : report && number(report.price);
  return [
    html("h2", {}, view.nameOf(id), close),
    html("p", {}, about.filter(Boolean).join(" · ")),
    ...nodeControls(view, { id, settings }),
    ...mistakes(own.map((text) => [text])),
    ...facts("Units", [
      ["Rate", settings.sink ? null : whole(report?.rate ?? settings.rate)],
      ["Load", report && whole(report.load)],
      ["Load at minimum cost", cheapestLoad === undefined ? null : whole(cheapestLoad)],
      ["Capacity", settings.capacity === null ? null : whole(settings.capacity)],
      ["Unrouted", report?.unrouted ? whole(report.unrouted) : null],
    ]),
    ...table("Next hops", [], nextHops(view, report)),
    ...facts("Penalty", [
      ["Battery", report?.charge == null ? null : percent(report.charge)],
      ["Function", penaltyFunction(settings)],
      ["At this load", number(penalty)],
      ["Price of one more unit", settings.sink ? null : price],
    ]),
    ...table("Neighbours", ["", "link", "cost", "out", "in"], neighbours(view, id, links, report)),
  ];
}

function mistakes(sentences) {
  if (!sentences.length) return [];
  const shown = (parts) => html("p", { className: "mistake" }, ...parts);
  const title = html("h3", {}, "Mistakes in the set-up");
  return [title, ...sentences.slice(0, LISTED).map(shown), ...more(sentences)];
}

// Causes come before their effects, which can be many.
function troubles(view) {
  const nodes = [...view.nodes];
  const inState = (state) =>
    nodes.filter(([, node]) => node.state === state).map(([id]) => [id, TROUBLE[state]]);
  const overloaded = nodes.filter(([, node]) => node.unrouted && !TROUBLE[node.state]);
  return [
    ...inState("dead"),
    ...inState("missing"),
    ...view.down.map(([a, b]) => [a, `link to ${view.nameOf(b)} down`]),
    ...inState("cut-off"),
    ...overloaded.map(([id, node]) => [id, `${whole(node.unrouted)} unrouted`]),
  ].map(([id, what]) => [link(view, id), html("span", { className: "trouble" }, what)]);
}

function nextHops(view, report) {
  const hops = Object.entries(report?.routes ?? {});
  hops.sort(([a, x], [b, y]) => y - x || a.localeCompare(b));
  const total = hops.reduce((sum, [, weight]) => sum + weight, 0);
  return hops.map(([id, weight]) => [link(view, id), bar(weight / total), percent(weight / total)]);
}

function neighbours(view, node, links, report) {
  const heard = new Map(Object.entries(report?.neighbours ?? {}));
  const lane = ({ cost, capacity }) =>
    number(cost) + (capacity === null ? "" : ` up to ${whole(capacity)}`);
  return Object.entries(links).map(([id, lanes]) => {
    const { state = "", flow_out: out, flow_in: into, etx } = heard.get(id) ?? {};
    return [
      link(view, id),
      html("span", { className: state === "up" ? "" : "trouble" }, state),
      (lanes.map(lane).join(", ") || "none") + (etx ? ` (ETX ${etx.toFixed(2)})` : ""),
      out ? whole(out) : "",
      into ? whole(into) : "",
      ...linkControls(view, node, id),
    ];
  });
}

function penaltyFunction({ w, weight, sink, alpha, slopes }) {
  const factor = weight ?? (sink ? 0 : 1);
  if (!w || !factor) return "none";
  const shape = slopes
    ? [`slopes ${slopes.slice(0, 8).map(number).join(", ")}${slopes.length > 8 ? ", …" : ""}`]
    : ["load", html("sup", {}, alpha)];
  return html("span", {}, `${w} × ${factor === 1 ? "" : `${factor} × `}`, ...shape);
}

function card(title, value, mark, note) {
  const body = html("dd", {}, html("b", {}, value), mark, html("small", {}, note));
  return html("div", {}, html("dt", {}, title), body);
}

function link(view, id) {
  return html("button", { value: id, title: id }, view.nameOf(id));
}

function bar(share, background = "") {
  const filled = html("i");
  Object.assign(filled.style, { width: `${100 * share}%`, background });
  return html("span", { className: "bar" }, filled);
}

function facts(title, pairs) {
  const known = pairs.filter(([, value]) => value !== null && value !== undefined);
  const items = known.flatMap(([name, value]) => [html("dt", {}, name), html("dd", {}, value)]);
  return [html("h3", {}, title), html("dl", {}, ...items)];
}

function table(title, heads, rows) {
  if (!rows.length) return [];
  const line = (tag, cells) => html("tr", {}, ...cells.map((cell) => html(tag, {}, cell)));
  const lines = [line("th", heads), ...rows.map((cells) => line("td", cells))];
  return [html("h3", {}, title), html("table", {}, ...lines)];
}

function shortTable(title, heads, rows) {
  return [...table(title, heads, rows.slice(0, LISTED)), ...more(rows)];
}

function more({ length }) {
  return length > LISTED ? [html("p", {}, `and ${whole(length - LISTED)} more`)] : [];
}
