// The drawing: nodes coloured by load, links as wide as their flow.

import { brief, svg, whole } from "./dom.js";
import { Viewport } from "./viewport.js";

const RAMP = [[255, 247, 204], [254, 208, 110], [252, 141, 60], [222, 45, 38], [128, 0, 38]];
const ROOMY_RADIUS = 8; // from this size on, loads and arrows are legible
const NAMES_UP_TO = 30; // nodes in view

export function heat(share) {
  const at = Math.min(1, share) * (RAMP.length - 1);
  const low = Math.min(Math.floor(at), RAMP.length - 2);
  const mixed = RAMP[low].map((value, i) => value + (RAMP[low + 1][i] - value) * (at - low));
  return `rgb(${mixed.map(Math.round).join(", ")})`;
}

export class NetworkMap {
  #root;
  #layers = {};
  #nodes = new Map(); // id -> { place, group, body, load, title }
  #pairs = [];
  #view = null;
  #waiting = false;

  constructor(root, onSelect) {
    this.#root = root;
    for (const name of ["idle", "near", "down"]) this.#layers[name] = svg("path", { class: name });
    for (const name of ["flows", "halo", "nodes", "names"]) this.#layers[name] = svg("g");
    root.append(...Object.values(this.#layers));
    this.viewport = new Viewport(
      root,
      () => this.#drawSoon(),
      (target) => onSelect(target.closest(".node")?.dataset.id ?? null),
    );
  }

  setTopology(topology, places) {
    this.#nodes = new Map(topology.nodes.map((node) => [node.id, glyph(node, places.get(node.id))]));
    this.#layers.nodes.replaceChildren(...[...this.#nodes.values()].map((node) => node.group));
    const ends = topology.edges.map(({ source, target }) => [source, target].sort());
    this.#pairs = [...new Map(ends.map((pair) => [JSON.stringify(pair), pair])).values()];
    this.viewport.hold([...places.values()]);
  }

  show(view) {
    this.#view = view;
    for (const [id, { group, body, load, title }] of this.#nodes) {
      const node = view.nodes.get(id);
      const units = view.loads.get(id) ?? 0;
      const marks = {
        sink: node.sink,
        unrouted: node.unrouted > 0,
        closed: !node.accepting,
        hot: units > 0.6 * view.topLoad,
      };
      const classes = ["node", node.state, ...Object.keys(marks).filter((mark) => marks[mark])];
      group.setAttribute("class", classes.join(" "));
      body.setAttribute("fill", heat(units / view.topLoad));
      load.textContent = units ? brief(units) : "";
      load.style.fontSize = load.textContent.length > 2 ? "7px" : "";
      title.textContent = `${view.nameOf(id)}: ${node.state}, load ${whole(units)}`;
    }
    this.#drawSoon();
  }

  reveal(id) {
    const { place } = this.#nodes.get(id);
    if (!this.viewport.sees(this.viewport.project(place))) this.viewport.centre(place);
  }

  #drawSoon() {
    if (this.#waiting) return;
    this.#waiting = true;
    requestAnimationFrame(() => {
      this.#waiting = false;
      if (this.#view) this.#draw(this.#view);
    });
  }

  // Positions are worked out in pixels, so zooming in makes room instead of making things larger.
  #draw({ flows, down, selected, topLoad, nameOf }) {
    const { viewport } = this;
    const room = viewport.scale / Math.sqrt(Math.max(this.#nodes.size, 50));
    const radius = Math.min(14, Math.max(2, 0.15 * room));
    const at = new Map();
    for (const [id, { place, group }] of this.#nodes) {
      at.set(id, viewport.project(place));
      group.setAttribute("transform", `translate(${at.get(id)}) scale(${radius / 10})`);
    }
    this.#root.classList.toggle("roomy", radius >= ROOMY_RADIUS);

    const path = (pairs) => pairs.map(([a, b]) => `M${at.get(a)}L${at.get(b)}`).join("");
    const near = this.#pairs.filter((pair) => pair.includes(selected));
    this.#layers.idle.setAttribute("d", path(this.#pairs));
    this.#layers.near.setAttribute("d", path(near));
    this.#layers.down.setAttribute("d", path(down));
    const lines = flows.map(({ source, target, flow }) => {
      const [from, to] = [at.get(source), at.get(target)];
      return svg("polyline", {
        class: source === selected ? "flow chosen" : "flow",
        points: `${from} ${from.map((value, axis) => (value + to[axis]) / 2)} ${to}`,
        "stroke-width": 0.7 + ((radius + 1) * flow) / topLoad,
      });
    });
    this.#layers.flows.replaceChildren(...lines);

    const chosen = at.has(selected) ? [selected] : [];
    const halo = ([cx, cy]) => svg("circle", { class: "halo", cx, cy, r: radius + 10 });
    this.#layers.halo.replaceChildren(...chosen.map((id) => halo(at.get(id))));
    const inView = [...at.keys()].filter((id) => viewport.sees(at.get(id)));
    const names = (inView.length <= NAMES_UP_TO ? inView : chosen).map((id) => {
      const [x, y] = at.get(id);
      return svg("text", { class: "name", x, y: y - 1.4 * radius - 3 }, nameOf(id).slice(0, 30));
    });
    this.#layers.names.replaceChildren(...names);
  }
}

function glyph(node, place) {
  const body = node.sink
    ? svg("rect", { class: "body", x: -11, y: -11, width: 22, height: 22, rx: 4 })
    : svg("circle", { class: "body", r: 10 });
  const ring = svg("circle", { class: "ring", r: node.sink ? 17 : 14 });
  const cross = svg("path", { class: "cross", d: "M-5,-5L5,5M-5,5L5,-5" });
  const load = svg("text", { class: "load", dy: "0.35em" });
  const title = svg("title");
  const group = svg("g", { "data-id": node.id }, title, ring, body, cross, load);
  return { place, group, body, load, title };
}
